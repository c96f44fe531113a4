import numpy as np
import pytest
from scipy.linalg import block_diag

from mimc_vins.filter.models.rigid_body import body_twist, clone_body_pose, constraint_noise
from mimc_vins.filter.prediction import Pose, is_sound, pose_of, predict, predict_jointly, twist_of
from mimc_vins.filter.state.blocks import Clone
from mimc_vins.filter.state.body_frame import imu_covariance


def ahead(estimator, imu, seconds):
    """A prediction, the IMU's covariance before and after it, and the body's pose with its Jacobian."""
    state, history, body = estimator.state, estimator.histories[imu], Clone.zero()
    prediction = predict(state.imus[imu], history if seconds else None, state.times[-1] + seconds, 9.81)
    P, Phi = imu_covariance(state, imu), block_diag(prediction.Phi, np.eye(7))
    J = clone_body_pose(prediction.imu, prediction.t, body)
    return prediction, P, Phi @ P @ Phi.T + block_diag(prediction.Q, np.zeros((7, 7))), body, J


@pytest.mark.parametrize("seconds", [0.0, 0.02])
def test_a_predicted_pose_and_twist_have_the_propagated_covariance(estimator, seconds):
    before, gyro = estimator.state.imus.tobytes(), np.array([0.5, -1.0, 0.8])
    prediction, P, propagated, body, J = ahead(estimator, 1, seconds)
    pose, J_body = pose_of(prediction, P), block_diag(body.R.T, np.eye(3)) @ J
    np.testing.assert_allclose(np.c_[pose.R, pose.p, pose.v], np.c_[body.R, body.p, body.v], atol=1e-12)
    np.testing.assert_allclose(pose.covariance, J_body @ propagated @ J_body.T, rtol=1e-7, atol=1e-15)

    _, J_twist = body_twist(prediction.imu, gyro)
    propagated[9:12, 9:12] += 1e-4 * np.eye(3)
    expected = J_twist @ propagated @ J_twist.T
    np.testing.assert_allclose(twist_of(prediction, P, gyro, 1e-4)[1], expected, rtol=1e-7, atol=1e-15)
    assert estimator.state.imus.tobytes() == before


def test_a_joint_prediction_holds_each_imus_own_with_its_constraint_noise(estimator):
    state, imus = estimator.state, [2, 0]
    joint = predict_jointly(state, imus, estimator.histories, state.times[-1] + 0.02, 9.81)
    for n, imu in enumerate(imus):
        prediction, P, propagated, body, J = ahead(estimator, imu, 0.02)
        expected = J @ propagated @ J.T + np.diag(np.repeat(constraint_noise(prediction.imu, P), 3) ** 2)
        np.testing.assert_allclose(joint.poses[n, 3:], body.p, atol=1e-12)
        np.testing.assert_allclose(joint.covariance[6 * n :, 6 * n :][:6, :6], expected, rtol=1e-7, atol=1e-15)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("part", range(4))
def test_a_pose_with_any_value_that_is_not_finite_is_unsound(part, value):
    pose = Pose(np.eye(3), np.ones(3), np.ones(3), np.eye(6))
    assert is_sound(pose)
    pose[part].flat[0] = value
    assert not is_sound(pose)
