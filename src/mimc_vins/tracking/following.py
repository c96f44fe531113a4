"""Moves a tracker's features from one image to the next: the searches, then the anchors."""

import numpy as np

from mimc_vins.geometry.lenses import unproject_all
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, kernel, long_kernel
from mimc_vins.tracking import anchors, klt
from mimc_vins.tracking.features import Columns
from mimc_vins.tracking.neighbours import borrow_flow
from mimc_vins.tracking.patches import Bytes, Flags, Floats
from mimc_vins.tracking.prediction import LensValues, predict

LEAST_CORRELATION = 0.8
_SURE_CORRELATION = 0.93  # Smooth patches can reach the least by chance, but seldom this.
# The pyramid levels of each attempt. Coarse ones cost time, and mislead beside a nearer object or a mask. So they come
# only when the prediction and a neighbour's flow have both failed, and the last attempt does without them again.
_LEVELS = (1, 2, 99, 2)
_MOST_ANCHOR_SHIFT_PX = 0.7
_MOST_STRETCH = 1.4  # Half an octave. Beyond it, the anchor and the image no longer hold the same detail.


@long_kernel
def advance(
    lens: LensValues,
    R_now_before: Array,
    interval_s: float,
    images: tuple[Bytes, Bytes, Integers],
    usable: Flags,
    patches: Floats,
    features: Columns,
    work: Floats,
) -> tuple[Array, Array, Flags]:
    """Update the features' places, flows and warps. Returns their bearings before and now, and which were found.

    `images` are the pyramids before and now, and their levels. Without `patches`, no drift is corrected.
    """
    (before, now, levels), (uv, flow, slots, warps) = images, features
    bearings, turned, changes = predict(lens, lens, uv, R_now_before)
    for i in range(len(uv)):
        flow[i, 0], flow[i, 1] = flow[i, 0] * interval_s, flow[i, 1] * interval_s
    kept = _search(before, now, levels, uv, turned, flow, changes, work)
    if len(patches):
        _hold(now, levels, patches, slots, uv, warps, changes, kept, work)
    keep_usable(usable, uv, kept)
    for i in range(len(uv)):
        flow[i, 0], flow[i, 1] = (uv[i, 0] - turned[i, 0]) / interval_s, (uv[i, 1] - turned[i, 1]) / interval_s
    return bearings, unproject_all(lens[0], lens[1], uv), kept


@helper
def _search(
    before: Bytes, now: Bytes, levels: Integers, uv: Array, turned: Array, flow: Array, warps: Array, work: Floats
) -> Flags:
    """Move `uv` to the new image, and say which were found. `flow` is expected from `turned`, and is spoilt."""
    count = len(uv)
    found, guesses, match, which = turned.copy(), turned.copy(), np.zeros(count), np.zeros(count, np.bool_)
    for attempt in range(len(_LEVELS)):
        if attempt == 1 and _share(match, LEAST_CORRELATION) < 0.5:
            match[:] = 0.0  # The prediction is bad, so what did match may be a repeat of the same pattern.
        settled = attempt == 3 or (attempt == 2 and _share(match, _SURE_CORRELATION) > 0.5)
        until = LEAST_CORRELATION if settled else _SURE_CORRELATION
        for i in range(count):
            which[i] = match[i] > until
            if which[i]:
                flow[i, 0], flow[i, 1] = found[i, 0] - turned[i, 0], found[i, 1] - turned[i, 1]
        if attempt:
            borrow_flow(uv, flow, which)
        for i in range(count):
            which[i] = match[i] <= until
            guesses[i, 0], guesses[i, 1] = turned[i, 0] + flow[i, 0], turned[i, 1] + flow[i, 1]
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
def _hold(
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
    match = anchors.refine(now, levels, patches, slots, uv, warps, kept, work)
    for i in range(len(uv)):
        shift_squared = (uv[i, 0] - start[i, 0]) ** 2 + (uv[i, 1] - start[i, 1]) ** 2
        kept[i] = match[i] > LEAST_CORRELATION and shift_squared < _MOST_ANCHOR_SHIFT_PX**2
        if kept[i] and anchors.stretch(warps[i]) > _MOST_STRETCH:
            anchors.cut(now, levels, patches, slots[i : i + 1], uv[i : i + 1], work)
            warps[i, 0], warps[i, 1], warps[i, 2], warps[i, 3] = 1.0, 0.0, 0.0, 1.0


@kernel
def keep_usable(usable: Flags, uv: Array, kept: Flags) -> None:
    for i in range(len(uv)):
        u, v = uv[i, 0] + 0.5, uv[i, 1] + 0.5
        kept[i] = kept[i] and 0.0 <= u < usable.shape[1] and 0.0 <= v < usable.shape[0] and usable[int(v), int(u)]
