"""A rig's calibration into the state, with its priors, and back out."""

import dataclasses
from typing import Any

import numpy as np

from mimc_vins.filter import datum
from mimc_vins.filter import layout as at
from mimc_vins.filter.scales import rescaled
from mimc_vins.filter.state import State
from mimc_vins.geometry.lenses import LENS_SIZE, Lens
from mimc_vins.geometry.se3 import invert, transform
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Camera, Imu, Rig
from mimc_vins.settings import CalibrationSettings


def state_from_rig(rig: Rig, settings: CalibrationSettings, clones: int, landmarks: int) -> State:
    """A state that holds only the calibration, with room for some clones and landmarks."""
    imus = np.zeros((len(rig.imus), at.IMU_ROW))
    cameras = np.zeros((len(rig.cameras), at.CAMERA_ROW))
    state = State(imus, cameras, clones, landmarks, settings.imu_intrinsics)
    for index, imu in enumerate(rig.imus):
        imus[index, at.IMU_MOUNT_R : at.IMU_OFFSET + 1] = [*_mounting(imu.T_imu_body), imu.time_offset_s]
        state.covariance.reset(state.covariance.imu(index) + at.E_MOUNT_R, imu_priors(imu, settings))
        if (first := state.covariance.scales(index)) is not None:
            state.covariance.reset(first, np.full(at.E_SCALES, settings.imu_intrinsics_sigma))
    for index, camera in enumerate(rig.cameras):
        cameras[index] = [
            *_mounting(camera.T_cam_body),
            camera.time_offset_s,
            camera.readout_s,
            *camera.lens.values,
            camera.lens.code,
            camera.height,
            camera.lens.pixels_per_radian,
        ]
        state.covariance.reset(state.covariance.camera(index), camera_priors(camera, settings))
    return state


def imu_priors(imu: Imu, s: CalibrationSettings) -> Array:
    """Standard deviations of an IMU's mounting and offset. imu0 defines the body, so it has none."""
    sigmas = [s.imu_pose * s.imu_rotation_sigma, s.imu_pose * s.imu_position_sigma, s.imu_time * s.imu_time_sigma]
    return np.repeat(sigmas, [3, 3, 1]) * (imu.name != "imu0")


def camera_priors(camera: Camera, s: CalibrationSettings) -> Array:
    """Standard deviations of a camera's errors. Zero holds a value fixed."""
    sigmas = [
        s.camera_pose * s.camera_rotation_sigma,
        s.camera_pose * s.camera_position_sigma,
        s.camera_time * s.camera_time_sigma,
        s.readout * s.readout_sigma,
        s.intrinsics * s.intrinsics_sigma,
        s.distortion * s.distortion_sigma,
    ]
    count = len(camera.lens.distortion)
    return np.repeat([*sigmas, 0.0], [3, 3, 1, 1, 4, count, LENS_SIZE - 4 - count])


def refined_rig(rig: Rig, imu_rows: Array, camera_rows: Array) -> Rig:
    """The rig with the calibration in a state's rows."""
    imus = [_refined_imu(imu, row) for imu, row in zip(rig.imus, imu_rows, strict=True)]
    cameras = [_refined_camera(camera, row) for camera, row in zip(rig.cameras, camera_rows, strict=True)]
    return Rig(tuple(imus), tuple(cameras))


def calibration_sigmas(state: State, rig: Rig) -> dict[str, dict[str, Any]]:
    """Each sensor's standard deviations by name. Rotations and positions are about and along the body's axes."""
    covariance, sigmas = state.covariance, {}
    for index, imu in enumerate(rig.imus):
        doubt = datum.doubt(state, state.imus[index, at.IMU_MOUNT_P : at.IMU_OFFSET]) * (imu.name != "imu0")
        sigmas[imu.name] = _named(covariance.sigmas(covariance.imu(index) + at.E_MOUNT_R, datum.SIZE), doubt)
        if (first := covariance.scales(index)) is not None:
            gyro, accel = np.split(covariance.sigmas(first, at.E_SCALES), [9])
            sigmas[imu.name] |= {"gyro_scales": gyro.tolist(), "accel_scales": accel.tolist()}
    for index, camera in enumerate(rig.cameras):
        values = covariance.sigmas(covariance.camera(index), at.E_CAMERA)
        sigmas[camera.name] = _named(values, datum.doubt(state, state.cameras[index, at.P : at.CAMERA_OFFSET])) | {
            "readout_s": float(values[at.E_READOUT]),
            "intrinsics": values[at.E_LENS : at.E_LENS + 4].tolist(),
            "distortion": values[at.E_LENS + 4 :][: len(camera.lens.distortion)].tolist(),
        }
    return sigmas


def _named(sigmas: Array, doubt: Array) -> dict[str, Any]:
    sigmas = np.sqrt(sigmas[: datum.SIZE] ** 2 + doubt.diagonal())
    return {"rotation_rad": sigmas[:3].tolist(), "position_m": sigmas[3:6].tolist(), "time_offset_s": float(sigmas[6])}


def _mounting(T_sensor_body: Array) -> list[float]:
    T_body_sensor = invert(T_sensor_body)
    return [*T_body_sensor[:3, :3].flat, *T_body_sensor[:3, 3]]


def _T_sensor_body(mounting: Array) -> Array:
    return invert(transform(mounting[:9].reshape(3, 3), mounting[9:12]))


def _refined_imu(imu: Imu, row: Array) -> Imu:
    if row[at.IMU_SCALES :].any():
        imu = dataclasses.replace(imu, intrinsics=rescaled(imu.intrinsics, row))
    return dataclasses.replace(
        imu, T_imu_body=_T_sensor_body(row[at.IMU_MOUNT_R :]), time_offset_s=float(row[at.IMU_OFFSET])
    )


def _refined_camera(camera: Camera, row: Array) -> Camera:
    lens = row[at.CAMERA_LENS : at.CAMERA_MODEL]
    return dataclasses.replace(
        camera,
        T_cam_body=_T_sensor_body(row),
        time_offset_s=float(row[at.CAMERA_OFFSET]),
        readout_s=float(row[at.CAMERA_READOUT]),
        lens=Lens(camera.lens.model, tuple(lens[:4]), tuple(lens[4:][: len(camera.lens.distortion)])),
    )
