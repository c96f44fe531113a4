"""An IMU's scales and misalignments, when they are estimated on top of the rig's."""

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.propagation import advance, reading_at
from mimc_vins.geometry.interpolation import interval
from mimc_vins.geometry.small import (
    ZERO,
    Array,
    Mat3,
    Vec3,
    add,
    add_scaled,
    apply,
    cross,
    mat_at,
    put_vec_at,
    scale,
    vec_at,
)
from mimc_vins.jit import helper, kernel
from mimc_vins.rig import ImuIntrinsics

# The row and column of each estimated entry, among the gyro's three readings and the accelerometer's.
_ROWS = (0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 4, 4, 5, 5, 5)
_COLUMNS = (0, 1, 2, 0, 1, 2, 0, 1, 2, 3, 3, 4, 3, 4, 5)


def by_scales(imu: Array, history: ImuHistory, t: float) -> Array:
    """How the motion's errors, once propagated to the body time t, depend on the scales' errors."""
    return _responses(imu, history.times, history.readings, t - imu[at.IMU_OFFSET]).T.copy()


@helper
def _turned(R: Mat3, axis: int, value: float) -> Vec3:
    return scale((R[0][axis], R[1][axis], R[2][axis]), value)


@kernel
def _responses(imu: Array, times: Array, readings: Array, end: float) -> Array:
    responses, t, R = np.zeros((at.E_SCALES, at.E_MOTION)), imu[at.IMU_TIME], mat_at(imu, at.R)
    k = interval(times, t)
    while t < end:
        last = k + 2 >= len(times)
        until = end if last else min(end, times[k + 1])
        dt, now, then = until - t, reading_at(imu, times, readings, k, t), reading_at(imu, times, readings, k, until)
        R_next, _, _ = advance(R, ZERO, ZERO, now, then, dt)
        for n in range(at.E_SCALES):
            response, axis, raw = responses[n], _ROWS[n] % 3, readings[k : k + 2, _COLUMNS[n]]
            slope = (raw[1] - raw[0]) / (times[k + 1] - times[k])
            first = _turned(R, axis, raw[0] + slope * (t - times[k]))
            second = _turned(R_next, axis, raw[0] + slope * (until - times[k]))
            if _ROWS[n] < 3:
                turn = add_scaled(vec_at(response, at.E_R), add(first, second), 0.5 * dt)
                first, second = cross(vec_at(response, at.E_R), apply(R, now[1])), cross(turn, apply(R_next, then[1]))
                put_vec_at(response, at.E_R, turn)
            v = vec_at(response, at.E_V)
            put_vec_at(
                response,
                at.E_P,
                add_scaled(add_scaled(vec_at(response, at.E_P), v, dt), add_scaled(second, first, 2.0), dt * dt / 6.0),
            )
            put_vec_at(response, at.E_V, add_scaled(v, add(first, second), 0.5 * dt))
        R, t, k = R_next, until, k if last else k + 1
    return responses


def rescaled(intrinsics: ImuIntrinsics | None, imu: Array) -> ImuIntrinsics:
    """The rig's intrinsics with the estimated correction folded in, in Kalibr's form."""
    correction = np.eye(6)
    correction[_ROWS, _COLUMNS] += imu[at.IMU_SCALES :]
    whole = (np.eye(6) if intrinsics is None else intrinsics.distortion) @ np.linalg.inv(correction)
    Q, upper = np.linalg.qr(whole[:3, :3].T)
    signs = np.sign(upper.diagonal())
    C_gyro_imu = (Q * signs).T
    return ImuIntrinsics(whole[3:, 3:], upper.T * signs, C_gyro_imu, whole[:3, 3:] @ C_gyro_imu.T)
