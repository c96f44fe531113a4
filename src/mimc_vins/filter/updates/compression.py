"""Measurement compression: a step's visual rows become the few that change the covariance (method: MSCKF update)."""

import math

import numpy as np

from mimc_vins.filter.linalg import blas, sparse_rows
from mimc_vins.filter.linalg.row_sums import axpy, inner, put_scaled
from mimc_vins.filter.linalg.sparse_rows import GROUP, LANES, padded
from mimc_vins.filter.state.blocks import FEATURE
from mimc_vins.filter.state.rows import LandmarkJacobians, Rows
from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates.feature_database import USED, Track
from mimc_vins.filter.updates.feature_rows import RESIDUAL, STATE
from mimc_vins.filter.updates.linearisation import Linearised, TrackResult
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
def _directions(P: Array, first: int, gram: Array) -> Array:
    """An upper triangular U with U^T U = P, over the errors that the Gram matrix touches. It need not be exact."""
    width = len(gram) - 1
    U, used = np.empty((width, width)), np.empty(width)
    for j in range(width):
        used[j] = gram[j + 1, j + 1] > 0.0 and P[first + j, first + j] > 0.0
    for jitter in (1e-12, 1e-8, 1e-4, 1e4):  # A clone may be an exact copy of another.
        for i in range(width):
            row, source, own = U[i], P[first + i, first:], used[i]
            for j in range(np.uint64(width)):
                row[j] = source[j] * used[j] * own * (j >= i)
            row[i] += jitter * row[i] + (1.0 - own)
        if blas.cholesky(U):
            break
    for i in range(width):
        U[i, i] *= used[i]
    return U


@helper
def strong_rows(gram: Array, U: Array, weak: float) -> Array:
    """Orthonormal combinations [r H] of the rows whose Gram matrix has this upper triangle, strongest first.

    They leave a trace of H P H^T of at most `weak`, where P = U^T U.
    """
    # With A = H^T H, this is a pivoted Cholesky factorisation of U A U^T, which is never formed. The pivot's direction
    # u gives the row  u^T A / sqrt(u^T A u),  where A is what the earlier rows have left.
    width, stride = len(U), padded(len(gram), LANES)
    A, UA = np.zeros((width, stride)), np.empty((padded(width, GROUP), stride))
    for i in range(width):
        for j in range(np.uint64(i + 1)):
            A[i, j] = gram[j, i + 1]
        put_scaled(1.0, gram[i + 1, i + 1 :], A[i, i + 1 : len(gram)])
    sparse_rows.product(sparse_rows.sparse_rows(U, 0, 0), 0, A, stride, UA)
    left, rows, factor = np.empty(width), A, np.empty((width, width))
    for i in range(width):
        left[i] = inner(UA[i, 1 + i :], U[i, i:])
    for rank in range(width):
        pivot, trace = 0, 0.0
        for i in range(width):
            pivot, trace = i if left[i] > left[pivot] else pivot, trace + max(left[i], 0.0)
        if not trace > weak:
            return rows[:rank]
        row, scale = rows[rank], 1.0 / math.sqrt(left[pivot])
        put_scaled(scale, UA[pivot], row)
        for k in range(rank):
            axpy(-scale * factor[k, pivot], rows[k], row)
        for i in range(width):
            factor[rank, i] = inner(row[1 + i :], U[i, i:]) if left[i] > 0.0 else 0.0
            left[i] -= factor[rank, i] ** 2
        left[pivot] = 0.0
    return rows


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
    trace = 0.0
    for j in range(width):  # of H P H^T, from the upper triangle of H^T H
        trace += (
            2.0 * inner(P[first + j, first + j :], gram[j + 1, j + 1 :]) - P[first + j, first + j] * gram[j + 1, j + 1]
        )
    strong = strong_rows(gram, _directions(P, first, gram), weak) if trace > weak else gram[:0]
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
