"""Square patches as flat float32 vectors, so that all work on them is a long loop that vectorises.

A patch has a rim, for gradients and interpolation, in which the weights are zero. Functions work on the rows of one
scratch array, `work`, and so allocate nothing.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mimc_vins.geometry.small import Integers
from mimc_vins.jit import helper

Bytes = NDArray[np.uint8]
Floats = NDArray[np.float32]
Flags = NDArray[np.bool_]
Level = tuple[int, int, int]  # start in the pyramid's pixels, width, height
Warp = tuple[float, float, float, float]  # a 2x2 matrix, row by row

RADIUS = 7
SIDE = 2 * RADIUS + 4
FIRST = SIDE + 1  # Where the weighted part begins in a sample.
SPAN = -(-(2 * RADIUS + 1) * SIDE // 16) * 16
SIZE = -(-(SIDE - 1) * SIDE // 32) * 32
ROW = SIZE + 32

# The rows of `work`. The template's derivatives, by shift and then by the warp's entries, start at SLOPES.
X, Y, BELL, WEIGHTS, WINDOW, PACKED, SAMPLE, TEMPLATE, SEEN, SLOPES = range(10)


def workspace() -> Floats:
    """Scratch rows, with each element's offset from the patch's centre and the root of its weight filled in."""
    work = np.zeros((SLOPES + 6, ROW), np.float32)
    y, x = np.array(np.divmod(np.arange(ROW), SIDE)) - RADIUS
    work[X], work[Y] = x, y
    # The middle counts most: it is least changed by perspective, and likeliest to lie on the feature's own surface.
    work[BELL] = work[WEIGHTS] = np.exp(-(x * x + y * y) / (4 * (0.7 * RADIUS) ** 2)) * (np.maximum(x, y) <= RADIUS)
    return work


@helper
def level_of(levels: Integers, k: int) -> Level:
    return (levels[k, 0], levels[k, 1], levels[k, 2])


@helper
def sample(pixels: Bytes, level: Level, u: float, v: float, work: Floats) -> None:
    """Interpolate the upright patch around (u, v) into SAMPLE. The image's edge repeats outwards."""
    start, width, height = level
    left, top = math.floor(u) - RADIUS - 1, math.floor(v) - RADIUS - 1
    for row in range(SIDE):
        line = start + min(max(top + row, 0), height - 1) * width
        if 0 <= left <= width - SIDE:
            for column in range(SIDE):  # An unsigned index spares the test for a negative one.
                work[WINDOW, row * SIDE + column] = pixels[np.uint64(line + left + column)]
        else:
            for column in range(SIDE):
                work[WINDOW, row * SIDE + column] = pixels[np.uint64(line + min(max(left + column, 0), width - 1))]
    a, b = np.float32(u - math.floor(u)), np.float32(v - math.floor(v))
    for i in range(SIZE):
        upper = work[WINDOW, i] + a * (work[WINDOW, i + 1] - work[WINDOW, i])
        lower = work[WINDOW, i + SIDE] + a * (work[WINDOW, i + SIDE + 1] - work[WINDOW, i + SIDE])
        work[SAMPLE, i] = upper + b * (lower - upper)


