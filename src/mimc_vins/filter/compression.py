"""Factors the features' Gram matrix into as few rows as its rank, and stacks the landmarks' rows under them."""

import math

import numpy as np

from mimc_vins.filter import blas
from mimc_vins.filter import layout as at
from mimc_vins.filter import sightings as seen
from mimc_vins.filter.covariance import Rows
from mimc_vins.filter.state import State
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import kernel

# The matrix is singular along what cannot be observed. Scaled to a unit diagonal, a pivot under this is rounding.
RANK_TOLERANCE = 1e-10


def compress(state: State, gram: Array, own_rows: Array, seen_tracks: Integers, seen_landmarks: Integers) -> Rows:
    """All of a step's visual rows. `own_rows[seen_tracks]` are the rows of the landmarks `seen_landmarks`."""
    covariance = state.covariance
    tails_at = covariance.landmarks_at + at.E_LANDMARK * seen_landmarks
    residual, H, tail, tail_at = _compress(gram, covariance.P, covariance.cameras_at, own_rows, seen_tracks, tails_at)
    return Rows(residual, H, covariance.cameras_at, tail, tail_at)


@kernel
def _compress(
    gram: Array, P: Array, first: int, own_rows: Array, tracks: Integers, tails_at: Integers
) -> tuple[Array, Array, Array, Integers]:
    width = len(gram) - 1
    columns, lengths, count = np.empty(width, np.int64), np.empty(width), 0
    for j in range(width):
        if gram[1 + j, 1 + j] > 0.0 and P[first + j, first + j] > 0.0:  # A fixed value needs no row.
            columns[count], lengths[count] = j, math.sqrt(gram[1 + j, 1 + j])
            count += 1
    U, pivots = np.empty((count, count)), np.empty(count, np.int32)
    for i in range(count):
        for j in range(i, count):
            U[i, j] = gram[1 + columns[i], 1 + columns[j]] / (lengths[i] * lengths[j])
    rank = blas.pivoted_cholesky(U, RANK_TOLERANCE, pivots) if count else 0

    most = rank + at.E_LANDMARK * len(tracks)
    residual, H = np.empty(most), np.zeros((most, width))
    tail, tail_at = np.empty((most, at.E_LANDMARK)), np.empty(most, np.int64)
    for i in range(rank):
        value = gram[0, 1 + columns[pivots[i] - 1]] / lengths[pivots[i] - 1]
        for k in range(i):
            value -= U[k, i] * residual[k]
        residual[i], tail_at[i] = value / U[i, i], -1
        for j in range(i, count):
            H[i, columns[pivots[j] - 1]] = U[i, j] * lengths[pivots[j] - 1]
    rows = rank
    for n in range(len(tracks)):
        for row in own_rows[tracks[n]]:
            touched = False
            for j in range(width):
                H[rows, j] = row[seen.STATE + j]
                touched |= row[seen.STATE + j] != 0.0
            for k in range(at.E_LANDMARK):
                tail[rows, k] = row[k]
            residual[rows], tail_at[rows] = row[seen.RESIDUAL], tails_at[n]
            rows += touched
    return residual[:rows], H[:rows], tail[:rows], tail_at[:rows]
