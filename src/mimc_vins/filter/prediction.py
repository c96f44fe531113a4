"""The body's pose ahead of the state, from one IMU, with the state left as it is."""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter import blas
from mimc_vins.filter import layout as at
from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.propagation import propagate
from mimc_vins.filter.rigid_body import body_pose
from mimc_vins.geometry.small import Array
from mimc_vins.jit import helper, kernel


class Pose(NamedTuple):
    """The body's pose and velocity in the world. The covariance is of the body-frame rotation, then the position."""

    R: Array
    p: Array
    v: Array
    covariance: Array


class Prediction(NamedTuple):
    """An IMU's row moved ahead, and the body's pose as a clone's row. Its error is J times the IMU's, plus noise."""

    imu: Array
    body: Array
    J: Array
    noise: Array


def predict(imu: Array, history: ImuHistory, t: float, gravity: float, moves: bool) -> Prediction:
    """The pose at the body time t. Without `moves`, that is the state's own time."""
    imu, body, noise = imu.copy(), np.empty(at.CLONE_ROW), np.zeros((at.E_CLONE, at.E_CLONE))
    transition = propagate(imu, history, t, gravity) if moves else None
    J = body_pose(imu, t, body)
    if transition:
        _chain(J, *transition, noise)
    return Prediction(imu, body, J, noise)


def pose_of(prediction: Prediction, P: Array) -> Pose:
    """P is the covariance of the IMU's errors."""
    _, body, J, noise = prediction
    return _as_pose(body, _pose_covariance(body, J, P, noise))


def present_pose(imu: Array, t: float, P: Array, first: int) -> Pose:
    """`pose_of` a prediction that does not move, in one call. The IMU's errors are those from `first` on."""
    return _as_pose(*_present_pose(imu, t, P, first))


def _as_pose(body: Array, covariance: Array) -> Pose:
    return Pose(body[: at.P].reshape(3, 3), body[at.P : at.P + 3], body[at.CLONE_V :], covariance)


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


@kernel
def _chain(J: Array, Phi: Array, Q: Array, noise: Array) -> None:
    by_motion, chained = J[:, : at.E_MOTION], np.empty((at.E_CLONE, at.E_MOTION))
    _sandwich(by_motion, Q[:, : at.E_MOTION], noise)
    blas.product(by_motion, Phi[:, : at.E_MOTION], chained)
    for i in range(at.E_CLONE):
        for j in range(at.E_MOTION):
            J[i, j] = chained[i, j]


@kernel
def _pose_covariance(body: Array, J: Array, P: Array, noise: Array) -> Array:
    in_world, to_body, result = noise.copy(), np.zeros(noise.shape), np.zeros(noise.shape)
    _sandwich(J[:, : at.E_IMU], P[:, : at.E_IMU], in_world)
    for i in range(3):
        to_body[at.E_P + i, at.E_P + i] = 1.0
        for j in range(3):
            to_body[i, j] = body[at.R + 3 * j + i]
    _sandwich(to_body[:, : at.E_CLONE], in_world[:, : at.E_CLONE], result)
    return result


@kernel
def _present_pose(imu: Array, t: float, P: Array, first: int) -> tuple[Array, Array]:
    body, own = np.empty(at.CLONE_ROW), P[first : first + at.E_IMU, first : first + at.E_IMU].copy()
    J = body_pose(imu, t, body)
    return body, _pose_covariance(body, J, own, np.zeros((at.E_CLONE, at.E_CLONE)))


@kernel
def _is_sound(R: Array, p: Array, v: Array, covariance: Array) -> bool:
    total, U = 0.0, covariance.copy()
    positive = blas.cholesky(U)
    for i in range(3):
        total += R[i, 0] + R[i, 1] + R[i, 2] + p[i] + v[i] + U[i, i] + U[3 + i, 3 + i]
    return positive and math.isfinite(total)
