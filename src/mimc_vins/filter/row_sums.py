"""Work on matrices' rows that is too small for a call to BLAS.

The vectoriser would leave up to 31 elements of each row to scalar code, and the filter's rows have about a hundred.
"""

import numpy as np

from mimc_vins.geometry.small import Array
from mimc_vins.jit import helper, inlined
from mimc_vins.jit.lanes import load, load_first, store, store_first, transposed

_LANES, _WIDE, _TILE = 8, 16, 4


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
