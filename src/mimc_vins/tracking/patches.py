"""Square patches of float32, in which each row is one SIMD vector (`Lanes`).

A patch has a rim of zero weight, which is there for its gradients ("slopes"). A pixel's weight is its row's times its
column's. Patches are compared at zero mean and unit norm, so that exposure gain and offset cancel. They are stored as
sampled, and the sums over them are corrected instead.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimc_vins.geometry.small import Integers
from mimc_vins.jit import helper, inlined
from mimc_vins.jit.lanes import Lanes, convert, gather_pairs, higher, load, lower, store, total

Bytes = NDArray[np.uint8]
Floats = NDArray[np.float32]
Flags = NDArray[np.bool_]
Level = tuple[int, int, int]  # start in the pyramid's pixels, width, height
Warp = tuple[float, float, float, float]  # a 2x2 matrix, row by row

RADIUS = 6
MARGIN = RADIUS + 2  # From a feature to anything that its patch must not touch.
SIDE = 2 * RADIUS + 4  # lanes, of which the last is spare
ROWS = SIDE - 1
SIZE = ROWS * SIDE
_MIDDLE = (RADIUS + 1) * (SIDE + 1)

OFFSETS = np.arange(SIDE, dtype=np.float32) - (RADIUS + 1)
# The middle counts most: it is least changed by perspective, and likeliest to lie on the feature's own surface.
BELL = (np.exp(-(OFFSETS**2) / (2 * RADIUS**2)) * (np.abs(OFFSETS) <= RADIUS)).astype(np.float32)

# The places in the scratch array, `work`.
TEMPLATE, SEEN, ROW_WEIGHTS, COLUMN_WEIGHTS, _END = 0, SIZE, 2 * SIZE, 2 * SIZE + SIDE, 2 * SIZE + 2 * SIDE


class Template(NamedTuple):
    """The sums over a patch that Lucas-Kanade needs: its total weight (`area`), mean, and norm about that mean.

    Let g be the patch's gradient by u and v, divided by `length`. `levels` are the weighted sums of g, and `gains` its
    inner products with the normalised patch. `structure` holds xx, xy and yy of the normalised patch's structure
    tensor, which is the Gauss-Newton Hessian.
    """

    area: float
    mean: float
    length: float
    levels: tuple[float, float]
    gains: tuple[float, float]
    structure: tuple[float, float, float]


def workspace() -> Floats:
    """The scratch array, aligned with the cache's lines."""
    memory = np.zeros(_END + 16, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :]


@helper
def level_of(levels: Integers, k: int) -> Level:
    return (levels[k, 0], levels[k, 1], levels[k, 2])


@helper
def sample_warped(pixels: Bytes, level: Level, u: float, v: float, warp: Warp, rim: int, work: Floats, at: int) -> None:
    """Interpolate the patch whose offset x lies at (u, v) + warp x. The image's edge repeats outwards.

    The top and bottom rows are left out if `rim` is 0 rather than 1.
    """
    start, width, height = level
    top_x, top_y = load(OFFSETS, 0, SIDE) * warp[0] + u, load(OFFSETS, 0, SIDE) * warp[2] + v
    for row in range(1 - rim, ROWS - 1 + rim):
        x = lower(higher(top_x + warp[1] * OFFSETS[row], 0.0), width - 1.01)
        y = lower(higher(top_y + warp[3] * OFFSETS[row], 0.0), height - 1.01)
        left, top = convert(x, np.int32), convert(y, np.int32)
        places, across = top * width + left + start, x - convert(left, np.float32)
        upper = _between(gather_pairs(pixels, places), across)
        under = _between(gather_pairs(pixels[width:], places), across)
        store(work, at + row * SIDE, upper + (y - convert(top, np.float32)) * (under - upper))


@inlined
def _between(pairs: Lanes, share: Lanes) -> Lanes:
    first = convert(pairs & 255, np.float32)
    return first + share * (convert(pairs >> 8, np.float32) - first)


@helper
def sample(pixels: Bytes, level: Level, u: float, v: float, rim: int, work: Floats, at: int) -> None:
    """`sample_warped` for an upright patch."""
    start, width, height = level
    if not (RADIUS + 1 <= u < width - SIDE + RADIUS + 1 and RADIUS + 1 <= v < height - RADIUS - 2):
        sample_warped(pixels, level, u, v, (1.0, 0.0, 0.0, 1.0), rim, work, at)
        return
    across, down = u - int(u), v - int(v)
    place = start + (int(v) - RADIUS - rim) * width + int(u) - RADIUS - 1
    upper = _along(pixels, place, across)
    for row in range(1 - rim, ROWS - 1 + rim):
        place += width
        under = _along(pixels, place, across)
        store(work, at + row * SIDE, upper + down * (under - upper))
        upper = under


@inlined
def _along(pixels: Bytes, place: int, share: float) -> Lanes:
    first = convert(load(pixels, place, SIDE), np.float32)
    return first + share * (convert(load(pixels, place + 1, SIDE), np.float32) - first)


