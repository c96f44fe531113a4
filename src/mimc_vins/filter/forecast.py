"""The body's pose and twist well ahead of the filter, from a copy of one IMU's state."""

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.prediction import Pose
from mimc_vins.filter.propagation import propagate
from mimc_vins.filter.rigid_body import body_pose
from mimc_vins.geometry.small import Array, skew

Twist = tuple[Array, Array]  # The angular rate, and the covariance of the velocity and that rate.


def forecast(imu: Array, P: Array, history: ImuHistory, gravity: float) -> tuple[Pose, Twist]:
    """At the IMU's newest sample. P is the covariance of its own errors."""
    imu, P, body, motion = imu.copy(), P.copy(), np.empty(at.CLONE_ROW), slice(at.E_MOTION)
    before, now = history.times[-2:].tolist()
    t = now + imu.item(at.IMU_OFFSET)
    Phi, Q = propagate(imu, history, t, gravity)
    P[motion] = Phi @ P[motion]
    P[:, motion] = P[:, motion] @ Phi.T
    P[motion, motion] += Q

    J = body_pose(imu, t, body)
    R = body[: at.P].reshape(3, 3)
    J[: at.E_P] = R.T @ J[: at.E_P]
    twist, J_twist = body_twist(imu, history.readings[-1, :3])
    # One reading's noise acts on the twist as its bias does.
    by_reading = J_twist[:, at.E_GYRO_BIAS : at.E_ACCEL_BIAS]
    noise = history.noise[0] ** 2 / (now - before) * by_reading @ by_reading.T
    pose = Pose(R, body[at.P : at.P + 3], R @ twist[:3], _symmetric(J @ P @ J.T))
    return pose, (twist[3:], _symmetric(J_twist @ P @ J_twist.T + noise))


def body_twist(imu: Array, gyro: Array) -> tuple[Array, Array]:
    """The body's velocity and angular rate in its own frame, given a reading, and their Jacobian by an IMU's errors."""
    mounting, arm = imu[at.IMU_MOUNT_R : at.IMU_MOUNT_P].reshape(3, 3), _cross(imu[at.IMU_MOUNT_P : at.IMU_OFFSET])
    scaled = gyro + imu[at.IMU_SCALES : at.IMU_SCALES + 9].reshape(3, 3) @ gyro
    R_body_world, v = mounting @ imu[: at.P].reshape(3, 3).T, imu[at.IMU_V : at.IMU_GYRO_BIAS]
    rate, own_v = mounting @ (scaled - imu[at.IMU_GYRO_BIAS : at.IMU_ACCEL_BIAS]), R_body_world @ v

    J = np.zeros((6, at.E_IMU))
    J[3:, at.E_GYRO_BIAS : at.E_ACCEL_BIAS], J[3:, at.E_MOUNT_R : at.E_MOUNT_P] = -mounting, -_cross(rate)
    J[:3] = arm @ J[3:]
    J[:3, : at.E_P], J[:3, at.E_V : at.E_GYRO_BIAS] = R_body_world @ _cross(v), R_body_world
    J[:3, at.E_MOUNT_R : at.E_MOUNT_P] -= _cross(own_v)
    J[:3, at.E_MOUNT_P : at.E_IMU_OFFSET] = -_cross(rate)
    return np.concatenate([own_v + arm @ rate, rate]), J


def _cross(vector: Array) -> Array:
    return np.array(skew(vector.tolist()))


def _symmetric(matrix: Array) -> Array:
    return 0.5 * (matrix + matrix.T)
