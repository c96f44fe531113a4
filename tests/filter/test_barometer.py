"""A new kind of measurement, with a state of its own, in one file: a barometer with a drifting bias."""

import numpy as np
from simulated import Run, feed_all, simulate, true_start

from mimc_vins import Odometry
from mimc_vins.filter.state.blocks import POSE, Variable
from mimc_vins.filter.state.rows import Rows, chi2_quantile

SIGMA, WALK, BIAS = 0.02, 0.001, 4.0  # m, m/sqrt(s), m


class Barometer:
    """height = z + bias + noise, at the time of each clone."""

    variables = (
        Variable("barometer bias", prior_mean=np.zeros(1), prior_sigmas=np.full(1, 10.0), walk=np.full(1, WALK)),
    )

    def __init__(self, height_at):
        self.height_at = height_at

    def rows(self, state):
        predicted = state.clones[state.newest].p[2] + state.variables["barometer bias"]
        by_clone = np.zeros((1, POSE.size))
        by_clone[0, POSE.p + 2] = 1.0
        jacobians = {state.errors.clones[state.newest]: by_clone, state.errors.variables["barometer bias"]: np.eye(1)}
        residual = self.height_at(state.times[-1]) - predicted
        yield Rows.whitened(residual, jacobians, np.full(1, SIGMA), gate=chi2_quantile(1, 3.1))


def flight(with_barometer, gust=0.0):
    """The camera is dark from 8 s on. For a second of that time, the barometer is off by `gust` metres."""
    simulation, measurements = simulate(path="drone", duration_s=20, dropouts=("cam0@8",))
    odometry, truth = Odometry(simulation.spoiled_rig, start=true_start(simulation)), simulation.truth()
    navigator, rng = odometry._navigator, np.random.default_rng(0)

    def height_at(t):
        z = np.interp(navigator.sequencer.nanoseconds(t), truth.t_ns, truth.p_world_imu[:, 2])
        return z + BIAS + rng.normal(0, SIGMA) + gust * (15 < t < 16)

    if with_barometer:
        navigator.add_model(Barometer(height_at))
    result = Run(simulation, odometry, *feed_all(odometry, measurements))
    last = result.estimates[-1]
    return last, last.p_world_imu[2] - truth.state_from(last.t_ns).p_world_imu[2], navigator.estimator.state


def test_a_barometer_learns_its_bias_and_holds_the_height_in_the_dark():
    (last, error, state), (alone, alone_error, _) = flight(True), flight(False)
    bias_sigma = state.covariance.sigmas(state.errors.variables["barometer bias"]).item()
    assert WALK * 12**0.5 < bias_sigma < 0.02
    assert abs(state.variables["barometer bias"].item() - BIAS) < 3 * bias_sigma
    assert abs(error) < 3 * last.covariance[5, 5] ** 0.5 < 0.1
    assert abs(error) < 0.2 * abs(alone_error) and last.covariance[5, 5] < 0.01 * alone.covariance[5, 5]


def test_its_outliers_are_gated():
    assert abs(flight(True, gust=30.0)[1]) < 0.05
