"""Stops drift: each feature is aligned, under an affine warp, with a patch kept from its first image."""

import math

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, kernel
from mimc_vins.tracking.patches import (
    ROW,
    SAMPLE,
    SEEN,
    SIZE,
    SLOPES,
    TEMPLATE,
    Bytes,
    Flags,
    Floats,
    Level,
    Warp,
    level_of,
    make_template,
    observe,
    product,
    products,
    sample,
    sample_warped,
)
from mimc_vins.tracking.solving import solve

_ITERATIONS = 6
_ENOUGH_PX = 0.12  # The step is still taken, and leaves about a fifth of itself.
_WARP_SIGMA = 0.05  # How much a warp's entries change between images, beyond what the gyro explains.
_INDEPENDENT_PIXELS = 30  # in a patch's residual, which is smooth


@kernel
def cut(pixels: Bytes, levels: Integers, anchors: Floats, slots: Integers, uv: Array, work: Floats) -> None:
    """Keep the patches around `uv` in the given rows of `anchors`."""
    for i in range(len(uv)):
        sample(pixels, level_of(levels, 0), uv[i, 0], uv[i, 1], work)
        for j in range(SIZE):
            anchors[slots[i], j] = work[SAMPLE + j]


@kernel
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
    correlations, hessian, system = np.zeros(len(uv)), np.empty((6, 6)), np.empty((6, 8))
    for i in range(len(uv)):
        if not which[i]:
            continue
        for j in range(SIZE):
            work[SAMPLE + j] = anchors[slots[i], j]
        make_template(work, 6)
        for j in range(6):
            for k in range(j - j % 3, 6, 3):
                hessian[j, k], hessian[j, k + 1], hessian[j, k + 2] = products(work, SLOPES + j * ROW, _three_slopes(k))
        warp = (warps[i, 0], warps[i, 1], warps[i, 2], warps[i, 3])
        uv[i, 0], uv[i, 1], warp, correlations[i] = _align(
            pixels, level_of(levels, 0), uv[i, 0], uv[i, 1], warp, hessian, system, work
        )
        for j in range(4):
            warps[i, j] = warp[j]
    return correlations


@helper
def _align(
    pixels: Bytes, level: Level, u: float, v: float, warp: Warp, hessian: Array, system: Array, work: Floats
) -> tuple[float, float, Warp, float]:
    """Inverse-compositional steps. The last column of `system` adds up how far the warp has moved."""
    correlation = 0.0
    for j in range(6):
        system[j, 7] = 0.0
    for _ in range(_ITERATIONS):
        sample_warped(pixels, level, u, v, warp, work)
        _, length = observe(work)
        correlation = product(work, TEMPLATE, SEEN) / length
        # A plain corner looks the same at any scale, so the warp needs a prior. The residual sets its weight.
        prior = max(1.0 - correlation * correlation, 1e-3) / (_INDEPENDENT_PIXELS * _WARP_SIGMA**2)
        for j in range(0, 6, 3):
            system[j, 6], system[j + 1, 6], system[j + 2, 6] = products(work, SEEN, _three_slopes(j))
        for j in range(6):
            stiffness = prior if j >= 2 else 1e-6
            for k in range(j, 6):
                system[j, k] = hessian[j, k]
            system[j, j] += stiffness
            system[j, 6] = system[j, 6] / length - stiffness * system[j, 7]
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
def _three_slopes(first: int) -> tuple[int, int, int]:
    return (SLOPES + first * ROW, SLOPES + (first + 1) * ROW, SLOPES + (first + 2) * ROW)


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
    turning, shearing = 0.5 * math.hypot(a + d, b - c), 0.5 * math.hypot(a - d, b + c)
    return max(turning + shearing, 1.0 / max(turning - shearing, 1e-9))
