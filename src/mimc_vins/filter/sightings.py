"""One feature seen in several images: the raw-pixel measurement model and its Jacobians."""

import numpy as np

from mimc_vins.filter import frame_poses as frames
from mimc_vins.filter import layout as at
from mimc_vins.filter.frame_poses import FramePoses
from mimc_vins.geometry import lenses, so3
from mimc_vins.geometry.small import (
    ZERO,
    Array,
    Integers,
    Vec3,
    add,
    add_scaled,
    add_vec_at,
    apply,
    apply_transposed,
    cross,
    dot,
    mat_at,
    matmul,
    put_mat_at,
    put_vec_at,
    scale,
    sub,
    vec_at,
)
from mimc_vins.jit import helper, inlined

# A sighting's row: the camera's and the body's world poses when its pixel row was exposed, that time from the
# frame's middle, the pixel, and the inverse of its noise.
BODY_R, BODY_P, DELAY, U, V, WEIGHT, FRAME, CAMERA, ROW = 12, 21, 24, 25, 26, 27, 28, 29, 30
# The columns of a feature's Jacobian rows: its own three, the residual, then its cameras and the clones.
RESIDUAL, STATE = 3, 4


@inlined
def place(sighting: Array, frame: int, u: float, v: float, poses: FramePoses, cameras: Array) -> None:
    """Fill in a sighting of pixel (u, v) in a frame."""
    pose, camera = poses.rows[frame], cameras[poses.cameras[frame]]
    delay = camera[at.CAMERA_READOUT] * (v / camera[at.CAMERA_HEIGHT] - 0.5)
    turn = add_scaled(scale(vec_at(pose, frames.RATE), delay), vec_at(pose, frames.RATE_CHANGE), 0.5 * delay * delay)
    R = matmul(so3.exp(turn), mat_at(pose, at.R))
    p = add_scaled(
        add_scaled(vec_at(pose, at.P), vec_at(pose, frames.VELOCITY), delay),
        vec_at(pose, frames.ACCELERATION),
        0.5 * delay**2,
    )
    put_mat_at(sighting, at.R, matmul(R, mat_at(camera, at.R)))
    put_vec_at(sighting, at.P, add(p, apply(R, vec_at(camera, at.P))))
    put_mat_at(sighting, BODY_R, R)
    put_vec_at(sighting, BODY_P, p)
    sighting[DELAY], sighting[U], sighting[V], sighting[WEIGHT] = delay, u, v, 1.0 / pose[frames.SIGMA]
    sighting[FRAME], sighting[CAMERA] = frame, poses.cameras[frame]


@inlined
def ray(feature: Array, origin: Vec3) -> Vec3:
    """From a point to the feature, times rho. It stays finite however far the feature is."""
    direction = apply_transposed(mat_at(feature, at.FEATURE_VIEW), (feature[0], feature[1], 1.0))
    return add_scaled(direction, sub(vec_at(feature, at.FEATURE_CENTRE), origin), feature[at.FEATURE_RHO])


@inlined
def predict(
    sighting: Array, feature: Array, cameras: Array, J_lens: Array
) -> tuple[bool, tuple[float, float], tuple[Vec3, Vec3]]:
    """Whether the feature can be seen, the two whitened residuals, and the prediction's gradients by the ray."""
    camera, R, weight = cameras[int(sighting[CAMERA])], mat_at(sighting, at.R), sighting[WEIGHT]
    point = apply_transposed(R, ray(feature, vec_at(sighting, at.P)))
    valid, u, v, du, dv = lenses.project(int(camera[at.CAMERA_MODEL]), camera[at.CAMERA_LENS :], point, J_lens)
    residuals = (weight * (sighting[U] - u), weight * (sighting[V] - v))
    return valid, residuals, (apply(R, scale(du, weight)), apply(R, scale(dv, weight)))


@inlined
def by_feature(gradient: Vec3, sighting: Array, feature: Array) -> Vec3:
    """A gradient by the ray as one by alpha, beta and rho."""
    view, baseline = mat_at(feature, at.FEATURE_VIEW), sub(vec_at(feature, at.FEATURE_CENTRE), vec_at(sighting, at.P))
    return (dot(gradient, view[0]), dot(gradient, view[1]), dot(gradient, baseline))


