"""Work on matrices' rows that is too small for a call to BLAS.

The vectoriser would leave up to 31 elements of each row to scalar code, and the filter's rows have about a hundred.
"""

import numpy as np

from mimc_vins.geometry.small import Array
from mimc_vins.jit import helper, inlined
from mimc_vins.jit.lanes import at_most, lane_numbers, load, load_first, store, store_first, total, transposed

_LANES, _WIDE, _TILE = 8, 16, 4
_DEEP = 6  # rows of a tile of sums. With their operands they just fill AVX2's registers.


@inlined
def axpy(weight: float, source: Array, target: Array) -> None:
    """Add weight times the start of source to target."""
    whole, rest = len(target) & -_LANES, len(target) & (_LANES - 1)
    for j in range(0, whole, _LANES):
        store(target, j, load(target, j, _LANES) + weight * load(source, j, _LANES))
    last = load_first(target, whole, _LANES, rest) + weight * load_first(source, whole, _LANES, rest)
    store_first(target, whole, last, rest)


@inlined
def put_scaled(weight: float, source: Array, target: Array) -> None:
    """Set target to weight times the start of source, which may overlap it from further on."""
    whole, rest = len(target) & -_LANES, len(target) & (_LANES - 1)
    for j in range(0, whole, _LANES):
        store(target, j, weight * load(source, j, _LANES))
    store_first(target, whole, weight * load_first(source, whole, _LANES, rest), rest)


@inlined
def put_zeros(rows: Array) -> None:
    flat = rows.reshape(-1)
    for j in range(np.uint64(len(flat))):
        flat[j] = 0.0


@inlined
def inner(source: Array, row: Array) -> float:
    """The dot product of a row with the start of source."""
    whole, rest = len(row) & -_LANES, len(row) & (_LANES - 1)
    sums = load_first(row, whole, _LANES, rest) * load_first(source, whole, _LANES, rest)
    for j in range(0, whole, _LANES):
        sums += load(row, j, _LANES) * load(source, j, _LANES)
    return total(sums)


@inlined
def reflect(rows: Array, normal: Array, weight: float) -> None:
    """Add weight n n^T rows to the rows, for a `normal` n."""
    width = rows.shape[1]
    whole = width & -_WIDE
    for j in range(0, whole, _WIDE):
        image = normal[0] * load(rows, j, _WIDE)
        for i in range(1, len(rows)):
            image += normal[i] * load(rows, i * width + j, _WIDE)
        for i in range(len(rows)):
            store(rows, i * width + j, load(rows, i * width + j, _WIDE) + weight * normal[i] * image)
    for j in range(whole, width, _LANES):
        last = normal[0] * load_first(rows, j, _LANES, width - j)
        for i in range(1, len(rows)):
            last += normal[i] * load_first(rows, i * width + j, _LANES, width - j)
        for i in range(len(rows)):
            row = load_first(rows, i * width + j, _LANES, width - j)
            store_first(rows, i * width + j, row + weight * normal[i] * last, width - j)


@helper
def add_symmetric_product(A: Array, first: int, x: Array, out: Array) -> None:
    """Add B times the start of x to out. B is a symmetric block on A's diagonal, given by its upper triangle."""
    size, stride, u = len(out), A.shape[1], np.uint64
    for i in range(size):
        at, own, sums = (first + i) * stride + first, x[u(i)], 0.0 * lane_numbers(_LANES)
        whole = size - ((size - i - 1) & -_LANES)  # The ragged part comes first, so that all rows' loads line up.
        for j in range(u(i + 1), u(whole)):
            value = A[u(first + i), u(first) + j]
            out[u(i)] += value * x[j]
            out[j] += value * own
        for k in range(whole, size, _LANES):
            values = load(A, at + k, _LANES)
            sums += values * load(x, k, _LANES)
            store(out, k, load(out, k, _LANES) + own * values)
        out[u(i)] += total(sums) + A[u(first + i), u(first + i)] * own


@helper
def add_gram(rows: Array, first: int, size: int, weight: float, out: Array) -> None:
    """Add weight A^T A to the upper triangle of out. A is `size` columns of the rows from `first` on, and at least 8.

    Some of the lower triangle is spoilt. With a hundred columns BLAS takes 1.4 times as long, since it copies them.
    """
    flat, u = rows.reshape(-1), np.uint64  # Unsigned indices spare the test for wrapping around.
    for stop in range(size, 0, -_LANES):
        j = max(stop - _LANES, 0)  # Tiles at the edges overlap their neighbours, and add nothing there.
        weights = weight * at_most(lane_numbers(_LANES), stop - j - 0.5)
        for top in range(0, stop, _DEEP):
            i = min(top, size - _DEEP)
            a = b = c = d = e = f = 0.0 * lane_numbers(_LANES)
            for k in range(first + i, rows.size, rows.shape[1]):
                right = load(flat, k - i + j, _LANES)
                a, b, c = a + flat[u(k)] * right, b + flat[u(k + 1)] * right, c + flat[u(k + 2)] * right
                d, e, f = d + flat[u(k + 3)] * right, e + flat[u(k + 4)] * right, f + flat[u(k + 5)] * right
            sums = (a, b, c, d, e, f)
            for n in range(top - i, _DEEP):
                at = (i + n) * out.shape[1] + j
                store(out, at, load(out, at, _LANES) + weights * sums[n])


@helper
def mirror(P: Array, size: int) -> None:
    """Copy the upper triangle of the first `size` rows and columns down."""
    width, whole = P.shape[1], size - size % _TILE
    for i in range(0, whole, _TILE):
        for j in range(0, i, _TILE):
            at = j * width + i
            upper = (load(P, at, _TILE), load(P, at + width, _TILE))
            a, b, c, d = transposed((*upper, load(P, at + 2 * width, _TILE), load(P, at + 3 * width, _TILE)))
            at = i * width + j
            store(P, at, a)
            store(P, at + width, b)
            store(P, at + 2 * width, c)
            store(P, at + 3 * width, d)
    for i in range(size):
        for j in range(np.uint64(i - i % _TILE if i < whole else 0), np.uint64(i)):
            P[np.uint64(i), j] = P[j, np.uint64(i)]
