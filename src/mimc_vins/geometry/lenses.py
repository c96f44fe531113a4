"""Lens models: directions in the camera's frame to raw pixels, and back."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mimc_vins.errors import InputError, suggest
from mimc_vins.geometry.small import ZERO, Array, Vec3, put_vec, scale, unit, vec
from mimc_vins.jit import helper, kernel

MODELS = ("radtan", "equidistant")
RADTAN, EQUIDISTANT = range(len(MODELS))
LENS_SIZE = 8  # fu, fv, pu, pv, then four distortion coefficients


@dataclass(frozen=True)
class Lens:
    """A pinhole projection (fu, fv, pu, pv) with `radtan` (k1, k2, p1, p2) or `equidistant` (k1..k4) distortion."""

    model: str
    intrinsics: tuple[float, ...]
    distortion: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(f"The lens model {self.model!r} is unknown. {suggest(self.model, MODELS)}")
        for name in ("intrinsics", "distortion"):
            values = tuple(float(value) for value in getattr(self, name))
            if len(values) != 4 or not all(map(math.isfinite, values)):
                raise InputError(f"A {self.model} lens needs 4 finite numbers as its {name}, not {list(values)}.")
            object.__setattr__(self, name, values)
        if min(self.intrinsics[:2]) <= 0:
            raise InputError(f"The focal lengths {list(self.intrinsics[:2])} must be positive, in pixels.")

    @property
    def code(self) -> int:
        """The model's number, for kernels."""
        return MODELS.index(self.model)

    @property
    def values(self) -> Array:
        """All LENS_SIZE parameters, for kernels."""
        return np.array(self.intrinsics + self.distortion)

    def project(self, points: ArrayLike) -> Array:
        """Pixels (n, 2) of points (n, 3) in the camera's frame. NaN where the model does not reach."""
        return _project_all(self.code, self.values, np.array(points, np.float64, order="C").reshape(-1, 3))

    def unproject(self, uv: ArrayLike) -> Array:
        """Unit directions (n, 3) of pixels (n, 2). NaN where the model has none."""
        return unproject_all(self.code, self.values, np.array(uv, np.float64, order="C").reshape(-1, 2))


@helper
def project(model: int, lens: Array, point: Vec3, J_lens: Array) -> tuple[bool, float, float, Vec3, Vec3]:
    """Whether a point has a pixel, its u and v, and their gradients by the point.

    The derivatives by the lens parameters go to J_lens, (2, LENS_SIZE), which must start as zeros.
    """
    if model == RADTAN:
        valid, x, y, dx, dy = _radtan(lens, point, J_lens)
    else:
        valid, x, y, dx, dy = _equidistant(lens, point, J_lens)
    J_lens[0, 0], J_lens[1, 1], J_lens[0, 2], J_lens[1, 3] = x, y, 1.0, 1.0
    return valid, lens[0] * x + lens[2], lens[1] * y + lens[3], scale(dx, lens[0]), scale(dy, lens[1])


@helper
def _radtan(lens: Array, point: Vec3, J_lens: Array) -> tuple[bool, float, float, Vec3, Vec3]:
    if not point[2] > 1e-3 * (abs(point[0]) + abs(point[1])):
        return False, 0.0, 0.0, ZERO, ZERO
    fu, fv, k1, k2, p1, p2 = lens[0], lens[1], lens[4], lens[5], lens[6], lens[7]
    w = 1.0 / point[2]
    x, y = point[0] * w, point[1] * w
    r2, xy = x * x + y * y, 2.0 * x * y
    radial, slope = 1.0 + r2 * (k1 + k2 * r2), 2.0 * k1 + 4.0 * k2 * r2
    xx = radial + slope * x * x + 2.0 * p1 * y + 6.0 * p2 * x
    yy = radial + slope * y * y + 6.0 * p1 * y + 2.0 * p2 * x
    mixed = slope * x * y + 2.0 * (p1 * x + p2 * y)
    tx, ty = r2 + 2.0 * x * x, r2 + 2.0 * y * y
    J_lens[0, 4], J_lens[0, 5], J_lens[0, 6], J_lens[0, 7] = fu * x * r2, fu * x * r2 * r2, fu * xy, fu * tx
    J_lens[1, 4], J_lens[1, 5], J_lens[1, 6], J_lens[1, 7] = fv * y * r2, fv * y * r2 * r2, fv * ty, fv * xy
    # Past the radius where the polynomial first turns back, directions far outside the view land in the image.
    worst = min(r2, -0.3 * k1 / k2) if k1 < 0.0 < k2 else r2
    return (
        1.0 + worst * (3.0 * k1 + 5.0 * k2 * worst) > 0.0,
        x * radial + p1 * xy + p2 * tx,
        y * radial + p1 * ty + p2 * xy,
        (xx * w, mixed * w, -(xx * x + mixed * y) * w),
        (mixed * w, yy * w, -(mixed * x + yy * y) * w),
    )


