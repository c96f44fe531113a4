"""The rigid-body model: where one IMU puts the body, and the constraint that every IMU puts it in the same place.

See method: Cloning and Multi-IMU constraint.
"""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter.state.blocks import IMU, POSE, Clone, Imu
from mimc_vins.filter.state.covariance import total_sigma
from mimc_vins.geometry import so3
from mimc_vins.geometry.frames import cross_matrix
from mimc_vins.geometry.small import (
    IDENTITY,
    Array,
    Mat3,
    Vec3,
    add_block,
    add_scaled,
    apply,
    cross,
    mat,
    matmul,
    norm,
    put_mat,
    put_vec,
    put_vec_at,
    scale,
    skew,
    sub,
    transpose,
    vec,
)
from mimc_vins.jit import helper, kernel

# The constraint's least noise, in radians and metres, which covers the integration's own error.
ROTATION_NOISE, POSITION_NOISE = 1e-4, 1e-4
# The terms that linearising drops persist from step to step, so as noise they count several times over.
PERSISTENCE = 3.0
ANGULAR_ACCELERATION = 5.0  # rad/s^2, a brisk one
# Real IMUs differ in scale and jitter in time. A constraint noise scale of 1 allows for this many seconds of jitter,
# or for 1 % of the motion in a step.
JITTER = 1e-3
LEVER = 0.1  # m, by which a turn of the mount also shifts the IMU


class BodyPose(NamedTuple):
    """The body's pose, rate and velocity in the world, and the pose's Jacobian by an IMU's errors."""

    R: Mat3
    p: Vec3
    rate: Vec3
    v: Vec3
    J: Array


@helper
def body_pose(imu: Imu, t: float) -> BodyPose:
    """The body at its time t, according to an IMU that has been propagated to that time."""
    # With the extrinsics (R_e, p_e, τ), and a lag that is zero until an update moves τ (paper, eq. 44 to 47):
    #   R_b = Exp(ω lag) R R_e^T        p_b = p + v lag - R_b p_e
    rate, v = vec(imu.rate), vec(imu.v)
    lag = t - imu.extrinsics.time_offset - imu.t
    R = matmul(matmul(so3.exp(scale(rate, lag)), mat(imu.R)), transpose(mat(imu.extrinsics.R)))
    arm = apply(R, vec(imu.extrinsics.p))
    p = sub(add_scaled(vec(imu.p), v, lag), arm)

    #    θ_b = θ - R_b θ_e - ω δτ
    #   δp_b = δp + lag δv + [R_b p_e] (θ - R_b θ_e) - R_b δp_e - v_b δτ
    J = np.zeros((POSE.size, IMU.size))
    for row, column, block, gain in (
        (POSE.R, IMU.R, IDENTITY, 1.0),
        (POSE.R, IMU.extrinsic_R, R, -1.0),
        (POSE.p, IMU.R, skew(arm), 1.0),
        (POSE.p, IMU.p, IDENTITY, 1.0),
        (POSE.p, IMU.v, IDENTITY, lag),
        (POSE.p, IMU.extrinsic_R, matmul(skew(arm), R), -1.0),
        (POSE.p, IMU.extrinsic_p, R, -1.0),
    ):
        add_block(J, row, column, block, gain)
    v_body = sub(v, cross(rate, arm))
    for k in range(3):
        J[POSE.R + k, IMU.time_offset], J[POSE.p + k, IMU.time_offset] = -rate[k], -v_body[k]
    return BodyPose(R, p, rate, v_body, J)


@kernel
def clone_body_pose(imu: Imu, t: float, clone: Clone) -> Array:
    """Write the `body_pose` into a clone. Returns the clone's Jacobian by the IMU's errors."""
    body = body_pose(imu, t)
    put_mat(clone.R, body.R)
    for target, value in ((clone.p, body.p), (clone.fej_p, body.p), (clone.rate, body.rate), (clone.v, body.v)):
        put_vec(target, value)
    return body.J


