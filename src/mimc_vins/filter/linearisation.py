"""Turns chosen tracks into information on the state.

Of each track's rows, those that are free of the feature go into one Gram matrix. The other three are dropped for a
window feature, initialise a new landmark, or update an old one.
"""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter import sightings as seen
from mimc_vins.filter import tracks as table
from mimc_vins.filter.feature import (
    ASSUME,
    FIT,
    FLAT,
    LANDMARK,
    PROMOTE,
    PROMOTED,
    USED,
    WINDOW,
    Rules,
    Window,
    process,
    squared_residual,
)
from mimc_vins.filter.frame_poses import FramePoses
from mimc_vins.filter.landmarks import from_anchor
from mimc_vins.filter.row_sums import add_gram, put_scaled
from mimc_vins.filter.state import State
from mimc_vins.filter.tracks import TrackTable
from mimc_vins.geometry.small import Array, Integers, Pixels
from mimc_vins.jit import helper, long_kernel

BATCH = 64  # rows gathered for each product


class Linearised(NamedTuple):
    """Columns are the cameras' and the clones' errors. Each array but `gram` has one entry a track."""

    gram: Array
    """The upper triangle of [r H]^T [r H], with the features eliminated."""
    outcomes: Integers
    features: Array
    """In the world."""
    misfits: Array
    """Squared residual, and its number of rows."""
    own_rows: Array
    """For landmarks, the three rows that involve the feature, laid out as in `sightings`."""


def linearise(
    state: State, observations: TrackTable, tracks: Integers, wanted: Integers, poses: FramePoses, rules: Rules
) -> Linearised:
    """Process tracks in the order given. It is fastest if those from the same cameras are adjacent."""
    covariance, count = state.covariance, len(tracks)
    width = covariance.landmarks_at - covariance.cameras_at
    result = Linearised(
        np.zeros((1 + width, 1 + width)),
        np.empty(count, np.int64),
        np.empty((count, at.FEATURE_ROW)),
        np.zeros((count, 2)),
        np.empty((count, at.E_LANDMARK, seen.STATE + width)),
    )
    if count:
        window = Window(state.cameras, state.clones, state.clone_count - 1, covariance.P, covariance.cameras_at, poses)
        keys, uv, spent = observations.keys, observations.uv, observations.spent
        _linearise(window, state.landmarks, state.tags, keys, uv, spent, tracks, wanted, rules, result)
    return result


@long_kernel
def _linearise(
    window: Window,
    landmarks: Array,
    tags: Integers,
    keys: Integers,
    uv: Array,
    spent: Pixels,
    tracks: Integers,
    wanted: Integers,
    rules: Rules,
    result: Linearised,
) -> None:
    longest = 0
    for n in range(len(tracks)):
        longest = max(longest, tracks[n, table.COUNT])
    sightings, free = np.empty((longest, seen.ROW)), rules.free_landmarks
    n = 0
    while n < len(tracks):
        mask = tracks[n, table.CAMERAS]
        camera_columns, columns = _columns(mask, len(window.cameras), len(window.clones))
        batch, filled = np.empty((BATCH + 2 * longest + 1, seen.STATE + len(columns))), 0
        rows = np.empty((2 * longest + 1, batch.shape[1]))
        gram = np.zeros((1 + len(columns), 1 + len(columns)))
        while n < len(tracks) and tracks[n, table.CAMERAS] == mask:
            first, count, landmark = tracks[n, table.FIRST], tracks[n, table.COUNT], tracks[n, table.LANDMARK]
            for k in range(count):
                i = first + k
                seen.place(sightings[k], keys[i, table.FRAME], uv[i, 0], uv[i, 1], window.poses, window.cameras)
            want, feature = wanted[n], result.features[n]
            if want in (PROMOTE, ASSUME) and free == 0:
                want = WINDOW
            anchor = (window.newest, window.poses.cameras[keys[first, table.FRAME]])
            if want == LANDMARK:
                anchor = (tags[landmark, at.TAG_ANCHOR], tags[landmark, at.TAG_CAMERA])
                from_anchor(landmarks[landmark], window.clones[anchor[0]], feature)
            outcome, used = process(
                window, sightings[:count], want, rules, feature, anchor, landmark, camera_columns, columns, rows
            )
            result.outcomes[n] = outcome
            free -= outcome == PROMOTED
            if outcome != FLAT and want != FIT:
                for k in range(count):
                    spent[first + k] = True
            if outcome >= USED:
                misfit, freedoms = squared_residual(rows[at.E_LANDMARK : used]), max(used - at.E_LANDMARK, 1)
                result.misfits[n, 0], result.misfits[n, 1] = misfit, freedoms
                weight = 1.0 / math.sqrt(1.0 + misfit / (freedoms * rules.fit_scale)) if want == FIT else 1.0
                for k in range(at.E_LANDMARK, used):
                    put_scaled(weight, rows[k], batch[filled])
                    filled += 1
                if want == LANDMARK or outcome == PROMOTED:
                    _spread_rows(rows[: min(used, at.E_LANDMARK)], columns, result.own_rows[n])
            n += 1
            if filled >= BATCH or n == len(tracks) or tracks[n, table.CAMERAS] != mask:
                add_gram(batch[:filled], seen.RESIDUAL, len(gram), 1.0, gram)
                filled = 0
        result.gram[0, 0] += gram[0, 0]
        for i in range(len(gram)):
            target = result.gram[1 + columns[i - 1] if i else 0]
            for j in range(np.uint64(max(i - 1, 0)), np.uint64(len(columns))):
                target[np.uint64(1 + columns[j])] += gram[i, j + np.uint64(1)]


@helper
def _columns(mask: int, cameras: int, clones: int) -> tuple[Integers, Integers]:
    """Rows hold only the cameras in the mask. Returns where each camera starts, and each column's place among all."""
    camera_columns = np.zeros(cameras, np.int64)
    columns, count = np.empty(cameras * at.E_CAMERA + clones * at.E_CLONE, np.int64), 0
    for column in range(len(columns)):
        camera = column // at.E_CAMERA
        if camera >= cameras or (mask >> camera) & 1:
            if camera < cameras and column % at.E_CAMERA == 0:
                camera_columns[camera] = seen.STATE + count
            columns[count] = column
            count += 1
    return camera_columns, columns[:count]


@helper
def _spread_rows(rows: Array, columns: Integers, out: Array) -> None:
    """Copy rows that hold some cameras into rows that hold all, and zero the rest."""
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = 0.0
    for i in range(len(rows)):
        put_scaled(1.0, rows[i], out[i, : seen.STATE])
        source, target = rows[i, seen.STATE :], out[i, seen.STATE :]
        for j in range(np.uint64(len(columns))):
            target[np.uint64(columns[j])] = source[j]
