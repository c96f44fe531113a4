"""Tells from the measured values whether a sensor measured at even times, or at its uneven stamps.

Of three measurements in a row, a smooth signal makes the share w of its whole change between the first two, where w is
the first gap's share of both gaps. So `first = w * whole`, and the stamps and the grid each predict a w.
"""

import math

import numpy as np

from mimc_vins.filter.inputs import Frame
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.odometry.frontend.imu_screening import LARGEST_READING


def support_for_grid(stamps: Integers, steps: Integers, changes: Array) -> float:
    """By how many standard deviations the values favour even times. It is negative if they favour the stamps.

    `changes` (n - 2, 2) holds `first` and `whole` for each three measurements in a row.
    """
    gaps = np.diff(stamps)
    share = gaps[:-1] / (gaps[:-1] + gaps[1:])
    unbroken = (steps[:-1] == 1) & (steps[1:] == 1) & (changes[:, 1] != 0.0)
    # A gain is the squared residual with the stamps' share, less that with the share of a half. The signal's curvature
    # is in both, and changes slowly, so second differences between neighbours remove most of it.
    gains = np.diff(0.5 - share, 2) * np.diff(changes[:, 0] - 0.5 * (share + 0.5) * changes[:, 1], 2)
    gains = gains[unbroken[:-2] & unbroken[1:-1] & unbroken[2:]]
    # Square roots keep a few knocks from deciding.
    return float((np.sign(gains) * np.sqrt(np.abs(gains))).sum()) / math.sqrt(float(np.abs(gains).sum()) + 1e-300)


def reading_changes(readings: Array) -> Array:
    """The `changes` of an IMU's readings, summed over its axes.

    Each is projected on the change between the two samples around the three. Their noise is independent, so noise
    favours neither side.
    """
    x = np.where(np.abs(readings) < LARGEST_READING, readings, 0.0)
    around = x[4:] - x[:-4]
    first, whole = around * (x[2:-2] - x[1:-3]), around * (x[3:-1] - x[1:-3])
    # An axis that vibrates too fast for the samples to follow is left out.
    weights = (whole.sum(axis=0) > 0.0) / (np.square(np.diff(x, 2, axis=0)).mean(axis=0) + 1e-18)
    changes = np.zeros((len(x) - 2, 2))
    changes[1:-1, 0], changes[1:-1, 1] = (first * weights).sum(axis=1), (whole * weights).sum(axis=1)
    return changes


def feature_changes(before: Frame, middle: Frame, after: Frame) -> tuple[float, float]:
    """`first` and `whole` of the features in three frames, in pixels along their motion. Zeros if they hardly move."""
    ids, in_before, in_after = np.intersect1d(before.ids, after.ids, return_indices=True)
    _, kept, in_middle = np.intersect1d(ids, middle.ids, return_indices=True)
    start = before.uv[in_before[kept]]
    first, whole = middle.uv[in_middle] - start, after.uv[in_after[kept]] - start
    bends = np.square(whole - 2.0 * first).sum(axis=1)
    if not len(bends):
        return 0.0, 0.0
    sound = bends <= 10.0 * np.sort(bends)[len(bends) // 2]
    moved = float(np.square(whole[sound]).sum())
    if moved <= 2.0 * bends[sound].sum():
        return 0.0, 0.0
    length = math.sqrt(moved * np.count_nonzero(sound))
    return float((first * whole)[sound].sum()) / length, moved / length
