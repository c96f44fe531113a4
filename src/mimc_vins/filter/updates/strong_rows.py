"""Turns a Gram matrix back into rows, but only those that tell much beside the prior (method: MSCKF update)."""

import math

import numpy as np

from mimc_vins.filter.linalg import blas, sparse_rows
from mimc_vins.filter.linalg.row_sums import add_symmetric_product, axpy, inner, put_scaled, put_zeros
from mimc_vins.filter.linalg.sparse_rows import GROUP, LANES, padded
from mimc_vins.geometry.small import Array
from mimc_vins.jit import helper

# Lanczos's method has no fixed cost, but a higher one for each row. It is quicker up to this times the weak trace.
FEW_ROWS = 6.0
LEAST_PIVOT = 1e-8  # of what a direction had at first. Less is rounding.


@helper
def strong_rows(gram: Array, P: Array, first: int, weak: float) -> Array:
    """Orthonormal combinations [r H] of the rows whose Gram matrix has this upper triangle, strongest first.

    H begins at P's column `first`. They leave a trace of H P H^T of at most `weak`.
    """
    trace = 0.0
    for j in range(len(gram) - 1):
        own = P[first + j, first + j :]
        trace += 2.0 * inner(own, gram[j + 1, j + 1 :]) - own[0] * gram[j + 1, j + 1]
    if trace > FEW_ROWS * weak:
        return _by_cholesky(gram, _directions(P, first, gram), weak)
    return _by_lanczos(gram, P, first, trace, weak)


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
def _by_cholesky(gram: Array, U: Array, weak: float) -> Array:
    """P = U^T U."""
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
def _by_lanczos(gram: Array, P: Array, first: int, trace: float, weak: float) -> Array:
    # With A = H^T H, less what earlier rows have taken, any direction v gives a row  h = v^T A / sqrt(v^T A v).
    # Taking v = P h^T from the last row is Lanczos's method, which finds the strong directions first.
    width = len(gram) - 1
    rows, v, left, rank = np.empty((width, width + 1)), np.zeros(width), np.empty(width), 0
    for j in range(width):
        left[j] = gram[j + 1, j + 1]
    for _ in range(2 * width):
        if rank == width or not trace > weak:
            break
        row = rows[rank]
        put_zeros(row)
        row[0] = inner(v, gram[0, 1:])
        add_symmetric_product(gram, 1, v, row[1:])
        whole = inner(v, row[1:])
        for k in range(rank):
            axpy(-inner(v, rows[k, 1:]), rows[k], row)
        pivot = inner(v, row[1:])
        if pivot > LEAST_PIVOT * whole and whole > 0.0:
            put_scaled(1.0 / math.sqrt(pivot), row, row)
            put_zeros(v)
            add_symmetric_product(P, first, row[1:], v)
            trace, rank = trace - inner(v, row[1:]), rank + 1
            for j in range(np.uint64(width)):
                left[j] -= row[j + np.uint64(1)] ** 2
            continue
        best, most = -1, 0.0  # Begin, or begin again, with the one error about which the most is left.
        for j in range(width):
            v[j], share = 0.0, left[j] * P[first + j, first + j]
            if share > most and left[j] > 2.0 * LEAST_PIVOT * gram[j + 1, j + 1]:
                best, most = j, share
        if best < 0:
            break
        v[best] = 1.0
    return rows[:rank]
