"""The coarse step: each sensor against one reference IMU, without the filter."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mimc_vins.calibration.algebra import angle_between
from mimc_vins.calibration.camera_fit import CameraTurns
from mimc_vins.calibration.imu_fit import fit_imu
from mimc_vins.calibration.logs import Logs
from mimc_vins.calibration.mounting import Mounting, Sensor, placed, pose_of
from mimc_vins.rig import Camera, Imu, Rig

_TRUSTED_WITHIN_RAD = 0.1


def anchored(rig: Rig) -> Rig:
    """The rig with its reference first: the first mounted IMU.

    If there is none, the first IMU becomes the body, and what the cameras' transforms referred to is gone.
    """
    if any(imu.mounted for imu in rig.imus):
        reference = next(imu for imu in rig.imus if imu.mounted)
        return Rig((reference, *(imu for imu in rig.imus if imu is not reference)), rig.cameras)
    reference = placed(rig.imus[0], np.eye(3), np.zeros(3), rig.imus[0].time_offset_s)
    return Rig((reference, *rig.imus[1:]), tuple(replace(camera, mounted=False) for camera in rig.cameras))


def find_mountings(rig: Rig, logs: Logs) -> dict[str, Mounting]:
    """Every sensor but the first IMU, in the body's frame and clock."""
    reference = rig.imus[0]
    gyro, found = logs.imus[reference.name].corrected(reference), {}
    for sensor in rig.sensors[1:]:
        given_s = sensor.time_offset_s - reference.time_offset_s
        if isinstance(sensor, Imu):
            found[sensor.name] = fit_imu(gyro, logs.imus[sensor.name].corrected(sensor), given_s)
        else:
            found[sensor.name] = CameraTurns(logs.cameras[sensor.name], sensor).fit(gyro, given_s)
    return {name: mounting.in_body(reference) for name, mounting in found.items()}


def mounted(rig: Rig, mountings: dict[str, Mounting]) -> Rig:
    """The rig with the mountings that the motion revealed. The other sensors stay as they were."""
    return Rig(
        tuple(_mounted(imu, mountings.get(imu.name)) for imu in rig.imus),
        tuple(_mounted(camera, mountings.get(camera.name)) for camera in rig.cameras),
    )


def without(rig: Rig, names: Collection[str]) -> Rig:
    return rig.select(name for name in rig.names if name not in names)


def _mounted(sensor: Sensor, found: Mounting | None) -> Sensor:
    if found is None or not found.revealed:
        return sensor
    p, given = found.p, pose_of(sensor)
    if sensor.mounted and angle_between(given[:3, :3], found.R) < _TRUSTED_WITHIN_RAD:
        # A transform whose rotation is right is worth believing wherever the motion says nothing of the position.
        p = given[:3, 3] if isinstance(sensor, Camera) else p + found.hidden_part(given[:3, 3] - p)
    return placed(sensor, found.R, p, found.offset_s)
