"""Measurement compression: the Gram matrix becomes as few rows as its rank (method: MSCKF update)."""

import math

import numpy as np

from mimc_vins.filter.linalg.row_sums import put_scaled
from mimc_vins.filter.state.blocks import FEATURE
from mimc_vins.filter.state.rows import LandmarkJacobians, Rows
from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates.feature_database import USED, Track
from mimc_vins.filter.updates.feature_rows import RESIDUAL, STATE
from mimc_vins.filter.updates.linearisation import Linearised, TrackResult
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, kernel
from mimc_vins.jit.lanes import at_most, higher, highest, lane_numbers, load, store
from mimc_vins.records import Table

# The matrix is singular along what cannot be observed. Scaled to a unit diagonal, a pivot under this is rounding.
RANK_TOLERANCE = 1e-10
_LANES = 32


def compress(state: State, linearised: Linearised) -> tuple[Rows, float]:
    """All of a step's visual rows: the compressed ones, and then those that update SLAM landmarks.

    Also returns the part of the squared residual that compression drops, since no error of the state could explain it.
    """
    visual, (tracks, results, gram, landmark_rows, _) = state.errors.visual, linearised
    residual, H, J_landmark, landmark, dropped = _compress(
        tracks, results, gram, landmark_rows, state.covariance.P, visual.first
    )
    return Rows(residual, {visual: H}, landmarks=LandmarkJacobians(J_landmark, landmark)), dropped


@helper
def factor(gram: Array, variances: Array) -> Array:
    """Rows [r H] whose Gram matrix has this upper triangle, by a pivoted Cholesky factorisation that moves no column.

    An error without variance is fixed, and gets a column of zeros. The rows are padded to a multiple of _LANES.
    """
    width = -(-len(gram) // _LANES) * _LANES
    # For each column: whether it is still filled in, the inverse of its diagonal, and the share of that which is left.
    is_open, inverses, left = np.zeros(width), np.zeros(width), np.zeros(width)
    rows, is_open[0] = np.zeros((len(gram), width)), 1.0
    for j in range(1, len(gram)):
        if gram[j, j] > 0.0 and variances[j - 1] > 0.0:
            is_open[j], inverses[j], left[j] = 1.0, 1.0 / gram[j, j], 1.0
    for rank in range(len(gram)):
        own = _largest(left)
        if not left[own] > RANK_TOLERANCE:
            return rows[:rank]
        row, scale = rows[rank], math.sqrt(inverses[own] / left[own])
        for j in range(np.uint64(own)):
            row[j] = gram[j, own]
        put_scaled(1.0, gram[own, own:], row[own : len(gram)])
        for first in range(0, width, _LANES):
            values = load(row, first, _LANES)
            for k in range(rank):
                values -= rows[np.uint64(k), np.uint64(own)] * load(rows, k * width + first, _LANES)
            values = values * scale * load(is_open, first, _LANES)
            store(row, first, values)
            store(left, first, load(left, first, _LANES) - values * values * load(inverses, first, _LANES))
        is_open[own] = left[own] = 0.0
    return rows


@helper
def _largest(values: Array) -> int:
    """The place of the largest value, or zero if none is positive."""
    most = place = lane_numbers(_LANES) * 0.0
    for first in range(0, len(values), _LANES):
        most = higher(load(values, first, _LANES), most)
    largest = max(highest(most), 1e-300)
    for first in range(0, len(values), _LANES):
        place = higher(at_most(largest, load(values, first, _LANES)) * (lane_numbers(_LANES) + first), place)
    return int(highest(place))


@kernel
def _compress(
    tracks: Table[Track], results: Table[TrackResult], gram: Array, landmark_rows: Array, P: Array, first: int
) -> tuple[Array, Array, Array, Integers, float]:
    width, variances = len(gram) - 1, np.empty(len(gram) - 1)
    for j in range(width):
        variances[j] = P[first + j, first + j]
    factored = factor(gram, variances)
    most, count, dropped = len(factored), len(factored), gram[0, 0]
    for n in range(len(tracks)):
        most += FEATURE.size * (tracks[n].landmark >= 0)
    residual, H = np.empty(most), np.empty((most, width))
    J_landmark, landmark = np.empty((most, FEATURE.size)), np.empty(most, np.int64)
    for i in range(len(factored)):
        residual[i], landmark[i] = factored[i, 0], -1
        dropped -= residual[i] ** 2
        put_scaled(1.0, factored[i, 1:], H[i])
    for n in range(len(tracks)):
        for k in range(FEATURE.size * (tracks[n].landmark >= 0 and results[n].outcome == USED)):
            row, touched = landmark_rows[n, k], False
            for j in range(STATE, len(row)):
                touched |= row[np.uint64(j)] != 0.0
            put_scaled(1.0, row[STATE:], H[count])
            put_scaled(1.0, row, J_landmark[count])
            residual[count], landmark[count] = row[RESIDUAL], tracks[n].landmark
            count += touched
    return residual[:count], H[:count], J_landmark[:count], landmark[:count], dropped