@inlined
def _slopes(patches: Floats, at: int) -> tuple[Lanes, Lanes]:
    """Twice a row's derivatives by u and v."""
    by_u = load(patches, at + 1, SIDE) - load(patches, at - 1, SIDE)
    return by_u, load(patches, at + SIDE, SIDE) - load(patches, at - SIDE, SIDE)


@inlined
def slope_sums(patches: Floats, at: int, work: Floats) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """Down each column, with the ROW_WEIGHTS: the sums of the slopes u and v, and of uu, uv and vv."""
    u = v = uu = uv = vv = load(OFFSETS, 0, SIDE) * 0.0
    for row in range(1, ROWS - 1):
        by_u, by_v = _slopes(patches, at + row * SIDE)
        weighted_u, weighted_v = work[ROW_WEIGHTS + row] * by_u, work[ROW_WEIGHTS + row] * by_v
        u, v = u + weighted_u, v + weighted_v
        uu, uv, vv = uu + weighted_u * by_u, uv + weighted_u * by_v, vv + weighted_v * by_v
    return u * 0.5, v * 0.5, uu * 0.25, uv * 0.25, vv * 0.25


@inlined
def cross_sums(
    patches: Floats, at: int, work: Floats, seen_at: int
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]:
    """Down each column, with the ROW_WEIGHTS: the sums of a seen patch s, of ss, and of s times a template.

    Then come those of s times the template's slopes u and v, and of the same two times the row's offset. Each patch
    is taken less its middle value, which keeps float32 sums of squares exact enough.
    """
    s = ss = st = su = sv = suy = svy = load(OFFSETS, 0, SIDE) * 0.0
    middle, seen_middle = patches[at + _MIDDLE], work[seen_at + _MIDDLE]
    for row in range(1, ROWS - 1):
        seen = load(work, seen_at + row * SIDE, SIDE) - seen_middle
        weighted, (by_u, by_v) = work[ROW_WEIGHTS + row] * seen, _slopes(patches, at + row * SIDE)
        s, ss, st = s + weighted, ss + weighted * seen, st + weighted * (load(patches, at + row * SIDE, SIDE) - middle)
        su, sv = su + weighted * by_u, sv + weighted * by_v
        suy, svy = suy + OFFSETS[row] * weighted * by_u, svy + OFFSETS[row] * weighted * by_v
    return s, ss, st, su * 0.5, sv * 0.5, suy * 0.5, svy * 0.5


@inlined
def weigh_whole(work: Floats) -> None:
    store(work, ROW_WEIGHTS, load(BELL, 0, SIDE))
    store(work, COLUMN_WEIGHTS, load(BELL, 0, SIDE))


@inlined
def across(sums: Lanes, work: Floats) -> float:
    """Finish a sum, with the COLUMN_WEIGHTS."""
    return float(total(sums * load(work, COLUMN_WEIGHTS, SIDE)))


@inlined
def spread(s: Lanes, ss: Lanes, area: float, work: Floats) -> tuple[float, float]:
    """A patch's mean, and its length about that mean."""
    mean = across(s, work) / area
    return mean, math.sqrt(abs(across(ss, work) - mean * mean * area) + 1e-4)


@helper
def make_template(work: Floats) -> Template:
    """Describe the patch at TEMPLATE, under the present weights."""
    area = total(load(work, ROW_WEIGHTS, SIDE)) * total(load(work, COLUMN_WEIGHTS, SIDE)) + 1e-9
    t, tt, _, tu, tv, _, _ = cross_sums(work, TEMPLATE, work, TEMPLATE)
    u, v, uu, uv, vv = slope_sums(work, TEMPLATE, work)
    mean, length = spread(t, tt, area, work)
    scale = 1.0 / length
    a, b = scale * across(u, work), scale * across(v, work)
    c, d = scale * (scale * across(tu, work) - mean * a), scale * (scale * across(tv, work) - mean * b)
    # The normalised patch N has the Jacobian J = g - levels / area - gains N, so with weighted inner products
    # H = <J, J> = <g, g> - levels levels^T / area - gains gains^T.
    xx = scale * scale * across(uu, work) - a * a / area - c * c
    xy = scale * scale * across(uv, work) - a * b / area - c * d
    yy = scale * scale * across(vv, work) - b * b / area - d * d
    return Template(area, mean, length, (a, b), (c, d), (max(xx, 0.0), xy, max(yy, 0.0)))


@inlined
def compare(template: Template, work: Floats) -> tuple[float, float, float]:
    """The normalised correlation of the patches at SEEN and TEMPLATE, and the Gauss-Newton gradient by u and v."""
    s, ss, st, su, sv, _, _ = cross_sums(work, TEMPLATE, work, SEEN)
    mean, length = spread(s, ss, template.area, work)
    own, both = 1.0 / length, 1.0 / (length * template.length)
    correlation = both * (across(st, work) - mean * template.mean * template.area)
    # For the normalised seen patch S: <J, S> = <g, S> - correlation gains.
    by_u = both * across(su, work) - own * mean * template.levels[0] - correlation * template.gains[0]
    by_v = both * across(sv, work) - own * mean * template.levels[1] - correlation * template.gains[1]
    return correlation, by_u, by_v
