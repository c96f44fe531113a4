import copy

import numpy as np
from differences import motion_error, numerical_jacobian, pose_error
from scipy.spatial.transform import Rotation

from mimc_vins.filter.models.zero_motion import zero_motion_rows
from mimc_vins.filter.state import gauge
from mimc_vins.filter.state.blocks import Block
from mimc_vins.filter.state.rows import dense


def test_the_directions_are_those_of_turning_and_shifting_the_world(estimator):
    state, errors = estimator.state, estimator.state.errors
    state.clone_zupt_pose(0)
    N, pivot = gauge.directions(state, estimator.active), state.clones[state.newest].p
    means = [(errors.imus[index].motion, state.imus[index], motion_error) for index in estimator.active]
    means += [(errors.clones[index], state.clones[index], pose_error) for index in range(state.clone_count)]
    means += [(errors.zupt_pose, state.zupt_pose, pose_error)]
    expected = np.zeros(N.shape)
    for block, mean, error_between in means:

        def moved(change, mean=mean, error_between=error_between):
            turn, new = Rotation.from_euler("z", change[0]).as_matrix(), mean.copied()
            new.R, new.p, new.v = turn @ mean.R, pivot + turn @ (mean.p - pivot) + change[1:], turn @ mean.v
            return error_between(new, mean)

        expected[block.span] = numerical_jacobian(moved, gauge.SIZE)
    np.testing.assert_allclose(N, expected, atol=1e-7)


def test_fixing_the_gauge_makes_the_newest_clone_exact_and_changes_nothing_that_can_be_measured(estimator):
    state, covariance, errors = estimator.state, estimator.state.covariance, estimator.state.errors
    state.clone_zupt_pose(0)
    before, own = copy.deepcopy(covariance), gauge.yaw_and_position(errors.clones[state.newest])
    assert before.sigmas(own).min() > 10 * gauge.GAUGE_SIGMA

    estimator.fix_gauge()

    np.testing.assert_allclose(covariance.sigmas(own), gauge.GAUGE_SIGMA, rtol=1e-6)
    assert np.linalg.eigvalsh(covariance.of(Block(0, covariance.size))).min() > -1e-12
    H, block = dense(zero_motion_rows(state, 1.0, 1.0).jacobians)
    new, old = (H @ one.of(block) @ H.T for one in (covariance, before))
    np.testing.assert_allclose(new[3:, 3:], old[3:, 3:], atol=1e-12)
    np.testing.assert_allclose(new[:2, :2], old[:2, :2], atol=1e-12)
    for block in (errors.all_cameras, errors.imus[1].biases, errors.imus[1].extrinsics):
        np.testing.assert_allclose(covariance.of(block), before.of(block), atol=1e-15)
