"""The features that a tracker is following."""

from dataclasses import dataclass

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.tracking.patches import Flags

_UPRIGHT = np.eye(2).reshape(1, 4)


@dataclass(eq=False)
class Features:
    """One row for each feature, oldest first."""

    ids: Integers
    uv: Array
    flow_px_s: Array
    """The last motion in the image, less what the gyro explained."""
    slots: Integers
    """Where the features' anchors are kept."""
    warps: Array
    """2x2 matrices, as rows of four, from offsets in the anchors to offsets in the newest image."""

    @classmethod
    def fresh(cls, ids: Integers, uv: Array, slots: Integers) -> "Features":
        return cls(ids, uv, np.zeros_like(uv), slots, _UPRIGHT.repeat(len(uv), 0))

    def __len__(self) -> int:
        return len(self.ids)

    def only(self, kept: Flags) -> "Features":
        rows = kept.nonzero()[0]
        return Features(*(column.take(rows, 0) for column in vars(self).values()))

    def joined(self, younger: "Features") -> "Features":
        return Features(*(np.concatenate([column, getattr(younger, name)]) for name, column in vars(self).items()))
