import numpy as np

from mimc_vins.filter import datum
from mimc_vins.filter.prediction import pose_of, present_pose


def test_the_present_pose_is_that_of_a_prediction_that_does_not_move(estimator):
    state, t = estimator.state, estimator.state.times[-1]
    assert len(estimator.active) > 1
    for imu in estimator.active:
        quick = present_pose(state.imus[imu], t, state.covariance.P, state.covariance.imu(imu))
        for found, expected in zip(
            quick, pose_of(estimator.predict(imu, t), datum.imu_covariance(state, imu)), strict=True
        ):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-18)
