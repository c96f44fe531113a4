"""Factors the features' Gram matrix into as few rows as its rank, and stacks the landmarks' rows under them."""

import math

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter import sightings as seen
from mimc_vins.filter import tracks as table
from mimc_vins.filter.covariance import Rows, axpy
from mimc_vins.filter.feature import USED
from mimc_vins.filter.state import State
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, kernel

# The matrix is singular along what cannot be observed. Scaled to a unit diagonal, a pivot under this is rounding.
RANK_TOLERANCE = 1e-10


def compress(state: State, gram: Array, own_rows: Array, tracks: Integers, outcomes: Integers) -> tuple[Rows, float]:
    """All of a step's visual rows, and the part of the Gram matrix's squared residual that they no longer hold."""
    covariance = state.covariance
    residual, H, tail, tail_at, unexplained = _compress(
        gram, covariance.P, covariance.cameras_at, own_rows, tracks, outcomes
    )
    return Rows(residual, H, covariance.cameras_at, tail, tail_at), unexplained


@helper
def _factor(U: Array, pivots: Integers) -> int:
    """Pivoted Cholesky of a symmetric matrix with a unit diagonal. No column is moved.

    The rows that the first `pivots` name become the factor's. Returns their number.
    """
    left = np.ones(len(U))  # of the diagonal, and negative once taken
    for rank in range(len(U)):
        own = 0
        for j in range(len(U)):
            own = j if left[j] > left[own] else own
        if not left[own] > RANK_TOLERANCE:
            return rank
        row, scale = U[own], 1.0 / math.sqrt(left[own])
        for k in range(0, rank - 3, 4):
            a, b, c, d = U[pivots[k]], U[pivots[k + 1]], U[pivots[k + 2]], U[pivots[k + 3]]
            p, q, r, s = a[own], b[own], c[own], d[own]
            for j in range(np.uint64(len(row))):
                row[j] -= p * a[j] + q * b[j] + r * c[j] + s * d[j]
        for k in range(rank - rank % 4, rank):
            axpy(-U[pivots[k], own], U[pivots[k]], row)
        for j in range(np.uint64(len(row))):
            row[j] *= scale * (left[j] > -1.0)
            left[j] -= row[j] * row[j]
        pivots[rank], left[own] = own, -2.0
    return len(U)


@kernel
def _compress(
    gram: Array, P: Array, first: int, own_rows: Array, tracks: Integers, outcomes: Integers
) -> tuple[Array, Array, Array, Integers, float]:
    width = len(gram) - 1
    columns, lengths, count = np.empty(width, np.int64), np.empty(width), 0
    for j in range(width):
        if gram[1 + j, 1 + j] > 0.0 and P[first + j, first + j] > 0.0:  # A fixed value needs no row.
            columns[count], lengths[count] = j, math.sqrt(gram[1 + j, 1 + j])
            count += 1
    U, pivots = np.empty((count, count)), np.arange(count)
    for i in range(count):
        for j in range(i, count):
            U[i, j] = U[j, i] = gram[1 + columns[i], 1 + columns[j]] / (lengths[i] * lengths[j])
    rank = _factor(U, pivots)

    most, unexplained = rank, gram[0, 0]
    for n in range(len(tracks)):
        most += at.E_LANDMARK * (tracks[n, table.LANDMARK] >= 0)
    residual, H = np.empty(most), np.zeros((most, width))
    tail, tail_at = np.empty((most, at.E_LANDMARK)), np.empty(most, np.int64)
    for i in range(rank):
        own = pivots[i]
        value = gram[0, 1 + columns[own]] / lengths[own]
        for k in range(i):
            value -= U[pivots[k], own] * residual[k]
        residual[i], tail_at[i] = value / U[own, own], -1
        unexplained -= residual[i] ** 2
        for j in range(count):
            H[i, columns[j]] = U[own, j] * lengths[j]
    rows = rank
    for n in range(len(tracks)):
        landmark = tracks[n, table.LANDMARK]
        for row in own_rows[n, : at.E_LANDMARK * (landmark >= 0 and outcomes[n] == USED)]:
            touched = False
            for j in range(width):
                H[rows, j] = row[seen.STATE + j]
                touched |= row[seen.STATE + j] != 0.0
            for k in range(at.E_LANDMARK):
                tail[rows, k] = row[k]
            residual[rows], tail_at[rows] = row[seen.RESIDUAL], first + width + at.E_LANDMARK * landmark
            rows += touched
    return residual[:rows], H[:rows], tail[:rows], tail_at[:rows], unexplained
