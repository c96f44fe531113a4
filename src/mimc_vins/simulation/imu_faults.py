"""What a faulty IMU sends. `faults` are its own, by their onset."""

from collections.abc import Sequence

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.rig import Imu
from mimc_vins.simulation import inertial
from mimc_vins.simulation.calibration_faults import calibration_spans
from mimc_vins.simulation.clocks import Ticks
from mimc_vins.simulation.faults import Fault, direction, of_kind
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.spline import Spline

# The jumps of the gyro and the accelerometer, for a size of one.
_JUMPS = {"bias": (1.0, 10.0), "gyro_bias": (1.0, 0.0), "accel_bias": (0.0, 1.0)}


def sent_readings(imu: Imu, spline: Spline, samples: Ticks, faults: Sequence[Fault], scenario: Scenario) -> Array:
    """The values (n, 6) of the samples that arrive."""
    values = np.empty((len(samples.t_ns), 6))
    for part, calibrated in calibration_spans(imu, faults, samples.t_body_s, scenario.seed):
        values[part] = inertial.readings(calibrated, spline, samples.t_body_s, scenario)[part]
    values, t_s = values[samples.arrives], samples.t_body_s[samples.arrives]
    for fault in faults:
        span = fault.span(t_s)
        if span.start < span.stop:
            _corrupt(values, span, fault, scenario.seed)
    return values


def stamp_shifts_ns(samples: Ticks, faults: Sequence[Fault]) -> Integers:
    """How far the stamp of each sample that arrives is off."""
    t_s = samples.t_body_s[samples.arrives]
    shifts = np.zeros(len(t_s), np.int64)
    for fault in of_kind(faults, "clock"):
        shifts[fault.span(t_s)] = round(fault.amount * 1e9)
    return shifts


def _corrupt(values: Array, span: slice, fault: Fault, seed: int) -> None:
    if fault.kind == "freeze":
        values[span] = values[max(span.start - 1, 0)]
    elif fault.kind == "nan":
        values[span] = np.nan
    elif fault.kind == "saturate":
        values[span] = _clipped(values[span], fault.amount)
    elif fault.kind in _JUMPS:
        rng = fault.stream(seed, "direction")
        values[span] += fault.amount * np.hstack([scale * direction(rng) for scale in _JUMPS[fault.kind]])


def _clipped(values: Array, share: float) -> Array:
    """The ranges follow the span's own readings, because a fixed range would never bite on a gentle path."""
    peaks = np.abs(values).reshape(-1, 2, 3).max(axis=2)
    limits = np.repeat(share * np.median(peaks, axis=0), 3)
    return np.clip(values, -limits, limits)
