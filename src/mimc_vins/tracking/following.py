"""Tracks features from one image to the next: KLT, drift correction on reference patches, outlier rejection."""

from typing import NamedTuple

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper
from mimc_vins.tracking import epipolar, klt, reference_patches
from mimc_vins.tracking.detector import Grid, keep_usable
from mimc_vins.tracking.features import Features, keep
from mimc_vins.tracking.neighbours import borrow_flow, thin_out
from mimc_vins.tracking.patches import Bytes, Flags, Floats
from mimc_vins.tracking.prediction import LensValues, predict
from mimc_vins.tracking.pyramid import Pyramid, fill

LEAST_CORRELATION = 0.8
_SURE_CORRELATION = 0.93  # Smooth patches can reach the least by chance, but seldom this.
# The pyramid levels of each attempt. Coarse ones cost time, and mislead beside a nearer object or a mask. So they come
# only when the prediction and a neighbour's flow have both failed, and the last attempt does without them again.
_LEVELS = (1, 2, 99, 2)
_MOST_DRIFT_PX = 0.7
# Half an octave. Beyond it, the reference patch and the image no longer hold the same detail.
_MOST_STRETCH = 1.4
_CROWDED_SPACINGS = 0.4
_STILL = np.eye(3)


class Motion(NamedTuple):
    """A camera's lens, and what is known of its motion since the last image."""

    lens: LensValues
    focal_px: float
    R_now_before: Array
    """Not finite if there is no gyro."""
    interval_s: float
    had_gyro: bool


@helper
def advance(
    grey: Bytes,
    before: Pyramid,
    now: Pyramid,
    motion: Motion,
    grid: Grid,
    features: Features,
    drawn: Array,
    work: Floats,
) -> None:
    """Fill the new pyramid, move the features to it, and drop those that are lost, wrong or crowded."""
    fill(now, grey)
    count, lens, interval_s, R = features.used[0], motion.lens, motion.interval_s, motion.R_now_before
    has_gyro = epipolar.is_known(R)
    if count == 0:
        return
    uv, flow = features.uv[:count], features.flows
    bearings, rotated, changes = predict(lens, lens, uv, R if has_gyro else _STILL.copy())
    lasting_s = interval_s * (has_gyro == motion.had_gyro)  # Only without a gyro does the flow include the rotation.
    for i in range(count):
        flow[i, 0], flow[i, 1] = flow[i, 0] * lasting_s, flow[i, 1] * lasting_s
    kept = _search(before.pixels, now.pixels, now.levels, uv, rotated, flow, changes, work)
    _correct_drift(now.pixels, now.levels, features.pool, features.slots, uv, features.warps, changes, kept, work)
    keep_usable(grid.usable, uv, kept)
    for i in range(count):
        flow[i, 0], flow[i, 1] = (uv[i, 0] - rotated[i, 0]) / interval_s, (uv[i, 1] - rotated[i, 1]) / interval_s
    epipolar.keep_pixels(bearings, lens, uv, len(grey), R, motion.focal_px, drawn, kept)
    thin_out(uv, _CROWDED_SPACINGS * grid.spacing_px, kept)
    keep(features, kept)


@helper
def _search(
    before: Bytes, now: Bytes, levels: Integers, uv: Array, rotated: Array, flow: Array, warps: Array, work: Floats
) -> Flags:
    """Move `uv` to the new image, and say which features were found.

    `rotated` holds their places under the gyro's rotation alone. `flow` is the further shift that is expected, and is
    overwritten.
    """
    count = len(uv)
    found, guesses, match, which = rotated.copy(), rotated.copy(), np.zeros(count), np.zeros(count, np.bool_)
    for attempt in range(len(_LEVELS)):
        if attempt == 1 and _share(match, LEAST_CORRELATION) < 0.5:
            match[:] = 0.0  # The prediction is bad, so what did match may be a repeat of the same pattern.
        settled = attempt == 3 or (attempt == 2 and _share(match, _SURE_CORRELATION) > 0.5)
        until = LEAST_CORRELATION if settled else _SURE_CORRELATION
        for i in range(count):
            which[i] = match[i] > until
            if which[i]:
                flow[i, 0], flow[i, 1] = found[i, 0] - rotated[i, 0], found[i, 1] - rotated[i, 1]
        if attempt:
            borrow_flow(uv, flow, which)
        for i in range(count):
            which[i] = match[i] <= until
            guesses[i, 0], guesses[i, 1] = rotated[i, 0] + flow[i, 0], rotated[i, 1] + flow[i, 1]
        used = levels[: _LEVELS[attempt]]
        klt.follow(before, used, now, used, uv, warps, guesses, which, found, match, work)
    # When nearly all fail, as behind a passing hand, the rest are too few to expose each other as chance matches.
    least = _SURE_CORRELATION if _share(match, LEAST_CORRELATION) < 0.25 else LEAST_CORRELATION
    for i in range(count):
        uv[i, 0], uv[i, 1], which[i] = found[i, 0], found[i, 1], match[i] > least
    return which


@helper
def _share(correlations: Array, least: float) -> float:
    count = 0
    for i in range(len(correlations)):
        count += correlations[i] > least
    return count / len(correlations)


@helper
def _correct_drift(
    now: Bytes,
    levels: Integers,
    patches: Floats,
    slots: Integers,
    uv: Array,
    warps: Array,
    changes: Array,
    kept: Flags,
    work: Floats,
) -> None:
    """Correct the drift of the kept features, and keep those that still look as they first did."""
    for i in range(len(uv)):
        if not kept[i]:
            continue
        a, b, c, d = changes[i, 0], changes[i, 1], changes[i, 2], changes[i, 3]
        e, f, g, h = warps[i, 0], warps[i, 1], warps[i, 2], warps[i, 3]
        warps[i, 0], warps[i, 1], warps[i, 2], warps[i, 3] = a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h
    start = uv.copy()
    match = reference_patches.refine(now, levels, patches, slots, uv, warps, kept, work)
    for i in range(len(uv)):
        shift_squared = (uv[i, 0] - start[i, 0]) ** 2 + (uv[i, 1] - start[i, 1]) ** 2
        kept[i] = match[i] > LEAST_CORRELATION and shift_squared < _MOST_DRIFT_PX**2
        if kept[i] and reference_patches.stretch(warps[i]) > _MOST_STRETCH:
            reference_patches.cut(now, levels, patches, slots[i : i + 1], uv[i : i + 1], work)
            warps[i, 0], warps[i, 1], warps[i, 2], warps[i, 3] = 1.0, 0.0, 0.0, 1.0
