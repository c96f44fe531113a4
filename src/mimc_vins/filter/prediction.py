"""The body's pose ahead of the state, by propagating a copy of one IMU. The state stays as it is."""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.linalg import blas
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
    imus, moves = copied(state.imus), t > state.times[-1]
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
def _sandwich(A: Array, P: Array, out: Array) -> None:
    """Add A P A^T."""
    AP, added = np.empty(A.shape), np.empty(out.shape)
    blas.product(A, P, AP)
    blas.product_transposed(AP[:, :], A, added[:, :])
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] += 0.5 * (added[i, j] + added[j, i])


@helper
def _chain(J: Array, Phi: Array, Q: Array) -> Array:
    """Make a Jacobian by a propagated IMU one by that IMU before, J <- J Φ. Returns the noise that adds, J Q J^T."""
    by_motion, chained, noise = J[:, : MOTION.size], np.empty((len(J), MOTION.size)), np.zeros((len(J), len(J)))
    _sandwich(by_motion, Q[:, : MOTION.size], noise)
    blas.product(by_motion, Phi[:, : MOTION.size], chained)
    for i in range(len(J)):
        for j in range(MOTION.size):
            J[i, j] = chained[i, j]
    return noise


@kernel
def _propagated_covariance(J: Array, Phi: Array, Q: Array, P: Array) -> Array:
    """J (Φ P Φ^T + Q) J^T. It overwrites J."""
    covariance = _chain(J, Phi, Q)
    _sandwich(J[:, : IMU.size], P[:, : IMU.size], covariance)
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
    _sandwich(to_body[:, : POSE.size], in_world[:, : POSE.size], covariance)
    return R, p, v, covariance


@kernel
def _joint_poses(
    imus: Table[Imu], indices: Integers, transitions: Array, t: float, P: Array, columns: Integers
) -> tuple[Array, Array]:
    # With J the stacked Jacobians of the poses by all IMUs: covariance = J P J^T + diag(process and constraint noises)
    count, width = len(indices), columns[-1] + IMU.size
    J, poses = np.zeros((POSE.size * count, width)), np.empty((count, POSE.size))
    JP, joint, noises = np.empty(J.shape), np.empty((len(J), len(J))), np.empty((count, POSE.size, POSE.size))
    first_R = IDENTITY
    for n in range(count):
        body, first = body_pose(imus[indices[n]], t), columns[indices[n]]
        first_R = first_R if n else body.R
        put_vec_at(poses[n], POSE.R, so3.log(matmul(body.R, transpose(first_R))))
        put_vec_at(poses[n], POSE.p, body.p)
        noise = _chain(body.J, transitions[n, 0], transitions[n, 1])
        for i in range(POSE.size):
            for j in range(IMU.size):
                J[POSE.size * n + i, first + j] = body.J[i, j]
            for j in range(POSE.size):
                noises[n, i, j] = noise[i, j]
    blas.product(J, P[:width, :width], JP[:, :width])
    blas.product_transposed(JP[:, :width], J, joint[:, : len(J)])
    for n in range(count):
        own, first = POSE.size * n, columns[indices[n]]
        sigmas = constraint_noise(imus[indices[n]], P[first:, first:])
        for i in range(POSE.size):
            joint[own + i, own + i] += sigmas[i // 3] ** 2
            for j in range(POSE.size):
                joint[own + i, own + j] += noises[n, i, j]
    return poses, joint


@kernel
def _is_sound(R: Array, p: Array, v: Array, covariance: Array) -> bool:
    total, U = 0.0, covariance.copy()
    positive = blas.cholesky(U)
    for i in range(3):
        total += R[i, 0] + R[i, 1] + R[i, 2] + p[i] + v[i] + U[i, i] + U[3 + i, 3 + i]
    return positive and math.isfinite(total)
