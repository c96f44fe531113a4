"""The rotation between two images, by a raw gyro and the rig file. It seeds the tracker."""

import numpy as np

from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.models.propagation import integrate, raw_reading
from mimc_vins.geometry.interpolation import interval
from mimc_vins.geometry.small import IDENTITY, ZERO, Array, mat_at, matmul, put_vec_at, transpose
from mimc_vins.jit import kernel
from mimc_vins.rig import Camera, Imu


def R_cam_imu(camera: Camera, imu: Imu) -> Array:
    """By the rig file, as nine values, row after row."""
    return (camera.T_cam_body[:3, :3] @ imu.T_imu_body[:3, :3].T).ravel()


def rotation(history: ImuHistory, then: float, R_then_imu: Array, now: float, R_now_imu: Array) -> Array | None:
    """What takes directions in one camera at one of the IMU's times to a camera at another. None without samples."""
    R = np.empty((3, 3))
    if not history.covers(min(then, now), max(then, now)):
        return None
    _rotation(history.times, history.readings, then, R_then_imu, now, R_now_imu, R)
    return R


@kernel
def _rotation(
    times: Array, readings: Array, then: float, R_then_imu: Array, now: float, R_now_imu: Array, out: Array
) -> None:
    t, end, R = min(then, now), max(then, now), IDENTITY
    for k in range(interval(times, t), interval(times, end) + 1):
        until = min(end, times[k + 1])
        before, after = raw_reading(times, readings, k, t), raw_reading(times, readings, k, until)
        R, t = integrate(R, ZERO, ZERO, before, after, until - t)[0], until
    R = matmul(matmul(mat_at(R_now_imu, 0), transpose(R) if then < now else R), transpose(mat_at(R_then_imu, 0)))
    for i in range(3):
        put_vec_at(out[i], 0, R[i])
