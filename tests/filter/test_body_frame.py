import copy

import numpy as np
from differences import numerical_jacobian, pose_error

from mimc_vins.filter.models.rigid_body import clone_body_pose
from mimc_vins.filter.state import body_frame
from mimc_vins.filter.state.blocks import EXTRINSICS, IMU, Clone


def test_moving_the_body_frame_moves_the_clones_as_it_moves_any_imus_body_pose(estimator):
    state = estimator.state
    N = body_frame.directions(state, None)
    expected = N[state.errors.clones[state.newest].span]
    for imu in range(3):
        reference = Clone.zero()
        clone_body_pose(state.imus[imu], state.times[-1], reference)

        def moved(shift, imu=imu, reference=reference):
            moved, pose = copy.deepcopy(state), Clone.zero()
            moved.correct(np.r_[N @ shift, np.zeros(state.covariance.size - len(N))])
            clone_body_pose(moved.imus[imu], state.times[-1], pose)
            return pose_error(pose, reference)

        J = numerical_jacobian(moved, EXTRINSICS.size)
        np.testing.assert_allclose(J[:, :6], expected[:, :6], atol=2e-3)
        np.testing.assert_allclose(J[:, 6], expected[:, 6], atol=0.03)


def test_cameras_that_were_fitted_to_the_base_do_not_get_its_prior_again(estimator):
    state, cameras = estimator.state, estimator.state.errors.all_cameras
    twin, before = copy.deepcopy(state), state.covariance.of(cameras).copy()
    body_frame.detach(state, 1, 0, cameras_are_relative=True)
    body_frame.detach(twin, 1, 0)
    np.testing.assert_array_equal(state.covariance.of(cameras), before)
    assert twin.covariance.of(cameras).trace() > before.trace()
    other = state.errors.imus[2].extrinsics
    np.testing.assert_allclose(state.covariance.of(other), twin.covariance.of(other), atol=1e-18)


def test_detaching_keeps_the_whole_covariance_of_the_bases_extrinsics(estimator):
    state, extrinsics = estimator.state, estimator.state.errors.imus[1].extrinsics
    before = state.covariance.of(extrinsics).copy()
    body_frame.detach(state, 1, 0)
    assert not state.covariance.P[extrinsics.span].any()
    published = body_frame.imu_covariance(state, 1)[IMU.extrinsic_R :, IMU.extrinsic_R :]
    np.testing.assert_allclose(published, before, atol=1e-15)
    body_frame.reattach(state, 0)
    np.testing.assert_allclose(state.covariance.of(extrinsics), before, atol=1e-15)