@inlined
def carry(
    row: Array, clone_at: int, camera_at: int, gradient: Vec3, arm: Vec3, rho: float, clone: Array, camera: Array
) -> None:
    """Add to a row, given its gradient by the ray, how the feature moves with its anchor clone and camera.

    Since it moves with the camera too, a rig that does not turn learns nothing false about that camera's mounting.
    """
    R, by_turn, by_shift = mat_at(clone, at.R), cross(arm, gradient), scale(gradient, rho)
    add_vec_at(row, clone_at + at.E_R, by_turn, 1.0)
    add_vec_at(row, clone_at + at.E_P, by_shift, 1.0)
    in_body = apply_transposed(R, by_shift)
    add_vec_at(row, camera_at + at.E_R, add(apply_transposed(R, by_turn), cross(in_body, vec_at(camera, at.P))), 1.0)
    add_vec_at(row, camera_at + at.E_P, in_body, 1.0)
    row[camera_at + at.E_CAMERA_OFFSET] += dot(by_turn, vec_at(clone, at.CLONE_RATE)) + dot(
        by_shift, vec_at(clone, at.CLONE_V)
    )


@helper
def fill_rows(
    rows: Array,
    sightings: Array,
    feature: Array,
    anchor: tuple[int, int],
    poses: FramePoses,
    cameras: Array,
    clones: Array,
    camera_columns: Integers,
) -> bool:
    """Write two rows a sighting into zeroed rows whose last columns are the clones'. False if one cannot be seen.

    `feature` is in the world, and moves with its anchor: a clone and a camera.
    """
    J_lens, rho = np.zeros((2, lenses.LENS_SIZE)), feature[at.FEATURE_RHO]
    clones_at, nodes = rows.shape[1] - at.E_CLONE * len(clones), poses.weights.shape[2]
    carrier, anchor_at = clones[anchor[0]], clones_at + at.E_CLONE * anchor[0]
    anchor_arm, weights = ray(feature, vec_at(carrier, at.P)), np.empty(nodes)
    for n in range(len(sightings)):
        sighting = sightings[n]
        valid, residuals, gradients = predict(sighting, feature, cameras, J_lens)
        if not valid:
            return False
        frame, camera, delay = int(sighting[FRAME]), int(sighting[CAMERA]), sighting[DELAY]
        pose, first, R = poses.rows[frame], poses.first_clones[frame], mat_at(sighting, BODY_R)
        share, first_p = delay / pose[frames.HALF_SPAN], ZERO
        for k in range(nodes):
            top, middle, bottom = poses.weights[frame, 0, k], poses.weights[frame, 1, k], poses.weights[frame, 2, k]
            weights[k] = middle + 0.5 * share * (bottom - top + share * (bottom + top - 2.0 * middle))
            first_p = add_scaled(first_p, vec_at(clones[first + k], at.CLONE_FIRST_P), weights[k])
        # Arms differ by first estimates alone, so that turning the whole world leaves the residual as it is.
        arm = add_scaled(anchor_arm, sub(vec_at(carrier, at.CLONE_FIRST_P), first_p), rho)
        rate = add_scaled(vec_at(pose, frames.RATE), vec_at(pose, frames.RATE_CHANGE), delay)
        velocity = add_scaled(vec_at(pose, frames.VELOCITY), vec_at(pose, frames.ACCELERATION), delay)
        flow = add_scaled(cross(ray(feature, vec_at(sighting, BODY_P)), rate), velocity, -rho)
        camera_arm, column = ray(feature, vec_at(sighting, at.P)), camera_columns[camera]
        for axis in range(2):
            row, gradient = rows[2 * n + axis], gradients[axis]
            put_vec_at(row, 0, by_feature(gradient, sighting, feature))
            row[RESIDUAL] = residuals[axis]
            put_vec_at(row, column + at.E_R, apply_transposed(R, cross(gradient, camera_arm)))
            put_vec_at(row, column + at.E_P, apply_transposed(R, scale(gradient, -rho)))
            row[column + at.E_CAMERA_OFFSET] = dot(gradient, flow)
            row[column + at.E_READOUT] = dot(gradient, flow) * sighting[V] / cameras[camera, at.CAMERA_HEIGHT]
            for k in range(lenses.LENS_SIZE):
                row[column + at.E_LENS + k] = sighting[WEIGHT] * J_lens[axis, k]
            for k in range(nodes):
                add_vec_at(row, clones_at + at.E_CLONE * (first + k) + at.E_R, cross(gradient, arm), weights[k])
                add_vec_at(row, clones_at + at.E_CLONE * (first + k) + at.E_P, gradient, -rho * weights[k])
            carry(row, anchor_at, camera_columns[anchor[1]], gradient, anchor_arm, rho, carrier, cameras[anchor[1]])
    return True
