"""A uniform cubic B-spline of poses: ordinary in position, and cumulative on SO(3)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from mimc_vins.geometry import so3
from mimc_vins.geometry.small import (
    ZERO,
    Array,
    Mat3,
    Vec3,
    add_scaled,
    apply_transposed,
    cross,
    mat_at,
    matmul,
    put_mat_at,
    put_vec_at,
    scale,
    vec_at,
)
from mimc_vins.jit import helper, kernel

GRAVITY = 9.81  # m/s^2

# A knot holds a control pose, then the translation and the rotation vector that lead to it from the previous one.
_ROTATION, _POSITION, _POSITION_STEP, _ROTATION_STEP = 0, 9, 12, 15
_MOTION_SIZE = 24


class Motion(NamedTuple):
    """The body's kinematics at n times: rotations (n, 3, 3), and the rest (n, 3)."""

    R_world_body: Array
    p_world_body: Array
    v_world_body: Array
    a_world_body: Array
    omega_body: Array
    alpha_body: Array


class Spline:
    """The body's motion. Time zero is at the second control pose, and the spline ends at the last but one."""

    def __init__(self, spacing_s: float, p_world_body: Array, R_world_body: Array) -> None:
        self.spacing_s = float(spacing_s)
        self.duration_s = self.spacing_s * (len(p_world_body) - 3)
        rotation_steps = Rotation.from_matrix(R_world_body[:-1].mT @ R_world_body[1:]).as_rotvec()
        steps = np.vstack([np.zeros(6), np.hstack([np.diff(p_world_body, axis=0), rotation_steps])])
        self.knots = np.ascontiguousarray(np.hstack([R_world_body.reshape(-1, 9), p_world_body, steps]))

    def moved(self, shifts_m: Array) -> "Spline":
        """The spline with each control pose shifted in the world."""
        R_world_body = self.knots[:, _ROTATION:_POSITION].reshape(-1, 3, 3)
        return Spline(self.spacing_s, self.knots[:, _POSITION:_POSITION_STEP] + shifts_m, R_world_body)

    def motion(self, t_s: ArrayLike) -> Motion:
        """The pose and its exact derivatives."""
        times = np.array(t_s, np.float64).reshape(-1)
        rows = np.empty((len(times), _MOTION_SIZE))
        _fill_motion(self.knots, self.spacing_s, times, rows)
        return Motion(rows[:, :9].reshape(-1, 3, 3), *np.hsplit(rows[:, 9:], 5))


@helper
def _segment(knots: Array, spacing_s: float, t_s: float) -> tuple[int, float]:
    """The first of the four knots that shape a time, and how far through their segment it is."""
    first = min(max(int(t_s / spacing_s), 0), len(knots) - 4)
    return first, t_s / spacing_s - first


@helper
def _cumulative_basis(u: float) -> Vec3:
    return (
        1.0 - (1.0 - u) * (1.0 - u) * (1.0 - u) / 6.0,
        (1.0 + u * (3.0 + u * (3.0 - 2.0 * u))) / 6.0,
        u * u * u / 6.0,
    )


@helper
def pose_at(knots: Array, spacing_s: float, t_s: float) -> tuple[Mat3, Vec3]:
    """R_world_body and p_world_body, for kernels."""
    first, u = _segment(knots, spacing_s, t_s)
    weights = _cumulative_basis(u)
    R, p = mat_at(knots[first], _ROTATION), vec_at(knots[first], _POSITION)
    for j in range(3):
        knot = knots[first + 1 + j]
        R = matmul(R, so3.exp(scale(vec_at(knot, _ROTATION_STEP), weights[j])))
        p = add_scaled(p, vec_at(knot, _POSITION_STEP), weights[j])
    return R, p


@kernel
def _fill_motion(knots: Array, spacing_s: float, t_s: Array, rows: Array) -> None:
    for i in range(len(t_s)):
        first, u = _segment(knots, spacing_s, t_s[i])
        weights = _cumulative_basis(u)
        rates = scale((0.5 * (1.0 - u) * (1.0 - u), 0.5 + u * (1.0 - u), 0.5 * u * u), 1.0 / spacing_s)
        curvatures = scale((u - 1.0, 1.0 - 2.0 * u, u), 1.0 / (spacing_s * spacing_s))
        R, p = mat_at(knots[first], _ROTATION), vec_at(knots[first], _POSITION)
        v = a = omega = alpha = ZERO
        for j in range(3):
            position_step, rotation_step = (
                vec_at(knots[first + 1 + j], _POSITION_STEP),
                vec_at(knots[first + 1 + j], _ROTATION_STEP),
            )
            p, v, a = (
                add_scaled(p, position_step, weights[j]),
                add_scaled(v, position_step, rates[j]),
                add_scaled(a, position_step, curvatures[j]),
            )
            # With A = Exp(B_j d) for the basis B_j and the rotation step d, in the body frame:
            # omega <- A^T omega + B_j' d, and alpha <- A^T alpha + B_j'' d + B_j' omega x d.
            factor = so3.exp(scale(rotation_step, weights[j]))
            R = matmul(R, factor)
            omega = add_scaled(apply_transposed(factor, omega), rotation_step, rates[j])
            alpha = add_scaled(
                add_scaled(apply_transposed(factor, alpha), rotation_step, curvatures[j]),
                cross(omega, rotation_step),
                rates[j],
            )
        put_mat_at(rows[i], 0, R)
        for k, vector in enumerate((p, v, a, omega, alpha)):
            put_vec_at(rows[i], 9 + 3 * k, vector)
