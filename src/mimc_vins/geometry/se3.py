"""Rigid transforms as 4x4 matrices. `T_a_b` takes coordinates in b to coordinates in a."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mimc_vins.geometry import so3
from mimc_vins.geometry.small import Array


def transform(R: ArrayLike, p: ArrayLike) -> Array:
    """The transform that rotates by R, then moves by p."""
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = R, p
    return T


def nearest_yaw(M: Array) -> Array:
    """The rotation about z that is nearest to a 3x3 matrix."""
    return np.array(so3.exp((0.0, 0.0, math.atan2(M[1, 0] - M[0, 1], M[0, 0] + M[1, 1]))))


def invert(T: Array) -> Array:
    return transform(T[:3, :3].T, -T[:3, :3].T @ T[:3, 3])
