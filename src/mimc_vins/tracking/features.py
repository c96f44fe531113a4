"""The features that a tracker is following.

NumPy lets go of the GIL to sort, take or repeat, however few the values. Getting it back from a busy thread takes far
longer than such work, so all that is done for every image is done in kernels.
"""

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import kernel
from mimc_vins.tracking.patches import Flags

Columns = tuple[Array, Array, Integers, Array]


class Features:
    """One row for each feature, oldest first, in arrays with room for the most."""

    def __init__(self, most: int) -> None:
        self._ids, self._count = np.zeros(most, np.int64), 0
        self._columns = (np.zeros((most, 2)), np.zeros((most, 2)), np.arange(most), np.zeros((most, 4)))

    def __len__(self) -> int:
        return self._count

    @property
    def ids(self) -> Integers:
        return self._ids[: self._count]

    @property
    def uv(self) -> Array:
        return self._columns[0][: self._count]

    @property
    def columns(self) -> Columns:
        """Places; flows, the last motion in pixels a second less what the gyro explained; the slots in which the
        anchors are kept; and warps, 2x2 matrices as rows of four from offsets in the anchors to offsets in the image.
        """
        uv, flows, slots, warps = self._columns
        return uv[: self._count], flows[: self._count], slots[: self._count], warps[: self._count]

    def keep(self, kept: Flags) -> None:
        self._count = _compact(kept, self._ids, self._columns)

    def add(self, ids: Integers, uv: Array) -> Integers:
        """Returns the slots for their anchors."""
        new = slice(self._count, self._count + len(ids))
        places, flows, slots, warps = self._columns
        self._ids[new], places[new], flows[new], warps[new], self._count = ids, uv, 0.0, (1.0, 0.0, 0.0, 1.0), new.stop
        return slots[new]


@kernel
def _compact(kept: Flags, ids: Integers, columns: Columns) -> int:
    """Slots are swapped, so that the free ones end up past the features."""
    (uv, flows, slots, warps), n = columns, 0
    for i in range(len(kept)):
        if kept[i]:
            ids[n], slots[n], slots[i] = ids[i], slots[i], slots[n]
            for k in range(2):
                uv[n, k], flows[n, k], warps[n, k], warps[n, 2 + k] = (
                    uv[i, k],
                    flows[i, k],
                    warps[i, k],
                    warps[i, 2 + k],
                )
            n += 1
    return n
