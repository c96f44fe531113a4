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


def row_error(row, reference, size):
    """The error that takes a state row (rotation, then plain values) from a reference."""
    turn = row[:9].reshape(3, 3) @ reference[:9].reshape(3, 3).T
    return np.r_[Rotation.from_matrix(turn).as_rotvec(), (row - reference)[9 : size + 6]]
