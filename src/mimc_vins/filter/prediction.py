"""The body's pose ahead of the state, by propagating a copy of one IMU. The state stays as it is."""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.linalg import blas
from mimc_vins.filter.linalg.row_sums import axpy, inner, put_scaled
from mimc_vins.filter.models.propagation import propagate
from mimc_vins.filter.models.rigid_body import body_pose, body_twist, constraint_noise
from mimc_vins.filter.state.blocks import IMU, MOTION, POSE, Imu
from mimc_vins.filter.state.state import State
from mimc_vins.geometry import so3
from mimc_vins.geometry.small import IDENTITY, Array, Integers, matmul, put_mat, put_vec, put_vec_at, transpose
from mimc_vins.jit import helper, kernel
from mimc_vins.records import Table, copied

_NO_TRANSITION = np.eye(MOTION.size), np.zeros((MOTION.size, MOTION.size))


class Pose(NamedTuple):
    """The body's pose and velocity in the world. The covariance is of the body-frame rotation, then the position."""

    R: Array
    p: Array
    v: Array
    covariance: Array


class Prediction(NamedTuple):
    """An IMU's mean at the body time t, with the transition matrix and the process noise that led there."""

    t: float
    imu: Imu
    Phi: Array
    Q: Array


class JointPrediction(NamedTuple):
    """Where several IMUs, each left to itself, put the body."""

    poses: Array
    """A row for each: its rotation from the first one's as a rotation vector, and its position."""
    covariance: Array
    """Of all those rows together, with each IMU's constraint noise."""
    angular_speeds: list[float]


def predict(imu: Imu, history: ImuHistory | None, t: float, gravity: float) -> Prediction:
    """Propagate a copy of an IMU to the body time t. Without a history, it must be at that time already."""
    if history is None:
        return Prediction(t, imu, *_NO_TRANSITION)
    imu = imu.copied()
    return Prediction(t, imu, *propagate(imu, history, t, gravity))


def pose_of(prediction: Prediction, P: Array, position_factor: float = 1.0) -> Pose:
    """P is the covariance of the IMU's errors before it was propagated. The factor scales the position's error."""
    return Pose(*_pose(*prediction, P, position_factor))


def twist_of(prediction: Prediction, P: Array, gyro: Array, gyro_variance: float) -> tuple[Array, Array]:
    """The body's velocity and angular rate in its own frame, and their covariance, given the latest gyro reading."""
    twist, J = body_twist(prediction.imu, gyro)
    by_reading = J[:, IMU.gyro_bias : IMU.accel_bias]  # A reading's noise acts as its bias does.
    noise = gyro_variance * by_reading @ by_reading.T
    return twist, _propagated_covariance(J, prediction.Phi, prediction.Q, P) + 0.5 * (noise + noise.T)


def predict_jointly(
    state: State, indices: list[int], histories: list[ImuHistory], t: float, gravity: float
) -> JointPrediction:
    """For some active IMUs, at a body time t not before the state's."""
    imus, moves = copied(state.imus), t > state.t
    transitions = np.array([propagate(imus[i], histories[i], t, gravity) if moves else _NO_TRANSITION for i in indices])
    poses, covariance = _joint_poses(
        imus, np.array(indices), transitions, t, state.covariance.P, state.errors.columns.imus
    )
    rates = imus["rate"].tolist()
    return JointPrediction(poses, covariance, [math.hypot(*rates[i]) for i in indices])


def is_sound(pose: Pose) -> bool:
    """Whether a pose is finite, and its covariance positive definite."""
    return _is_sound(*pose)


@helper
def _times(A: Array, B: Array, width: int) -> Array:
    """A B, for as many of A's columns as B's first `width`. These are too small and sparse for BLAS."""
    AB = np.zeros((len(A), width))
    for i in range(len(A)):
        for k in range(width):
            if A[i, k] != 0.0:
                axpy(A[i, k], B[k], AB[i])
    return AB


