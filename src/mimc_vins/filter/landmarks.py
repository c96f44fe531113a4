"""Long-lived features in the state: delayed initialisation, and moving an anchor before its clone leaves.

A landmark is held relative to a clone, so moving or turning the whole world does not change it, and it needs no
first estimate of its own.
"""

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter import sightings as seen
from mimc_vins.filter.covariance import assign, axpy
from mimc_vins.filter.state import State
from mimc_vins.geometry.small import (
    Array,
    Integers,
    add,
    add_block,
    apply,
    apply_transposed,
    inverse,
    mat,
    matmul,
    put_mat,
    put_vec,
    scale,
    step,
    sub,
    transpose,
    vec,
)
from mimc_vins.jit import helper, kernel

# Where the camera's columns and the landmark's own start in the Jacobian of a change of anchor.
_CAMERA, _OWN = 2 * at.E_CLONE, 2 * at.E_CLONE + at.E_READOUT


@helper
def from_anchor(landmark: Array, clone: Array, feature: Array) -> None:
    """Express a landmark in the world."""
    R = mat(clone, at.R)
    put_vec(feature, 0, vec(landmark, 0))
    put_mat(feature, at.FEATURE_VIEW, matmul(mat(landmark, at.FEATURE_VIEW), transpose(R)))
    put_vec(feature, at.FEATURE_CENTRE, add(vec(clone, at.P), apply(R, vec(landmark, at.FEATURE_CENTRE))))


@helper
def to_anchor(feature: Array, clone: Array, landmark: Array) -> None:
    """Express a feature in a clone's frame."""
    R = mat(clone, at.R)
    put_vec(landmark, 0, vec(feature, 0))
    put_mat(landmark, at.FEATURE_VIEW, matmul(mat(feature, at.FEATURE_VIEW), R))
    put_vec(landmark, at.FEATURE_CENTRE, apply_transposed(R, sub(vec(feature, at.FEATURE_CENTRE), vec(clone, at.P))))


def initialise(state: State, features: Array, own_rows: Array, tags: Integers) -> None:
    """Add features, anchored in the newest clone. Each one's three rows are solved for its error."""
    first, newest, covariance = state.landmark_count, state.clone_count - 1, state.covariance
    state.landmark_count += len(features)
    added = slice(first, state.landmark_count)
    state.tags[added] = tags
    covariance.size = _initialise(
        state.landmarks[added],
        features,
        own_rows,
        state.clones[newest],
        covariance.P,
        covariance.size,
        covariance.cameras_at,
    )


@kernel
def _initialise(
    landmarks: Array, features: Array, own_rows: Array, clone: Array, P: Array, size: int, cameras_at: int
) -> int:
    width = own_rows.shape[2] - seen.STATE
    columns = np.arange(cameras_at, cameras_at + width)
    for n in range(len(features)):
        rows = own_rows[n]
        solve = inverse((vec(rows[0], 0), vec(rows[1], 0), vec(rows[2], 0)))
        residual = (rows[0, seen.RESIDUAL], rows[1, seen.RESIDUAL], rows[2, seen.RESIDUAL])
        to_anchor(features[n], clone, landmarks[n])
        put_vec(landmarks[n], 0, add(vec(features[n], 0), apply(solve, residual)))
        J, noise = np.zeros((3, width)), np.zeros((3, 3))
        for i in range(3):
            for k in range(3):
                axpy(-solve[i][k], rows[k, seen.STATE :], J[i])
        add_block(noise, 0, 0, matmul(solve, transpose(solve)), 1.0)
        assign(P, size, size, J, columns, noise)
        size += at.E_LANDMARK
    return size


def leave_oldest_clone(state: State, kept: Integers) -> None:
    """Anchor in the newest clone those of the listed landmarks that are anchored in the oldest."""
    moving, covariance = kept[state.tags[kept, at.TAG_ANCHOR] == 0], state.covariance
    if len(moving):
        newest = state.clone_count - 1
        places = (covariance.clone(0), covariance.clone(newest), covariance.cameras_at, covariance.landmarks_at)
        old, new = state.clones[0], state.clones[newest]
        _move_anchors(
            state.landmarks, state.tags, moving, old, new, state.cameras, covariance.P, covariance.size, places
        )
        state.tags[moving, at.TAG_ANCHOR] = newest


@helper
def change_anchor(landmark: Array, old: Array, new: Array, camera: Array) -> Array:
    """Move a landmark between clones. Returns its Jacobian by the old clone, the new one, its camera and itself."""
    feature = np.empty(at.FEATURE_ROW)
    from_anchor(landmark, old, feature)
    to_anchor(feature, new, landmark)
    view, rho = mat(feature, at.FEATURE_VIEW), feature[at.FEATURE_RHO]
    # How alpha, beta and rho follow a shift of the point, times rho.
    M = matmul(((1.0, 0.0, -feature[0]), (0.0, 1.0, -feature[1]), (0.0, 0.0, -rho)), view)
    old_arm = seen.ray(feature, vec(old, at.P))
    new_arm = step(old_arm, sub(vec(old, at.CLONE_FIRST_P), vec(new, at.CLONE_FIRST_P)), rho)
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
    moving: Integers,
    old: Array,
    new: Array,
    cameras: Array,
    P: Array,
    size: int,
    places: tuple[int, int, int, int],
) -> None:
    columns, noise = np.empty(_OWN + at.E_LANDMARK, np.int64), np.zeros((3, 3))
    for index in moving:
        camera, own_at = tags[index, at.TAG_CAMERA], places[3] + at.E_LANDMARK * index
        for k in range(_CAMERA):
            columns[k] = places[k // at.E_CLONE] + k % at.E_CLONE
        for k in range(_CAMERA, len(columns)):
            columns[k] = places[2] + at.E_CAMERA * camera + k - _CAMERA if k < _OWN else own_at + k - _OWN
        assign(P, size, own_at, change_anchor(landmarks[index], old, new, cameras[camera]), columns, noise)
