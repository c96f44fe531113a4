"""Square patches as flat float32 vectors, so that all work on them is a long loop that vectorises.

A patch has a rim, for gradients and interpolation, in which the weights are zero. The vectors lie at fixed places in
one scratch array, `work`, so that nothing is allocated and the compiler can see that they do not overlap. Unsigned
indices spare the test for a negative one, which would stop the vectoriser.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mimc_vins.geometry.small import Integers
from mimc_vins.jit import helper, inlined, kernel

Bytes = NDArray[np.uint8]
Floats = NDArray[np.float32]
Flags = NDArray[np.bool_]
Level = tuple[int, int, int]  # start in the pyramid's pixels, width, height
Warp = tuple[float, float, float, float]  # a 2x2 matrix, row by row

RADIUS = 6
MARGIN = RADIUS + 2  # From a feature to anything that its patch must not touch.
SIDE = 2 * RADIUS + 4  # 16 floats fill whole vector registers.
SIZE = SIDE * SIDE
FIRST = SIDE + 1  # Where the weighted part of a sample begins,
SPAN = (2 * RADIUS + 1) * SIDE  # and its length.
ROW = SIZE + 2 * SIDE

# The places in `work`. Six rows from SLOPES hold the template's derivatives: by shift, then by the warp's entries.
X, Y, BELL, WEIGHTS, WINDOW, PACKED, SAMPLE, TEMPLATE, SEEN, SLOPES = range(0, 10 * ROW, ROW)


def workspace() -> Floats:
    """The scratch array, with each element's offset from the patch's centre and the root of its weight filled in."""
    memory = np.zeros(SLOPES + 6 * ROW + 16, np.float32)
    work = memory[-memory.ctypes.data % 64 // 4 :]  # A fixed alignment also fixes the order of sums.
    y, x = np.array(np.divmod(np.arange(ROW), SIDE)) - RADIUS
    # The middle counts most: it is least changed by perspective, and likeliest to lie on the feature's own surface.
    bell = np.exp(-(x * x + y * y) / (4 * RADIUS**2)) * (np.maximum(x, y) <= RADIUS)
    work[X:WINDOW] = np.concatenate([x, y, bell, bell])
    return work


@helper
def level_of(levels: Integers, k: int) -> Level:
    return (levels[k, 0], levels[k, 1], levels[k, 2])


@kernel  # A helper would be compiled twice: for kernels, and for other helpers.
def sample(pixels: Bytes, level: Level, u: float, v: float, work: Floats) -> None:
    """Interpolate the upright patch around (u, v) into SAMPLE. The image's edge repeats outwards."""
    start, width, height = level
    left, top = math.floor(u) - RADIUS - 1, math.floor(v) - RADIUS - 1
    for row in range(SIDE):
        line = start + min(max(top + row, 0), height - 1) * width
        if 0 <= left <= width - SIDE:
            for k in range(SIDE):
                work[WINDOW + row * SIDE + k] = pixels[np.uint64(line + left + k)]
        else:
            for k in range(SIDE):
                work[WINDOW + row * SIDE + k] = pixels[np.uint64(line + min(max(left + k, 0), width - 1))]
    a, b = np.float32(u - math.floor(u)), np.float32(v - math.floor(v))
    for i in range(WINDOW, WINDOW + SIZE):
        upper = work[i] + a * (work[i + 1] - work[i])
        lower = work[i + SIDE] + a * (work[i + SIDE + 1] - work[i + SIDE])
        work[SAMPLE - WINDOW + i] = upper + b * (lower - upper)


@kernel
def sample_warped(pixels: Bytes, level: Level, u: float, v: float, warp: Warp, work: Floats) -> None:
    """Interpolate into SAMPLE the patch whose offset x lies at (u, v) + warp x. Overwrites SEEN."""
    start, width, height = level
    a, b, c, d = np.float32(warp[0]), np.float32(warp[1]), np.float32(warp[2]), np.float32(warp[3])
    right, bottom, zero = np.float32(width - 1.01), np.float32(height - 1.01), np.float32(0.0)
    left, top = np.float32(u - a - b), np.float32(v - c - d)  # X and Y do not count the rim.
    for i in range(SIZE):
        x, y = left + a * work[X + i] + b * work[Y + i], top + c * work[X + i] + d * work[Y + i]
        x, y = min(right, max(zero, x)), min(bottom, max(zero, y))
        column, row = np.int32(x), np.int32(y)
        work[SAMPLE + i], work[SEEN + i] = x - np.float32(column), y - np.float32(row)
        work[PACKED + i] = np.uint32(start + row * width + column).view(np.float32)
    # Only this loop cannot be vectorised, so it does no more than fetch four bytes into the bits of one element.
    for i in range(PACKED, PACKED + SIZE - SIDE):
        at = np.float32(work[i]).view(np.uint32)
        upper = np.uint32(pixels[at]) | np.uint32(pixels[at + 1]) << 8
        lower = np.uint32(pixels[np.uint64(at + width)]) | np.uint32(pixels[np.uint64(at + width + 1)]) << 8
        work[i] = np.uint32(upper | lower << 16).view(np.float32)
    for i in range(SIZE):
        four = np.float32(work[PACKED + i]).view(np.uint32)
        p, q = np.float32(np.uint8(four & 255)), np.float32(np.uint8(four >> 8 & 255))
        r, s = np.float32(np.uint8(four >> 16 & 255)), np.float32(np.uint8(four >> 24))
        p, r = p + work[SAMPLE + i] * (q - p), r + work[SAMPLE + i] * (s - r)
        work[SAMPLE + i] = p + work[SEEN + i] * (r - p)


