"""The covariance's downdate P <- P - W^T W, which is the largest product of a Kalman update.

The columns of the SLAM landmarks are most of it, and are summed in single precision, at twice the speed. That rounds
only the change, by 1e-7 of it. It would ruin the poses' own block, in which a difference of two clones can have a
billionth of the variance of either. But a landmark is no such near copy of other errors. So what is rounded in its
column reaches those differences only in its square, which is near double precision again.
"""

import numpy as np

from mimc_vins.filter.linalg.row_sums import add_gram, mirror
from mimc_vins.filter.linalg.sparse_rows import GROUP, tile_added
from mimc_vins.geometry.small import Array
from mimc_vins.jit import helper
from mimc_vins.jit.lanes import convert, load, store

MOST_CHANGE = 0.9  # of any variance. An update that leaves less is all in double precision.
SPARE = 16
"""So many rows and columns past `size` are read and written back. It is also a tile's width."""


@helper
def downdate(P: Array, W: Array, landmarks_at: int, size: int) -> None:
    """Subtract W^T W from the first `size` rows and columns of P."""
    stride = size + SPARE
    single, changes = np.zeros(len(W) * stride + SPARE, np.float32), np.zeros(size)
    for i in range(len(W)):
        for j in range(np.uint64(size)):
            single[np.uint64(i * stride) + j] = W[i, j]
            changes[j] += W[i, j] ** 2
    first = landmarks_at
    for j in range(size):
        first = first if changes[j] <= MOST_CHANGE * P[j, j] else size
    add_gram(W, 0, first, -1.0, P)
    zero = load(single, len(single) - SPARE, SPARE)
    for left in range(first, size, SPARE):
        top = 0
        while top < min(left + SPARE, size):
            if P[top, top] == 0.0:  # A fixed error's row stays zero.
                top += 1
                continue
            sums = (zero, zero, zero, zero, zero, zero)
            for at in range(0, len(W) * stride, stride):
                sums = tile_added(sums, single, at + top, 1, load(single, at + left, SPARE))
            for n in range(GROUP):
                at = (top + n) * P.shape[1] + left
                store(P, at, load(P, at, SPARE) - convert(sums[n], np.float64))
            top += GROUP
    mirror(P, size)
