"""One camera's images: the world through its lens and shutter, then blur, exposure and noise."""

from collections.abc import Callable

import cv2
import numpy as np

from mimc_vins.geometry.se3 import invert
from mimc_vins.geometry.small import Array, Pixels
from mimc_vins.rig import Camera
from mimc_vins.simulation.random_streams import stream
from mimc_vins.simulation.raycasting import BLOCK, HIT_SIZE, lens_rays, shade
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.spline import Spline
from mimc_vins.simulation.world import World

_BLUR_PX = 0.55
_STEP_EVERY_S = (4.0, 12.0)
_DRIFT_HZ = (0.03, 0.1)


class Renderer:
    """Renders the frames at the given times. It never changes, so any thread may ask for any frame."""

    def __init__(self, camera: Camera, world: World, spline: Spline, t_body_s: Array, scenario: Scenario) -> None:
        self._camera, self._world, self._spline, self._t_body_s = camera, world, spline, t_body_s
        self._rays = lens_rays(camera)
        self._gains = exposure_gains(camera.name, t_body_s, scenario)
        # Drawing noise afresh would take half as long as rendering, so each frame takes a random stretch of one draw.
        size = camera.width * camera.height
        noise = stream(scenario.seed, camera.name, "image noise").standard_normal(3 * size, np.float32)
        self._noise = noise * np.float32(scenario.image_noise)
        self._noise_starts = stream(scenario.seed, camera.name, "noise starts").integers(2 * size, size=len(t_body_s))

    def render(self, frame: int, occlusion: Callable[[Pixels], Pixels] | None = None) -> Pixels:
        """The 8-bit grey image of a frame. An occlusion changes the light before it reaches the sensor."""
        light = cv2.GaussianBlur(self._light(self._t_body_s[frame]), (3, 3), _BLUR_PX)
        if occlusion is not None:
            light = occlusion(light)
        noise = self._noise[self._noise_starts[frame] :][: light.size].reshape(light.shape)
        return cv2.addWeighted(light, float(self._gains[frame]), noise, 1.0, 0.0, dtype=cv2.CV_8U)

    def _light(self, t_body_s: float) -> Pixels:
        world, rays = self._world, self._rays
        image = np.zeros((BLOCK * (rays.shape[0] - 1), BLOCK * (rays.shape[1] - 1)), np.float32)
        poses = self._row_poses(t_body_s, np.arange(-0.5, len(image), dtype=np.float64))
        coarse, fine = np.empty((*rays.shape[:2], HIT_SIZE)), np.empty((BLOCK + 1, BLOCK + 1, HIT_SIZE))
        shade(world.solid, world.faces, world.texture, rays, poses, coarse, fine, image)
        return image[: self._camera.height, : self._camera.width]

    def _row_poses(self, t_body_s: float, rows: Array) -> Array:
        """R_world_cam and the camera's position in cells, (rows, 12), when each row is exposed."""
        camera, T_body_cam = self._camera, invert(self._camera.T_cam_body)
        R_world_body, p_world_body, *_ = self._spline.motion(t_body_s + camera.readout_s * rows / camera.height)
        p_world_cam = p_world_body + R_world_body @ T_body_cam[:3, 3]
        cells = (p_world_cam - self._world.origin_m) / self._world.cell_m
        return np.hstack([(R_world_body @ T_body_cam[:3, :3]).reshape(-1, 9), cells])


def exposure_gains(camera: str, t_s: Array, scenario: Scenario) -> Array:
    """The brightness at each time: a slow drift, and a sudden step every few seconds."""
    rng = stream(scenario.seed, camera, "exposure")
    drift = np.sin(2 * np.pi * (rng.uniform(*_DRIFT_HZ) * t_s + rng.random()))
    spells = rng.uniform(
        (_STEP_EVERY_S[0], -1), (_STEP_EVERY_S[1], 1), (int(t_s.max(initial=0) / _STEP_EVERY_S[0]) + 2, 2)
    )
    levels = spells[np.searchsorted(np.cumsum(spells[:, 0]), t_s), 1]
    return 2.0 ** (scenario.exposure_change * (drift + levels))
