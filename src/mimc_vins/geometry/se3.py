"""Rigid transforms as 4x4 matrices. `T_a_b` takes coordinates in b to coordinates in a."""

import numpy as np
from numpy.typing import ArrayLike

from mimc_vins.geometry.small import Array


def transform(R: ArrayLike, p: ArrayLike) -> Array:
    """The transform that rotates by R, then moves by p."""
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = R, p
    return T


def invert(T: Array) -> Array:
    return transform(T[:3, :3].T, -T[:3, :3].T @ T[:3, 3])
