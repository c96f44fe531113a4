"""Moves one IMU's state through its readings, and yields the transition and noise of its errors."""

import math

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.geometry import so3
from mimc_vins.geometry.interpolation import interval
from mimc_vins.geometry.small import (
    IDENTITY,
    ZERO,
    Array,
    Mat3,
    Vec3,
    add,
    add_block,
    add_scaled,
    apply,
    cross,
    dot,
    mat_add_scaled,
    mat_at,
    matmul,
    put_mat_at,
    put_vec_at,
    scale,
    skew,
    sub,
    vec_at,
)
from mimc_vins.jit import helper, inlined, kernel

# Readings are taken as straight between samples. What that misses over a gap is bounded by these second derivatives
# of a briskly handled rig's rate (rad/s^3) and force (m/s^4), and is added as noise.
RATE_CURVATURE, FORCE_CURVATURE = 30.0, 150.0

# Vibration mostly integrates to nothing, but it aliases, and a data sheet's noise knows nothing of it. This share of
# the readings' own scatter is added to the stated noise.
VIBRATION_SHARE = 0.1

_NOTHING: Mat3 = (ZERO, ZERO, ZERO)
_GAUSS_NODES = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))


def propagate(imu: Array, history: ImuHistory, t: float, gravity: float) -> tuple[Array, Array]:
    """Move an IMU's mean to the body time t. Returns the transition matrix and the noise covariance."""
    return _propagate(imu, history.times, history.readings, history.noise, t - imu[at.IMU_OFFSET], gravity)


def turn_between(history: ImuHistory, begin: float, end: float, gyro_bias: Array) -> Array:
    """The rotation that takes an IMU's frame at one of its own times to its frame at an earlier one."""
    imu = np.zeros(at.IMU_ROW)
    imu[at.IMU_GYRO_BIAS : at.IMU_ACCEL_BIAS] = gyro_bias
    imu[: at.P : 4], imu[at.IMU_TIME] = 1.0, begin
    propagate(imu, history, end, 0.0)
    return imu[: at.P].reshape(3, 3)


@inlined
def reading_at(imu: Array, times: Array, readings: Array, k: int, t: float) -> tuple[Vec3, Vec3]:
    """Rate and specific force, corrected, between samples k and k + 1. Outside them, the nearer one's."""
    share = min(1.0, max(0.0, (t - times[k]) / (times[k + 1] - times[k])))
    rate = add_scaled(scale(vec_at(readings[k], 0), 1.0 - share), vec_at(readings[k + 1], 0), share)
    force = add_scaled(scale(vec_at(readings[k], 3), 1.0 - share), vec_at(readings[k + 1], 3), share)
    rate = add(rate, apply(mat_at(imu, at.IMU_SCALES), rate))
    x, y, z = vec_at(imu, at.IMU_SCALES + 9)
    force = add(force, apply(((x, 0.0, 0.0), (y, z, 0.0), vec_at(imu, at.IMU_SCALES + 12)), force))
    return sub(rate, vec_at(imu, at.IMU_GYRO_BIAS)), sub(force, vec_at(imu, at.IMU_ACCEL_BIAS))


@helper
def significant(rate: Vec3, variance: float) -> Vec3:
    """A rate, or nothing if it could be noise. In a Jacobian, noise would seem to reveal the time offsets."""
    return rate if dot(rate, rate) > 20.0 * variance else ZERO


@inlined
def advance(
    R: Mat3, p: Vec3, v: Vec3, before: tuple[Vec3, Vec3], after: tuple[Vec3, Vec3], dt: float
) -> tuple[Mat3, Vec3, Vec3]:
    """Rotation, position and velocity after dt, without gravity, for readings that change linearly."""
    turn = add_scaled(scale(add(before[0], after[0]), 0.5 * dt), cross(before[0], after[0]), dt * dt / 12.0)
    R_next = matmul(R, so3.exp(turn))
    f0, f1 = apply(R, before[1]), apply(R_next, after[1])
    return (
        R_next,
        add_scaled(add_scaled(p, v, dt), add_scaled(f1, f0, 2.0), dt * dt / 6.0),
        add_scaled(v, add(f0, f1), 0.5 * dt),
    )


