"""How propagation depends on an IMU's scales and misalignments, when they are estimated (method: Propagation)."""

import numpy as np

from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.models.propagation import integrate, reading_at
from mimc_vins.filter.state.blocks import INTRINSIC_COLUMNS, INTRINSIC_ROWS, INTRINSICS, MOTION, Imu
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
    mat,
    put_vec_at,
    scale,
    vec_at,
)
from mimc_vins.jit import helper, kernel


def intrinsics_jacobian(imu: Imu, history: ImuHistory, t: float) -> Array:
    """The Jacobian of the motion at the body time t by the intrinsics. Call it before the IMU is propagated."""
    return _responses(imu, history.times, history.readings, t - imu.extrinsics.time_offset).T.copy()


@helper
def _along_axis(R: Mat3, axis: int, value: float) -> Vec3:
    return scale((R[0][axis], R[1][axis], R[2][axis]), value)


@kernel
def _responses(imu: Imu, times: Array, readings: Array, end: float) -> Array:
    # An error in D[i, j] adds the raw reading m_j to axis i, which is u = R e_i m_j in the world. Then
    #   gyro:  dθ/dt = u,  dδv/dt = θ x R a         accelerometer:  dδv/dt = u         both:  dδp/dt = δv
    responses, t, R = np.zeros((INTRINSICS.size, MOTION.size)), imu.t, mat(imu.R)
    k = interval(times, t)
    while t < end:
        last = k + 2 >= len(times)
        until = end if last else min(end, times[k + 1])
        dt, now, then = until - t, reading_at(imu, times, readings, k, t), reading_at(imu, times, readings, k, until)
        R_next, _, _ = integrate(R, ZERO, ZERO, now, then, dt)
        for n in range(INTRINSICS.size):
            response, axis, raw = responses[n], INTRINSIC_ROWS[n] % 3, readings[k : k + 2, INTRINSIC_COLUMNS[n]]
            slope = (raw[1] - raw[0]) / (times[k + 1] - times[k])
            first = _along_axis(R, axis, raw[0] + slope * (t - times[k]))
            second = _along_axis(R_next, axis, raw[0] + slope * (until - times[k]))
            if n < INTRINSICS.accel:
                before = vec_at(response, MOTION.R)
                after = add_scaled(before, add(first, second), 0.5 * dt)
                first, second = cross(before, apply(R, now[1])), cross(after, apply(R_next, then[1]))
                put_vec_at(response, MOTION.R, after)
            v = vec_at(response, MOTION.v)
            p = add_scaled(vec_at(response, MOTION.p), v, dt)
            put_vec_at(response, MOTION.p, add_scaled(p, add_scaled(second, first, 2.0), dt * dt / 6.0))
            put_vec_at(response, MOTION.v, add_scaled(v, add(first, second), 0.5 * dt))
        R, t, k = R_next, until, k if last else k + 1
    return responses
