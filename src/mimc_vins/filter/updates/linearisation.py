"""Linearises a step's tracks, and sums what they say about the cameras and clones (method: MSCKF update).

After the null-space projection, each track's rows that are free of its feature go into one Gram matrix. Its other
three rows are dropped for an MSCKF feature, initialise a new SLAM landmark, or update an old one.
"""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter.linalg.row_sums import add_gram, axpy, put_scaled, put_zeros
from mimc_vins.filter.models.interpolation import FramePoses
from mimc_vins.filter.models.inverse_depth import to_world
from mimc_vins.filter.models.reprojection import OBSERVATION, Observation, observe
from mimc_vins.filter.state.blocks import CAMERA, FEATURE, Columns, Feature, Landmark
from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates import banded
from mimc_vins.filter.updates.feature_database import (
    ACCEPTED,
    INITIALISED,
    LANDMARK,
    LOW_PARALLAX,
    MSCKF,
    NEW_LANDMARK,
    NEW_LANDMARK_WITH_PRIOR,
    ROBUST,
    Entry,
    FeatureDatabase,
    Track,
)
from mimc_vins.filter.updates.feature_rows import RESIDUAL, STATE, row_layout
from mimc_vins.filter.updates.msckf import FeatureOptions, StateView, process_track, squared_residual
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, long_kernel
from mimc_vins.records import Record, Table, allocate

BATCH = 64  # rows gathered for each product


class TrackResult(Record):
    outcome: int
    feature: Feature
    """In the world."""
    chi2: float
    """The squared residual of its rows that are free of the feature. Only batch fits may rely on it and on `dof`."""
    dof: float


class Linearised(NamedTuple):
    """H is the Jacobian by the block `state.errors.visual`."""

    tracks: Table[Track]
    results: Table[TrackResult]
    gram: Array
    """The upper triangle of [r H]^T [r H], summed over all rows that are free of their features."""
    landmark_rows: Array
    """For each track of a new or old landmark, its three rows [H_f r H] that involve the feature."""
    white_variances: Array
    """For each track and camera, the white noise that its residuals show, in px². Zero if it cannot be told."""

    @classmethod
    def empty(cls, state: State, tracks: Table[Track]) -> "Linearised":
        """With room for some tracks' results."""
        count, width = len(tracks), state.errors.visual.size
        gram, landmark_rows = np.zeros((1 + width, 1 + width)), np.empty((count, FEATURE.size, STATE + width))
        return cls(tracks, TrackResult.table(count), gram, landmark_rows, np.zeros((count, len(state.cameras))))

    def normal_equations(self) -> tuple[Array, Array]:
        """H^T H and H^T r."""
        gram = self.gram + np.triu(self.gram, 1).T
        return gram[1:, 1:], gram[0, 1:]


def linearise(
    state: State, database: FeatureDatabase, tracks: Table[Track], poses: FramePoses, options: FeatureOptions
) -> Linearised:
    """Process tracks in the order given. It is fastest if those from the same cameras are adjacent."""
    linearised = Linearised.empty(state, tracks)
    if len(tracks):
        view = StateView(state.cameras, state.clones, state.covariance.P, poses)
        place = state.errors.columns, state.errors.visual.first, state.newest
        _, results, gram, rows, variances = linearised
        _linearise(view, state.landmarks, *place, database.entries, options, tracks, results, gram, rows, variances)
    return linearised