@helper
def _sandwich(A: Array, P: Array, out: Array) -> None:
    """Add A P A^T, for as many of A's columns as P has."""
    AP = _times(A, P, len(P))
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = out[j, i] = out[i, j] + inner(A[j], AP[i])


@helper
def _chain(J: Array, Phi: Array, Q: Array) -> Array:
    """Make a Jacobian by a propagated IMU one by that IMU before, J <- J Φ. Returns the noise that adds, J Q J^T."""
    chained, noise = _times(J, Phi, MOTION.size), np.zeros((len(J), len(J)))
    _sandwich(J, Q, noise)
    for i in range(len(J)):
        put_scaled(1.0, chained[i], J[i, : MOTION.size])
    return noise


@kernel
def _propagated_covariance(J: Array, Phi: Array, Q: Array, P: Array) -> Array:
    """J (Φ P Φ^T + Q) J^T. It overwrites J."""
    covariance = _chain(J, Phi, Q)
    _sandwich(J, P, covariance)
    return covariance


@kernel
def _pose(
    t: float, imu: Imu, Phi: Array, Q: Array, P: Array, position_factor: float
) -> tuple[Array, Array, Array, Array]:
    body, R, p, v = body_pose(imu, t), np.empty((3, 3)), np.empty(3), np.empty(3)
    put_mat(R, body.R)
    put_vec(p, body.p)
    put_vec(v, body.v)
    in_world = _propagated_covariance(body.J, Phi, Q, P)
    to_body, covariance = np.zeros(in_world.shape), np.zeros(in_world.shape)
    for i in range(3):  # θ_body = R^T θ_world
        to_body[POSE.p + i, POSE.p + i] = position_factor
        for j in range(3):
            to_body[POSE.R + i, POSE.R + j] = R[j, i]
    _sandwich(to_body, in_world, covariance)
    return R, p, v, covariance


@kernel
def _joint_poses(
    imus: Table[Imu], indices: Integers, transitions: Array, t: float, P: Array, columns: Integers
) -> tuple[Array, Array]:
    # Block (n, m) is J_n P J_m^T, with J_n the Jacobian of the n-th pose. Those on the diagonal get that IMU's process
    # and constraint noise too.
    count, first_R = len(indices), IDENTITY
    poses, joint = np.empty((count, POSE.size)), np.empty((POSE.size * count, POSE.size * count))
    J, JP = np.empty((len(joint), IMU.size)), np.empty(columns[-1] + IMU.size)
    for n in range(count):
        body, first = body_pose(imus[indices[n]], t), columns[indices[n]]
        first_R = first_R if n else body.R
        put_vec_at(poses[n], POSE.R, so3.log(matmul(body.R, transpose(first_R))))
        put_vec_at(poses[n], POSE.p, body.p)
        noise = _chain(body.J, transitions[n, 0], transitions[n, 1])
        sigmas = constraint_noise(imus[indices[n]], P[first:, first:])
        for i in range(POSE.size):
            row, noise[i, i] = POSE.size * n + i, noise[i, i] + sigmas[i // 3] ** 2
            put_scaled(1.0, body.J[i], J[row])
            put_scaled(J[row, 0], P[first], JP)
            for k in range(1, IMU.size):
                axpy(J[row, k], P[first + k], JP)
            for other in range(row + 1):
                m, j = divmod(other, POSE.size)
                total = inner(JP[columns[indices[m]] :], J[other]) + (noise[i, j] if m == n else 0.0)
                joint[row, other] = joint[other, row] = total
    return poses, joint


@kernel
def _is_sound(R: Array, p: Array, v: Array, covariance: Array) -> bool:
    total, U = 0.0, covariance.copy()
    positive = blas.cholesky(U)
    for i in range(3):
        total += R[i, 0] + R[i, 1] + R[i, 2] + p[i] + v[i] + U[i, i] + U[3 + i, 3 + i]
    return positive and abs(total) < math.inf
