import copy

import numpy as np
from differences import numerical_jacobian, row_error
from scipy.spatial.transform import Rotation

from mimc_vins.filter import gauge
from mimc_vins.filter import layout as at
from mimc_vins.filter.standstill import held_rows


def test_the_directions_are_those_of_turning_and_shifting_the_world(estimator):
    state, covariance = estimator.state, estimator.state.covariance
    state.rest[:] = state.clones[0]
    N, pivot = gauge.directions(state, estimator.active), state.clones[state.clone_count - 1, at.P : at.P + 3]
    rows = [(covariance.imu(index), state.imus[index], at.E_MOTION) for index in estimator.active]
    rows += [(covariance.clone(index), state.clones[index], at.E_CLONE) for index in range(state.clone_count)]
    rows += [(covariance.rest_at, state.rest, at.E_CLONE)]
    expected = np.zeros(N.shape)
    for first, row, size in rows:

        def moved(change, row=row, size=size):
            turn, new = Rotation.from_euler("z", change[0]).as_matrix(), row.copy()
            new[: at.P] = (turn @ row[: at.P].reshape(3, 3)).ravel()
            new[at.P : at.P + 3] = pivot + turn @ (row[at.P : at.P + 3] - pivot) + change[1:]
            new[at.IMU_V : at.IMU_V + 3] = turn @ row[at.IMU_V : at.IMU_V + 3]  # A clone's error ends before it.
            return row_error(new, row, size)

        expected[first : first + size] = numerical_jacobian(moved, gauge.SIZE)
    np.testing.assert_allclose(N, expected, atol=1e-7)


def test_pinning_makes_the_newest_clone_exact_and_changes_nothing_that_can_be_measured(estimator):
    state, covariance = estimator.state, estimator.state.covariance
    state.rest[:] = state.clones[0]
    covariance.assign(covariance.rest_at, np.eye(at.E_CLONE), covariance.clone(0), np.zeros((6, 6)))
    before, own = copy.deepcopy(covariance), covariance.clone(state.clone_count - 1) + gauge.YAW
    assert before.sigmas(own, gauge.SIZE).min() > 10 * gauge.GAUGE_SIGMA

    gauge.pin_to_newest_clone(state, estimator.active)

    np.testing.assert_allclose(covariance.sigmas(own, gauge.SIZE), gauge.GAUGE_SIGMA, rtol=1e-6)
    assert np.linalg.eigvalsh(covariance.block(0, covariance.size)).min() > -1e-12
    motion = held_rows(state, 1.0, 1.0)
    new, old = (motion.H @ one.block(motion.first, motion.H.shape[1]) @ motion.H.T for one in (covariance, before))
    np.testing.assert_allclose(new[3:, 3:], old[3:, 3:], atol=1e-12)
    np.testing.assert_allclose(new[:2, :2], old[:2, :2], atol=1e-12)
    for first, count in [(covariance.cameras_at, 3 * at.E_CAMERA), (covariance.imu(1) + at.E_GYRO_BIAS, 13)]:
        np.testing.assert_allclose(covariance.block(first, count), before.block(first, count), atol=1e-15)
