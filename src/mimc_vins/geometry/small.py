"""3-vectors and 3x3 matrices as tuples. In a kernel they live in registers, so nothing is allocated."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mimc_vins.jit import helper

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Pixels = NDArray[Any]
Vec3 = tuple[float, float, float]
Mat3 = tuple[Vec3, Vec3, Vec3]

ZERO: Vec3 = (0.0, 0.0, 0.0)
IDENTITY: Mat3 = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@helper
def vec(values: Array) -> Vec3:
    """An array of three, as a tuple."""
    return (values[0], values[1], values[2])


@helper
def mat(A: Array) -> Mat3:
    """A 3x3 array, as tuples."""
    return ((A[0, 0], A[0, 1], A[0, 2]), (A[1, 0], A[1, 1], A[1, 2]), (A[2, 0], A[2, 1], A[2, 2]))


@helper
def put_vec(target: Array, a: Vec3) -> None:
    target[0], target[1], target[2] = a


@helper
def put_mat(target: Array, A: Mat3) -> None:
    target[0, 0], target[0, 1], target[0, 2] = A[0]
    target[1, 0], target[1, 1], target[1, 2] = A[1]
    target[2, 0], target[2, 1], target[2, 2] = A[2]


@helper
def vec_at(flat: Array, at: int) -> Vec3:
    """Three values of a flat array."""
    return (flat[at], flat[at + 1], flat[at + 2])


@helper
def mat_at(flat: Array, at: int) -> Mat3:
    """Nine values of a flat array, row by row."""
    return (vec_at(flat, at), vec_at(flat, at + 3), vec_at(flat, at + 6))


@helper
def put_vec_at(flat: Array, at: int, a: Vec3) -> None:
    flat[at] = a[0]
    flat[at + 1] = a[1]
    flat[at + 2] = a[2]


@helper
def put_mat_at(flat: Array, at: int, A: Mat3) -> None:
    put_vec_at(flat, at, A[0])
    put_vec_at(flat, at + 3, A[1])
    put_vec_at(flat, at + 6, A[2])


@helper
def add_vec_at(flat: Array, at: int, a: Vec3, weight: float) -> None:
    """Add a weighted vector to three values of a flat array."""
    flat[at] += weight * a[0]
    flat[at + 1] += weight * a[1]
    flat[at + 2] += weight * a[2]


@helper
def add_block(matrix: Array, row: int, column: int, A: Mat3, weight: float) -> None:
    """Add a weighted 3x3 block to a matrix."""
    for i in range(3):
        add_vec_at(matrix[row + i], column, A[i], weight)


@helper
def add(a: Vec3, b: Vec3) -> Vec3:
    return (a[0] + b[0], a[1] + b[1], a[2] + b[2])


@helper
def sub(a: Vec3, b: Vec3) -> Vec3:
    return (a[0] - b[0], a[1] - b[1], a[2] - b[2])


@helper
def scale(a: Vec3, s: float) -> Vec3:
    return (a[0] * s, a[1] * s, a[2] * s)


@helper
def add_scaled(a: Vec3, b: Vec3, s: float) -> Vec3:
    """a + s b."""
    return (a[0] + s * b[0], a[1] + s * b[1], a[2] + s * b[2])


@helper
def dot(a: Vec3, b: Vec3) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def cross(a: Vec3, b: Vec3) -> Vec3:
    return (a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


@helper
def norm(a: Vec3) -> float:
    return math.sqrt(dot(a, a))


@helper
def unit(a: Vec3) -> Vec3:
    return scale(a, 1.0 / norm(a))


@helper
def skew(a: Vec3) -> Mat3:
    """The matrix of the cross product with a."""
    return ((0.0, -a[2], a[1]), (a[2], 0.0, -a[0]), (-a[1], a[0], 0.0))


@helper
def transpose(A: Mat3) -> Mat3:
    return ((A[0][0], A[1][0], A[2][0]), (A[0][1], A[1][1], A[2][1]), (A[0][2], A[1][2], A[2][2]))


@helper
def apply(A: Mat3, b: Vec3) -> Vec3:
    """A b."""
    return (dot(A[0], b), dot(A[1], b), dot(A[2], b))


@helper
def apply_transposed(A: Mat3, b: Vec3) -> Vec3:
    """A^T b, which is also the row b times A."""
    return add_scaled(add_scaled(scale(A[0], b[0]), A[1], b[1]), A[2], b[2])


@helper
def matmul(A: Mat3, B: Mat3) -> Mat3:
    return (apply_transposed(B, A[0]), apply_transposed(B, A[1]), apply_transposed(B, A[2]))


@helper
def mat_add_scaled(A: Mat3, B: Mat3, s: float) -> Mat3:
    """A + s B."""
    return (add_scaled(A[0], B[0], s), add_scaled(A[1], B[1], s), add_scaled(A[2], B[2], s))


@helper
def outer(a: Vec3, b: Vec3) -> Mat3:
    return (scale(b, a[0]), scale(b, a[1]), scale(b, a[2]))


@helper
def inverse(A: Mat3) -> Mat3:
    """The inverse. A singular matrix gives values that are not finite."""
    s = 1.0 / dot(A[0], cross(A[1], A[2]))
    return transpose((scale(cross(A[1], A[2]), s), scale(cross(A[2], A[0]), s), scale(cross(A[0], A[1]), s)))
