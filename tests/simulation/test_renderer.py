from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cv2
import numpy as np
import pytest

from mimc_vins.geometry.lenses import Lens
from mimc_vins.measurements import Image
from mimc_vins.simulation.built_in_paths import PATHS
from mimc_vins.simulation.renderer import Renderer, exposure_gains
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.simulator import Simulation
from mimc_vins.simulation.texture import SIDE, mipmaps
from mimc_vins.simulation.world import TEXELS_PER_CELL, World, cast

CLEAN = {"images": True, "image_noise": 0, "exposure_change": 0, "resolution": "640x480"}


def images(**changes):
    simulation = Simulation(Scenario(images=True, duration_s=1, resolution="161x122").changed(changes))
    return [m for m in simulation.measurements() if isinstance(m, Image)]


def projected(simulation, camera, t_s, points):
    rows = np.zeros(len(points))
    for _ in range(10):
        R, p, *_ = simulation.spline.motion(t_s + camera.readout_s * rows / camera.height)
        uv = camera.lens.project(
            np.einsum("nji,nj->ni", R, points - p) @ camera.T_cam_body[:3, :3].T + camera.T_cam_body[:3, 3]
        )
        rows = np.clip(np.nan_to_num(uv[:, 1]), 0, camera.height)
    return uv


def dotted_room(centre_m):
    """A cube of 8 m with white dots on black, and the dots' places."""
    texels, pitch = np.arange(SIDE) + 0.5, 128
    profile = np.exp(-0.5 * ((texels % pitch - pitch / 2) / 2.5) ** 2)
    solid = np.pad(np.zeros((8, 8, 8), bool), 1, constant_values=True)
    texture = mipmaps(np.round(255 * np.outer(profile, profile)).astype(np.uint8))
    along = np.arange(pitch / 2, SIDE, pitch) / TEXELS_PER_CELL
    along = along[(along > 1) & (along < 9)]
    dots = [np.insert([s, t], axis, wall) for axis in range(3) for wall in (1, 9) for s in along for t in along]
    return World(solid, centre_m - 5, 1.0, np.tile([0.0, 0.0, 1.0, 0.0], (33, 1)), texture), dots + centre_m - 5


@pytest.mark.parametrize("lens", ["radtan", "equidistant"])
@pytest.mark.parametrize("readout_s", [0, 0.04])
def test_dots_land_where_the_camera_model_says(lens, readout_s):
    simulation = Simulation(Scenario(duration_s=3, lens=lens, readouts_s=readout_s, **CLEAN))
    camera, t_s = simulation.true_rig.cameras[0], 2.0
    world, dots = dotted_room(simulation.spline.motion(t_s).p_world_body[0])
    image = Renderer(camera, world, simulation.spline, np.array([t_s]), simulation.scenario).render(0)
    uv = projected(simulation, camera, t_s, dots)
    seen, offsets, found = ((uv > 12) & (uv < (627, 467))).all(axis=1), np.arange(-10, 11), []
    seen &= (np.abs(uv[:, None] - uv).max(axis=2) < 18).sum(axis=1) == 1
    for u, v in uv[seen].astype(int):
        patch = image[v - 10 : v + 11, u - 10 : u + 11].astype(float)
        found.append(
            (u + np.average(offsets, weights=patch.sum(axis=0)), v + np.average(offsets, weights=patch.sum(axis=1)))
        )
    assert len(found) > 30
    assert np.abs(found - uv[seen]).max() < 0.15
    assert np.abs(np.mean(found - uv[seen], axis=0)).max() < 0.02
    assert np.abs(found - projected(simulation, replace(camera, readout_s=0.02), t_s, dots)[seen]).max() > 1


def test_tracked_corners_move_as_points_of_the_world_do():
    simulation = Simulation(Scenario(duration_s=10, **CLEAN))
    camera, world, t_s = simulation.true_rig.cameras[0], simulation.world, np.array([3.0, 3.05])
    renderer = Renderer(camera, world, simulation.spline, t_s, simulation.scenario)
    first, second = renderer.render(0), renderer.render(1)
    corners = cv2.goodFeaturesToTrack(first, 200, 0.05, 15).reshape(-1, 2)
    tracked, *_ = cv2.calcOpticalFlowPyrLK(first, second, corners, None, winSize=(15, 15))
    (R_world_body,), (p_world_body,), *_ = simulation.spline.motion(t_s[0])
    R_world_cam = R_world_body @ camera.T_cam_body[:3, :3].T
    centre, rays = p_world_body - R_world_cam @ camera.T_cam_body[:3, 3], camera.lens.unproject(corners) @ R_world_cam.T
    ranges = world.cell_m * np.array(
        [cast(world.solid, (centre - world.origin_m) / world.cell_m, ray)[3] for ray in rays]
    )
    errors = np.linalg.norm(tracked - projected(simulation, camera, t_s[1], centre + ranges[:, None] * rays), axis=1)
    assert len(corners) == 200
    assert 2 < np.median(ranges) < 10
    assert np.median(errors) < 0.1


@pytest.mark.parametrize("path", PATHS)
def test_the_world_is_closed_and_clear_of_the_path(path):
    simulation = Simulation(Scenario(path=path))
    world = simulation.world
    cells = (simulation.truth().p_world_imu - world.origin_m) / world.cell_m
    for shift in np.ndindex(2, 2, 2):
        assert not world.solid[tuple((cells + 1.6 * np.array(shift) - 0.8).astype(int).T)].any()
    assert all(world.solid.take([0, -1], axis).all() for axis in range(3))


def test_images_do_not_depend_on_thread_order_or_other_cameras():
    wanted = [image.pixels() for image in images()]
    with ThreadPoolExecutor(3) as pool:
        got = list(pool.map(lambda image: image.pixels(), [m for m in images(cameras=3) if m.sensor == "cam0"][::-1]))
    assert (wanted[0].shape, wanted[0].dtype) == ((122, 161), np.uint8)
    np.testing.assert_array_equal(got[::-1], wanted)


def test_noise_is_fresh_in_each_frame():
    first, second, *_ = (
        image.pixels().astype(float) for image in images(path="stop-and-go", exposure_change=0, image_noise=3)
    )
    assert np.std(first - second) == pytest.approx(3 * np.sqrt(2), rel=0.05)


def test_exposure_drifts_and_steps():
    changes = np.abs(np.diff(np.log2(exposure_gains("cam0", np.arange(1200) * 0.1, Scenario()))))
    assert 1e-3 < np.median(changes) < 0.02
    assert 5 <= np.count_nonzero(changes > 0.05) <= 30


def test_blank_walls_have_no_texture():
    def flat_share(blank_walls):
        image = images(blank_walls=blank_walls, image_noise=0)[0].pixels()
        return np.mean(cv2.morphologyEx(image, cv2.MORPH_GRADIENT, np.ones((5, 5))) == 0)

    assert flat_share(0) < 0.01
    assert flat_share(1) > 0.15


def test_pixels_that_the_lens_does_not_reach_are_black():
    simulation = Simulation(Scenario(duration_s=1, **CLEAN))
    camera = replace(simulation.true_rig.cameras[0], lens=Lens("equidistant", (150, 150, 320, 240), (-0.1, 0, 0, 0)))
    image = Renderer(camera, simulation.world, simulation.spline, np.array([0.5]), simulation.scenario).render(0)
    assert image[:, :100].max() == 0
    assert image[150:330, 230:410].min() > 0
