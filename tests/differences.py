"""Finite differences, against which every Jacobian is held."""

import numpy as np
from scipy.spatial.transform import Rotation


def numerical_jacobian(function, size, step=1e-6, columns=None):
    """Central differences of function(error) at zero. Columns not listed stay zero."""
    J = np.zeros((len(function(np.zeros(size))), size))
    for column in range(size) if columns is None else columns:
        error = np.zeros(size)
        error[column] = step
        J[:, column] = (function(error) - function(-error)) / (2 * step)
    return J


def pose_error(pose, reference):
    """The error that takes a reference to a pose, for records of the state."""
    return np.r_[Rotation.from_matrix(pose.R @ reference.R.T).as_rotvec(), pose.p - reference.p]


def motion_error(imu, reference):
    biases = imu.biases.gyro - reference.biases.gyro, imu.biases.accel - reference.biases.accel
    return np.concatenate([pose_error(imu, reference), imu.v - reference.v, *biases])