@helper
def _fisheye_radius(lens: Array, angle: float) -> tuple[float, float]:
    """The distorted radius at an angle from the axis, and its derivative."""
    a2 = angle * angle
    radius = angle * (1.0 + a2 * (lens[4] + a2 * (lens[5] + a2 * (lens[6] + a2 * lens[7]))))
    return radius, 1.0 + a2 * (3.0 * lens[4] + a2 * (5.0 * lens[5] + a2 * (7.0 * lens[6] + a2 * 9.0 * lens[7])))


@helper
def _equidistant(lens: Array, point: Vec3, J_lens: Array) -> tuple[bool, float, float, Vec3, Vec3]:
    x, y, z = point
    r = math.sqrt(x * x + y * y)
    if r <= 1e-9 * abs(z):
        if z <= 0.0:
            return False, 0.0, 0.0, ZERO, ZERO
        r, c, s = 1e-9 * z, 1.0, 0.0  # On the axis every bearing has the same limit.
    else:
        c, s = x / r, y / r
    angle = math.atan2(r, z)
    radius, slope = _fisheye_radius(lens, angle)
    power = angle
    for k in range(4, 8):
        power *= angle * angle
        J_lens[0, k], J_lens[1, k] = lens[0] * c * power, lens[1] * s * power
    along, around, by_z = slope * z / (r * r + z * z), radius / r, -slope * r / (r * r + z * z)
    mixed = (along - around) * c * s
    dx = (along * c * c + around * s * s, mixed, by_z * c)
    dy = (mixed, along * s * s + around * c * c, by_z * s)
    return slope > 0.0 and radius >= 0.0, radius * c, radius * s, dx, dy


@helper
def unproject(model: int, lens: Array, u: float, v: float, scratch: Array) -> tuple[bool, Vec3]:
    """Whether a pixel has a direction, and that unit direction. `scratch` is (2, LENS_SIZE)."""
    xd, yd = (u - lens[2]) / lens[0], (v - lens[3]) / lens[1]
    if model == EQUIDISTANT:
        target = math.sqrt(xd * xd + yd * yd)
        angle = min(target, 1.5)
        for _ in range(30):
            radius, slope = _fisheye_radius(lens, angle)
            if abs(radius - target) < 1e-11:
                s = math.sin(angle) / target if target > 1e-12 else 1.0
                return slope > 0.0 and 0.0 <= angle < math.pi, (xd * s, yd * s, math.cos(angle))
            angle -= (radius - target) / max(slope, 0.05)
        return False, ZERO
    x, y = xd, yd
    for _ in range(30):
        valid, px, py, dx, dy = _radtan(lens, (x, y, 1.0), scratch)
        ex, ey, determinant = xd - px, yd - py, dx[0] * dy[1] - dx[1] * dy[0]
        if not (valid and determinant > 0.0):
            x, y = 0.7 * x, 0.7 * y
        elif ex * ex + ey * ey < 1e-22:
            return True, unit((x, y, 1.0))
        else:
            x, y = x + (dy[1] * ex - dx[1] * ey) / determinant, y + (dx[0] * ey - dy[0] * ex) / determinant
    return False, ZERO


@kernel
def _project_all(model: int, lens: Array, points: Array) -> Array:
    uv, scratch = np.empty((len(points), 2)), np.zeros((2, LENS_SIZE))
    for i in range(len(points)):
        valid, u, v, _, _ = project(model, lens, vec(points[i], 0), scratch)
        uv[i, 0], uv[i, 1] = (u, v) if valid else (math.nan, math.nan)
    return uv


@kernel
def unproject_all(model: int, lens: Array, uv: Array) -> Array:
    """Unit directions (n, 3) of pixels (n, 2). NaN where the model has none."""
    directions, scratch = np.empty((len(uv), 3)), np.zeros((2, LENS_SIZE))
    for i in range(len(uv)):
        valid, direction = unproject(model, lens, uv[i, 0], uv[i, 1], scratch)
        put_vec(directions[i], 0, direction if valid else (math.nan, math.nan, math.nan))
    return directions