@kernel
def constraint(imu: Imu, clone: Clone, t: float) -> tuple[Array, Array]:
    """The rigid-body constraint: an IMU's body pose is the clone at t. Returns the residual and its IMU's Jacobian.

    The Jacobian by the clone is the identity.
    """
    # r = (Log(R_b R_clone^T), p_b - p_clone) = δclone - δbody (paper, eq. 24 and 48 to 51)
    body, residual, J = body_pose(imu, t), np.empty(POSE.size), np.zeros((POSE.size, IMU.size))
    put_vec_at(residual, POSE.R, so3.log(matmul(body.R, transpose(mat(clone.R)))))
    put_vec_at(residual, POSE.p, sub(body.p, vec(clone.p)))
    for row in range(POSE.size):
        for column in range(IMU.size):
            J[row, column] = -body.J[row, column]
    # FEJ: the lever arm runs between first estimates, so that turning the whole world leaves the residual as it is.
    put_mat(J[POSE.p :, IMU.R :], skew(sub(vec(clone.fej_p), vec(imu.fej_p))))
    return residual, J


@helper
def constraint_noise(imu: Imu, P: Array) -> tuple[float, float]:
    """The constraint's standard deviations, in radians and metres. P is the covariance of the IMU's own errors.

    They are a floor, plus the second-order terms that linearising drops, plus two learnt parts: the mount's flex, and
    one that grows with the motion.
    """
    rotation, position = total_sigma(P, IMU.extrinsic_R), total_sigma(P, IMU.extrinsic_p)
    time = math.sqrt(max(P[IMU.time_offset, IMU.time_offset], 0.0))
    rate, acceleration = norm(vec(imu.rate)), norm(vec(imu.acceleration))
    turn, jitter = rotation + rate * time, JITTER * imu.constraint_noise_scale
    missed_rotation = turn * rotation + 0.5 * ANGULAR_ACCELERATION * time * time
    missed_position = turn * position + time * (total_sigma(P, IMU.v) + 0.5 * acceleration * time)
    return (
        ROTATION_NOISE + PERSISTENCE * missed_rotation + imu.flex + jitter * rate,
        POSITION_NOISE + PERSISTENCE * missed_position + LEVER * (imu.flex + jitter * (acceleration + rate)),
    )


def body_twist(imu: Imu, gyro: Array) -> tuple[Array, Array]:
    """The body's velocity and angular rate in its own frame, given a reading, and their Jacobian by an IMU's errors."""
    # ω_b = R_e ((I + D_g) ω_m - b_g),   v_b = R_e R^T v + p_e x ω_b
    R_body_imu, arm = imu.extrinsics.R, cross_matrix(imu.extrinsics.p)
    R_body_world = R_body_imu @ imu.R.T
    rate, own_v = R_body_imu @ (gyro + imu.intrinsics.gyro @ gyro - imu.biases.gyro), R_body_world @ imu.v

    # δω_b = -R_e δb_g - [ω_b] θ_e
    # δv_b = R_e R^T (δv + [v] θ) - [R_e R^T v] θ_e - [ω_b] δp_e + [p_e] δω_b
    J = np.zeros((6, IMU.size))
    J_v, J_rate = J[:3], J[3:]
    J_rate[:, _three(IMU.gyro_bias)], J_rate[:, _three(IMU.extrinsic_R)] = -R_body_imu, -cross_matrix(rate)
    J_v[:] = arm @ J_rate
    J_v[:, _three(IMU.R)], J_v[:, _three(IMU.v)] = R_body_world @ cross_matrix(imu.v), R_body_world
    J_v[:, _three(IMU.extrinsic_R)] -= cross_matrix(own_v)
    J_v[:, _three(IMU.extrinsic_p)] = -cross_matrix(rate)
    return np.concatenate([own_v + arm @ rate, rate]), J


def _three(first: int) -> slice:
    return slice(first, first + 3)
