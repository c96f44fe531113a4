"""Products with a Jacobian whose rows touch few columns, and the triangular solve that follows them in an update.

Rows are taken in groups of GROUP, and a group holds only the columns that any of its rows touches. The other operands
are padded: their rows to a multiple of GROUP, and their columns to a multiple of LANES.
"""

from typing import Any, NamedTuple

import numpy as np

from mimc_vins.filter.linalg.row_sums import axpy, put_scaled
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, inlined
from mimc_vins.jit.lanes import lane_numbers, load, store

GROUP, LANES = 6, 8  # A tile of so many sums and their operands just fills AVX2's registers.


class SparseRows(NamedTuple):
    counts: Integers
    """How many columns each group touches."""
    columns: Integers
    values: Array
    """By group, touched column and row. The rows are padded with zeros to LANES."""


@inlined
def padded(count: int, multiple: int) -> int:
    return (count + multiple - 1) // multiple * multiple


@helper
def sparse_rows(H: Array, first: int, spare: int) -> SparseRows:
    """From dense rows whose first column is `first`. Each group has room for so many more columns."""
    groups, width = padded(len(H), GROUP) // GROUP, H.shape[1]
    counts, columns = np.empty(groups, np.int64), np.empty((groups, width + spare), np.int64)
    values, touched = np.empty((groups, width + spare, LANES)), np.empty(width)
    for group in range(groups):
        rows, count = H[GROUP * group : GROUP * group + GROUP], 0
        for j in range(np.uint64(width)):
            touched[j] = 0.0
        for i in range(len(rows)):
            for j in range(np.uint64(width)):
                touched[j] += abs(rows[i, j])
        for j in range(np.uint64(width)):
            if touched[j] != 0.0:
                columns[group, count] = first + np.int64(j)
                store(values, (group * values.shape[1] + count) * LANES, 0.0 * lane_numbers(LANES))
                for i in range(np.uint64(len(rows))):
                    values[group, np.uint64(count), i] = rows[i, j]
                count += 1
        counts[group] = count
    return SparseRows(counts, columns, values)


@helper
def put_beyond(H: SparseRows, row: int, first: int, values: Array) -> None:
    """Give a row values in adjacent columns that the dense rows did not have. Rows that share them must be adjacent."""
    group = row // GROUP
    at = H.counts[group] - len(values)
    if at < 0 or H.columns[group, at] != first:
        at, H.counts[group] = H.counts[group], H.counts[group] + len(values)
        for k in range(len(values)):
            H.columns[group, at + k] = first + k
            store(H.values, (group * H.values.shape[1] + at + k) * LANES, 0.0 * lane_numbers(LANES))
    for k in range(len(values)):
        H.values[group, at + k, row % GROUP] = values[k]


@inlined
def tile_added(sums: Any, flat: Any, at: int, step: int, right: Any) -> Any:
    """Add `right` to each of a tile's rows, times a factor. The factors are `step` apart, from `at` on."""
    a, b, c, d, e, f = sums
    u = np.uint64  # Unsigned indices spare the test for wrapping around.
    a, b, c = a + flat[u(at)] * right, b + flat[u(at + step)] * right, c + flat[u(at + 2 * step)] * right
    d, e = d + flat[u(at + 3 * step)] * right, e + flat[u(at + 4 * step)] * right
    return a, b, c, d, e, f + flat[u(at + 5 * step)] * right


@inlined
def _zeros() -> Any:
    zero = 0.0 * lane_numbers(LANES)
    return zero, zero, zero, zero, zero, zero


@helper
def product(H: SparseRows, first_group: int, B: Array, width: int, out: Array) -> None:
    """out = H B, in the first `width` columns, for as many rows as out has, from a group's first on."""
    values, stride = H.values.reshape(-1), B.shape[1]
    for j in range(0, width, LANES):
        for top in range(0, len(out), GROUP):
            group, sums = first_group + top // GROUP, _zeros()
            columns, at = H.columns[group], group * H.values.shape[1] * LANES
            for k in range(H.counts[group]):
                sums = tile_added(sums, values, at + k * LANES, 1, load(B, columns[np.uint64(k)] * stride + j, LANES))
            for n in range(GROUP):
                store(out, (top + n) * out.shape[1] + j, sums[n])


@helper
def product_transposed(A: Array, H: SparseRows, first_group: int, out: Array) -> None:
    """The upper triangle of out = A H^T, for as many rows of H as A has. Out needs LANES - GROUP more columns."""
    flat, stride = A.reshape(-1), A.shape[1]
    for left in range(0, len(A), GROUP):
        group = first_group + left // GROUP
        columns, at = H.columns[group], group * H.values.shape[1] * LANES
        for top in range(0, left + 1, GROUP):
            sums = _zeros()
            for k in range(H.counts[group]):
                right = load(H.values, at + k * LANES, LANES)
                sums = tile_added(sums, flat, top * stride + columns[np.uint64(k)], stride, right)
            for n in range(GROUP):
                store(out, (top + n) * out.shape[1] + left, sums[n])


@helper
def solve_transposed(U: Array, B: Array, width: int) -> None:
    """Replace the first `width` columns of B by U^-T B, for an upper triangular U. BLAS takes twice as long."""
    flat, stride = U.reshape(-1), B.shape[1]
    for top in range(0, len(B), GROUP):
        for j in range(0, width if top else 0, LANES):
            sums = _zeros()
            for k in range(top):
                sums = tile_added(sums, flat, k * U.shape[1] + top, 1, load(B, k * stride + j, LANES))
            for n in range(GROUP):
                store(B, (top + n) * stride + j, load(B, (top + n) * stride + j, LANES) - sums[n])
        for i in range(top, top + GROUP):
            row = B[i, :width]
            for k in range(top, i):
                axpy(-U[k, i], B[k], row)
            put_scaled(1.0 / U[i, i], row, row)