@inlined
def product(work: Floats, a: int, b: int) -> float:
    """The dot product of the vectors at two places."""
    total = np.float32(0.0)
    for i in range(SPAN):
        total += work[np.uint64(a + i)] * work[np.uint64(b + i)]
    return float(total)


@inlined
def products(work: Floats, a: int, others: tuple[int, int, int]) -> tuple[float, float, float]:
    """Three dot products in one pass, in which each sum fills the time that the others wait."""
    first = second = third = np.float32(0.0)
    for i in range(SPAN):
        value = work[np.uint64(a + i)]
        first += value * work[np.uint64(others[0] + i)]
        second += value * work[np.uint64(others[1] + i)]
        third += value * work[np.uint64(others[2] + i)]
    return float(first), float(second), float(third)


@inlined
def observe(work: Floats) -> tuple[float, float]:
    """Put SAMPLE in SEEN, weighted. Returns the multiple of WEIGHTS in it, and the length of the rest.

    TEMPLATE and SLOPES are orthogonal to WEIGHTS, so that multiple, the offset, need not be taken away.
    """
    middle = work[SAMPLE + (RADIUS + 1) * FIRST]  # Small values keep float32 sums of squares exact enough.
    area = total = squares = np.float32(0.0)
    for i in range(SPAN):
        weight = work[WEIGHTS + i]
        work[SEEN + i] = value = weight * (work[SAMPLE + FIRST + i] - middle)
        area, total, squares = area + weight * weight, total + weight * value, squares + value * value
    offset = float(total) / (float(area) + 1e-9)
    return offset, math.sqrt(abs(squares - offset * total) + 1e-4)


@helper
def make_template(work: Floats, parameters: int) -> float:
    """Turn SAMPLE into a TEMPLATE of zero mean and unit length, and its derivatives by 2 or 6 warp parameters.

    The derivatives are those of the normalised patch, so a change of gain or offset moves no parameter. Returns the
    length that the patch had.
    """
    offset, length = observe(work)
    mean, scale, half = np.float32(offset), np.float32(1.0 / length), np.float32(0.5 / length)
    for i in range(SPAN):
        weight, at = work[WEIGHTS + i], SAMPLE + FIRST + i
        work[TEMPLATE + i] = scale * (work[SEEN + i] - mean * weight)
        work[SLOPES + i] = half * weight * (work[at + 1] - work[at - 1])
        work[SLOPES + ROW + i] = half * weight * (work[at + SIDE] - work[at - SIDE])
    for i in range(SPAN if parameters > 2 else 0):
        by_u, by_v = work[SLOPES + i], work[SLOPES + ROW + i]
        work[SLOPES + 2 * ROW + i], work[SLOPES + 3 * ROW + i] = by_u * work[X + i], by_u * work[Y + i]
        work[SLOPES + 4 * ROW + i], work[SLOPES + 5 * ROW + i] = by_v * work[X + i], by_v * work[Y + i]
    area = product(work, WEIGHTS, WEIGHTS) + 1e-9
    for k in range(parameters):
        at = SLOPES + k * ROW
        level, slope, _ = products(work, at, (WEIGHTS, TEMPLATE, TEMPLATE))
        mean, gain = np.float32(level / area), np.float32(slope)
        for i in range(SPAN):
            work[np.uint64(at + i)] -= mean * work[WEIGHTS + i] + gain * work[TEMPLATE + i]
    return length


@inlined
def structure(work: Floats) -> tuple[float, float, float]:
    """The xx, xy and yy entries of the template's structure tensor."""
    by_u, by_v = SLOPES, SLOPES + ROW
    xx, xy, _ = products(work, by_u, (by_u, by_v, by_v))
    return xx, xy, product(work, by_v, by_v)
