"""The features that a tracker is following."""

from typing import NamedTuple

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper
from mimc_vins.tracking import reference_patches
from mimc_vins.tracking.neighbours import borrow_flow
from mimc_vins.tracking.patches import Flags, Floats
from mimc_vins.tracking.pyramid import Pyramid


class Features(NamedTuple):
    """One row for each feature, oldest first, in arrays with room for the most. `used[0]` is their number."""

    used: Integers
    ids: Integers
    uv: Array
    flows: Array
    """The last motion in pixels a second, less what the gyro explained."""
    warps: Array
    """2x2 matrices as rows of four, from offsets in the reference patches to offsets in the image."""
    slots: Integers
    """The index of each feature's reference patch in the pool. The free indices follow."""
    pool: Floats


def room_for(most: int) -> Features:
    uv, flows, warps = (np.zeros((most, width)) for width in (2, 2, 4))
    used, ids = np.zeros(1, np.int64), np.zeros(most, np.int64)
    return Features(used, ids, uv, flows, warps, np.arange(most), reference_patches.pool(most))


@helper
def keep(features: Features, kept: Flags) -> None:
    (used, ids, uv, flows, warps, slots, _), n = features, 0
    for i in range(used[0]):
        if kept[i]:
            ids[n], slots[n], slots[i] = ids[i], slots[i], slots[n]
            for k in range(2):
                uv[n, k], flows[n, k] = uv[i, k], flows[i, k]
                warps[n, k], warps[n, 2 + k] = warps[i, k], warps[i, 2 + k]
            n += 1
    used[0] = n


@helper
def add(features: Features, new_ids: Integers, new_uv: Array, taken: Flags, now: Pyramid, work: Floats) -> None:
    """Append the taken features, for which there must be room.

    Each gets a reference patch, and the flow of its nearest older neighbour.
    """
    (used, ids, uv, flows, warps, slots, pool), older = features, features.used[0]
    for i in range(len(taken)):
        if taken[i]:
            n, used[0] = used[0], used[0] + 1
            ids[n], uv[n, 0], uv[n, 1], flows[n, 0], flows[n, 1] = new_ids[i], new_uv[i, 0], new_uv[i, 1], 0.0, 0.0
            warps[n, 0], warps[n, 1], warps[n, 2], warps[n, 3] = 1.0, 0.0, 0.0, 1.0
    reference_patches.cut(now.pixels, now.levels, pool, slots[older : used[0]], uv[older : used[0]], work)
    is_older = np.empty(used[0], np.bool_)
    for n in range(used[0]):
        is_older[n] = n < older
    borrow_flow(uv[: used[0]], flows, is_older)
