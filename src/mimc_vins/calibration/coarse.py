"""The coarse step of calibration: fits each sensor against one reference IMU, without the filter."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mimc_vins.calibration.algebra import angle_between
from mimc_vins.calibration.camera_fit import CameraMotion
from mimc_vins.calibration.extrinsics import ExtrinsicsFit, Sensor, placed, pose_of
from mimc_vins.calibration.imu_fit import fit_imu
from mimc_vins.calibration.logs import Logs
from mimc_vins.rig import Camera, Imu, Rig

_TRUSTED_WITHIN_RAD = 0.1


def with_reference_imu(rig: Rig) -> Rig:
    """The rig with its reference IMU first, which is the first IMU whose extrinsics are known.

    If there is none, the first IMU becomes the body frame. The cameras' extrinsics then count as unknown, because the
    frame that they referred to is gone.
    """
    if any(imu.mounted for imu in rig.imus):
        reference = next(imu for imu in rig.imus if imu.mounted)
        return Rig((reference, *(imu for imu in rig.imus if imu is not reference)), rig.cameras)
    reference = placed(rig.imus[0], np.eye(3), np.zeros(3), rig.imus[0].time_offset_s)
    return Rig((reference, *rig.imus[1:]), tuple(replace(camera, mounted=False) for camera in rig.cameras))


def fit_extrinsics(rig: Rig, logs: Logs) -> dict[str, ExtrinsicsFit]:
    """The extrinsics and time offset of every sensor but the first IMU, in the body's frame and clock."""
    reference = rig.imus[0]
    gyro, found = logs.imus[reference.name].corrected(reference), {}
    for sensor in rig.sensors[1:]:
        given_s = sensor.time_offset_s - reference.time_offset_s
        if isinstance(sensor, Imu):
            found[sensor.name] = fit_imu(gyro, logs.imus[sensor.name].corrected(sensor), given_s)
        else:
            found[sensor.name] = CameraMotion(logs.cameras[sensor.name], sensor).fit(gyro, given_s)
    return {name: fit.in_body(reference) for name, fit in found.items()}


def with_extrinsics(rig: Rig, fits: dict[str, ExtrinsicsFit]) -> Rig:
    """The rig with the fitted extrinsics wherever they were observable. The other sensors stay as they were."""
    return Rig(
        tuple(_with_fit(imu, fits.get(imu.name)) for imu in rig.imus),
        tuple(_with_fit(camera, fits.get(camera.name)) for camera in rig.cameras),
    )


def without(rig: Rig, names: Collection[str]) -> Rig:
    return rig.select(name for name in rig.names if name not in names)


def _with_fit(sensor: Sensor, found: ExtrinsicsFit | None) -> Sensor:
    if found is None or not found.observable:
        return sensor
    p, given = found.p, pose_of(sensor)
    if sensor.mounted and angle_between(given[:3, :3], found.R) < _TRUSTED_WITHIN_RAD:
        # The given rotation is right, so trust the given position wherever the fit cannot observe it.
        p = given[:3, 3] if isinstance(sensor, Camera) else p + found.unobservable_part(given[:3, 3] - p)
    return placed(sensor, found.R, p, found.offset_s)