@long_kernel
def _linearise(
    view: StateView,
    landmarks: Table[Landmark],
    columns: Columns,
    visual_column: int,
    newest: int,
    entries: Table[Entry],
    options: FeatureOptions,
    tracks: Table[Track],
    results: Table[TrackResult],
    whole_gram: Array,
    landmark_rows: Array,
    white_variances: Array,
) -> None:
    longest, free, frames = 0, options.free_landmarks, view.poses.frames
    for n in range(len(tracks)):
        longest = max(longest, tracks[n].count)
    observations: Table[Observation] = allocate(longest, OBSERVATION)
    bands = banded.empty_bands(len(view.cameras), len(view.clones), view.poses.weights.shape[2], whole_gram)
    n = 0
    while n < len(tracks):  # One pass for each run of tracks from the same cameras, whose rows share a layout.
        mask = tracks[n].cameras
        layout = row_layout(mask, columns.cameras, columns.clones)
        batch, filled = np.empty((BATCH + 2 * longest + 1, STATE + len(layout.columns))), 0
        rows = np.empty((2 * longest + 1, batch.shape[1]))
        removed, removed_count = np.empty((BATCH + FEATURE.size, batch.shape[1])), 0
        gram = np.zeros((1 + len(layout.columns), 1 + len(layout.columns)))
        while n < len(tracks) and tracks[n].cameras == mask:
            track, result = tracks[n], results[n]
            for k in range(track.count):
                entry = entries[track.first + k]
                pose = frames[entry.frame]
                observe(observations[k], entry.u, entry.v, entry.frame, pose, view.cameras[pose.camera])
            use = MSCKF if track.use in (NEW_LANDMARK, NEW_LANDMARK_WITH_PRIOR) and free == 0 else track.use
            anchor, landmark_column = (newest, observations[0].camera), -1
            if use == LANDMARK:
                landmark = landmarks[track.landmark]
                anchor = (landmark.anchor_clone, landmark.anchor_camera)
                result.feature, landmark_column = landmark.feature, columns.landmarks[track.landmark]
                to_world(result.feature, view.clones[landmark.anchor_clone])
            outcome, count = process_track(
                view,
                observations[: track.count],
                use,
                options,
                result.feature,
                anchor,
                landmark_column,
                layout,
                rows,
                bands,
                removed[removed_count : removed_count + FEATURE.size],
                white_variances[n],
            )
            result.outcome = outcome
            free -= outcome == INITIALISED
            if outcome != LOW_PARALLAX and use != ROBUST:
                for k in range(track.count):
                    entries[track.first + k].used = True
            if outcome in ACCEPTED and count == 0:
                removed_count += FEATURE.size
            elif outcome in ACCEPTED:
                chi2, dof = squared_residual(rows[FEATURE.size : count]), max(count - FEATURE.size, 1)
                result.chi2, result.dof = chi2, dof
                weight = 1.0 / math.sqrt(1.0 + chi2 / (dof * options.cauchy_scale)) if use == ROBUST else 1.0
                for k in range(FEATURE.size, count):
                    put_scaled(weight, rows[k], batch[filled])
                    filled += 1
                if use == LANDMARK or outcome == INITIALISED:
                    put_zeros(landmark_rows[n])
                    for k in range(min(count, FEATURE.size)):
                        put_scaled(1.0, rows[k], landmark_rows[n, k, :STATE])
                        _scatter(rows[k, STATE:], layout.columns, visual_column, 0, landmark_rows[n, k, STATE:])
            n += 1
            if max(filled, removed_count) >= BATCH or n == len(tracks) or tracks[n].cameras != mask:
                for summed, sign in ((batch[:filled], 1.0), (removed[:removed_count], -1.0)):
                    if len(summed):
                        add_gram(summed, RESIDUAL, len(gram), sign, gram)
                filled = removed_count = 0
        whole_gram[0, 0] += gram[0, 0]
        for i in range(len(gram)):
            target = whole_gram[1 + layout.columns[i - 1] - visual_column if i else 0, 1:]
            _scatter(gram[i, 1:], layout.columns, visual_column, max(i - 1, 0), target)
    banded.finish(bands)


@helper
def _scatter(row: Array, columns: Integers, first: int, start: int, whole: Array) -> None:
    """Add a row that holds some of the state's columns to one that holds all from `first` on, from a place on."""
    while start < len(columns):  # A run of adjacent columns ends at the last clone, or at a camera's last column.
        is_last = columns[-1] - columns[start] == len(columns) - 1 - start
        stop = len(columns) if is_last else start - start % CAMERA.size + CAMERA.size
        axpy(1.0, row[start:], whole[columns[start] - first :][: stop - start])
        start = stop
