"""A calibration and a diagnosis as plain text."""

from typing import Any

import numpy as np

from mimc_vins.calibration.algebra import log
from mimc_vins.calibration.calibrator import Calibration
from mimc_vins.calibration.extrinsics import pose_of
from mimc_vins.diagnosis.findings import Findings
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Camera, Imu


def calibration_lines(result: Calibration) -> list[str]:
    reference, *others = result.rig.sensors
    if not others:
        return [f"{reference.name} is the only sensor, so there is no transform to find."]
    passes = f", refined in {result.passes} pass{'es' * (result.passes > 1)} of the filter" if result.passes else ""
    lines = [f"Each sensor in the body's frame, found against {reference.name}{passes}. +- is one standard deviation."]
    for sensor in others:
        lines += _sensor_lines(sensor, result.sigmas[sensor.name]) if sensor.mounted else [f"{sensor.name}: not found"]
    return lines + result.unobservable


def check_lines(findings: Findings) -> list[str]:
    count = len(findings.faults)
    lines = [f"Fault in {fault.sensor}: {fault.text}" for fault in findings.faults]
    lines += [f"Not judged: {text}" for text in findings.unjudged]
    if count:
        return [*lines, f"{count} fault{'s' * (count > 1)} found."]
    return [*lines, "No fault found in what could be judged." if findings.unjudged else "No fault found."]


def _sensor_lines(sensor: Imu | Camera, sigmas: dict[str, Any]) -> list[str]:
    T = pose_of(sensor)
    return [
        f"{sensor.name}:",
        f"  rotation vector {_values(np.degrees(log(T[:3, :3])), np.degrees(sigmas['rotation_rad']))} degrees",
        f"  position        {_values(100 * T[:3, 3], 100 * np.array(sigmas['position_m']))} cm",
        f"  time offset     {1e3 * sensor.time_offset_s:8.2f} +- {1e3 * sigmas['time_offset_s']:.2f} ms",
    ]


def _values(values: Array, sigmas: Array) -> str:
    return " ".join(f"{value:8.2f} +- {sigma:.2f}" for value, sigma in zip(values, sigmas, strict=True))
