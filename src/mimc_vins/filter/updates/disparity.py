"""The disparity between two images of one camera: how far their features have moved together."""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter.inputs import Frame
from mimc_vins.geometry.small import (
    IDENTITY,
    ZERO,
    Array,
    Integers,
    add_scaled,
    apply,
    dot,
    inverse,
    mat_add_scaled,
    outer,
)
from mimc_vins.jit import helper, kernel

LEAST_FEATURES = 6


class Disparity(NamedTuple):
    """Root mean squares in pixels: as measured, and less what the features' noise explains."""

    measured: float
    significant: float


def disparity(before: Frame, after: Frame, pixel_noise: float) -> Disparity | None:
    """None if too few features are in both images. An affine flow is fitted, so that their noise averages out."""
    count, fitted, whole = _fit(before.ids, before.uv, after.ids, after.uv)
    if not count:
        return None
    # The affine flow has 6 parameters. So noise of variance σ² leaves (2 n - 6) σ² unfitted, and adds 6 σ² to the fit.
    noise = min((whole - fitted) / max(2 * count - 6, 1), 2.0 * pixel_noise**2)
    return Disparity(math.sqrt(fitted / count), math.sqrt(max(fitted - 6.0 * noise, 0.0) / count))


@kernel
def _fit(ids: Integers, uv: Array, later_ids: Integers, later_uv: Array) -> tuple[int, float, float]:
    """Fit an affine flow to the features that moved at most three times the median.

    Returns their number, and the sums of squares of the fitted flow and of the whole flow.
    """
    pairs, squares, shared, j = np.empty((len(ids), 4)), np.empty(len(ids)), 0, 0
    for i in range(len(ids)):
        for _ in range(len(later_ids)):  # Trackers keep their order, so the search goes on from the last match.
            j = j + 1 if j + 1 < len(later_ids) else 0
            if later_ids[j] == ids[i]:
                for k in range(2):
                    pairs[shared, k], pairs[shared, 2 + k] = uv[i, k] - uv[0, k], later_uv[j, k] - uv[i, k]
                squares[shared] = pairs[shared, 2] ** 2 + pairs[shared, 3] ** 2
                shared += 1
                break
    if shared < LEAST_FEATURES:
        return 0, 0.0, 0.0
    limit, count, whole = 9.0 * _median(squares[:shared]), 0, 0.0
    normal, by_u, by_v = mat_add_scaled(IDENTITY, IDENTITY, 1e-6 - 1.0), ZERO, ZERO  # The features may lie on a line.
    for n in range(shared):
        if squares[n] <= limit:
            basis, count, whole = (1.0, 1e-2 * pairs[n, 0], 1e-2 * pairs[n, 1]), count + 1, whole + squares[n]
            normal = mat_add_scaled(normal, outer(basis, basis), 1.0)
            by_u, by_v = add_scaled(by_u, basis, pairs[n, 2]), add_scaled(by_v, basis, pairs[n, 3])
    fitted = dot(by_u, apply(inverse(normal), by_u)) + dot(by_v, apply(inverse(normal), by_v))
    return count, min(max(fitted, 0.0), whole), whole


@helper
def _median(values: Array) -> float:
    """The upper median. Numba's own takes seconds to compile."""
    low, high = -math.inf, math.inf
    for value in values:
        if low < value < high:
            below = 0
            for k in range(len(values)):
                below += values[k] < value
            low, high = (value, high) if below <= len(values) // 2 else (low, value)
    return low
