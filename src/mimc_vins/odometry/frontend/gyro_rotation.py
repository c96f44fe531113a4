"""How a camera has turned, by a raw gyro and the rig file."""

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.propagation import advance, reading_at
from mimc_vins.geometry.interpolation import interval
from mimc_vins.geometry.small import IDENTITY, ZERO, Array, mat_at, matmul, put_vec_at, transpose
from mimc_vins.jit import kernel
from mimc_vins.rig import Camera, Imu


def mounting(camera: Camera, imu: Imu) -> Array:
    """R_cam_imu, row after row."""
    return (camera.T_cam_body[:3, :3] @ imu.T_imu_body[:3, :3].T).ravel()


def turn(history: ImuHistory, then: float, mounting_then: Array, now: float, mounting_now: Array) -> Array | None:
    """What takes directions in one camera at one of the IMU's times to a camera at another. None without samples."""
    R = np.empty((3, 3))
    if not history.covers(min(then, now), max(then, now)):
        return None
    _turn(history.times, history.readings, then, mounting_then, now, mounting_now, R)
    return R


@kernel
def _turn(
    times: Array, readings: Array, then: float, mounting_then: Array, now: float, mounting_now: Array, out: Array
) -> None:
    t, end, uncorrected, R = min(then, now), max(then, now), np.zeros(at.IMU_ROW), IDENTITY
    for k in range(interval(times, t), interval(times, end) + 1):
        until = min(end, times[k + 1])
        before, after = (
            reading_at(uncorrected, times, readings, k, t),
            reading_at(uncorrected, times, readings, k, until),
        )
        R, t = advance(R, ZERO, ZERO, before, after, until - t)[0], until
    R = matmul(matmul(mat_at(mounting_now, 0), transpose(R) if then < now else R), transpose(mat_at(mounting_then, 0)))
    for i in range(3):
        put_vec_at(out[i], 0, R[i])
