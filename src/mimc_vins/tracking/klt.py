"""Pyramidal inverse-compositional Lucas-Kanade tracking from one image to the next, blind to gain and offset."""

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, inlined
from mimc_vins.jit.lanes import Lanes, at_most, load, store
from mimc_vins.tracking.patches import (
    BELL,
    COLUMN_WEIGHTS,
    OFFSETS,
    RADIUS,
    ROW_WEIGHTS,
    SEEN,
    SIDE,
    TEMPLATE,
    Bytes,
    Flags,
    Floats,
    Level,
    compare,
    level_of,
    make_template,
    sample,
    sample_warped,
)

_ITERATIONS = 10
_FINE_STEP_PX, _COARSE_STEP_PX = 0.2, 0.3
_LEAST_COARSE_CORRELATION = 0.5
_NEGLIGIBLE_WARP = 0.3 / RADIUS  # Moves the patch's edge by 0.3 pixels.


@helper
def follow(
    before: Bytes,
    levels_before: Integers,
    now: Bytes,
    levels: Integers,
    uv_before: Array,
    warps: Array,
    guesses: Array,
    which: Flags,
    uv: Array,
    correlations: Array,
    work: Floats,
) -> None:
    """Search for some features from guessed places. Where that beats `correlations`, update those and `uv`.

    `warps`, (n, 4), take small offsets in the image before to offsets now. A guess far outside the image is skipped.
    """
    for i in range(len(uv)):
        u, v, correlation = guesses[i, 0], guesses[i, 1], 0.0
        a, b, c, d = warps[i, 0], warps[i, 1], warps[i, 2], warps[i, 3]
        area = a * d - b * c
        if not (which[i] and abs(u / levels[0, 1] - 0.5) < 0.6 and abs(v / levels[0, 2] - 0.5) < 0.6 and area > 0.1):
            continue
        upright = max(abs(a - 1.0), abs(b), abs(c), abs(d - 1.0)) < _NEGLIGIBLE_WARP
        for k in range(len(levels) - 1, -1, -1):
            source, level, shrink = level_of(levels_before, k), level_of(levels, k), 1.0 / (1 << k)
            x, y = uv_before[i, 0] * shrink, uv_before[i, 1] * shrink
            if upright:
                sample(before, source, x, y, 1, work, TEMPLATE)
            else:
                sample_warped(before, source, x, y, (d / area, -b / area, -c / area, a / area), 1, work, TEMPLATE)
            store(work, COLUMN_WEIGHTS, _weights_inside(x, source[1], u * shrink, level[1]))
            store(work, ROW_WEIGHTS, _weights_inside(y, source[2], v * shrink, level[2]))
            enough_px = _COARSE_STEP_PX if k else _FINE_STEP_PX
            x, y, correlation = _align(now, level, u * shrink, v * shrink, enough_px, work)
            # A coarse patch may span other objects or no texture. Then the finer levels do better without it.
            if correlation > _LEAST_COARSE_CORRELATION:
                u, v = x / shrink, y / shrink
        if correlation > max(correlations[i], _LEAST_COARSE_CORRELATION):
            uv[i, 0], uv[i, 1], correlations[i] = u, v, correlation


@inlined
def _weights_inside(before: float, length_before: int, now: float, length: int) -> Lanes:
    """Along one axis, weight for only the part of the patch that lies inside both images."""
    offsets, last = load(OFFSETS, 0, SIDE), min(length_before - before, length - now) - 1.0
    return load(BELL, 0, SIDE) * at_most(-min(before, now), offsets) * at_most(offsets, last)


@inlined
def _align(
    pixels: Bytes, level: Level, u: float, v: float, enough_px: float, work: Floats
) -> tuple[float, float, float]:
    """Gauss-Newton steps from (u, v) to the template's best place. Returns that and the correlation."""
    template = make_template(work)
    xx, xy, yy = template.structure
    damping = 0.005 * (xx + yy) + 1e-9  # Keeps a patch on an edge from sliding along it.
    xx, yy = xx + damping, yy + damping
    determinant = xx * yy - xy * xy
    last_du = last_dv = correlation = 0.0
    for _ in range(_ITERATIONS):
        sample(pixels, level, u, v, 0, work, SEEN)
        correlation, bx, by = compare(template, work)
        # The step is -H^-1 b, with H the template's structure tensor and b from `compare`.
        du, dv = (xy * by - yy * bx) / determinant, (xy * bx - xx * by) / determinant
        if du * last_du + dv * last_dv < 0.0:  # Central differences understate fine texture, so steps overshoot.
            du, dv = 0.6 * du, 0.6 * dv
        if not du * du + dv * dv < RADIUS * RADIUS:
            return u, v, 0.0
        u, v, last_du, last_dv = u + du, v + dv, du, dv
        if du * du + dv * dv < enough_px * enough_px:
            break
    return u, v, correlation
