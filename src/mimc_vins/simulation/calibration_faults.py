"""A sensor's true calibration as knocks and clock jumps change it. `faults` are its own, by their onset."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy.spatial.transform import Rotation

from mimc_vins.geometry.se3 import invert, transform
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Camera, Imu
from mimc_vins.simulation.faults import Fault, direction, of_kind

_MOST_MOVE_M = 0.01

Sensor = TypeVar("Sensor", bound=Imu | Camera)


def sensor_at(sensor: Sensor, faults: Sequence[Fault], t_s: float, seed: int) -> Sensor:
    """The sensor at a true time."""
    for fault in faults:
        if fault.from_s <= t_s < fault.to_s and (changes := _changes(sensor, fault, seed)):
            sensor = replace(sensor, **changes)
    return sensor


def calibration_spans(sensor: Sensor, faults: Sequence[Fault], t_s: Array, seed: int) -> list[tuple[slice, Sensor]]:
    """Split rising times at each knock. Returns each part with the sensor's true calibration during it."""
    knocks = of_kind(faults, "knock")
    onsets = [-math.inf, *(knock.from_s for knock in knocks)]
    parts = pairwise([*t_s.searchsorted(onsets).tolist(), len(t_s)])
    return [(slice(*part), sensor_at(sensor, knocks, onset, seed)) for part, onset in zip(parts, onsets, strict=True)]


def _changes(sensor: Imu | Camera, fault: Fault, seed: int) -> dict[str, Any]:
    if fault.kind == "clock":
        return {"time_offset_s": sensor.time_offset_s - fault.amount}
    if fault.kind != "knock":
        return {}
    rng = fault.stream(seed, "knock")
    rotation = Rotation.from_rotvec(fault.amount * direction(rng), degrees=True).as_matrix()
    if isinstance(sensor, Camera):
        return {"T_cam_body": invert(transform(rotation, np.zeros(3))) @ sensor.T_cam_body}
    move = rng.uniform(0, _MOST_MOVE_M) * direction(rng)
    return {"T_imu_body": invert(transform(rotation, move)) @ sensor.T_imu_body}
