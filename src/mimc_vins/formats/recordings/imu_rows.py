"""Rows of IMU readings: their batches, and a check of their units."""

from collections.abc import Iterator

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.formats.recordings.base import imu_batches
from mimc_vins.formats.text import columns
from mimc_vins.formats.text.tables import stacked
from mimc_vins.formats.text.time_order import Rows
from mimc_vins.geometry.small import Array
from mimc_vins.geometry.statistics import median
from mimc_vins.measurements import ImuSamples
from mimc_vins.settings import ImuSettings

GYRO, ACCEL = columns.IMU.columns[1:4], columns.IMU.columns[4:7]

_FASTEST_GYRO = 70.0  # rad/s, the widest range that MEMS gyros have


def given_units(given: ImuSettings) -> dict[str, str]:
    """The units that the settings name, by column."""
    groups = ((GYRO, given.gyro_unit), (ACCEL, given.accel_unit))
    return {column.name: unit for group, unit in groups if unit for column in group}


def unit_factors(given: ImuSettings) -> Array:
    """What brings the gyro's three values and the accelerometer's from those units to rad/s and m/s^2."""
    units = given_units(given)
    return np.array([column.units[units[column.name]] if column.name in units else 1.0 for column in (*GYRO, *ACCEL)])


def imu_samples(sensor: str, rows: Rows) -> Iterator[ImuSamples]:
    return imu_batches(sensor, rows["timestamp"], stacked(rows, GYRO), stacked(rows, ACCEL))


def check_magnitudes(place: str, sensor: str, rows: Rows, given: ImuSettings) -> None:
    check_readings(place, sensor, stacked(rows, GYRO), stacked(rows, ACCEL), given)


def check_readings(place: str, sensor: str, rates: Array, forces: Array, given: ImuSettings) -> None:
    """Refuse readings whose size shows a wrong unit or column order, as gravity does. A unit that is set is trusted."""
    gyro, accel = _usual_length(rates), _usual_length(forces)
    if given.accel_unit is None and (complaint := _accel_complaint(sensor, gyro, accel)):
        raise InputError(f"{place}: {complaint}")
    if given.gyro_unit is None and gyro > _FASTEST_GYRO:
        raise InputError(
            f"{place}: the gyro reads {gyro:.0f} rad/s at the start. "
            f"The values look like deg/s; set {sensor}.gyro_unit=deg/s."
        )


def _accel_complaint(sensor: str, gyro: float, accel: float) -> str | None:
    if 8.0 < gyro < 12.0 and accel < 4.0:
        return (
            f"the gyro reads {gyro:.2f} and the accelerometer {accel:.2f}, so they look swapped. "
            "Name the columns in the header: timestamp,a_x,a_y,a_z,w_x,w_y,w_z."
        )
    reads = f"the accelerometer reads {accel:.2f} at the start, not 9.81."
    if 0.8 < accel < 1.25:
        return f"{reads} The values look like g; set {sensor}.accel_unit=g."
    # Exact zeros are a dead sensor's, which the odometry deals with.
    if 0.0 < accel < 4.0:
        return (
            f"{reads} Gravity looks removed, and odometry needs it: record the raw acceleration. "
            f"If the rig really is falling, set {sensor}.accel_unit=m/s^2."
        )
    if 80.0 < accel < 120.0:
        return f"{reads} If the header wrongly says g, set {sensor}.accel_unit=m/s^2."
    return None


def _usual_length(vectors: Array) -> float:
    usable = vectors[(np.abs(vectors) < 1e9).all(axis=1)]
    return median(np.linalg.norm(usable, axis=1)) if len(usable) else np.nan
