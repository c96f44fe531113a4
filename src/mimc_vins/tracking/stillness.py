"""Tells whether two images show the same thing at the same place, and whether the camera turned between them."""

import math

import numpy as np

from mimc_vins.geometry.small import Array, Integers, mat, matmul, put_mat
from mimc_vins.jit import helper, inlined, kernel
from mimc_vins.jit.lanes import Lanes, convert, load, total
from mimc_vins.tracking.patches import RADIUS, SIDE, Bytes, Flags
from mimc_vins.tracking.pyramid import Pyramid

_MOST_GYRO_BIAS = 0.1  # rad/s
_SAME_PATCH = 0.75  # A shift of about a pixel takes the gradients' correlation down to this.
_SAME_VIEW, _VIEW_LEVEL = 0.97, 3
_ROWS = 2 * RADIUS + 1
_NO_TURN = np.eye(3)


class Turn:
    """The gyro's rotation since an image, which lasts until the camera has surely turned by some angle."""

    def __init__(self, start: Pyramid, least_angle: float) -> None:
        self.start, self._least_angle = start, least_angle
        self._R_now_start, self._bias_angle = _NO_TURN.copy(), 0.0

    def extend(self, now: Pyramid, R_now_before: Array, interval_s: float) -> bool:
        """Returns whether the turn is complete. A rotation that is not finite is unknown.

        The turn starts again from this image whenever the gyro's bias could explain it, or the whole view has stayed
        the same. So a rig at rest and a frozen camera never complete a turn, whatever the gyro says.
        """
        self._bias_angle += _MOST_GYRO_BIAS * interval_s
        excess = _rotate(self._R_now_start, R_now_before) - self._bias_angle
        if 0.0 < excess < self._least_angle:
            return False
        if excess > 0.0 and not _is_same_view(self.start.pixels, now.pixels, now.levels):
            return True
        self.start, self._R_now_start, self._bias_angle = now, _NO_TURN.copy(), 0.0
        return False

    def moves(self, bearings: Array, least_angle: float) -> Flags:
        """Which unit bearings it surely moves by an angle. Those near its axis stay put in any case."""
        cosines: Array = (bearings * (bearings @ self._R_now_start.T)).sum(axis=1)
        return cosines < math.cos(self._bias_angle + least_angle)


def load_kernels(image: Pyramid) -> None:
    """Compile or load the kernels that only a complete turn calls."""
    _is_same_view(image.pixels, image.pixels, image.levels)
    keep_same(image.pixels, image.pixels, image.levels, np.empty((0, 2)), np.empty(0, np.bool_))


@kernel
def _rotate(R: Array, R_step: Array) -> float:
    """Apply a further rotation in place, and return the whole angle."""
    put_mat(R, matmul(mat(R_step), mat(R)))
    return math.acos(0.5 * (R[0, 0] + R[1, 1] + R[2, 2] - 1.0) * (1.0 - 1e-12))


@kernel
def keep_same(one: Bytes, other: Bytes, levels: Integers, uv: Array, kept: Flags) -> int:
    """Of the kept pixels, keep those whose patch is the same in two pyramids. Returns their number."""
    width, height, count = levels[0, 1], levels[0, 2], 0
    for i in range(len(uv)):
        if kept[i]:
            left = min(max(int(uv[i, 0]) + 1 - SIDE // 2, 1), width - SIDE - 1)
            top = min(max(int(uv[i, 1] + 0.5) - RADIUS, 1), height - _ROWS - 1)
            kept[i] = _correlate(one, other, top * width + left, width, SIDE, _ROWS, _SAME_PATCH)
            count += kept[i]
    return count


@kernel
def _is_same_view(one: Bytes, other: Bytes, levels: Integers) -> bool:
    k = min(_VIEW_LEVEL, len(levels) - 1)
    start, width, height = levels[k, 0], levels[k, 1], levels[k, 2]
    return _correlate(one, other, start + width + 1, width, width - 2, height - 2, _SAME_VIEW)


@inlined
def _slope(pixels: Bytes, at: int, step: int) -> Lanes:
    return convert(load(pixels, at + step, SIDE), np.float32) - convert(load(pixels, at - step, SIDE), np.float32)


@helper
def _correlate(a: Bytes, b: Bytes, first: int, stride: int, columns: int, rows: int, least: float) -> bool:
    """Whether two windows' gradients have some correlation in every direction. An edge that slides has it in one.

    Only whole vectors of columns count.
    """
    a_uu = a_uv = a_vv = b_uu = b_uv = b_vv = ab_uu = ab_uv = ab_vv = _slope(a, first, 0)
    for row in range(rows):
        for vector in range(columns // SIDE):
            at = first + row * stride + vector * SIDE
            au, av, bu, bv = _slope(a, at, 1), _slope(a, at, stride), _slope(b, at, 1), _slope(b, at, stride)
            a_uu, a_uv, a_vv = a_uu + au * au, a_uv + au * av, a_vv + av * av
            b_uu, b_uv, b_vv = b_uu + bu * bu, b_uv + bu * bv, b_vv + bv * bv
            ab_uu, ab_uv, ab_vv = ab_uu + au * bu, ab_uv + au * bv + av * bu, ab_vv + av * bv
    # With both scaled to the same energy, <a, b> + <b, a> - least (<a, a> + <b, b>) must be positive definite.
    gain = math.sqrt((total(b_uu + b_vv) + 1.0) / (total(a_uu + a_vv) + 1.0))
    uu = total(2.0 * ab_uu - least * (gain * a_uu + b_uu / gain))
    uv = total(ab_uv - least * (gain * a_uv + b_uv / gain))
    vv = total(2.0 * ab_vv - least * (gain * a_vv + b_vv / gain))
    return uu > 0.0 and uu * vv > uv * uv
