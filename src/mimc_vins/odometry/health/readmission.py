"""Compares an IMU that is out of use with the base, to learn whether and how it can come back."""

from typing import NamedTuple

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter.estimator import Estimator
from mimc_vins.geometry.rate_alignment import RateFit, fit_rates, window_means
from mimc_vins.geometry.small import Array

WINDOW = 0.04  # s over which rates are averaged
SPAN, SEARCH = 1.0, 0.5  # s that are compared, and by which the clock may have jumped
NEEDED = SPAN + 2.0 * SEARCH
SCALE_ERROR = 0.02


class Verdict(NamedTuple):
    """The IMU's mounting rotation and offset, whether they have changed, and its biases."""

    R_body_imu: Array
    offset: float
    changed: bool
    biases: Array


def examine(estimator: Estimator, imu: int, t: float, since: float) -> Verdict | None:
    """None unless the IMU's rates, sound since a body time, match the base's."""
    row, history = estimator.state.imus[imu], estimator.histories[imu]
    R, offset = row[at.IMU_MOUNT_R : at.IMU_MOUNT_P].reshape(3, 3), float(row[at.IMU_OFFSET])
    searching = since <= t - NEEDED and history.covers(t - NEEDED - offset, t - offset)
    end = t - SEARCH if searching else t
    edges = np.arange(end - SPAN, end, WINDOW)
    base = estimator.state.imus[estimator.active[0]]
    base_history = estimator.histories[estimator.active[0]]
    base_edges = edges - base[at.IMU_OFFSET]
    if not (history.covers(edges[0] - offset, t - offset) and base_history.covers(base_edges[0], base_edges[-1])):
        return None
    means = window_means(*base_history.between(base_edges[0], base_edges[-1]), base_edges)
    reference = (means - base[at.IMU_GYRO_BIAS : at.IMU_MOUNT_R]).reshape(-1, 2, 3) @ _mounting(base).T
    times, readings = history.between(t - NEEDED - offset, t - offset)

    def fit(offsets: Array, R: Array | None = None) -> RateFit:
        return fit_rates(edges, reference[:, 0], times, readings[:, :3], offsets, R)

    noise = float(np.hypot(history.noise[0], base_history.noise[0]) * np.sqrt(3.0 / WINDOW))
    best = known = fit(np.array([offset]), R)
    sigmas = estimator.state.covariance.sigmas(estimator.state.covariance.imu(imu) + at.E_MOUNT_R, 7)
    change = float(np.linalg.norm(known.excitation))
    tolerance = 2.0 * noise + change * (SCALE_ERROR + 3.0 * sigmas[0] + 3.0 * sigmas[6] / (2.0 * WINDOW))
    if searching and known.excitation[1] > 10.0 * noise:
        coarse = fit(offset + np.arange(-SEARCH, SEARCH, 0.005))
        fine = fit(coarse.offset + np.arange(-0.005, 0.005, 0.0005))
        best = fine if fine.misfit < 0.5 * known.misfit else known
    if best.misfit > tolerance:
        return None
    own = window_means(times, readings, edges[[0, -1]] - best.offset)[0]
    return Verdict(best.R, best.offset, best is not known, own - (reference.mean(axis=0) @ best.R).ravel())


def _mounting(imu: Array) -> Array:
    return imu[at.IMU_MOUNT_R : at.IMU_MOUNT_P].reshape(3, 3)
