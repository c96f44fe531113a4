"""Compression and the iterated update's first pass, against the plain Kalman update of all rows."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimc_vins.filter.state.blocks import Block
from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates import iteration
from mimc_vins.filter.updates.compression import ROUNDING, WEAK, compress
from mimc_vins.filter.updates.feature_database import REJECTED, USED, Track
from mimc_vins.filter.updates.feature_rows import STATE
from mimc_vins.filter.updates.linearisation import Linearised, TrackResult
from mimc_vins.filter.updates.strong_rows import FEW_ROWS

seeds, counts = st.integers(0, 1000), st.integers(1, 60)
LANDMARKS = 4


class Problem:
    """Badly scaled rows whose strengths span six decades, on a state with a fixed error and two identical clones."""

    def __init__(self, seed, count, trace=None):
        rng, state = np.random.default_rng(seed), State(1, 1, 3, LANDMARKS)
        size, visual = state.errors.size(LANDMARKS), state.errors.visual
        self.scales = 10.0 ** rng.uniform(-4, 3, size)
        root = rng.normal(size=(size, size)) * self.scales[:, None] / size**0.5
        root[visual.first + 2], root[visual.stop - 6 : visual.stop] = 0.0, root[visual.stop - 12 : visual.stop - 6]
        self.scales[visual.stop - 6 : visual.stop] = self.scales[visual.stop - 12 : visual.stop - 6]
        self.state, self.P, state.covariance.size = state, root @ root.T, size
        state.covariance.of(Block(0, size))[:] = self.P

        H, r = np.zeros((count + 3 * LANDMARKS, size)), rng.normal(size=count + 3 * LANDMARKS)
        H[:, visual.span] = rng.normal(size=(len(H), visual.size))
        H[:count] *= 10.0 ** rng.uniform(-4, -0.5, (count, 1))
        tracks, results = Track.table(LANDMARKS), TrackResult.table(LANDMARKS)
        tracks["landmark"], tracks["count"] = rng.permutation(LANDMARKS), 2
        results["outcome"] = [USED, USED, REJECTED, USED]
        rows = np.empty((LANDMARKS, 3, STATE + visual.size))
        for n, landmark in enumerate(tracks["landmark"]):
            own, span = slice(count + 3 * n, count + 3 * n + 3), state.errors.landmarks[landmark].span
            H[own, span] = np.triu(rng.normal(size=(3, 3)))
            H[own] *= 0.1 * np.array([1.0, 1.0, 10.0 ** rng.uniform(-3, 0)])[:, None] / self.scales
            rows[n] = np.column_stack([H[own, span], r[own], H[own, visual.span]])
        H[:count] /= self.scales
        if trace:
            H[:count] *= np.sqrt(trace / np.trace(H[:count] @ self.P @ H[:count].T))
        stacked = np.column_stack([r[:count], H[:count, visual.span]])
        self.linearised = Linearised(tracks, results, np.triu(stacked.T @ stacked), rows, np.empty((LANDMARKS, 1)))
        self.H, self.r = (np.delete(values, np.s_[count + 6 : count + 9], axis=0) for values in (H, r))

    def kalman(self, offset=None):
        """The correction, the covariance and the chi-square."""
        r = self.r if offset is None else self.r + self.H @ offset
        S = self.H @ self.P @ self.H.T + np.eye(len(r))
        gain = np.linalg.solve(S, self.H @ self.P).T
        return gain @ r, self.P - gain @ self.H @ self.P, r @ np.linalg.solve(S, r)

    def update(self, weak):
        rows, dropped = compress(self.state, self.linearised, weak)
        correction, chi2 = self.state.covariance.update(rows)
        return correction, self.state.covariance.of(Block(0, len(self.P))), chi2 + dropped, len(rows.residual)

    def squared_distance(self, error):
        scaled = error / self.scales
        return scaled @ np.linalg.pinv(self.P / np.outer(self.scales, self.scales), 1e-12, hermitian=True) @ scaled


@given(seeds, counts, st.booleans())
def test_compression_to_rounding_gives_the_update_of_all_rows(seed, count, iterated):
    problem, offset = Problem(seed, count), None
    if iterated:
        offset = problem.scales * np.random.default_rng(seed).normal(size=len(problem.P))
        iteration.refer_to_prior(problem.state, problem.linearised, offset)
    expected, found, scales = problem.kalman(offset), problem.update(ROUNDING), problem.scales
    np.testing.assert_allclose(found[0] / scales, expected[0] / scales, atol=1e-6)
    np.testing.assert_allclose((found[1] - expected[1]) / np.outer(scales, scales), 0.0, atol=1e-6)
    assert found[2] == pytest.approx(expected[2], rel=1e-5)


@given(seeds, counts, st.sampled_from([None, 0.5 * FEW_ROWS * WEAK, 0.9 * FEW_ROWS * WEAK]))
def test_weak_rows_still_correct_the_mean_and_leave_the_covariance_a_little_too_large(seed, count, trace):
    problem = Problem(seed, count, trace)
    expected, (correction, P, _, _) = problem.kalman(), problem.update(WEAK)
    # Leaving them out of the mean would be an error of about WEAK.
    assert problem.squared_distance(correction - expected[0]) < 0.1 * WEAK
    excess, most = (A / np.outer(problem.scales, problem.scales) for A in (P - expected[1], 2.0 * WEAK * expected[1]))
    assert min(np.linalg.eigvalsh(excess).min(), np.linalg.eigvalsh(most - excess).min()) > -1e-6


def test_weak_rows_are_left_out_of_the_covariances_update():
    assert Problem(0, 60).update(WEAK)[3] < Problem(0, 60).update(ROUNDING)[3]


@given(seeds, counts)
def test_the_first_pass_finds_the_updates_mean_and_changes_nothing(seed, count):
    problem = Problem(seed, count)
    with patch.object(iteration, "LEAST_CHANGE", -1.0):
        found = iteration.first_correction(problem.state, problem.linearised, [])
    assert problem.squared_distance(found - problem.kalman()[0]) < iteration.NEAR_ENOUGH
    np.testing.assert_array_equal(problem.state.covariance.of(Block(0, len(problem.P))), problem.P)


@pytest.mark.parametrize("size", [0.7, 1.4])
def test_only_a_correction_that_moves_the_residuals_by_a_standard_deviation_is_iterated(size):
    problem = Problem(0, 60)
    factor = size / np.linalg.norm(problem.H[:60] @ problem.kalman()[0])
    problem.linearised.gram[0] *= factor
    problem.linearised.landmark_rows[:, :, STATE - 1] *= factor
    assert (iteration.first_correction(problem.state, problem.linearised, []) is None) == (size < 1.0)


def test_a_broken_covariance_gives_no_first_pass_and_an_infinite_chi_square():
    problem = Problem(0, 20)
    problem.state.covariance.of(problem.state.errors.visual)[:] = np.nan
    assert iteration.first_correction(problem.state, problem.linearised, []) is None
    assert problem.update(WEAK)[2] == np.inf
