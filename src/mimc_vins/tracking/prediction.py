"""Where a rotation of the camera takes pixels, and how it deforms the patches around them."""

import math

import numpy as np

from mimc_vins.geometry import lenses
from mimc_vins.geometry.small import Array, apply, cross, dot, put_vec_at, scale, vec_at
from mimc_vins.jit import helper

LensValues = tuple[int, Array]  # the model's code, and its parameters


@helper
def predict(before: LensValues, now: LensValues, uv: Array, R_now_before: Array) -> tuple[Array, Array, Array]:
    """The pixels' bearings before, their places now, and the local warps, (n, 4). NaN where they leave a lens."""
    bearings, moved, warps = lenses.unproject_all(before[0], before[1], uv), np.empty(uv.shape), np.empty((len(uv), 4))
    R = (vec_at(R_now_before[0], 0), vec_at(R_now_before[1], 0), vec_at(R_now_before[2], 0))
    scratch = np.zeros((2, lenses.LENS_SIZE))
    for i in range(len(uv)):
        bearing = vec_at(bearings[i], 0)
        _, _, _, du, dv = lenses.project(before[0], before[1], bearing, scratch)
        # warp = J_now R J_before^-1, where J has the rows du and dv, the projection's gradients by the bearing b.
        # On the plane tangent to b, J^-1 has the columns (dv x b, b x du) / (b . (du x dv)).
        size = 1.0 / dot(bearing, cross(du, dv))
        along_u, along_v = apply(R, scale(cross(dv, bearing), size)), apply(R, scale(cross(bearing, du), size))
        valid, u, v, du, dv = lenses.project(now[0], now[1], apply(R, bearing), scratch)
        moved[i, 0], moved[i, 1] = (u, v) if valid else (math.nan, math.nan)
        put_vec_at(warps[i], 0, (dot(du, along_u), dot(du, along_v), dot(dv, along_u)))
        warps[i, 3] = dot(dv, along_v)
    return bearings, moved, warps
