"""Stops drift: each feature is aligned, under an affine warp, with a patch kept from its first image."""

import math

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, inlined
from mimc_vins.jit.lanes import Lanes, load, store
from mimc_vins.tracking.patches import (
    BELL,
    OFFSETS,
    ROW_WEIGHTS,
    SEEN,
    SIDE,
    SIZE,
    TEMPLATE,
    Bytes,
    Flags,
    Floats,
    Level,
    Warp,
    across,
    cross_sums,
    level_of,
    sample,
    sample_warped,
    slope_sums,
    spread,
    weigh_whole,
)
from mimc_vins.tracking.solving import solve

_ITERATIONS = 6
_ENOUGH_PX = 0.12  # The step is still taken, and leaves about a fifth of itself.
_WARP_SIGMA = 0.05  # How much a warp's entries change between images, beyond what the gyro explains.
_INDEPENDENT_PIXELS = 30  # in a patch's residual, which is smooth
_AREA = float(BELL.sum()) ** 2

# An anchor is its patch, then what `Template` holds for a shift, here for the shift and the warp's four entries.
MEAN, LENGTH, LEVELS, GAINS, HESSIAN, ANCHOR = SIZE, SIZE + 1, SIZE + 2, SIZE + 8, SIZE + 14, SIZE + 64
# For each of those parameters, the axis of its slope, and the powers of x and y by which that is multiplied.
_PARAMETERS = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1)])
Six = tuple[float, float, float, float, float, float]


def pool(count: int) -> Floats:
    """Room for some anchors."""
    return np.zeros(count * ANCHOR, np.float32)


@helper
def cut(pixels: Bytes, levels: Integers, anchors: Floats, slots: Integers, uv: Array, work: Floats) -> None:
    """Keep the patches around `uv` in the given slots of a pool."""
    sums = np.empty((3, 3, 5))
    for i in range(len(uv)):
        at = slots[i] * ANCHOR
        sample(pixels, level_of(levels, 0), uv[i, 0], uv[i, 1], 1, work, TEMPLATE)
        for j in range(0, SIZE, SIDE):
            store(anchors, at + j, load(work, TEMPLATE + j, SIDE))
        weigh_whole(work)
        t, tt, _, tu, tv, tuy, tvy = cross_sums(work, TEMPLATE, work, TEMPLATE)
        (mean, length), products = spread(t, tt, _AREA, work), _by_parameters(tu, tv, tuy, tvy, work)
        anchors[at + MEAN], anchors[at + LENGTH] = mean, length
        _slope_moments(work, sums)
        for j in range(6):
            axis, of_x, of_y = _PARAMETERS[j, 0], _PARAMETERS[j, 1], _PARAMETERS[j, 2]
            level = sums[of_x, of_y, axis] / length
            gain = (products[j] / length - mean * level) / length
            anchors[at + LEVELS + j], anchors[at + GAINS + j] = level, gain
            for k in range(j + 1):
                whole = sums[of_x + _PARAMETERS[k, 1], of_y + _PARAMETERS[k, 2], 2 + axis + _PARAMETERS[k, 0]]
                explained = level * anchors[at + LEVELS + k] / _AREA + gain * anchors[at + GAINS + k]
                anchors[at + HESSIAN + 6 * k + j] = whole / (length * length) - explained


@inlined
def _slope_moments(work: Floats, sums: Array) -> None:
    """The five `slope_sums` of the TEMPLATE, by the powers of x and y that weigh them. It spoils the ROW_WEIGHTS."""
    offsets = load(OFFSETS, 0, SIDE)
    for of_y in range(3):
        five = slope_sums(work, TEMPLATE, work)
        store(work, ROW_WEIGHTS, load(work, ROW_WEIGHTS, SIDE) * offsets)
        for k in range(5):
            columns = five[k]
            for of_x in range(3 - of_y):
                sums[of_x, of_y, k], columns = across(columns, work), columns * offsets


@inlined
def _by_parameters(u: Lanes, v: Lanes, uy: Lanes, vy: Lanes, work: Floats) -> Six:
    x = load(OFFSETS, 0, SIDE)
    return (
        across(u, work),
        across(v, work),
        across(u * x, work),
        across(uy, work),
        across(v * x, work),
        across(vy, work),
    )


