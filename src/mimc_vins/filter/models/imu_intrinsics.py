"""How propagation depends on an IMU's scales and misalignments (method: Propagation)."""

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

SIGNIFICANT = 5.0  # standard deviations of a mean reading


def intrinsics_jacobian(imu: Imu, history: ImuHistory, t: float) -> Array:
    """The Jacobian of the motion at the body time t by the intrinsics. Call it before the IMU is propagated.

    Noise in a Jacobian would seem to be a motion that reveals the scales, and would shrink them. So on each axis, the
    mean reading is held at its last value until it has changed by more than noise could explain.
    """
    return _intrinsics_jacobian(imu, history.times, history.readings, t)


@helper
def _along_axis(R: Mat3, axis: int, value: float) -> Vec3:
    return scale((R[0][axis], R[1][axis], R[2][axis]), value)


@helper
def _insignificant(imu: Imu, times: Array, readings: Array, first: int, stop: int) -> Array:
    """On each axis, some samples' mean less the held one, which first follows any significant change."""
    held, ignored, count = imu.jacobian_readings, np.zeros(6), stop - first
    for axis in range(6):
        mean, scatter = 0.0, 0.0
        for n in range(first, stop):
            mean += readings[n, axis] / count
        for n in range(first + 1, stop - 1):
            scatter += (readings[n - 1, axis] - 2.0 * readings[n, axis] + readings[n + 1, axis]) ** 2 / 6.0
        stated = (imu.noise.gyro if axis < 3 else imu.noise.accel) ** 2 / (times[stop - 1] - times[first])
        if (mean - held[axis]) ** 2 >= SIGNIFICANT**2 * max(stated, scatter / count**2):
            held[axis] = mean
        ignored[axis] = mean - held[axis]
    return ignored


@kernel
def _intrinsics_jacobian(imu: Imu, times: Array, readings: Array, t_body: float) -> Array:
    # An error in D[i, j] adds the raw reading m_j to axis i, which is u = R e_i m_j in the world. Then
    #   gyro:  dθ/dt = u,  dδv/dt = θ x R a         accelerometer:  dδv/dt = u         both:  dδp/dt = δv
    responses, t, R = np.zeros((INTRINSICS.size, MOTION.size)), imu.t, mat(imu.R)
    end, k = t_body - imu.extrinsics.time_offset, interval(times, t)
    ignored = _insignificant(imu, times, readings, k, interval(times, end) + 2)
    while t < end:
        last = k + 2 >= len(times)
        until = end if last else min(end, times[k + 1])
        dt, now, then = until - t, reading_at(imu, times, readings, k, t), reading_at(imu, times, readings, k, until)
        R_next, _, _ = integrate(R, ZERO, ZERO, now, then, dt)
        for n in range(INTRINSICS.size):
            response, axis, raw = responses[n], INTRINSIC_ROWS[n] % 3, readings[k : k + 2, INTRINSIC_COLUMNS[n]]
            start = raw[0] - ignored[INTRINSIC_COLUMNS[n]]
            slope = (raw[1] - raw[0]) / (times[k + 1] - times[k])
            first = _along_axis(R, axis, start + slope * (t - times[k]))
            second = _along_axis(R_next, axis, start + slope * (until - times[k]))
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
    J = np.empty((MOTION.size, INTRINSICS.size))
    for i in range(MOTION.size):
        for n in range(INTRINSICS.size):
            J[i, n] = responses[n, i]
    return J
