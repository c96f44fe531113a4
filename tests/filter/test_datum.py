import copy

import numpy as np
from differences import numerical_jacobian, row_error

from mimc_vins.filter import datum
from mimc_vins.filter import layout as at
from mimc_vins.filter.rigid_body import body_pose


def test_a_shift_of_the_datum_moves_the_clones_as_it_moves_any_imus_body_pose(estimator):
    state, covariance = estimator.state, estimator.state.covariance
    newest, N = state.clone_count - 1, datum.directions(state, None)
    for imu in range(3):
        reference = np.empty(at.CLONE_ROW)
        body_pose(state.imus[imu], state.times[-1], reference)

        def moved(shift, imu=imu, reference=reference):
            moved, pose = copy.deepcopy(state), np.empty(at.CLONE_ROW)
            moved.correct(np.r_[N @ shift, np.zeros(covariance.size - len(N))])
            body_pose(moved.imus[imu], state.times[-1], pose)
            return row_error(pose, reference, at.E_CLONE)

        J = numerical_jacobian(moved, datum.SIZE)
        np.testing.assert_allclose(J[:, :6], N[covariance.clone(newest) :][:6, :6], atol=2e-3)
        np.testing.assert_allclose(J[:, 6], N[covariance.clone(newest) :][:6, 6], atol=0.03)


def test_setting_the_datum_aside_keeps_the_bases_whole_doubt(estimator):
    state, first = estimator.state, estimator.state.covariance.imu(1) + at.E_MOUNT_R
    before = state.covariance.block(first, datum.SIZE).copy()
    datum.set_aside(state, 1, 0)
    assert not state.covariance.P[first : first + datum.SIZE].any()
    np.testing.assert_allclose(datum.imu_covariance(state, 1)[at.E_MOUNT_R :, at.E_MOUNT_R :], before, atol=1e-15)
    datum.restore(state, 0)
    np.testing.assert_allclose(state.covariance.block(first, datum.SIZE), before, atol=1e-15)