@inlined
def compare(anchors: Floats, at: int, work: Floats, system: Array) -> float:
    """The correlation of an anchor with the patch at SEEN. The normal equations' right side goes to column 6."""
    s, ss, st, su, sv, suy, svy = cross_sums(anchors, at, work, SEEN)
    (mean, length), products = spread(s, ss, _AREA, work), _by_parameters(su, sv, suy, svy, work)
    own, both = 1.0 / length, 1.0 / (length * anchors[at + LENGTH])
    correlation = both * (across(st, work) - mean * anchors[at + MEAN] * _AREA)
    for j in range(6):
        system[j, 6] = (
            both * products[j] - own * mean * anchors[at + LEVELS + j] - correlation * anchors[at + GAINS + j]
        )
    return correlation


@helper
def refine(
    pixels: Bytes,
    levels: Integers,
    anchors: Floats,
    slots: Integers,
    uv: Array,
    warps: Array,
    which: Flags,
    work: Floats,
) -> Array:
    """Improve some of `uv` and `warps`, (n, 4), which take an anchor's offsets to the image. Returns correlations."""
    correlations, system = np.zeros(len(uv)), np.empty((6, 8))
    weigh_whole(work)
    for i in range(len(uv)):
        if which[i]:
            warp = (warps[i, 0], warps[i, 1], warps[i, 2], warps[i, 3])
            uv[i, 0], uv[i, 1], warp, correlations[i] = _align(
                pixels, level_of(levels, 0), uv[i, 0], uv[i, 1], warp, anchors, slots[i] * ANCHOR, system, work
            )
            warps[i, 0], warps[i, 1], warps[i, 2], warps[i, 3] = warp
    return correlations


@inlined
def _align(
    pixels: Bytes, level: Level, u: float, v: float, warp: Warp, anchors: Floats, at: int, system: Array, work: Floats
) -> tuple[float, float, Warp, float]:
    """Inverse-compositional steps. The last column of `system` adds up how far the warp has moved."""
    correlation = 0.0
    for j in range(6):
        system[j, 7] = 0.0
    for _ in range(_ITERATIONS):
        sample_warped(pixels, level, u, v, warp, 0, work, SEEN)
        correlation = compare(anchors, at, work, system)
        # A plain corner looks the same at any scale, so the warp needs a prior. The residual sets its weight.
        prior = max(1.0 - correlation * correlation, 1e-3) / (_INDEPENDENT_PIXELS * _WARP_SIGMA**2)
        for j in range(6):
            stiffness = prior if j >= 2 else 1e-6
            for k in range(6):
                system[j, k] = anchors[at + HESSIAN + 6 * j + k]
            system[j, j] += stiffness
            system[j, 6] -= stiffness * system[j, 7]
        solve(system, 6)
        for j in range(6):
            system[j, 7] += system[j, 6]
        warp = _divide(warp, (1.0 + system[2, 6], system[3, 6], system[4, 6], 1.0 + system[5, 6]))
        du, dv = warp[0] * system[0, 6] + warp[1] * system[1, 6], warp[2] * system[0, 6] + warp[3] * system[1, 6]
        if not du * du + dv * dv < 9.0:
            return u, v, warp, 0.0
        u, v = u - du, v - dv
        if du * du + dv * dv < _ENOUGH_PX**2:
            break
    return u, v, warp, correlation


@helper
def _divide(A: Warp, B: Warp) -> Warp:
    """A times the inverse of B."""
    s = 1.0 / (B[0] * B[3] - B[1] * B[2])
    return (
        s * (A[0] * B[3] - A[1] * B[2]),
        s * (A[1] * B[0] - A[0] * B[1]),
        s * (A[2] * B[3] - A[3] * B[2]),
        s * (A[3] * B[0] - A[2] * B[1]),
    )


@helper
def stretch(warp: Array) -> float:
    """The largest factor by which a warp lengthens or shortens any direction."""
    a, b, c, d = warp[0], warp[1], warp[2], warp[3]
    turning, shearing = 0.5 * math.sqrt((a + d) ** 2 + (b - c) ** 2), 0.5 * math.sqrt((a - d) ** 2 + (b + c) ** 2)
    return max(turning + shearing, 1.0 / max(turning - shearing, 1e-9))
