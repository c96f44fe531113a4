"""Stacks one feature's Jacobians into rows. These are block sparse: they hold only the cameras that saw it."""

from typing import NamedTuple

import numpy as np

from mimc_vins.filter.models.interpolation import FramePoses, clone_weight
from mimc_vins.filter.models.inverse_depth import add_anchor_jacobians, by_anchor, ray
from mimc_vins.filter.models.lens_residual import WHOLE_LENS_SIZE
from mimc_vins.filter.models.reprojection import Observation, clone_jacobians, pixel_jacobians, reproject
from mimc_vins.filter.state.blocks import CAMERA, FEATURE, POSE, Camera, Clone, Feature
from mimc_vins.geometry.small import ZERO, Array, Integers, add_scaled, add_vec_at, put_vec_at, sub, vec
from mimc_vins.jit import helper
from mimc_vins.records import Table

# A row is [H_f r H_x]: the Jacobian by the feature, the residual, and the Jacobian by the state.
RESIDUAL, STATE = FEATURE.size, FEATURE.size + 1


class RowLayout(NamedTuple):
    """Where each camera's block and the clones' begin in a row, and the state's column for each place of H_x."""

    cameras: Integers
    clones: int
    columns: Integers


@helper
def row_layout(mask: int, camera_columns: Integers, clone_columns: Integers) -> RowLayout:
    """For the cameras whose bits are set in a mask, and all clones."""
    starts, count = np.zeros(len(camera_columns), np.int64), 0
    columns = np.empty(len(camera_columns) * CAMERA.size + len(clone_columns) * POSE.size, np.int64)
    for camera in range(len(camera_columns)):
        starts[camera] = STATE + count
        for k in range(CAMERA.size * ((mask >> camera) & 1)):
            columns[count] = camera_columns[camera] + k
            count += 1
    clones_at = STATE + count
    for first in clone_columns:
        for k in range(POSE.size):
            columns[count] = first + k
            count += 1
    return RowLayout(starts, clones_at, columns[:count])


@helper
def fill_rows(
    rows: Array,
    layout: RowLayout,
    observations: Table[Observation],
    feature: Feature,
    anchor: tuple[int, int],
    is_anchored: bool,
    poses: FramePoses,
    cameras: Table[Camera],
    clones: Table[Clone],
) -> bool:
    """Add two rows for each observation to zeroed rows. False if the feature cannot be seen in one.

    `feature` is in the world, and if it `is_anchored`, moves with its `anchor`: a clone and a camera.
    """
    J_lens, weights = np.zeros((2, WHOLE_LENS_SIZE)), np.empty(poses.weights.shape[2])
    anchor_clone, anchor_camera, rho = clones[anchor[0]], cameras[anchor[1]], feature.rho
    anchor_arm = ray(feature, vec(anchor_clone.p))
    for n in range(len(observations)):
        observation = observations[n]
        pose, camera = poses.frames[observation.frame], cameras[observation.camera]
        valid, residuals, gradients = reproject(observation, feature, camera, J_lens)
        if not valid:
            return False
        fej_p, share = ZERO, observation.delay / pose.half_span
        for k in range(len(weights)):
            weights[k] = clone_weight(poses.weights, observation.frame, k, share)
            fej_p = add_scaled(fej_p, vec(clones[pose.first_clone + k].fej_p), weights[k])
        # FEJ: the rays from the anchor and from this pose differ by first estimates alone. So turning the whole world
        # leaves the residual as it is (method: First-estimate Jacobians).
        fej_arm = add_scaled(anchor_arm, sub(vec(anchor_clone.fej_p), fej_p), rho)
        camera_at = layout.cameras[observation.camera]
        for axis in range(2):
            row, J = rows[2 * n + axis], pixel_jacobians(gradients[axis], observation, feature, pose, camera)
            put_vec_at(row, FEATURE.alpha, J.feature)
            row[RESIDUAL] = residuals[axis]
            put_vec_at(row, camera_at + CAMERA.R, J.camera_R)
            put_vec_at(row, camera_at + CAMERA.p, J.camera_p)
            row[camera_at + CAMERA.time_offset], row[camera_at + CAMERA.readout] = J.time_offset, J.readout
            for k in range(WHOLE_LENS_SIZE):
                row[camera_at + CAMERA.lens + k] = observation.weight * J_lens[axis, k]
            for k in range(len(weights)):
                clone_at = layout.clones + POSE.size * (pose.first_clone + k)
                by_rotation, by_position = clone_jacobians(gradients[axis], fej_arm, rho, weights[k])
                add_vec_at(row, clone_at + POSE.R, by_rotation, 1.0)
                add_vec_at(row, clone_at + POSE.p, by_position, 1.0)
            if is_anchored:
                J_anchor = by_anchor(gradients[axis], anchor_arm, rho, anchor_clone, anchor_camera)
                add_anchor_jacobians(J_anchor, row, layout.clones + POSE.size * anchor[0], layout.cameras[anchor[1]])
    return True
