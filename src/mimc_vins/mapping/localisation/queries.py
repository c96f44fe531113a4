"""Picks the images to localise, and gives each the odometry's pose at its time."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mimc_vins.geometry import so3
from mimc_vins.geometry.frames import moved_pose, moved_velocity
from mimc_vins.geometry.se3 import invert
from mimc_vins.geometry.small import Array, Pixels
from mimc_vins.mapping.localisation.alignment import Moment
from mimc_vins.mapping.places.keypoints import describe_view
from mimc_vins.mapping.places.rays import Rays, rays_of
from mimc_vins.mapping.views import View
from mimc_vins.measurements import Estimate, Image
from mimc_vins.rig import Camera
from mimc_vins.tracking.images import to_grey

INTERVAL_NS = 290_000_000  # between the images of all cameras, which take turns
_LONGEST_STEP_NS = 600_000_000
_MOST_WAITING = 48  # of each camera
_STRAY_NS, _NEVER = 60 * 10**9, -(2**63)


class Query(NamedTuple):
    """An image with its camera's pose in the odometry's world. The moment's position is the camera's."""

    camera: Camera
    view: View
    moment: Moment

    def rays(self) -> Rays:
        """Reads the image, which may raise an InputError."""
        return rays_of(describe_view(self.view.pixels(), self.camera, self.view.R_world_cam), self.view, self.camera)


class Queries:
    """Images come before their poses, by a lead that depends on the threads. So they are chosen only once posed."""

    def __init__(self) -> None:
        self._waiting: dict[str, deque[Image]] = {}
        self._offered_ns: dict[str, int] = {}
        self._picked_ns: dict[str, int] = {}
        self._seen_ns: dict[str, int] = {}
        self._steps: deque[tuple[Estimate, Moment]] = deque(maxlen=30)

    def offer(self, image: Image) -> None:
        waiting = self._waiting.setdefault(image.sensor, deque(maxlen=_MOST_WAITING))
        if abs(image.t_ns - self._offered_ns.get(image.sensor, _NEVER)) >= INTERVAL_NS // 2:
            self._offered_ns[image.sensor] = image.t_ns
            waiting.append(image)

    def due(self, estimate: Estimate, moment: Moment, cameras: Sequence[Camera], hurry: bool) -> list[Query]:
        """Those of some cameras' images up to an estimate whose turn it is. In a hurry, it comes twice as often."""
        self._steps.append((estimate, moment))
        queries = []
        for camera in cameras:
            waiting, delay_ns = (
                self._waiting.get(camera.name),
                round((camera.time_offset_s + camera.readout_s / 2) * 1e9),
            )
            while waiting and not 0 < (t_ns := waiting[0].t_ns + delay_ns) - estimate.t_ns < _STRAY_NS:
                query = self._posed(waiting.popleft(), camera, t_ns)
                if query and self._takes_turn(camera.name, t_ns, INTERVAL_NS // (1 + hurry)):
                    queries.append(query)
        return queries

    def discard(self, sensor: str, t_ns: int) -> None:
        """Drop a camera's images from before a stamp."""
        waiting = self._waiting.get(sensor)
        while waiting and waiting[0].t_ns < t_ns:
            waiting.popleft()

    def _takes_turn(self, name: str, t_ns: int, interval_ns: int) -> bool:
        self._seen_ns[name] = t_ns
        running = [other for other, seen_ns in self._seen_ns.items() if t_ns - seen_ns < 3 * INTERVAL_NS]
        picked_ns = [self._picked_ns.get(other, _NEVER) for other in running]
        if t_ns - max(picked_ns) < interval_ns or self._picked_ns.get(name, _NEVER) > min(picked_ns):
            return False
        self._picked_ns[name] = t_ns
        return True

    def _posed(self, image: Image, camera: Camera, t_ns: int) -> Query | None:
        k = next((k for k, (estimate, _) in enumerate(self._steps) if estimate.t_ns >= t_ns), 0)
        (first, began), (second, moment) = self._steps[k - 1], self._steps[k]
        if k == 0 or began.piece != moment.piece or not 0 < second.t_ns - first.t_ns < _LONGEST_STEP_NS:
            return None
        R, p, w, v = between(first, second, t_ns)
        T = invert(camera.T_cam_body)
        pose = moved_pose(R, p, T)
        motion = w @ T[:3, :3], moved_velocity(R, v, w, T)

        def pixels() -> Pixels:
            return to_grey(image.pixels() if callable(image.pixels) else image.pixels, camera, 0)

        view = View(0, t_ns, moment.piece, *pose, 0.0, 0.0, np.empty((0, 2)), np.empty(0, np.int64), pixels, *motion)
        return Query(camera, view, moment._replace(t_ns=t_ns, p=pose[1]))


def between(first: Estimate, second: Estimate, t_ns: int) -> tuple[Array, Array, Array, Array]:
    """The body's rotation, position, angular rate and velocity, on the cubics that meet both estimates' rates."""
    span, s = (second.t_ns - first.t_ns) * 1e-9, (t_ns - first.t_ns) / (second.t_ns - first.t_ns)
    turn = np.array(so3.log((first.R_world_imu.T @ second.R_world_imu).tolist()))
    change = np.r_[turn, second.p_world_imu - first.p_world_imu]
    a, b = (span * np.r_[turn / span if one.w_imu is None else one.w_imu, one.v_world_imu] for one in (first, second))
    value = s * s * (3 - 2 * s) * change + s * (1 - s) * ((1 - s) * a - s * b)
    rate = (6 * s * (1 - s) * change + (1 - s) * (1 - 3 * s) * a + s * (3 * s - 2) * b) / span
    R = first.R_world_imu @ np.array(so3.exp(tuple(value[:3].tolist())))
    return R, first.p_world_imu + value[3:], rate[:3], rate[3:]
