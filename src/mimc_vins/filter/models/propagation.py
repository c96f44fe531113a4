"""The IMU's process model: integrates its readings, and gives the transition matrix and the process noise.

See method: Propagation, and the paper's eq. 5 to 12.
"""

import math

import numpy as np

from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.state.blocks import MOTION, Imu, offsets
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
    mat,
    mat_add_scaled,
    matmul,
    put_mat,
    put_vec,
    scale,
    skew,
    sub,
    vec,
    vec_at,
)
from mimc_vins.jit import helper, inlined, kernel

Reading = tuple[Vec3, Vec3]  # Angular rate and specific force.

# Readings are interpolated linearly. What that misses over a gap is bounded by these second derivatives of a briskly
# handled rig's rate (rad/s^3) and force (m/s^4), and is added as noise.
RATE_CURVATURE, FORCE_CURVATURE = 30.0, 150.0

# Vibration mostly integrates to nothing, but it aliases, and a data sheet's noise knows nothing of it. This share of
# the readings' own scatter is added to the stated noise.
VIBRATION_SHARE = 0.1

_NOISE = offsets(gyro=3, accel=3, gyro_walk=3, accel_walk=3)
_ZEROS: Mat3 = (ZERO, ZERO, ZERO)
_GAUSS_NODES = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))


def propagate(imu: Imu, history: ImuHistory, t: float, gravity: float) -> tuple[Array, Array]:
    """Move an IMU's mean to the body time t. Returns the transition matrix and the noise covariance of its motion."""
    return _propagate(imu, history.times, history.readings, t, gravity)


def rotation_between(history: ImuHistory, begin: float, end: float, gyro_bias: Array) -> Array:
    """The rotation that takes an IMU's frame at one of its own times to its frame at an earlier one."""
    imu = Imu.zero()
    imu.R, imu.t, imu.biases.gyro = np.eye(3), begin, gyro_bias
    propagate(imu, history, end, 0.0)
    return imu.R


@inlined
def raw_reading(times: Array, readings: Array, k: int, t: float) -> Reading:
    """Interpolated between samples k and k + 1. Outside them, it is the nearer one."""
    share = min(1.0, max(0.0, (t - times[k]) / (times[k + 1] - times[k])))
    rate = add_scaled(scale(vec_at(readings[k], 0), 1.0 - share), vec_at(readings[k + 1], 0), share)
    force = add_scaled(scale(vec_at(readings[k], 3), 1.0 - share), vec_at(readings[k + 1], 3), share)
    return rate, force


@inlined
def reading_at(imu: Imu, times: Array, readings: Array, k: int, t: float) -> Reading:
    """The `raw_reading`, corrected."""
    # ω = (I + D_g) ω_m - b_g,   a = (I + D_a) a_m - b_a
    rate, force = raw_reading(times, readings, k, t)
    D = mat(imu.intrinsics.accel)
    rate = add(rate, apply(mat(imu.intrinsics.gyro), rate))
    force = add(force, apply(((D[0][0], 0.0, 0.0), (D[1][0], D[1][1], 0.0), D[2]), force))
    return sub(rate, vec(imu.biases.gyro)), sub(force, vec(imu.biases.accel))


@helper
def significant(rate: Vec3, variance: float) -> Vec3:
    """A rate, or zero if it could be noise. In a Jacobian, noise would make the time offsets seem observable."""
    return rate if dot(rate, rate) > 20.0 * variance else ZERO


@inlined
def integrate(R: Mat3, p: Vec3, v: Vec3, before: Reading, after: Reading, dt: float) -> tuple[Mat3, Vec3, Vec3]:
    """Rotation, position and velocity after dt, without gravity, for readings that change linearly."""
    # R' = R Exp((ω0 + ω1) dt / 2 + (ω0 x ω1) dt² / 12), whose second term corrects for coning.
    turn = add_scaled(scale(add(before[0], after[0]), 0.5 * dt), cross(before[0], after[0]), dt * dt / 12.0)
    R_next = matmul(R, so3.exp(turn))
    # With f0 = R a0 and f1 = R' a1:  p' = p + v dt + (2 f0 + f1) dt² / 6,   v' = v + (f0 + f1) dt / 2
    f0, f1 = apply(R, before[1]), apply(R_next, after[1])
    p_next = add_scaled(add_scaled(p, v, dt), add_scaled(f1, f0, 2.0), dt * dt / 6.0)
    return R_next, p_next, add_scaled(v, add(f0, f1), 0.5 * dt)


