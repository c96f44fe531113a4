"""The parts that learn noise and weigh evidence, each against a plain reference."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from mimc_vins.filter.adaptation import evidence
from mimc_vins.filter.adaptation.imu_noise import ImuNoiseEstimator
from mimc_vins.filter.adaptation.noise_floor import noise_floor
from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.models.camera_wander import WANDER_VARIANCE, propagate_camera_rotations
from mimc_vins.filter.models.clock_rates import CLOCK_RATES, propagate_offsets
from mimc_vins.filter.models.reprojection import Observation
from mimc_vins.filter.state.blocks import Block, Variable
from mimc_vins.filter.state.rows import Rows
from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates import white_noise
from mimc_vins.filter.updates.feature_rows import RESIDUAL
from mimc_vins.rig import CONSUMER_NOISE, Imu

seeds = st.integers(0, 1000)


def small_state():
    state = State(1, 1, 2, 0, [Variable(CLOCK_RATES, np.zeros(2), np.array([0.0, 1e-4]), np.zeros(2))])
    state.covariance.reset(state.errors.imus[0].intrinsics, 0.01)
    state.covariance.reset(state.errors.imus[0].biases, 0.1)
    state.clone_count = 1
    return state


@pytest.mark.parametrize("rate", [100, 200, 800])
def test_the_noise_floor_ignores_motion_and_tones(rate):
    rng, history, t = np.random.default_rng(0), ImuHistory(Imu("imu0", *CONSUMER_NOISE)), np.arange(20 * rate) / rate
    densities = np.repeat([3e-4, 2e-2], 3)
    motion = np.sin(2 * np.pi * 0.7 * t)[:, None] * np.repeat([1.0, 3.0], 3)
    tone = np.sin(2 * np.pi * 0.15 * rate * t)[:, None] * np.repeat([0.05, 2.0], 3)
    history.extend(t, motion + tone + rng.normal(size=(len(t), 6)) * densities * rate**0.5)
    floors = [noise_floor(history, end) for end in range(1, 20)]
    np.testing.assert_allclose(np.median(floors, axis=0), densities[::3], rtol=0.15)
    assert noise_floor(history, 0.02) is None


@pytest.mark.parametrize("count", [4, 8, 20])
def test_a_tracks_white_noise_is_measured_whatever_smooth_error_it_has(count):
    rng, observations, found = np.random.default_rng(0), Observation.table(2 * count), []
    observations["weight"], observations["camera"] = 0.5, np.arange(2 * count) % 2
    for _ in range(1000):
        pixels = rng.normal(size=(2 * count, 2)) * np.where(observations["camera"], 2.5, 1.0)[:, None]
        rows, variances = np.zeros((4 * count, RESIDUAL + 1)), np.zeros(3)
        rows[:, RESIDUAL] = 0.5 * (pixels + 30.0 + 4.0 * np.arange(2 * count)[:, None]).ravel()
        white_noise.measure(rows, observations, variances)
        found.append(variances)
    np.testing.assert_allclose(np.sqrt(np.median(found, axis=0)), [1.0, 2.5, 0.0], rtol=0.06)


@given(seeds)
def test_the_bayes_factor_is_the_ratio_of_the_datas_likelihoods(seed):
    rng = np.random.default_rng(seed)
    H, r = rng.normal(size=(8, 3)), rng.normal(0, 3, 8)
    expected = multivariate_normal(cov=np.eye(8) + H @ H.T).logpdf(r) - multivariate_normal(cov=np.eye(8)).logpdf(r)
    assert evidence.log_bayes_factor(3.0 * H.T @ H, 3.0 * H.T @ r, 3.0) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("error", "widened"), [(0.0, False), (0.02, True)])
def test_a_prior_that_is_widened_late_gives_what_it_would_have_given_from_the_start(error, widened):
    rng, late, early = np.random.default_rng(0), small_state(), small_state()
    test, errors = evidence.EvidenceTest(late, test_intrinsics=True), late.errors.imus[0]
    accel = errors.intrinsics.part(9, 6)
    for _ in range(5):
        jacobians = {errors.biases: rng.normal(0, 20, (9, 6)), accel: rng.normal(0, 100, (9, 6))}
        measured = jacobians[accel].sum(axis=1) * error + rng.normal(size=9)
        for state in (late, early):
            imu = state.imus[0]
            predicted = jacobians[errors.biases] @ np.r_[imu.biases.gyro, imu.biases.accel]
            predicted += jacobians[accel] @ imu.intrinsics.accel[np.tril_indices(3)]
            state.update(Rows(measured - predicted, jacobians))
    test.review(late, variance_factor=1.0)
    assert late.imus[0].has_intrinsics == widened
    if widened:
        np.testing.assert_allclose(late.imus[0].intrinsics.accel, early.imus[0].intrinsics.accel, atol=1e-8)
        np.testing.assert_allclose(late.imus[0].biases.gyro, early.imus[0].biases.gyro, atol=1e-7)
        for block in (errors.biases, accel):
            np.testing.assert_allclose(late.covariance.of(block), early.covariance.of(block), atol=1e-10)
    else:
        assert np.abs(late.imus[0].intrinsics.accel).max() < 1e-5 < np.abs(early.imus[0].intrinsics.accel).max()


@pytest.mark.parametrize(("stated", "reported", "assumed"), [(1e-4, 1e-4, 1e-4), (2e-3, 1.3e-4, 5e-4)])
def test_a_safety_margin_is_cut_to_the_floor_but_the_filter_allows_for_hidden_noise(stated, reported, assumed):
    state, history, times = State(1, 1, 2, 0), ImuHistory(Imu("imu0", 1.0, 1.0, 1.0, 1.0)), np.arange(1600) / 400
    state.imus[0].noise = (stated, 2e-3, 1e-5, 1e-3)
    history.extend(times, np.random.default_rng(0).normal(size=(1600, 6)) * np.repeat([1e-4, 2e-3], 3) * 400**0.5)
    estimator = ImuNoiseEstimator(state)
    estimator.learn(state, [history], [0], 0.05)  # There is no floor yet.
    assert state.imus[0].noise.gyro == min(stated, 6e-4)
    for t in (1.5, 2.5, 3.5):
        estimator.learn(state, [history], [0], t)
    assert estimator.densities[0, 0] == pytest.approx(reported, rel=0.2)
    assert (state.imus[0].noise.gyro, estimator.position_factor) == (assumed, 1.0)


def test_only_a_rotation_that_is_estimated_from_a_trackers_tracks_wanders():
    state = State(1, 3, 2, 0)
    state.cameras["noise"]["heavy_tails"] = True, True, False
    for camera, sigma in zip(state.errors.cameras, (0.01, 0.0, 0.01), strict=True):
        state.covariance.reset(camera.extrinsics, sigma)
    before, first = state.covariance.P.copy(), state.errors.cameras[0].extrinsics.first
    for inflation in (1.0, 3.0):
        state.cameras["noise"]["inflation"] = inflation
        propagate_camera_rotations(state, 4.0)
    expected = np.zeros(len(before))
    expected[first : first + 3] = 4.0 * 2.0 * WANDER_VARIANCE
    np.testing.assert_allclose(state.covariance.P - before, np.diag(expected), atol=1e-15)


@given(seeds)
def test_the_offsets_and_their_covariance_follow_the_clock_rates(seed):
    rng, state = np.random.default_rng(seed), small_state()
    everything, rates = Block(0, state.covariance.size), state.errors.variables[CLOCK_RATES]
    root = rng.normal(size=(everything.size,) * 2)
    state.covariance.of(everything)[:], state.variables[CLOCK_RATES][:] = root @ root.T, (1e-5, -7e-5)
    propagate_offsets(state, 0.5)
    Phi = np.eye(everything.size)
    for k, sensor in enumerate((state.errors.imus[0], state.errors.cameras[0])):
        Phi[sensor.extrinsics.stop - 1, rates.first + k] = 0.5
    np.testing.assert_allclose(state.covariance.of(everything), Phi @ root @ root.T @ Phi.T, atol=1e-9)
    assert (state.imu_offsets, state.camera_shifts) == ([5e-6], [-3.5e-5])
