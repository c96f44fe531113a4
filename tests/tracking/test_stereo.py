import dataclasses

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from simulated import Run, feed_all, run, simulate
from tracking.scenes import PINHOLE, affine, camera, exposed, moved, shared, wall

from mimc_vins import Lens, Odometry, Rig, Settings
from mimc_vins.formats.rigs.kalibr import write_rig
from mimc_vins.geometry.se3 import transform
from mimc_vins.settings import TrackerSettings
from mimc_vins.tracking.tracker import Tracker

LEFT = camera(Lens("radtan", PINHOLE.intrinsics))
RIGHT = dataclasses.replace(LEFT, name="cam1", T_cam_body=transform(np.eye(3), (-0.12, 0, 0)))


def pair(left_image, right_image, right=RIGHT, R=None):
    first, second = Tracker(LEFT, TrackerSettings(features=80)), Tracker(right, TrackerSettings(features=80), 10**6)
    tracks = first.track(0, left_image, None)
    return tracks, second.track(0, right_image, None, [(first.view(), np.eye(3) if R is None else R)])


@pytest.mark.parametrize(("disparity", "shear", "degrees"), [(2, 0, 0), (41, 0, 0), (20, 0.15, 0), (20, 0, 1.5)])
def test_features_are_found_at_any_depth_and_slant_with_a_rough_calibration(disparity, shear, degrees):
    M, R = affine(shift=(-disparity, 0), shear=shear), Rotation.from_euler("x", degrees, degrees=True).as_matrix()
    left, right = pair(exposed(wall(affine())), exposed(wall(M), 0.7, 20, seed=1), R=R)
    there, here = shared(left, right)
    assert len(here) > 0.8 * np.count_nonzero(moved(left.uv, M)[:, 0] > 9)
    assert np.linalg.norm(moved(there, M) - here, axis=1).max() < 0.4
    assert len(right.ids) == len(set(right.ids)) >= 0.92 * 80


def test_the_cameras_may_differ_in_size_and_focal_length():
    M, zoom = affine(shift=(-15, 0)), 1.5
    lens = Lens("radtan", (375, 375, 239.5, 179.5))
    image = exposed(cv2.resize(wall(M), None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC), seed=1)
    there, here = shared(
        *pair(exposed(wall(affine())), image, dataclasses.replace(RIGHT, lens=lens, width=480, height=360))
    )
    assert len(here) > 55
    assert np.linalg.norm((moved(there, M) + 0.5) * zoom - 0.5 - here, axis=1).max() < 0.6


def test_nothing_is_matched_in_another_scene_or_a_repeating_one():
    assert len(shared(*pair(exposed(wall(affine())), exposed(wall(affine(), seed=5))))[0]) == 0
    tiles = np.tile(wall(affine())[:, :20], (1, 16))
    there, here = shared(*pair(exposed(tiles), exposed(np.roll(tiles, -26, axis=1), seed=1)))
    assert np.count_nonzero(np.abs(there - here - (26, 0)).max(axis=1) > 1) <= 8


def stereo_rig(folder):
    rig = simulate(duration_s=1, resolution=(320, 240))[0].true_rig
    cameras = []
    for k in range(3):
        T = transform(np.eye(3), (-0.1 * k, 0, 0)) @ rig.cameras[0].T_cam_body
        cameras.append(dataclasses.replace(rig.cameras[0], name=f"cam{k}", T_cam_body=T))
    write_rig(Rig(rig.imus, cameras), folder)
    return (folder / "camchain-imucam.yaml", folder / "imu.yaml")


def test_unsynchronised_overlapping_cameras_share_points_and_start_sooner(tmp_path):
    scenario = {"rig": stereo_rig(tmp_path), "images": True, "duration_s": 5, "camera_rates_hz": (15, 13, 11)}
    (simulation, measurements), seen = simulate(**scenario), []
    odometry = Odometry(simulation.spoiled_rig, Settings().changed({"tracker.features": 80}))
    odometry.on_step = lambda step: seen.extend(step.tracks)
    result = Run(simulation, odometry, *feed_all(odometry, measurements))
    ids = [np.concatenate([tracks.ids for tracks in seen if tracks.sensor == f"cam{k}"]) for k in range(3)]
    assert min(np.isin(later, ids[0]).mean() for later in ids[1:]) > 0.4
    assert (result.events, result.error.metres < 0.03) == ([], True)
    assert result.times[0] < run({"tracker.features": 80}, False, sensors=["imu0", "cam0"], **scenario).times[0]


@pytest.mark.parametrize("fault", ["cam1:knock@4", "cam0:knock@4", "cam0:freeze@4:6"])
def test_a_fault_in_one_camera_of_a_pair_is_not_blamed_on_the_other(tmp_path, fault):
    scenario = {"rig": stereo_rig(tmp_path), "images": True, "duration_s": 9, "camera_rates_hz": 10, "faults": (fault,)}
    result = run({"tracker.features": 80}, sensors=["imu0", "cam0", "cam1"], **scenario)
    assert result.happenings == [(fault[:4], "faulty"), (fault[:4], "rejoined")]
    assert result.error.metres < 0.05
