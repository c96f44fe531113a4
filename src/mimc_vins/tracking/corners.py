"""Finds corners, and judges how well a patch can be tracked."""

import math

import numpy as np

from mimc_vins.jit import helper, inlined
from mimc_vins.jit.lanes import Lanes, at_most, convert, higher, highest, load, lower
from mimc_vins.tracking.patches import MARGIN, TEMPLATE, Bytes, Floats, Level, make_template, sample, weigh_whole

LARGEST_CELL = 26
_LANES = 32
_COLUMNS = np.arange(_LANES, dtype=np.int32)
_QUANTISATION_NOISE = 0.5


@helper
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


@helper
def best_corner(pixels: Bytes, level: Level, left: int, top: int, side: int) -> tuple[int, int, int]:
    """The u, v and FAST score of the best pixel in a square cell of a pyramid's level.

    The score is the largest threshold that the pixel would pass, so no threshold has to be chosen beforehand.
    Pixels too near the image's border for a patch are left out.
    """
    start, width, height = level
    right, bottom = min(left + side, width - MARGIN), min(top + side, height - MARGIN)
    left, top, columns = max(left, MARGIN), max(top, MARGIN), load(_COLUMNS, 0, _LANES)
    best = convert(columns & 0, np.uint16)  # The score, then the row, in one number.
    for row in range(bottom - top):
        best = higher(best, convert(_scores(pixels, start + (top + row) * width + left, width), np.uint16) << 8 | row)
    found = highest((convert(best, np.int32) << 8 | columns) * at_most(columns, right - left - 1))
    return left + (found & 255), top + (found >> 8 & 255), found >> 16


@inlined
def _scores(pixels: Bytes, at: int, width: int) -> Lanes:
    """For a run of pixels, by how much nine ring pixels in a row are all brighter, or all darker, than the centre."""
    a, b = load(pixels, at - 3 * width, _LANES), load(pixels, at - 3 * width + 1, _LANES)
    c, d = load(pixels, at - 2 * width + 2, _LANES), load(pixels, at - width + 3, _LANES)
    e, f = load(pixels, at + 3, _LANES), load(pixels, at + width + 3, _LANES)
    g, h = load(pixels, at + 2 * width + 2, _LANES), load(pixels, at + 3 * width + 1, _LANES)
    j, k = load(pixels, at + 3 * width, _LANES), load(pixels, at + 3 * width - 1, _LANES)
    m, n = load(pixels, at + 2 * width - 2, _LANES), load(pixels, at + width - 3, _LANES)
    p, q = load(pixels, at - 3, _LANES), load(pixels, at - width - 3, _LANES)
    r, s = load(pixels, at - 2 * width - 2, _LANES), load(pixels, at - 3 * width - 1, _LANES)
    centre = load(pixels, at, _LANES)
    bounds = _widen((centre, centre), a, (b, c, d, e, f, g, h, j), k)
    bounds = _widen(bounds, c, (d, e, f, g, h, j, k, m), n)
    bounds = _widen(bounds, e, (f, g, h, j, k, m, n, p), q)
    bounds = _widen(bounds, g, (h, j, k, m, n, p, q, r), s)
    bounds = _widen(bounds, j, (k, m, n, p, q, r, s, a), b)
    bounds = _widen(bounds, m, (n, p, q, r, s, a, b, c), d)
    bounds = _widen(bounds, p, (q, r, s, a, b, c, d, e), f)
    bounds = _widen(bounds, r, (s, a, b, c, d, e, f, g), h)
    return higher(bounds[0] - centre, centre - bounds[1])


@inlined
def _widen(bounds: tuple[Lanes, Lanes], first: Lanes, inner: tuple[Lanes, ...], last: Lanes) -> tuple[Lanes, Lanes]:
    """The brightest floor and the darkest ceiling of any arc, after two more arcs that share eight pixels.

    They are paired up so that neighbouring arcs have most of the work in common.
    """
    a, b, c, d, e, f, g, h = inner
    floor = lower(lower(lower(a, b), lower(c, d)), lower(lower(e, f), lower(g, h)))
    ceiling = higher(higher(higher(a, b), higher(c, d)), higher(higher(e, f), higher(g, h)))
    return higher(bounds[0], lower(floor, higher(first, last))), lower(bounds[1], higher(ceiling, lower(first, last)))


@helper
def measure_texture(pixels: Bytes, level: Level, u: float, v: float, work: Floats) -> tuple[float, float, float]:
    """A patch's root-mean-square gradient in the weakest and in the strongest direction, and its standard deviation."""
    sample(pixels, level, u, v, 1, work, TEMPLATE)
    weigh_whole(work)
    template = make_template(work)
    contrast, (xx, xy, yy) = template.length / math.sqrt(template.area), template.structure
    mean, spread = 0.5 * (xx + yy), math.sqrt(0.25 * (xx - yy) * (xx - yy) + xy * xy)
    return contrast * math.sqrt(max(mean - spread, 0.0)), contrast * math.sqrt(mean + spread), contrast
