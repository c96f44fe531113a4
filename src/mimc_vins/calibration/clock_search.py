"""Finds a sensor's time offset when its clock is seconds from where the rig puts it."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from mimc_vins.calibration.camera_fit import CameraMotion
from mimc_vins.calibration.extrinsics import OBSERVABLE_S
from mimc_vins.calibration.imu_fit import fit_imu, mean_rates
from mimc_vins.calibration.logs import ImuLog, Logs
from mimc_vins.calibration.offset_search import guesses, offsets_around
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Camera, Imu, Rig

FAR_REACH_S = 30.0
_STEP_S, _MOST_RATES = 0.02, 200
# Offsets nearer to each other than this belong to one peak. The filter itself corrects about as much.
SAME_PEAK_S = 0.2
# Every other peak must leave this many times as much of the rates unexplained, and more than the grid's step does.
_CLEARLY_WORSE, _LEAST_COST = 2.0, 0.005


def far_offsets(
    rig: Rig, imus: Mapping[str, ImuLog], logs: Logs, names: Collection[str], beyond_fit: bool = True
) -> dict[str, float]:
    """The time offsets, in the body's clock, of those named sensors whose motion shows that the rig's is far off.

    `imus` holds the whole data, and `logs` a stretch. With `beyond_fit`, an offset that the coarse fit would find by
    itself is left to it.
    """
    reference, found = rig.imus[0], {}
    for sensor in (sensor for sensor in rig.sensors[1:] if sensor.name in names):
        given_s = sensor.time_offset_s - reference.time_offset_s
        near = offsets_around(given_s) if beyond_fit else given_s + np.array([-SAME_PEAK_S, SAME_PEAK_S])
        offset_s = _far_offset(imus[reference.name].corrected(reference), sensor, logs, given_s, near)
        if offset_s is not None:
            found[sensor.name] = offset_s + reference.time_offset_s
    return found


def with_offsets(rig: Rig, offsets_s: Mapping[str, float]) -> Rig:
    return Rig(
        tuple(replace(one, time_offset_s=offsets_s.get(one.name, one.time_offset_s)) for one in rig.imus),
        tuple(replace(one, time_offset_s=offsets_s.get(one.name, one.time_offset_s)) for one in rig.cameras),
    )


def _far_offset(gyro: ImuLog, sensor: Imu | Camera, logs: Logs, given_s: float, near: Array) -> float | None:
    """A peak counts only if it is the only one, lies outside `near`, and the fit of the extrinsics confirms it."""
    if isinstance(sensor, Imu):
        log = logs.imus[sensor.name].corrected(sensor)
        peak_s = _only_peak(gyro, *mean_rates(log), given_s)
    else:
        motion = CameraMotion(logs.cameras[sensor.name], sensor)
        peak_s = _only_peak(gyro, motion.near.spans, motion.rates, given_s) if motion.enough else None
    if peak_s is None or near[0] <= peak_s <= near[-1]:
        return None
    t = log.t if isinstance(sensor, Imu) else motion.near.spans
    gyro = gyro.between(t.min() + peak_s - 2.0, t.max() + peak_s + 2.0)
    fit = fit_imu(gyro, log, peak_s) if isinstance(sensor, Imu) else motion.fit(gyro, peak_s)
    confirmed = fit.agrees and fit.offset_sigma < OBSERVABLE_S and abs(fit.offset_s - peak_s) < SAME_PEAK_S
    return fit.offset_s if confirmed else None


def _only_peak(gyro: ImuLog, spans: Array, rates: Array, given_s: float) -> float | None:
    """The offset that aligns the rates best. None if another does nearly as well, as in periodic motion."""
    if not len(spans):
        return None
    gyro = gyro.between(spans.min() + given_s - FAR_REACH_S, spans.max() + given_s + FAR_REACH_S)
    offsets, stride = given_s + np.arange(-FAR_REACH_S, FAR_REACH_S, _STEP_S), 1 + len(spans) // _MOST_RATES
    offsets = offsets[(spans.max() + offsets > gyro.t[0]) & (spans.min() + offsets < gyro.t[-1])]
    peaks = guesses(gyro, spans[::stride], rates[::stride], offsets, most=20)
    if not peaks:
        return None
    others = (peak.cost for peak in peaks if abs(peak.offset_s - peaks[0].offset_s) > SAME_PEAK_S)
    return peaks[0].offset_s if next(others, 1.0) > _CLEARLY_WORSE * max(peaks[0].cost, _LEAST_COST) else None
