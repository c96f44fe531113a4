"""Measurement compression: a step's visual rows become the few that change the covariance (method: MSCKF update)."""

import math

import numpy as np

from mimc_vins.filter.linalg.row_sums import axpy, inner, put_scaled
from mimc_vins.filter.state.blocks import FEATURE
from mimc_vins.filter.state.rows import LandmarkJacobians, Rows
from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates.feature_database import USED, Track
from mimc_vins.filter.updates.feature_rows import RESIDUAL, STATE
from mimc_vins.filter.updates.linearisation import Linearised, TrackResult
from mimc_vins.filter.updates.strong_rows import strong_rows
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, long_kernel
from mimc_vins.records import Table

# Rows are weak if the trace of their H P H^T is under this. They could lower no variance by more than that share.
WEAK = 0.05
ROUNDING = 1e-7  # A trace under this is that of the directions that cannot be observed.


def compress(state: State, linearised: Linearised, weak: float | None = None) -> tuple[Rows, float]:
    """All of a step's visual rows: the compressed ones, and then those that update SLAM landmarks.

    Of each kind, rows with a trace of up to `weak` go into the weak gradient. Also returns the squared residual that
    is not in the rows.
    """
    visual, (tracks, results, gram, landmark_rows, _) = state.errors.visual, linearised
    residual, H, J_landmark, landmark, gradient, dropped = _compress(
        tracks,
        results,
        gram,
        landmark_rows,
        state.covariance.P,
        state.covariance.size,
        visual.first,
        WEAK if weak is None else weak,
    )
    return Rows(residual, {visual: H}, math.inf, LandmarkJacobians(J_landmark, landmark), gradient), dropped


@helper
def _variance(row: Array, P: Array, first: int, own: int, scratch: Array) -> float:
    """H P H^T for a row [H_f r H], whose landmark's errors begin at `own`."""
    H, total = row[STATE:], 0.0
    put_scaled(0.0, H, scratch)
    for j in range(len(H)):
        if H[j] != 0.0:
            axpy(H[j], P[first + j, first:], scratch)
    for k in range(FEATURE.size):
        axpy(2.0 * row[k], P[own + k, first:], scratch)
        total += row[k] * inner(P[own + k, own:], row[: FEATURE.size])
    return total + inner(H, scratch)


@long_kernel
def _compress(
    tracks: Table[Track],
    results: Table[TrackResult],
    gram: Array,
    landmark_rows: Array,
    P: Array,
    size: int,
    first: int,
    weak: float,
) -> tuple[Array, Array, Array, Integers, Array, float]:
    width, updated = len(gram) - 1, 0
    strong = strong_rows(gram, P, first, weak)
    for n in range(len(tracks)):
        updated += tracks[n].landmark >= 0
    most, count, dropped = len(strong) + FEATURE.size * updated, len(strong), gram[0, 0]
    residual, H, gradient, scratch = np.empty(most), np.empty((most, width)), np.zeros(size), np.empty(width)
    J_landmark, landmark, visual = np.empty((most, FEATURE.size)), np.empty(most, np.int64), gradient[first:][:width]
    put_scaled(1.0, gram[0, 1:], visual)
    for i in range(len(strong)):
        residual[i], landmark[i] = strong[i, 0], -1
        dropped -= residual[i] ** 2
        put_scaled(1.0, strong[i, 1:], H[i])
        axpy(-residual[i], H[i], visual)
    for n in range(len(tracks)):
        own = first + width + FEATURE.size * tracks[n].landmark
        for k in range(FEATURE.size * (tracks[n].landmark >= 0 and results[n].outcome == USED)):
            row = landmark_rows[n, k]
            # The last row has only the parallax between this step's images. For one camera, that is next to nothing.
            if k == FEATURE.rho and (tracks[n].count < 2 or _variance(row, P, first, own, scratch) * updated < weak):
                axpy(row[RESIDUAL], row[STATE:], visual)
                axpy(row[RESIDUAL], row, gradient[own : own + FEATURE.size])
                dropped += row[RESIDUAL] ** 2
                continue
            put_scaled(1.0, row[STATE:], H[count])
            put_scaled(1.0, row, J_landmark[count])
            residual[count], landmark[count] = row[RESIDUAL], tracks[n].landmark
            count += 1
    return residual[:count], H[:count], J_landmark[:count], landmark[:count], gradient, dropped