@kernel
def _propagate(
    imu: Array, times: Array, readings: Array, noise: Array, end: float, gravity: float
) -> tuple[Array, Array]:
    t = imu[at.IMU_TIME]
    end = max(end, t)
    span, k = end - t, interval(times, t)
    R, dp, dv = mat_at(imu, at.R), ZERO, ZERO
    now = reading_at(imu, times, readings, k, t)
    # Single and double integrals of R, and of [force]x times the first: minus the errors' responses to the biases.
    R1 = R2 = F1 = F2 = _NOTHING
    gaps = rate_scatter = force_scatter = 0.0
    while t < end:
        last = k + 2 >= len(times)
        until = end if last else min(end, times[k + 1])
        dt, then = until - t, reading_at(imu, times, readings, k, until)
        R_next, dp, dv = advance(R, dp, dv, now, then, dt)
        R1_next = mat_add_scaled(R1, mat_add_scaled(R, R_next, 1.0), 0.5 * dt)
        F, F_next = matmul(skew(apply(R, now[1])), R1), matmul(skew(apply(R_next, then[1])), R1_next)
        R2 = mat_add_scaled(mat_add_scaled(R2, R1, dt), mat_add_scaled(R_next, R, 2.0), dt * dt / 6.0)
        F2 = mat_add_scaled(mat_add_scaled(F2, F1, dt), mat_add_scaled(F_next, F, 2.0), dt * dt / 6.0)
        F1 = mat_add_scaled(F1, mat_add_scaled(F, F_next, 1.0), 0.5 * dt)
        gaps += dt * (times[k + 1] - times[k]) ** 5 / 144.0
        if k > 0:
            rate_scatter += dt * _scatter(times, readings, k, 0)
            force_scatter += dt * _scatter(times, readings, k, 3)
        R, R1, now, t, k = R_next, R1_next, then, until, k if last else k + 1

    g = (0.0, 0.0, -gravity)
    v = add_scaled(add(vec_at(imu, at.IMU_V), dv), g, span)
    p = add_scaled(add_scaled(add(vec_at(imu, at.P), dp), vec_at(imu, at.IMU_V), span), g, 0.5 * span * span)
    first_p, first_v = vec_at(imu, at.IMU_FIRST_P), vec_at(imu, at.IMU_FIRST_V)
    Phi = np.zeros((at.E_MOTION, at.E_MOTION))
    for i in range(at.E_MOTION):
        Phi[i, i] = 1.0
    add_block(
        Phi, at.E_P, at.E_R, skew(add_scaled(add_scaled(sub(p, first_p), first_v, -span), g, -0.5 * span * span)), -1.0
    )
    add_block(Phi, at.E_V, at.E_R, skew(add_scaled(sub(v, first_v), g, -span)), -1.0)
    add_block(Phi, at.E_P, at.E_V, IDENTITY, span)
    add_block(Phi, at.E_R, at.E_GYRO_BIAS, R1, -1.0)
    add_block(Phi, at.E_V, at.E_GYRO_BIAS, F1, 1.0)
    add_block(Phi, at.E_P, at.E_GYRO_BIAS, F2, 1.0)
    add_block(Phi, at.E_V, at.E_ACCEL_BIAS, R1, -1.0)
    add_block(Phi, at.E_P, at.E_ACCEL_BIAS, R2, -1.0)

    put_mat_at(imu, at.R, R)
    for start, value in ((at.P, p), (at.IMU_FIRST_P, p), (at.IMU_V, v), (at.IMU_FIRST_V, v)):
        put_vec_at(imu, start, value)
    put_vec_at(imu, at.IMU_RATE, apply(R, significant(now[0], noise[0] ** 2 / (times[k + 1] - times[k]))))
    put_vec_at(imu, at.IMU_ACCELERATION, add(apply(R, now[1]), g))
    imu[at.IMU_TIME] = end

    Q = np.zeros((at.E_MOTION, at.E_MOTION))
    if span > 0.0:
        gyro = math.sqrt(noise[0] ** 2 + (RATE_CURVATURE**2 * gaps + VIBRATION_SHARE**2 * rate_scatter) / span)
        accel = math.sqrt(noise[1] ** 2 + (FORCE_CURVATURE**2 * gaps + VIBRATION_SHARE**2 * force_scatter) / span)
        mean_R, mean_force = mat_add_scaled(_NOTHING, R1, 1.0 / span), scale(dv, 1.0 / span)
        _add_noise(Q, (gyro, accel, noise[2], noise[3]), mean_R, skew(mean_force), span)
    return Phi, Q


@helper
def _scatter(times: Array, readings: Array, k: int, first: int) -> float:
    """The squared density of the white noise that would bend three readings around sample k as much as they are."""
    bend = add_scaled(
        add(vec_at(readings[k - 1], first), vec_at(readings[k + 1], first)), vec_at(readings[k], first), -2.0
    )
    return dot(bend, bend) / 18.0 * min(times[k + 1] - times[k], times[k] - times[k - 1])


@helper
def _add_noise(Q: Array, densities: tuple[float, float, float, float], R: Mat3, F: Mat3, span: float) -> None:
    """Integrate each white noise's effect over the span, for a constant rotation R and force matrix F."""
    gyro, accel, gyro_walk, accel_walk = densities
    for node, weight in _GAUSS_NODES:
        age, G = node * span, np.zeros((at.E_MOTION, 12))
        for row, column, block, gain in (
            (at.E_R, 0, IDENTITY, gyro),
            (at.E_V, 0, F, -gyro * age),
            (at.E_P, 0, F, -gyro * age * age / 2.0),
            (at.E_V, 3, IDENTITY, accel),
            (at.E_P, 3, IDENTITY, accel * age),
            (at.E_GYRO_BIAS, 6, IDENTITY, gyro_walk),
            (at.E_R, 6, R, -gyro_walk * age),
            (at.E_ACCEL_BIAS, 9, IDENTITY, accel_walk),
            (at.E_V, 9, R, -accel_walk * age),
            (at.E_P, 9, R, -accel_walk * age * age / 2.0),
        ):
            add_block(G, row, column, block, gain)
        for i in range(at.E_MOTION):
            for j in range(at.E_MOTION):
                total = 0.0
                for k in range(12):
                    total += G[i, k] * G[j, k]
                Q[i, j] += weight * span * total
