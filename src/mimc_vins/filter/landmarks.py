"""Long-lived features in the state: delayed initialisation, and moving an anchor before its clone leaves.

A landmark is held relative to a clone, so moving or turning the whole world does not change it, and it needs no
first estimate of its own.
"""

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter import sightings as seen
from mimc_vins.filter import tracks as table
from mimc_vins.filter.covariance import assign
from mimc_vins.filter.feature import PROMOTED
from mimc_vins.filter.row_sums import axpy
from mimc_vins.filter.state import State
from mimc_vins.filter.tracks import TrackTable
from mimc_vins.geometry.small import (
    Array,
    Integers,
    add,
    add_block,
    add_scaled,
    apply,
    apply_transposed,
    inverse,
    mat_at,
    matmul,
    put_mat_at,
    put_vec_at,
    scale,
    sub,
    transpose,
    vec_at,
)
from mimc_vins.jit import helper, kernel

# Where the camera's columns and the landmark's own start in the Jacobian of a change of anchor.
_CAMERA, _OWN = 2 * at.E_CLONE, 2 * at.E_CLONE + at.E_READOUT


@helper
def from_anchor(landmark: Array, clone: Array, feature: Array) -> None:
    """Express a landmark in the world."""
    R = mat_at(clone, at.R)
    put_vec_at(feature, 0, vec_at(landmark, 0))
    put_mat_at(feature, at.FEATURE_VIEW, matmul(mat_at(landmark, at.FEATURE_VIEW), transpose(R)))
    put_vec_at(feature, at.FEATURE_CENTRE, add(vec_at(clone, at.P), apply(R, vec_at(landmark, at.FEATURE_CENTRE))))


@helper
def to_anchor(feature: Array, clone: Array, landmark: Array) -> None:
    """Express a feature in a clone's frame."""
    R = mat_at(clone, at.R)
    put_vec_at(landmark, 0, vec_at(feature, 0))
    put_mat_at(landmark, at.FEATURE_VIEW, matmul(mat_at(feature, at.FEATURE_VIEW), R))
    put_vec_at(
        landmark, at.FEATURE_CENTRE, apply_transposed(R, sub(vec_at(feature, at.FEATURE_CENTRE), vec_at(clone, at.P)))
    )


def initialise(
    state: State, outcomes: Integers, tracks: Integers, features: Array, own_rows: Array, observations: TrackTable
) -> None:
    """Add the promoted features, anchored in the newest clone. Each one's three rows are solved for its error."""
    newest, covariance = state.clone_count - 1, state.covariance
    places = (state.landmark_count, newest, covariance.cameras_at)
    keys, cameras = observations.keys, observations.frame_cameras
    state.landmark_count = _initialise(
        state.landmarks,
        state.tags,
        state.clones,
        covariance.P,
        places,
        outcomes,
        tracks,
        keys,
        cameras,
        features,
        own_rows,
    )
    covariance.size = covariance.landmark(state.landmark_count)


@kernel
def _initialise(
    landmarks: Array,
    tags: Integers,
    clones: Array,
    P: Array,
    places: tuple[int, int, int],
    outcomes: Integers,
    tracks: Integers,
    keys: Integers,
    frame_cameras: Integers,
    features: Array,
    own_rows: Array,
) -> int:
    (count, newest, cameras_at), width = places, own_rows.shape[2] - seen.STATE
    columns = np.arange(cameras_at, cameras_at + width)
    for n in range(len(features)):
        if outcomes[n] != PROMOTED:
            continue
        rows, key, tag = own_rows[n], keys[tracks[n, table.FIRST]], tags[count]
        tag[at.TAG_GROUP], tag[at.TAG_ID], tag[at.TAG_ANCHOR] = key[table.GROUP], key[table.ID], newest
        tag[at.TAG_CAMERA], tag[at.TAG_CAMERAS] = frame_cameras[key[table.FRAME]], tracks[n, table.CAMERAS]
        tag[at.TAG_STRIKES] = tag[at.TAG_UNSEEN] = 0
        solve = inverse((vec_at(rows[0], 0), vec_at(rows[1], 0), vec_at(rows[2], 0)))
        residual = (rows[0, seen.RESIDUAL], rows[1, seen.RESIDUAL], rows[2, seen.RESIDUAL])
        to_anchor(features[n], clones[newest], landmarks[count])
        put_vec_at(landmarks[count], 0, add(vec_at(features[n], 0), apply(solve, residual)))
        J, noise = np.zeros((3, width)), np.zeros((3, 3))
        for i in range(3):
            for k in range(3):
                axpy(-solve[i][k], rows[k, seen.STATE :], J[i])
        add_block(noise, 0, 0, matmul(solve, transpose(solve)), 1.0)
        size = cameras_at + width + at.E_LANDMARK * count
        assign(P, size, size, J, columns, noise)
        count += 1
    return count


def leave_oldest_clone(state: State, kept: Integers) -> None:
    """Anchor in the newest clone those of the listed landmarks that are anchored in the oldest."""
    newest, covariance = state.clone_count - 1, state.covariance
    places = (covariance.clone(0), covariance.clone(newest), covariance.cameras_at, covariance.landmarks_at)
    _move_anchors(
        state.landmarks, state.tags, kept, state.clones, newest, state.cameras, covariance.P, covariance.size, places
    )


@helper
def change_anchor(landmark: Array, old: Array, new: Array, camera: Array) -> Array:
    """Move a landmark between clones. Returns its Jacobian by the old clone, the new one, its camera and itself."""
    feature = np.empty(at.FEATURE_ROW)
    from_anchor(landmark, old, feature)
    to_anchor(feature, new, landmark)
    view, rho = mat_at(feature, at.FEATURE_VIEW), feature[at.FEATURE_RHO]
    # How alpha, beta and rho follow a shift of the point, times rho.
    M = matmul(((1.0, 0.0, -feature[0]), (0.0, 1.0, -feature[1]), (0.0, 0.0, -rho)), view)
    old_arm = seen.ray(feature, vec_at(old, at.P))
    new_arm = add_scaled(old_arm, sub(vec_at(old, at.CLONE_FIRST_P), vec_at(new, at.CLONE_FIRST_P)), rho)
    J = np.zeros((at.E_LANDMARK, _OWN + at.E_LANDMARK))
    for k in range(at.E_LANDMARK):
        for first, clone, arm, sign in ((0, old, old_arm, 1.0), (at.E_CLONE, new, new_arm, -1.0)):
            seen.carry(J[k], first, _CAMERA, scale(M[k], sign), arm, rho, clone, camera)
        J[k, _OWN + k] = 1.0
    return J


@kernel
def _move_anchors(
    landmarks: Array,
    tags: Integers,
    kept: Integers,
    clones: Array,
    newest: int,
    cameras: Array,
    P: Array,
    size: int,
    places: tuple[int, int, int, int],
) -> None:
    columns, noise = np.empty(_OWN + at.E_LANDMARK, np.int64), np.zeros((3, 3))
    for index in kept:
        if tags[index, at.TAG_ANCHOR] > 0:
            continue
        tags[index, at.TAG_ANCHOR] = newest
        camera, own_at = tags[index, at.TAG_CAMERA], places[3] + at.E_LANDMARK * index
        for k in range(_CAMERA):
            columns[k] = places[k // at.E_CLONE] + k % at.E_CLONE
        for k in range(_CAMERA, len(columns)):
            columns[k] = places[2] + at.E_CAMERA * camera + k - _CAMERA if k < _OWN else own_at + k - _OWN
        assign(
            P, size, own_at, change_anchor(landmarks[index], clones[0], clones[newest], cameras[camera]), columns, noise
        )
