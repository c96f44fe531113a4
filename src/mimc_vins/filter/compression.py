"""Factors the features' Gram matrix into as few rows as its rank, and stacks the landmarks' rows under them."""

import math

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter import sightings as seen
from mimc_vins.filter import tracks as table
from mimc_vins.filter.covariance import Rows
from mimc_vins.filter.feature import USED
from mimc_vins.filter.row_sums import put_scaled
from mimc_vins.filter.state import State
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, kernel
from mimc_vins.jit.lanes import at_most, higher, highest, lane_numbers, load, store

# The matrix is singular along what cannot be observed. Scaled to a unit diagonal, a pivot under this is rounding.
RANK_TOLERANCE = 1e-10
_LANES = 32


def compress(state: State, gram: Array, own_rows: Array, tracks: Integers, outcomes: Integers) -> tuple[Rows, float]:
    """All of a step's visual rows, and the part of the Gram matrix's squared residual that they no longer hold."""
    covariance = state.covariance
    residual, H, tail, tail_at, unexplained = _compress(
        gram, covariance.P, covariance.cameras_at, own_rows, tracks, outcomes
    )
    return Rows(residual, H, covariance.cameras_at, tail, tail_at), unexplained


@helper
def factor(gram: Array, variances: Array) -> Array:
    """Rows [r H] whose Gram matrix has this upper triangle, by a pivoted Cholesky factorisation that moves no column.

    An error without variance is fixed, and gets a column of zeros. More of those fill the rows up to whole vectors.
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
    gram: Array, P: Array, first: int, own_rows: Array, tracks: Integers, outcomes: Integers
) -> tuple[Array, Array, Array, Integers, float]:
    width, variances = len(gram) - 1, np.empty(len(gram) - 1)
    for j in range(width):
        variances[j] = P[first + j, first + j]
    factored = factor(gram, variances)
    most, rows, unexplained = len(factored), len(factored), gram[0, 0]
    for n in range(len(tracks)):
        most += at.E_LANDMARK * (tracks[n, table.LANDMARK] >= 0)
    residual, H = np.empty(most), np.empty((most, width))
    tail, tail_at = np.empty((most, at.E_LANDMARK)), np.empty(most, np.int64)
    for i in range(len(factored)):
        residual[i], tail_at[i] = factored[i, 0], -1
        unexplained -= residual[i] ** 2
        put_scaled(1.0, factored[i, 1:], H[i])
    for n in range(len(tracks)):
        landmark = tracks[n, table.LANDMARK]
        for k in range(at.E_LANDMARK * (landmark >= 0 and outcomes[n] == USED)):
            row, touched = own_rows[n, k], False
            for j in range(seen.STATE, len(row)):
                touched |= row[np.uint64(j)] != 0.0
            put_scaled(1.0, row[seen.STATE :], H[rows])
            put_scaled(1.0, row, tail[rows])
            residual[rows], tail_at[rows] = row[seen.RESIDUAL], first + width + at.E_LANDMARK * landmark
            rows += touched
    return residual[:rows], H[:rows], tail[:rows], tail_at[:rows], unexplained