@kernel
def _propagate(imu: Imu, times: Array, readings: Array, t_body: float, gravity: float) -> tuple[Array, Array]:
    t, noise = imu.t, imu.noise
    end = max(t_body - imu.extrinsics.time_offset, t)
    span, k = end - t, interval(times, t)
    R, dp, dv = mat(imu.R), ZERO, ZERO
    now = reading_at(imu, times, readings, k, t)
    R1 = R2 = F1 = F2 = _ZEROS  # R1 = ∫R,  R2 = ∫R1,  F1 = ∫[R a] R1,  F2 = ∫F1
    gaps = rate_scatter = force_scatter = 0.0
    while t < end:
        last = k + 2 >= len(times)
        until = end if last else min(end, times[k + 1])
        dt, then = until - t, reading_at(imu, times, readings, k, until)
        R_next, dp, dv = integrate(R, dp, dv, now, then, dt)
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

    # Over the span T:  v' = v + Δv + g T,   p' = p + Δp + v T + g T² / 2
    g = (0.0, 0.0, -gravity)
    v = add_scaled(add(vec(imu.v), dv), g, span)
    p = add_scaled(add_scaled(add(vec(imu.p), dp), vec(imu.v), span), g, 0.5 * span * span)

    # The transition matrix (paper, eq. 10), with p and v at their first estimates (FEJ):
    #    θ' = θ - R1 δb_g
    #   δv' = δv - [v' - v - g T] θ + F1 δb_g - R1 δb_a
    #   δp' = δp + T δv - [p' - p - v T - g T² / 2] θ + F2 δb_g - R2 δb_a
    fej_dp = add_scaled(add_scaled(sub(p, vec(imu.fej_p)), vec(imu.fej_v), -span), g, -0.5 * span * span)
    fej_dv = add_scaled(sub(v, vec(imu.fej_v)), g, -span)
    Phi = np.zeros((MOTION.size, MOTION.size))
    for i in range(MOTION.size):
        Phi[i, i] = 1.0
    add_block(Phi, MOTION.R, MOTION.gyro_bias, R1, -1.0)
    add_block(Phi, MOTION.v, MOTION.R, skew(fej_dv), -1.0)
    add_block(Phi, MOTION.v, MOTION.gyro_bias, F1, 1.0)
    add_block(Phi, MOTION.v, MOTION.accel_bias, R1, -1.0)
    add_block(Phi, MOTION.p, MOTION.v, IDENTITY, span)
    add_block(Phi, MOTION.p, MOTION.R, skew(fej_dp), -1.0)
    add_block(Phi, MOTION.p, MOTION.gyro_bias, F2, 1.0)
    add_block(Phi, MOTION.p, MOTION.accel_bias, R2, -1.0)

    put_mat(imu.R, R)
    for target, value in ((imu.p, p), (imu.fej_p, p), (imu.v, v), (imu.fej_v, v)):
        put_vec(target, value)
    put_vec(imu.rate, apply(R, significant(now[0], noise.gyro**2 / (times[k + 1] - times[k]))))
    put_vec(imu.acceleration, add(apply(R, now[1]), g))
    imu.t = end

    Q = np.zeros((MOTION.size, MOTION.size))
    if span > 0.0:
        gyro = math.sqrt(noise.gyro**2 + (RATE_CURVATURE**2 * gaps + VIBRATION_SHARE**2 * rate_scatter) / span)
        accel = math.sqrt(noise.accel**2 + (FORCE_CURVATURE**2 * gaps + VIBRATION_SHARE**2 * force_scatter) / span)
        mean_R, mean_force = mat_add_scaled(_ZEROS, R1, 1.0 / span), scale(dv, 1.0 / span)
        _add_noise(Q, (gyro, accel, noise.gyro_walk, noise.accel_walk), mean_R, skew(mean_force), span)
    return Phi, Q


@helper
def _scatter(times: Array, readings: Array, k: int, first: int) -> float:
    """The squared density of the white noise that would give the second difference seen around sample k."""
    # A second difference has 6 times a sample's variance, on each of 3 axes.
    neighbours = add(vec_at(readings[k - 1], first), vec_at(readings[k + 1], first))
    bend = add_scaled(neighbours, vec_at(readings[k], first), -2.0)
    return dot(bend, bend) / 18.0 * min(times[k + 1] - times[k], times[k] - times[k - 1])


@helper
def _add_noise(Q: Array, densities: tuple[float, float, float, float], R: Mat3, F: Mat3, span: float) -> None:
    """The process noise, for a constant rotation R and force matrix F = [R a]."""
    # Q = ∫ G(s) G(s)^T ds (paper, eq. 12), by Gauss's quadrature. G(s) is what unit noise s seconds ago has done by
    # now. The gyro bias's walk would reach v and p only in higher powers of s, which are left out.
    gyro, accel, gyro_walk, accel_walk = densities
    for node, weight in _GAUSS_NODES:
        age, G = node * span, np.zeros((MOTION.size, _NOISE.size))
        for row, column, block, gain in (
            (MOTION.R, _NOISE.gyro, IDENTITY, gyro),
            (MOTION.v, _NOISE.gyro, F, -gyro * age),
            (MOTION.p, _NOISE.gyro, F, -gyro * age * age / 2.0),
            (MOTION.v, _NOISE.accel, IDENTITY, accel),
            (MOTION.p, _NOISE.accel, IDENTITY, accel * age),
            (MOTION.gyro_bias, _NOISE.gyro_walk, IDENTITY, gyro_walk),
            (MOTION.R, _NOISE.gyro_walk, R, -gyro_walk * age),
            (MOTION.accel_bias, _NOISE.accel_walk, IDENTITY, accel_walk),
            (MOTION.v, _NOISE.accel_walk, R, -accel_walk * age),
            (MOTION.p, _NOISE.accel_walk, R, -accel_walk * age * age / 2.0),
        ):
            add_block(G, row, column, block, gain)
        for i in range(MOTION.size):
            for j in range(MOTION.size):
                total = 0.0
                for k in range(_NOISE.size):
                    total += G[i, k] * G[j, k]
                Q[i, j] += weight * span * total
