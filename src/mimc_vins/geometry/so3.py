"""Rotations, as matrices and rotation vectors, for use inside kernels."""

import math

from mimc_vins.geometry.small import IDENTITY, Mat3, Vec3, add_scaled, cross, dot, norm, scale, unit
from mimc_vins.jit import helper


@helper
def _series(v: Vec3, a: float, b: float) -> Mat3:
    """I + a [v]x + b [v]x^2."""
    x, y, z = v
    return (
        (1.0 - b * (y * y + z * z), b * x * y - a * z, b * x * z + a * y),
        (b * x * y + a * z, 1.0 - b * (x * x + z * z), b * y * z - a * x),
        (b * x * z - a * y, b * y * z + a * x, 1.0 - b * (x * x + y * y)),
    )


@helper
def exp(v: Vec3) -> Mat3:
    """The rotation by |v| radians about v."""
    squared = dot(v, v)
    if squared < 1e-4:
        a = 1.0 - squared * (1.0 - squared * 0.05) / 6.0
        return _series(v, a, 0.5 - squared * (1.0 - squared / 30.0) / 24.0)
    angle = math.sqrt(squared)
    return _series(v, math.sin(angle) / angle, (1.0 - math.cos(angle)) / squared)


@helper
def log(R: Mat3) -> Vec3:
    """The rotation vector of R, at most pi long."""
    axis = (0.5 * (R[2][1] - R[1][2]), 0.5 * (R[0][2] - R[2][0]), 0.5 * (R[1][0] - R[0][1]))
    sine, cosine = norm(axis), 0.5 * (R[0][0] + R[1][1] + R[2][2] - 1.0)
    angle = math.atan2(sine, cosine)
    if cosine > -0.9:
        return scale(axis, angle / sine if sine > 1e-12 else 1.0)
    # Near a half turn the antisymmetric part vanishes, so the axis comes from the symmetric part.
    i = 0 if R[0][0] >= max(R[1][1], R[2][2]) else (1 if R[1][1] >= R[2][2] else 2)
    column = unit(add_scaled(add_scaled(R[i], (R[0][i], R[1][i], R[2][i]), 1.0), IDENTITY[i], -2.0 * cosine))
    return scale(column, angle if dot(column, axis) >= 0.0 else -angle)


@helper
def looking_along(direction: Vec3) -> Mat3:
    """A rotation whose rows are two unit vectors across a direction, then the direction itself."""
    z = unit(direction)
    x = unit(cross((0.0, 1.0, 0.0) if abs(z[1]) < 0.8 else (1.0, 0.0, 0.0), z))
    return (x, cross(z, x), z)
