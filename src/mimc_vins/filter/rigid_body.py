"""What ties each IMU to the body: cloning from the base, joining, and the rigid-body update."""

import math

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter.covariance import Rows, dense_rows
from mimc_vins.filter.state import State
from mimc_vins.geometry import so3
from mimc_vins.geometry.small import (
    IDENTITY,
    Array,
    Integers,
    add_block,
    add_scaled,
    apply,
    cross,
    mat_at,
    matmul,
    norm,
    put_mat_at,
    put_vec_at,
    scale,
    skew,
    sub,
    transpose,
    vec_at,
)
from mimc_vins.jit import helper, kernel

# The constraint's least noise, in radians and metres: a mount's flex, and the integration's own error.
ROTATION_SLACK, POSITION_SLACK = 1e-4, 1e-4
# The terms that linearising drops persist from step to step, so as noise they count several times over.
PERSISTENCE = 3.0
ANGULAR_ACCELERATION = 5.0  # rad/s^2, a brisk one
# Real IMUs differ in scale and jitter in time. A looseness of 1 allows for a millisecond, or 1 % over a step.
JITTER, FIRST_LOOSENESS = 1e-3, 5.0
JOINING_VELOCITY_SIGMA = 0.2  # m/s
_EXACT = np.zeros((at.E_CLONE, at.E_CLONE))


def clone(state: State, base: int, t: float) -> None:
    """Append the body's pose at t, as the base IMU gives it."""
    index, covariance = state.clone_count, state.covariance
    J = body_pose(state.imus[base], t, state.clones[index])
    covariance.assign(covariance.clone(index), J, covariance.imu(base), _EXACT)
    state.clone_times[index] = t
    state.clone_count += 1


@kernel
def body_pose(imu: Array, t: float, pose: Array) -> Array:
    """Write the body's pose at t, according to one IMU, as a clone's row. Returns its Jacobian by that IMU's errors."""
    rate, v = vec_at(imu, at.IMU_RATE), vec_at(imu, at.IMU_V)
    lag = t - imu[at.IMU_OFFSET] - imu[at.IMU_TIME]  # Not zero once an update has moved the offset.
    R = matmul(matmul(so3.exp(scale(rate, lag)), mat_at(imu, at.R)), transpose(mat_at(imu, at.IMU_MOUNT_R)))
    arm = apply(R, vec_at(imu, at.IMU_MOUNT_P))
    p = sub(add_scaled(vec_at(imu, at.P), v, lag), arm)
    put_mat_at(pose, at.R, R)
    put_vec_at(pose, at.P, p)
    put_vec_at(pose, at.CLONE_FIRST_P, p)

    J = np.zeros((at.E_CLONE, at.E_IMU))
    for row, column, block, gain in (
        (at.E_R, at.E_R, IDENTITY, 1.0),
        (at.E_R, at.E_MOUNT_R, R, -1.0),
        (at.E_P, at.E_R, skew(arm), 1.0),
        (at.E_P, at.E_P, IDENTITY, 1.0),
        (at.E_P, at.E_V, IDENTITY, lag),
        (at.E_P, at.E_MOUNT_R, matmul(skew(arm), R), -1.0),
        (at.E_P, at.E_MOUNT_P, R, -1.0),
    ):
        add_block(J, row, column, block, gain)
    v_body = sub(v, cross(rate, arm))
    put_vec_at(pose, at.CLONE_RATE, rate)
    put_vec_at(pose, at.CLONE_V, v_body)
    for k in range(3):
        J[at.E_R + k, at.E_IMU_OFFSET], J[at.E_P + k, at.E_IMU_OFFSET] = -rate[k], -v_body[k]
    return J


def join(state: State, index: int, base: int, bias_sigmas: Array) -> None:
    """Give an IMU the motion of the newest clone, through its uncertain mounting, with all cross-covariances."""
    covariance, newest = state.covariance, state.clone_count - 1
    imu, leader, body, t = state.imus[index], state.imus[base], state.clones[newest], state.clone_times[newest]
    R_world_body, rate = body[: at.P].reshape(3, 3), leader[at.IMU_RATE : at.IMU_RATE + 3]
    p = body[at.P : at.P + 3] + R_world_body @ imu[at.IMU_MOUNT_P : at.IMU_MOUNT_P + 3]
    v = leader[at.IMU_V : at.IMU_V + 3] + np.cross(rate, p - leader[at.P : at.P + 3])
    imu[: at.P] = (R_world_body @ imu[at.IMU_MOUNT_R : at.IMU_MOUNT_P].reshape(3, 3)).ravel()
    imu[at.P : at.IMU_V + 3] = imu[at.IMU_FIRST_P : at.IMU_FIRST_V + 3] = [*p, *v]
    imu[at.IMU_TIME], imu[at.IMU_LOOSENESS] = t - imu[at.IMU_OFFSET], FIRST_LOOSENESS
    imu[at.IMU_RATE : at.IMU_LOOSENESS] = leader[at.IMU_RATE : at.IMU_LOOSENESS]

    # The new pose's errors are those that meet the constraint exactly.
    H = np.zeros((at.E_CLONE, covariance.landmarks_at))
    _constraint(imu, body, t, covariance.imu(index), covariance.clone(newest), H, np.zeros(at.E_CLONE))
    own = slice(covariance.imu(index), covariance.imu(index) + at.E_V)
    J = np.zeros((at.E_MOTION, covariance.landmarks_at))
    J[: at.E_V] = -np.linalg.solve(H[:, own], H)
    J[:, covariance.imu(index) : covariance.imu(index) + at.E_MOTION] = 0.0
    first = covariance.imu(base)
    J[at.E_V : at.E_V + 3, first + at.E_V : first + at.E_V + 3] = np.eye(3)
    J[at.E_V : at.E_V + 3, first : first + 3] = np.cross(v - leader[at.IMU_FIRST_V : at.IMU_FIRST_V + 3], np.eye(3))
    noise = np.diag(np.r_[np.zeros(at.E_V), np.full(3, JOINING_VELOCITY_SIGMA), bias_sigmas] ** 2)
    covariance.assign(covariance.imu(index), J, 0, noise)


