"""Finds corners, and judges how well a patch can be tracked."""

import math

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, kernel
from mimc_vins.tracking.patches import (
    BELL,
    MARGIN,
    Bytes,
    Floats,
    level_of,
    make_template,
    product,
    sample,
    structure,
)

_STRIDE = 32
LARGEST_CELL = _STRIDE - 6
_SCORES = 2 * _STRIDE * _STRIDE  # Where they start in a tile, after its pixels.
TILE_SIZE = _SCORES + _STRIDE * _STRIDE
_CENTRE = 3 * _STRIDE + 3
_QUANTISATION_NOISE = 0.5


@kernel
def noise_level(grey: Bytes) -> float:
    """The standard deviation of the pixel noise, from the median response to a filter that cancels edges and ramps."""
    step, counts, total = max(3, min(grey.shape) // 32), np.zeros(256, np.int64), 0
    for y in range(1, grey.shape[0] - 1, step):
        for x in range(1, grey.shape[1] - 1, step):
            response = 0
            for k in range(9):
                response += (1 - 3 * (k // 3 == 1)) * (1 - 3 * (k % 3 == 1)) * grey[y + k // 3 - 1, x + k % 3 - 1]
            unclipped = 0 < grey[y, x] < 255
            counts[min(abs(response), 255)] += unclipped
            total += unclipped
    median, below = 0, counts[0]
    while total and below <= total // 2:
        median += 1
        below += counts[median]
    return max(median / (6 * 0.6745), _QUANTISATION_NOISE)


@kernel
def best_corners(grey: Bytes, cells: Integers, side: int, tile: Bytes, found: Array) -> None:
    """Fill `found` with the u, v and FAST score of the best pixel in each square cell, given by its top left.

    The score is the largest threshold that the pixel would pass, so no threshold has to be chosen beforehand.
    `tile` is scratch of TILE_SIZE. Pixels too near the image's border for a patch are left out.
    """
    height, width = grey.shape
    for i in range(len(cells)):
        left, top = max(cells[i, 0], MARGIN), max(cells[i, 1], MARGIN)
        columns, rows = min(cells[i, 0] + side, width - MARGIN) - left, min(cells[i, 1] + side, height - MARGIN) - top
        for row in range(rows + 6):
            if left - 3 + _STRIDE <= width:  # A fixed length is one move.
                for k in range(_STRIDE):
                    tile[np.uint64(row * _STRIDE + k)] = grey[np.uint64(top - 3 + row), np.uint64(left - 3 + k)]
            else:
                for k in range(columns + 6):
                    tile[np.uint64(row * _STRIDE + k)] = grey[np.uint64(top - 3 + row), np.uint64(left - 3 + k)]
        _score_tile(tile)
        best = np.uint32(0)  # The score, then the place, in one number.
        for at in range(LARGEST_CELL * _STRIDE):
            inside = (np.int32(at % _STRIDE) < np.int32(columns)) & (np.int32(at) < np.int32(rows * _STRIDE))
            best = max(best, np.uint32((tile[_SCORES + at] * _SCORES + at) * inside))
        found[i, 0], found[i, 1] = left + best % _STRIDE, top + best % _SCORES // _STRIDE
        found[i, 2] = best // _SCORES


@helper
def _score_tile(tile: Bytes) -> None:
    """By how much nine ring pixels in a row are all brighter, or all darker, than the centre.

    It is written out without branches or inner loops, so that one instruction serves a whole row of the tile.
    """
    for i in range(_CENTRE, _CENTRE + LARGEST_CELL * _STRIDE):
        a, b = tile[i - 3 * _STRIDE], tile[i - 3 * _STRIDE + 1]
        c, d = tile[i - 2 * _STRIDE + 2], tile[i - _STRIDE + 3]
        e, f = tile[i + 3], tile[i + _STRIDE + 3]
        g, h = tile[i + 2 * _STRIDE + 2], tile[i + 3 * _STRIDE + 1]
        j, k = tile[i + 3 * _STRIDE], tile[i + 3 * _STRIDE - 1]
        m, n = tile[i + 2 * _STRIDE - 2], tile[i + _STRIDE - 3]
        p, q = tile[i - 3], tile[i - _STRIDE - 3]
        r, s = tile[i - 2 * _STRIDE - 2], tile[i - 3 * _STRIDE - 1]
        bounds = (tile[i], tile[i])
        bounds = _widen(bounds, a, (b, c, d, e, f, g, h, j), k)
        bounds = _widen(bounds, c, (d, e, f, g, h, j, k, m), n)
        bounds = _widen(bounds, e, (f, g, h, j, k, m, n, p), q)
        bounds = _widen(bounds, g, (h, j, k, m, n, p, q, r), s)
        bounds = _widen(bounds, j, (k, m, n, p, q, r, s, a), b)
        bounds = _widen(bounds, m, (n, p, q, r, s, a, b, c), d)
        bounds = _widen(bounds, p, (q, r, s, a, b, c, d, e), f)
        bounds = _widen(bounds, r, (s, a, b, c, d, e, f, g), h)
        tile[_SCORES - _CENTRE + i] = max(np.uint8(bounds[0] - tile[i]), np.uint8(tile[i] - bounds[1]))


@helper
def _widen(bounds: tuple[int, int], first: int, inner: tuple[int, ...], last: int) -> tuple[int, int]:
    """The brightest floor and the darkest ceiling of any arc, after two more arcs that share eight pixels."""
    return max(bounds[0], min(min(inner), max(first, last))), min(bounds[1], max(max(inner), min(first, last)))


@helper
def measure_texture(pixels: Bytes, levels: Integers, uv: Array, texture: Array, work: Floats) -> None:
    """Fill `texture`, (n, 3), for the patches around some points.

    It is the root-mean-square gradient in the weakest and in the strongest direction, then the standard deviation.
    """
    root_area = math.sqrt(product(work, BELL, BELL))
    for i in range(len(uv)):
        sample(pixels, level_of(levels, 0), uv[i, 0], uv[i, 1], work)
        contrast = make_template(work, 2) / root_area
        xx, xy, yy = structure(work)
        mean, spread = 0.5 * (xx + yy), math.sqrt(0.25 * (xx - yy) * (xx - yy) + xy * xy)
        texture[i, 0] = contrast * math.sqrt(max(mean - spread, 0.0))
        texture[i, 1], texture[i, 2] = contrast * math.sqrt(mean + spread), contrast
