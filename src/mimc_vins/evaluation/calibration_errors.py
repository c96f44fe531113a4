"""How far a calibration is from the true one."""

import numpy as np

from mimc_vins.geometry import so3
from mimc_vins.geometry.se3 import invert
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Camera, Imu, Rig

Errors = dict[str, dict[str, Array]]


def calibration_errors(rig: Rig, true_rig: Rig) -> Errors:
    """Truth less estimate, by sensor and kind, named as `Odometry.calibration_sigmas` names them. imu0 has none."""
    truths = {sensor.name: sensor for sensor in true_rig.sensors}
    return {sensor.name: _errors(sensor, truths[sensor.name]) for sensor in rig.sensors if sensor.name != "imu0"}


def typical_errors(errors: Errors) -> dict[str, float]:
    """For each kind, the root mean square over the sensors of the error's length."""
    kinds = dict.fromkeys(kind for own in errors.values() for kind in own)
    return {
        kind: float(np.sqrt(np.mean([np.square(own[kind]).sum() for own in errors.values() if kind in own])))
        for kind in kinds
    }


def _errors(sensor: Imu | Camera, truth: Imu | Camera) -> dict[str, Array]:
    T, T_true = (invert(one.T_imu_body if isinstance(one, Imu) else one.T_cam_body) for one in (sensor, truth))
    errors = {
        "rotation_rad": np.array(so3.log((T_true[:3, :3] @ T[:3, :3].T).tolist())),
        "position_m": T_true[:3, 3] - T[:3, 3],
        "time_offset_s": np.array([truth.time_offset_s - sensor.time_offset_s]),
    }
    if isinstance(sensor, Camera) and isinstance(truth, Camera):
        errors["readout_s"] = np.array([truth.readout_s - sensor.readout_s])
        errors["intrinsics"] = np.subtract(truth.lens.intrinsics, sensor.lens.intrinsics)
        errors["distortion"] = np.subtract(truth.lens.distortion, sensor.lens.distortion)
    return errors
