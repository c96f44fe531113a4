import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mimc_vins.geometry.se3 import invert
from mimc_vins.simulation.perturbation import perturbed_rig
from mimc_vins.simulation.rigs import true_rig
from mimc_vins.simulation.scenario import Scenario


def pose_error(T_a, T_b):
    return [*Rotation.from_matrix(T_a[:3, :3].T @ T_b[:3, :3]).as_rotvec(), *(invert(T_a) - invert(T_b))[:3, 3]]


@pytest.mark.parametrize("lens", ["radtan", "equidistant"])
def test_the_largest_built_in_rig_is_as_documented(lens):
    rig = true_rig(Scenario(imus=32, cameras=32, lens=lens, resolution="640x480"))
    axes = [camera.T_cam_body[2, :3] for camera in rig.cameras[:6]]
    np.testing.assert_allclose(axes, [[0, 0, 1], [0, -1, 0], [0, 1, 0], [0, 0, -1], [1, 0, 0], [-1, 0, 0]], atol=0.06)
    assert [camera.rate_hz for camera in rig.cameras[:8]] == [10, 11, 13, 23, 18, 22, 10, 11]
    np.testing.assert_array_equal(rig.imus[0].T_imu_body, np.eye(4))
    assert all(0.05 <= np.linalg.norm(imu.T_imu_body[:3, 3]) <= 0.2 for imu in rig.imus[1:])
    assert all(0.002 <= abs(sensor.time_offset_s) <= 0.008 for sensor in rig.imus[1:] + rig.cameras)
    for camera in rig.cameras:
        assert 0.05 <= np.linalg.norm(camera.T_cam_body[:3, 3]) <= 0.15
        assert np.isfinite(camera.lens.unproject([[0, 0], [639, 479]])).all()


def test_spoiling_has_the_papers_sigmas():
    rig = true_rig(Scenario(imus=2, readouts_s=0.02))
    imu, camera, errors = rig.imus[1], rig.cameras[0], []
    for seed in range(300):
        spoiled = perturbed_rig(rig, Scenario(seed=seed))
        assert spoiled.imus[0] is rig.imus[0]
        rough_imu, rough = spoiled.imus[1], spoiled.cameras[0]
        poses = pose_error(rough_imu.T_imu_body, imu.T_imu_body) + pose_error(rough.T_cam_body, camera.T_cam_body)
        offsets = [rough_imu.time_offset_s - imu.time_offset_s, rough.time_offset_s - camera.time_offset_s]
        errors.append([*poses, *offsets, rough.readout_s - 0.02, *(rough.lens.values - camera.lens.values)[:8]])
    sigmas = np.repeat([0.017, 0.01, 0.017, 0.01, 0.01, 0.003, 1, 0.01], [3, 3, 3, 3, 2, 1, 4, 4])
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), sigmas, rtol=0.15)


def test_spoiling_can_be_off_and_readouts_guessed_as_zero():
    rig = true_rig(Scenario(imus=2, cameras=3, readouts_s="0.01,0.02"))
    assert [camera.readout_s for camera in rig.cameras] == [0.01, 0.02, 0.01]
    exact = perturbed_rig(rig, Scenario(spoil=False))
    assert (exact.imus, exact.cameras) == (rig.imus, rig.cameras)
    assert [camera.readout_s for camera in perturbed_rig(rig, Scenario(zero_readouts=True)).cameras] == [0, 0, 0]
