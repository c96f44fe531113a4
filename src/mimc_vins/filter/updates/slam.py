"""The life of SLAM landmarks: delayed initialisation, changes of anchor, and removal (method: SLAM landmarks).

These functions write to the state, so only the estimator calls them.
"""

import numpy as np

from mimc_vins.filter.linalg.row_sums import axpy
from mimc_vins.filter.models.inverse_depth import change_anchor, to_anchor
from mimc_vins.filter.state.blocks import EXTRINSICS, FEATURE, POSE, Camera, Clone, Columns, Landmark, columns_of
from mimc_vins.filter.state.correction import shift_feature
from mimc_vins.filter.state.covariance import assign
from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates.feature_database import INITIALISED, USED, Entry, FeatureDatabase, Track
from mimc_vins.filter.updates.feature_rows import RESIDUAL, STATE
from mimc_vins.filter.updates.linearisation import Linearised, TrackResult
from mimc_vins.geometry.small import Array, Integers, add_block, apply, inverse, matmul, transpose, vec_at
from mimc_vins.jit import kernel
from mimc_vins.records import Table

MOST_FAILURES, MOST_UNSEEN = 2, 3  # steps in a row that a landmark may fail the gate, or go unseen


def note_outcomes(state: State, linearised: Linearised) -> None:
    """Note how each landmark's track fared."""
    _note_outcomes(state.landmarks[: state.landmark_count], linearised.tracks, linearised.results)


def initialise(state: State, linearised: Linearised, database: FeatureDatabase) -> None:
    """Add the new landmarks to the state, anchored in the newest clone."""
    tracks, results, rows = linearised.tracks, linearised.results, linearised.landmark_rows
    if INITIALISED in results["outcome"].tolist():
        state.landmark_count = _delayed_initialisation(
            state.landmarks,
            state.landmark_count,
            state.clones,
            state.newest,
            state.covariance.P,
            columns_of(state.errors.visual),
            state.errors.columns.landmarks,
            database.entries,
            database.frame_cameras,
            tracks,
            results,
            rows,
        )
        state.covariance.size = state.errors.size(state.landmark_count)


def discard(state: State, camera: int) -> None:
    """Have the landmarks that a camera has seen marginalised at the end of the next step, unless they pass the gate."""
    state.landmarks["failures"][(state.landmarks["cameras"] >> camera) & 1 == 1] = MOST_FAILURES


def worth_keeping(state: State) -> Integers:
    """The landmarks that are neither lost nor keep failing the gate."""
    return _worth_keeping(state.landmarks, state.landmark_count)


def leave_oldest_clone(state: State, kept: Integers) -> None:
    """Anchor in the newest clone those of the listed landmarks that are anchored in the oldest."""
    covariance, columns = state.covariance, state.errors.columns
    _change_anchors(
        state.landmarks, kept, state.clones, state.newest, state.cameras, covariance.P, covariance.size, columns
    )


@kernel
def _note_outcomes(landmarks: Table[Landmark], tracks: Table[Track], results: Table[TrackResult]) -> None:
    for k in range(len(landmarks)):
        landmarks[k].unseen += 1
    for n in range(len(tracks)):
        if tracks[n].landmark >= 0:
            landmark = landmarks[tracks[n].landmark]
            landmark.unseen, landmark.cameras = 0, landmark.cameras | tracks[n].cameras
            landmark.failures = 0 if results[n].outcome == USED else landmark.failures + 1


@kernel
def _delayed_initialisation(
    landmarks: Table[Landmark],
    count: int,
    clones: Table[Clone],
    newest: int,
    P: Array,
    visual_columns: Integers,
    landmark_columns: Integers,
    entries: Table[Entry],
    frame_cameras: Integers,
    tracks: Table[Track],
    results: Table[TrackResult],
    landmark_rows: Array,
) -> int:
    """Returns the new number of landmarks."""
    for n in range(len(tracks)):
        if results[n].outcome != INITIALISED:
            continue
        landmark, entry, rows = landmarks[count], entries[tracks[n].first], landmark_rows[n]
        landmark.group, landmark.id, landmark.cameras = entry.group, entry.id, tracks[n].cameras
        landmark.anchor_clone, landmark.anchor_camera = newest, frame_cameras[entry.frame]
        landmark.failures = landmark.unseen = 0
        # Its three rows r = H_f δf + H δx + noise are solved for it:  δf = H_f^-1 (r - H δx - noise)
        solve = inverse((vec_at(rows[0], 0), vec_at(rows[1], 0), vec_at(rows[2], 0)))
        landmark.feature = results[n].feature
        to_anchor(landmark.feature, clones[newest])
        shift_feature(landmark.feature, apply(solve, (rows[0, RESIDUAL], rows[1, RESIDUAL], rows[2, RESIDUAL])))
        J, noise = np.zeros((FEATURE.size, len(visual_columns))), np.zeros((FEATURE.size, FEATURE.size))
        for i in range(FEATURE.size):
            for k in range(FEATURE.size):
                axpy(-solve[i][k], rows[k, STATE:], J[i])
        add_block(noise, 0, 0, matmul(solve, transpose(solve)), 1.0)
        assign(P, landmark_columns[count], landmark_columns[count], J, visual_columns, noise)
        count += 1
    return count


@kernel
def _worth_keeping(landmarks: Table[Landmark], count: int) -> Integers:
    kept, total = np.empty(count, np.int64), 0
    for index in range(count):
        kept[total] = index
        total += landmarks[index].failures < MOST_FAILURES and landmarks[index].unseen < MOST_UNSEEN
    return kept[:total]


@kernel
def _change_anchors(
    landmarks: Table[Landmark],
    kept: Integers,
    clones: Table[Clone],
    newest: int,
    cameras: Table[Camera],
    P: Array,
    size: int,
    columns: Columns,
) -> None:
    no_noise = np.zeros((FEATURE.size, FEATURE.size))
    for index in kept:
        landmark = landmarks[index]
        if landmark.anchor_clone > 0:
            continue
        J = change_anchor(landmark.feature, clones[0], clones[newest], cameras[landmark.anchor_camera])
        landmark.anchor_clone = newest
        sources, count = np.empty(J.shape[1], np.int64), 0
        for first, block_size in (
            (columns.clones[0], POSE.size),
            (columns.clones[newest], POSE.size),
            (columns.cameras[landmark.anchor_camera], EXTRINSICS.size),
            (columns.landmarks[index], FEATURE.size),
        ):
            for k in range(block_size):
                sources[count + k] = first + k
            count += block_size
        assign(P, size, columns.landmarks[index], J, sources, no_noise)