def constraint_rows(state: State, others: list[int]) -> Rows:
    """Six rows for each listed IMU: the body's pose according to it must be the newest clone."""
    newest, covariance = state.clone_count - 1, state.covariance
    residual, H = _constraints(
        state.imus,
        np.array(others, np.int64),
        state.clones[newest],
        state.clone_times[newest],
        covariance.P,
        covariance.clone(newest),
    )
    return dense_rows(residual, H, 0)


@kernel
def _constraints(imus: Array, others: Integers, body: Array, t: float, P: Array, clone_at: int) -> tuple[Array, Array]:
    residual = np.empty(at.E_CLONE * len(others))
    H = np.zeros((len(residual), clone_at + at.E_CLONE))
    for n, index in enumerate(others):
        first, end = at.E_CLONE * n, at.E_CLONE * (n + 1)
        _constraint(imus[index], body, t, at.E_IMU * index, clone_at, H[first:end], residual[first:end])
        rotation_sigma, position_sigma = slack(imus[index], P, at.E_IMU * index)
        for row in range(first, end):
            weight = 1.0 / (rotation_sigma if row < first + at.E_P else position_sigma)
            residual[row] *= weight
            for column in range(H.shape[1]):
                H[row, column] *= weight
    return residual, H


@kernel
def _constraint(imu: Array, body: Array, t: float, imu_at: int, clone_at: int, H: Array, residual: Array) -> None:
    pose = np.empty(at.CLONE_ROW)
    J = body_pose(imu, t, pose)
    put_vec_at(residual, at.E_R, so3.log(matmul(mat_at(pose, at.R), transpose(mat_at(body, at.R)))))
    put_vec_at(residual, at.E_P, sub(vec_at(pose, at.P), vec_at(body, at.P)))
    for row in range(at.E_CLONE):
        H[row, clone_at + row] = 1.0
        for column in range(0 if row < at.E_P else at.E_P, at.E_IMU):
            H[row, imu_at + column] = -J[row, column]
    # The arm runs between first estimates, so that turning the whole world leaves the residual as it is.
    add_block(H, at.E_P, imu_at + at.E_R, skew(sub(vec_at(imu, at.IMU_FIRST_P), vec_at(body, at.CLONE_FIRST_P))), -1.0)


@kernel
def slack(imu: Array, P: Array, first: int) -> tuple[float, float]:
    """The constraint's noise, in radians and metres, for the IMU whose errors start at `first`.

    Over a small floor lie the second-order terms, large while the calibration is rough, and the IMU's looseness.
    """
    rotation, position = _sigma(P, first + at.E_MOUNT_R), _sigma(P, first + at.E_MOUNT_P)
    time = math.sqrt(max(P[first + at.E_IMU_OFFSET, first + at.E_IMU_OFFSET], 0.0))
    rate, acceleration = norm(vec_at(imu, at.IMU_RATE)), norm(vec_at(imu, at.IMU_ACCELERATION))
    turn, jitter = rotation + rate * time, JITTER * imu[at.IMU_LOOSENESS]
    missed_rotation = turn * rotation + 0.5 * ANGULAR_ACCELERATION * time * time
    missed_position = turn * position + time * (_sigma(P, first + at.E_V) + 0.5 * acceleration * time)
    return (
        ROTATION_SLACK + PERSISTENCE * missed_rotation + jitter * rate,
        POSITION_SLACK + PERSISTENCE * missed_position + jitter * 0.1 * (acceleration + rate),
    )


@helper
def _sigma(P: Array, first: int) -> float:
    """The root of three errors' summed variances."""
    return math.sqrt(max(P[first, first] + P[first + 1, first + 1] + P[first + 2, first + 2], 0.0))
