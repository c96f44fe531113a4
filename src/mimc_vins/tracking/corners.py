"""Finds corners, and judges how well a patch can be tracked."""

import math

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, kernel
from mimc_vins.tracking.patches import (
    BELL,
    SAMPLE,
    SIZE,
    Bytes,
    Flags,
    Floats,
    level_of,
    make_template,
    product,
    sample,
    structure,
)

_STRIDE = 32
LARGEST_CELL = _STRIDE - 6
TILE_SIZE = 2 * _STRIDE * _STRIDE
_CENTRE = 3 * _STRIDE + 3
_QUANTISATION_NOISE = 0.5


def noise_level(grey: Bytes) -> float:
    """The standard deviation of the pixel noise, from the median response to a filter that cancels edges and ramps."""
    step = max(3, min(grey.shape) // 32)
    rows = grey[:-2:step].astype(np.int16) + grey[2::step] - 2 * grey[1:-1:step].astype(np.int16)
    response = np.abs(rows[:, :-2:step] + rows[:, 2::step] - 2 * rows[:, 1:-1:step])
    centres = grey[1:-1:step, 1:-1:step]
    unclipped = np.sort(response[(centres > 0) & (centres < 255)])
    median = float(unclipped[len(unclipped) // 2]) if len(unclipped) else 0.0
    return max(median / (6 * 0.6745), _QUANTISATION_NOISE)


@kernel
def best_corners(grey: Bytes, usable: Flags, cells: Integers, side: int, tile: Bytes, found: Array) -> None:
    """Fill `found` with the u, v and FAST score of the best usable pixel in each square cell, given by its top left.

    The score is the largest threshold that the pixel would pass, so no threshold has to be chosen beforehand.
    `tile` is scratch, (2, TILE_SIZE).
    """
    height, width = grey.shape
    for i in range(len(cells)):
        left, top = max(cells[i, 0], 3), max(cells[i, 1], 3)
        columns, rows = min(cells[i, 0] + side, width - 3) - left, min(cells[i, 1] + side, height - 3) - top
        for row in range(rows + 6):
            for column in range(columns + 6):
                tile[0, row * _STRIDE + column] = grey[np.uint64(top - 3 + row), np.uint64(left - 3 + column)]
        _score_tile(tile)
        best = 0  # The score, then the place, in one number.
        for row in range(rows):
            for column in range(columns):
                at = row * _STRIDE + column
                best = max(
                    best, (tile[1, at] * TILE_SIZE + at) * usable[np.uint64(top + row), np.uint64(left + column)]
                )
        at = best % TILE_SIZE
        found[i, 0], found[i, 1], found[i, 2] = left + at % _STRIDE, top + at // _STRIDE, best // TILE_SIZE


@helper
def _score_tile(tile: Bytes) -> None:
    """By how much nine ring pixels in a row are all brighter, or all darker, than the centre.

    It is written out without branches or inner loops, so that one instruction serves a whole row of the tile.
    """
    for i in range(_CENTRE, _CENTRE + LARGEST_CELL * _STRIDE):
        a, b = tile[0, i - 3 * _STRIDE], tile[0, i - 3 * _STRIDE + 1]
        c, d = tile[0, i - 2 * _STRIDE + 2], tile[0, i - _STRIDE + 3]
        e, f = tile[0, i + 3], tile[0, i + _STRIDE + 3]
        g, h = tile[0, i + 2 * _STRIDE + 2], tile[0, i + 3 * _STRIDE + 1]
        j, k = tile[0, i + 3 * _STRIDE], tile[0, i + 3 * _STRIDE - 1]
        m, n = tile[0, i + 2 * _STRIDE - 2], tile[0, i + _STRIDE - 3]
        p, q = tile[0, i - 3], tile[0, i - _STRIDE - 3]
        r, s = tile[0, i - 2 * _STRIDE - 2], tile[0, i - 3 * _STRIDE - 1]
        bounds = (tile[0, i], tile[0, i])
        bounds = _widen(bounds, a, (b, c, d, e, f, g, h, j), k)
        bounds = _widen(bounds, c, (d, e, f, g, h, j, k, m), n)
        bounds = _widen(bounds, e, (f, g, h, j, k, m, n, p), q)
        bounds = _widen(bounds, g, (h, j, k, m, n, p, q, r), s)
        bounds = _widen(bounds, j, (k, m, n, p, q, r, s, a), b)
        bounds = _widen(bounds, m, (n, p, q, r, s, a, b, c), d)
        bounds = _widen(bounds, p, (q, r, s, a, b, c, d, e), f)
        bounds = _widen(bounds, r, (s, a, b, c, d, e, f, g), h)
        tile[1, i - _CENTRE] = max(np.uint8(bounds[0] - tile[0, i]), np.uint8(tile[0, i] - bounds[1]))


@helper
def _widen(bounds: tuple[int, int], first: int, inner: tuple[int, ...], last: int) -> tuple[int, int]:
    """The brightest floor and the darkest ceiling of any arc, after two more arcs that share eight pixels."""
    return max(bounds[0], min(min(inner), max(first, last))), min(bounds[1], max(max(inner), min(first, last)))


@kernel
def cut_patches(pixels: Bytes, levels: Integers, uv: Array, patches: Floats, texture: Array, work: Floats) -> None:
    """Fill in the patch around each point, and its texture, (n, 3).

    That is the root-mean-square gradient along its weakest and its strongest direction, then its standard deviation.
    """
    root_area = math.sqrt(product(work, BELL, BELL))
    for i in range(len(uv)):
        sample(pixels, level_of(levels, 0), uv[i, 0], uv[i, 1], work)
        for j in range(SIZE):
            patches[i, j] = work[SAMPLE, j]
        contrast = make_template(work, 2) / root_area
        xx, xy, yy = structure(work)
        mean, spread = 0.5 * (xx + yy), math.sqrt(0.25 * (xx - yy) * (xx - yy) + xy * xy)
        texture[i, 0] = contrast * math.sqrt(max(mean - spread, 0.0))
        texture[i, 1], texture[i, 2] = contrast * math.sqrt(mean + spread), contrast
