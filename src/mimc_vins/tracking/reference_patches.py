"""Stops tracks from drifting, by aligning each feature with its reference patch under an affine warp.

A feature's reference patch is cut from the image in which it was detected. See `patches.py` for the normalised
comparison, which is the same here with six parameters in place of two.
"""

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

# A reference holds its patch, then the sums that `Template` holds, here for a shift and the warp's four entries.
MEAN, LENGTH, LEVELS, GAINS, HESSIAN, REFERENCE_SIZE = SIZE, SIZE + 1, SIZE + 2, SIZE + 8, SIZE + 14, SIZE + 64
# For the warp W(x) = (I + A) x + d, the Jacobian of the patch T by (d, A) is (T_u, T_v, x T_u, y T_u, x T_v, y T_v).
# Each row below gives the axis of one entry's gradient, and the powers of x and y that multiply it.
_PARAMETERS = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1)])
Six = tuple[float, float, float, float, float, float]


def pool(count: int) -> Floats:
    """Room for `count` reference patches."""
    return np.zeros(count * REFERENCE_SIZE, np.float32)


@helper
def cut(pixels: Bytes, levels: Integers, references: Floats, slots: Integers, uv: Array, work: Floats) -> None:
    """Keep the patches around `uv` in the given slots of a pool."""
    sums = np.empty((3, 3, 5))
    for i in range(len(uv)):
        at = slots[i] * REFERENCE_SIZE
        sample(pixels, level_of(levels, 0), uv[i, 0], uv[i, 1], 1, work, TEMPLATE)
        for j in range(0, SIZE, SIDE):
            store(references, at + j, load(work, TEMPLATE + j, SIDE))
        weigh_whole(work)
        t, tt, _, tu, tv, tuy, tvy = cross_sums(work, TEMPLATE, work, TEMPLATE)
        (mean, length), products = spread(t, tt, _AREA, work), _by_parameters(tu, tv, tuy, tvy, work)
        references[at + MEAN], references[at + LENGTH] = mean, length
        _slope_moments(work, sums)
        for j in range(6):
            axis, of_x, of_y = _PARAMETERS[j, 0], _PARAMETERS[j, 1], _PARAMETERS[j, 2]
            level = sums[of_x, of_y, axis] / length
            gain = (products[j] / length - mean * level) / length
            references[at + LEVELS + j], references[at + GAINS + j] = level, gain
            for k in range(j + 1):
                # H_jk = <g_j, g_k> - level_j level_k / area - gain_j gain_k, where g is the Jacobian over `length`.
                whole = sums[of_x + _PARAMETERS[k, 1], of_y + _PARAMETERS[k, 2], 2 + axis + _PARAMETERS[k, 0]]
                explained = level * references[at + LEVELS + k] / _AREA + gain * references[at + GAINS + k]
                references[at + HESSIAN + 6 * k + j] = whole / (length * length) - explained


@inlined
def _slope_moments(work: Floats, sums: Array) -> None:
    """The five `slope_sums` of the TEMPLATE, weighted by each power of x and y. It overwrites the ROW_WEIGHTS."""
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
def compare(references: Floats, at: int, work: Floats, system: Array) -> float:
    """The correlation of a reference with the patch at SEEN. The normal equations' right side goes to column 6."""
    s, ss, st, su, sv, suy, svy = cross_sums(references, at, work, SEEN)
    (mean, length), products = spread(s, ss, _AREA, work), _by_parameters(su, sv, suy, svy, work)
    own, both = 1.0 / length, 1.0 / (length * references[at + LENGTH])
    correlation = both * (across(st, work) - mean * references[at + MEAN] * _AREA)
    for j in range(6):
        system[j, 6] = (
            both * products[j] - own * mean * references[at + LEVELS + j] - correlation * references[at + GAINS + j]
        )
    return correlation


@helper
def refine(
    pixels: Bytes,
    levels: Integers,
    references: Floats,
    slots: Integers,
    uv: Array,
    warps: Array,
    which: Flags,
    work: Floats,
) -> Array:
    """Improve some of `uv` and `warps`, (n, 4), which map offsets in a reference to the image. Returns correlations."""
    correlations, system = np.zeros(len(uv)), np.empty((6, 8))
    weigh_whole(work)
    for i in range(len(uv)):
        if which[i]:
            warp = (warps[i, 0], warps[i, 1], warps[i, 2], warps[i, 3])
            uv[i, 0], uv[i, 1], warp, correlations[i] = _align(
                pixels,
                level_of(levels, 0),
                uv[i, 0],
                uv[i, 1],
                warp,
                references,
                slots[i] * REFERENCE_SIZE,
                system,
                work,
            )
            warps[i, 0], warps[i, 1], warps[i, 2], warps[i, 3] = warp
    return correlations


@inlined
def _align(
    pixels: Bytes,
    level: Level,
    u: float,
    v: float,
    warp: Warp,
    references: Floats,
    at: int,
    system: Array,
    work: Floats,
) -> tuple[float, float, Warp, float]:
    """Inverse-compositional steps. The last column of `system` adds up how far the warp has moved."""
    correlation = 0.0
    for j in range(6):
        system[j, 7] = 0.0
    for _ in range(_ITERATIONS):
        sample_warped(pixels, level, u, v, warp, 0, work, SEEN)
        correlation = compare(references, at, work, system)
        # A plain corner looks the same at any scale, so the warp needs a prior. The residual sets its weight.
        prior = max(1.0 - correlation * correlation, 1e-3) / (_INDEPENDENT_PIXELS * _WARP_SIGMA**2)
        for j in range(6):
            prior_weight = prior if j >= 2 else 1e-6
            for k in range(6):
                system[j, k] = references[at + HESSIAN + 6 * j + k]
            system[j, j] += prior_weight
            system[j, 6] -= prior_weight * system[j, 7]
        solve(system, 6)
        for j in range(6):
            system[j, 7] += system[j, 6]
        # Compose with the inverse of the step (d, A): warp <- warp (I + A)^-1, and (u, v) <- (u, v) - warp d.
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
    rotating, shearing = 0.5 * math.sqrt((a + d) ** 2 + (b - c) ** 2), 0.5 * math.sqrt((a - d) ** 2 + (b + c) ** 2)
    return max(rotating + shearing, 1.0 / max(rotating - shearing, 1e-9))
