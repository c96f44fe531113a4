"""Integrates a gyro once, so that its rotation between any two times is a look-up."""

from typing import NamedTuple

import numpy as np

from mimc_vins.calibration.algebra import exp
from mimc_vins.calibration.logs import ImuLog
from mimc_vins.geometry.small import Array


class RelativeRotations(NamedTuple):
    """R_begin_end (n, 3, 3), and its Jacobians for a perturbation on the left.

    `by_time` (n, 3) is with respect to a shift of both times, and `by_bias` (n, 3, 3) to the gyro's bias.
    """

    R: Array
    by_time: Array
    by_bias: Array


class IntegratedGyro:
    def __init__(self, log: ImuLog) -> None:
        self.log, self.t = log, log.t
        steps = np.diff(self.t)
        self._rates = 0.5 * (log.gyro[1:] + log.gyro[:-1])
        self._R = _running_products(np.r_[np.eye(3)[None], exp(self._rates * steps[:, None])])
        areas = 0.5 * (self._R[1:] + self._R[:-1]) * steps[:, None, None]
        self._integrals = np.cumsum(np.r_[np.zeros((1, 3, 3)), areas], axis=0)

    def at(self, times: Array) -> tuple[Array, Array, Array]:
        """The orientation in the first sample's frame, its integral over time, and the rate."""
        k = np.clip(self.t.searchsorted(times) - 1, 0, len(self._rates) - 1)
        since = (times - self.t[k])[:, None]
        R = self._R[k] @ exp(self._rates[k] * since)
        return R, self._integrals[k] + 0.5 * (R + self._R[k]) * since[..., None], self._rates[k]

    def rotations(self, spans: Array, bias: Array) -> RelativeRotations:
        """The rotations over spans of time (n, 2), with a gyro bias removed to first order."""
        (R_begin, S_begin, w_begin), (R_end, S_end, w_end) = self.at(spans[:, 0]), self.at(spans[:, 1])
        # R = Exp(by_bias bias) R_begin^T R_end, where by_bias = -R_begin^T (integral of R(t) from begin to end).
        # by_time = R (w_end - bias) - (w_begin - bias).
        by_bias = R_begin.mT @ (S_begin - S_end)
        R = exp(by_bias @ bias) @ R_begin.mT @ R_end
        return RelativeRotations(R, np.einsum("nij,nj->ni", R, w_end - bias) - (w_begin - bias), by_bias)


def _running_products(R: Array) -> Array:
    """The cumulative products R[0], R[0] R[1], and so on, by a prefix scan that overwrites R."""
    if len(R) > 1:
        R[1::2] = _running_products(R[:-1:2] @ R[1::2])
        R[2::2] = R[1:-1:2] @ R[2::2]
    return R
