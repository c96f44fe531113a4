"""Hamilton quaternions, in which files, messages and trajectories hold their rotations.

SciPy's rotations take a quarter of a second to import, which a short run would notice. Quaternions are (..., 4).
"""

import math

import numpy as np

from mimc_vins.geometry import so3
from mimc_vins.geometry.small import Array


def q_xyzw(R: Array) -> tuple[float, ...]:
    """The quaternion of one rotation matrix. SciPy's conversion costs ten times as much."""
    rotation_vector = so3.log(R.tolist())
    angle = math.hypot(*rotation_vector)
    ratio = math.sin(0.5 * angle) / angle if angle else 0.5
    return (*(ratio * part for part in rotation_vector), math.cos(0.5 * angle))


def unit(q: Array) -> Array:
    return q / np.linalg.norm(q, axis=-1, keepdims=True)


def inverse(q: Array) -> Array:
    return q * (-1.0, -1.0, -1.0, 1.0)


def product(a: Array, b: Array) -> Array:
    """The rotation b, then a."""
    u, s, v, t = a[..., :3], a[..., 3:], b[..., :3], b[..., 3:]
    return np.concatenate([s * v + t * u + np.cross(u, v), s * t - (u * v).sum(axis=-1, keepdims=True)], axis=-1)


def relative(a: Array, b: Array) -> Array:
    """The rotation from a to b, in a's frame."""
    return product(inverse(a), b)


def rotate(q: Array, vectors: Array) -> Array:
    across = 2.0 * np.cross(q[..., :3], vectors)
    return vectors + q[..., 3:] * across + np.cross(q[..., :3], across)


def matrix(q: Array) -> Array:
    """The rotation matrix of one quaternion, whose length need not be one."""
    return np.ascontiguousarray(rotate(unit(q), np.eye(3)).T)


def log(q: Array) -> Array:
    """Rotation vectors, at most pi long."""
    half_angle = np.arctan2(np.linalg.norm(q[..., :3], axis=-1, keepdims=True), np.abs(q[..., 3:]))
    return np.copysign(2.0, q[..., 3:]) * q[..., :3] / np.sinc(half_angle / np.pi)


def between(a: Array, b: Array, shares: Array) -> Array:
    """Spherical linear interpolation (slerp) from a to b, at the fractions `shares`."""
    half_vector = 0.5 * shares[..., None] * log(relative(a, b))
    half_angle = np.linalg.norm(half_vector, axis=-1, keepdims=True)
    return product(a, np.concatenate([np.sinc(half_angle / np.pi) * half_vector, np.cos(half_angle)], axis=-1))
