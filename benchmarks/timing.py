"""Times one run of the odometry inside this process, by stage."""

import time
from typing import NamedTuple

import numpy as np

from mimc_vins import Estimate, Odometry
from mimc_vins.evaluation.metrics import absolute_error, pair
from mimc_vins.measurements import Trajectory
from mimc_vins.odometry.blas_threads import one_blas_thread


class Timing(NamedTuple):
    seconds: float
    stages_s: dict[str, float]
    steps_s: np.ndarray
    """The time of each of the filter's steps, once its window is full, if asked for."""
    trajectory: Trajectory
    odometry: Odometry


def timed(rig, settings, measurements, start=None, by_step=False):
    """`seconds` is the wall time of all calls into the odometry, and of reading `measurements` if that is lazy."""
    outputs, spent = [], []
    with Odometry(rig, settings, start) as odometry, one_blas_thread:  # as the command runs
        odometry.on_step = (lambda _: spent.append(odometry.timing_s["filter"])) if by_step else None
        began = time.perf_counter()
        for measurement in measurements:
            outputs += odometry.feed(measurement)
        outputs += odometry.finish()
        seconds = time.perf_counter() - began
    trajectory = Trajectory.of([one for one in outputs if isinstance(one, Estimate)])
    return Timing(seconds, odometry.timing_s, np.diff(spent)[2 * settings.filter.clones :], trajectory, odometry)


def error_text(trajectory, truth):
    error = absolute_error(pair(trajectory, truth))
    return f"{error.degrees:.3f} / {error.metres:.4f}"