@helper
def sample_warped(pixels: Bytes, level: Level, u: float, v: float, warp: Warp, work: Floats) -> None:
    """Interpolate into SAMPLE the patch whose offset x lies at (u, v) + warp x. Overwrites SEEN."""
    start, width, height = level
    a, b, c, d = np.float32(warp[0]), np.float32(warp[1]), np.float32(warp[2]), np.float32(warp[3])
    right, bottom, zero = np.float32(width - 1.01), np.float32(height - 1.01), np.float32(0.0)
    left, top = np.float32(u - a - b), np.float32(v - c - d)  # X and Y do not count the rim.
    for i in range(SIZE):
        x, y = left + a * work[X, i] + b * work[Y, i], top + c * work[X, i] + d * work[Y, i]
        x, y = x if x > zero else zero, y if y > zero else zero
        x, y = x if x < right else right, y if y < bottom else bottom
        column, row = np.int32(x), np.int32(y)
        work[SAMPLE, i], work[SEEN, i] = x - np.float32(column), y - np.float32(row)
        work[PACKED, i] = np.uint32(start + row * width + column).view(np.float32)
    # Only this loop cannot be vectorised, so it does no more than fetch four bytes into the bits of one element.
    for i in range(SIZE):
        at = np.uint64(np.float32(work[PACKED, i]).view(np.uint32))
        upper, lower = _two_bytes(pixels, at), _two_bytes(pixels, at + np.uint64(width))
        work[PACKED, i] = np.uint32(upper | lower << 16).view(np.float32)
    for i in range(SIZE):
        four = np.float32(work[PACKED, i]).view(np.uint32)
        p, q = np.float32(np.uint8(four)), np.float32(np.uint8(four >> 8))
        r, s = np.float32(np.uint8(four >> 16)), np.float32(np.uint8(four >> 24))
        p, r = p + work[SAMPLE, i] * (q - p), r + work[SAMPLE, i] * (s - r)
        work[SAMPLE, i] = p + work[SEEN, i] * (r - p)


@helper
def _two_bytes(pixels: Bytes, at: np.uint64) -> int:
    return int(pixels[at]) | int(pixels[at + np.uint64(1)]) << 8


@helper
def product(work: Floats, a: int, b: int) -> float:
    """The dot product of two rows."""
    total = np.float32(0.0)
    for i in range(SPAN):
        total += work[a, i] * work[b, i]
    return float(total)


@helper
def normalise(work: Floats, row: int) -> float:
    """Put SAMPLE in a row, weighted, with zero mean and unit length. Returns the length that it had."""
    area = total = squares = np.float32(0.0)
    for i in range(SPAN):
        weight = work[WEIGHTS, i] * work[WEIGHTS, i]
        area += weight
        total += weight * work[SAMPLE, FIRST + i]
    mean = total / (area + np.float32(1e-9))
    for i in range(SPAN):
        work[row, i] = work[WEIGHTS, i] * (work[SAMPLE, FIRST + i] - mean)
        squares += work[row, i] * work[row, i]
    length = math.sqrt(squares) + 0.01
    for i in range(SPAN):
        work[row, i] *= np.float32(1.0 / length)
    return length


@helper
def make_template(work: Floats, parameters: int) -> float:
    """Turn SAMPLE into TEMPLATE and its derivatives by 2 or 6 warp parameters. Returns its length, as `normalise`.

    The derivatives are those of the normalised patch, so a change of gain or offset moves no parameter.
    """
    length = normalise(work, TEMPLATE)
    half = np.float32(0.5 / length)
    for i in range(SPAN):
        work[SLOPES, i] = half * work[WEIGHTS, i] * (work[SAMPLE, FIRST + i + 1] - work[SAMPLE, FIRST + i - 1])
        work[SLOPES + 1, i] = half * work[WEIGHTS, i] * (work[SAMPLE, FIRST + i + SIDE] - work[SAMPLE, i + 1])
    for k in range(parameters - 2):
        for i in range(SPAN):
            work[SLOPES + 2 + k, i] = work[SLOPES + k // 2, i] * work[X + k % 2, i]
    area = product(work, WEIGHTS, WEIGHTS) + 1e-9
    for row in range(SLOPES, SLOPES + parameters):
        offset, gain = np.float32(product(work, row, WEIGHTS) / area), np.float32(product(work, row, TEMPLATE))
        for i in range(SPAN):
            work[row, i] -= offset * work[WEIGHTS, i] + gain * work[TEMPLATE, i]
    return length


@helper
def structure(work: Floats) -> tuple[float, float, float]:
    """The xx, xy and yy entries of the template's structure tensor."""
    return product(work, SLOPES, SLOPES), product(work, SLOPES, SLOPES + 1), product(work, SLOPES + 1, SLOPES + 1)
