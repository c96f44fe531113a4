"""Lays an estimated trajectory over the true one, in the least-squares sense."""

from typing import Literal, NamedTuple

import numpy as np

from mimc_vins.geometry.se3 import nearest_yaw
from mimc_vins.geometry.small import Array

Method = Literal["none", "posyaw", "se3", "sim3"]


class Alignment(NamedTuple):
    """p_true = scale R p + shift."""

    R: Array
    shift: Array
    scale: float = 1.0

    def apply(self, p: Array) -> Array:
        return self.scale * p @ self.R.T + self.shift


def align(p: Array, p_true: Array, method: Method) -> Alignment:
    """Fit positions (n, 3). `posyaw` frees just the four directions that a visual-inertial system cannot observe."""
    if method == "none":
        return Alignment(np.eye(3), np.zeros(3))
    centred = p - p.mean(axis=0)
    C, scale = (p_true - p_true.mean(axis=0)).T @ centred, 1.0
    if method == "posyaw":
        R = nearest_yaw(C)
    else:
        U, _, Vt = np.linalg.svd(C)
        R = U @ np.diag([1.0, 1.0, np.linalg.det(U @ Vt)]) @ Vt
        if method == "sim3" and centred.any():
            scale = float(np.trace(R.T @ C) / np.square(centred).sum())
    return Alignment(R, p_true.mean(axis=0) - scale * R @ p.mean(axis=0), scale)
