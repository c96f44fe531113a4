"""Features in anchored inverse depth: their rays, and how they move with their anchor (method: SLAM landmarks).

A landmark is held relative to a clone, so moving or turning the whole world does not change it, and it needs no
first estimate of its own.
"""

from typing import NamedTuple

import numpy as np

from mimc_vins.filter.state.blocks import EXTRINSICS, FEATURE, POSE, Camera, Clone, Feature
from mimc_vins.geometry.small import (
    Array,
    Vec3,
    add,
    add_scaled,
    add_vec_at,
    apply,
    apply_transposed,
    cross,
    dot,
    mat,
    matmul,
    put_mat,
    put_vec,
    scale,
    sub,
    transpose,
    vec,
)
from mimc_vins.jit import helper, inlined


class AnchorJacobians(NamedTuple):
    """One value's derivatives by a feature's anchor clone, and by the extrinsics of its anchor camera."""

    clone_R: Vec3
    clone_p: Vec3
    camera_R: Vec3
    camera_p: Vec3
    time_offset: float


@inlined
def ray(feature: Feature, start: Vec3) -> Vec3:
    """From a point to the feature, times rho. It stays finite however far the feature is."""
    # d(start) = alpha e1 + beta e2 + e3 + rho (origin - start)
    direction = apply_transposed(mat(feature.axes), (feature.alpha, feature.beta, 1.0))
    return add_scaled(direction, sub(vec(feature.origin), start), feature.rho)


@inlined
def by_feature(by_ray: Vec3, feature: Feature, start: Vec3) -> Vec3:
    """Chain a derivative by the `ray` from a point to one by alpha, beta and rho."""
    # δd = e1 δalpha + e2 δbeta + (origin - start) δdho
    axes, baseline = mat(feature.axes), sub(vec(feature.origin), start)
    return (dot(by_ray, axes[0]), dot(by_ray, axes[1]), dot(by_ray, baseline))


@inlined
def by_anchor(by_ray: Vec3, arm: Vec3, rho: float, clone: Clone, camera: Camera) -> AnchorJacobians:
    """Chain a derivative by a ray to the feature's anchor. `arm` is the ray from the anchor clone.

    Since the feature moves with the camera too, a rig that does not turn learns nothing false about its extrinsics.
    """
    # δd = θ x arm + rho δp, where the anchor's motion is the clone's plus the camera's within it:
    #   θ = θ_k + R θ_e + ω δτ,   δp = δp_k + R (δp_e - θ_e x p_e) + v δτ
    R, by_rotation, by_position = mat(clone.R), cross(arm, by_ray), scale(by_ray, rho)
    in_body = apply_transposed(R, by_position)
    return AnchorJacobians(
        by_rotation,
        by_position,
        add(apply_transposed(R, by_rotation), cross(in_body, vec(camera.extrinsics.p))),
        in_body,
        dot(by_rotation, vec(clone.rate)) + dot(by_position, vec(clone.v)),
    )


@inlined
def add_anchor_jacobians(J: AnchorJacobians, row: Array, clone_at: int, camera_at: int) -> None:
    """Add them to a row in which the clone's block and the camera's begin at the given places."""
    add_vec_at(row, clone_at + POSE.R, J.clone_R, 1.0)
    add_vec_at(row, clone_at + POSE.p, J.clone_p, 1.0)
    add_vec_at(row, camera_at + EXTRINSICS.R, J.camera_R, 1.0)
    add_vec_at(row, camera_at + EXTRINSICS.p, J.camera_p, 1.0)
    row[camera_at + EXTRINSICS.time_offset] += J.time_offset


@helper
def to_world(feature: Feature, anchor: Clone) -> None:
    """Express in the world a feature that is in a clone's frame."""
    R = mat(anchor.R)
    put_mat(feature.axes, matmul(mat(feature.axes), transpose(R)))
    put_vec(feature.origin, add(vec(anchor.p), apply(R, vec(feature.origin))))


@helper
def to_anchor(feature: Feature, anchor: Clone) -> None:
    """Express in a clone's frame a feature that is in the world."""
    R = mat(anchor.R)
    put_mat(feature.axes, matmul(mat(feature.axes), R))
    put_vec(feature.origin, apply_transposed(R, sub(vec(feature.origin), vec(anchor.p))))


@helper
def change_anchor(feature: Feature, old: Clone, new: Clone, camera: Camera) -> Array:
    """Move a feature from one clone's frame to another's. Returns the Jacobian of its alpha, beta and rho.

    That has four blocks side by side: the old clone, the new one, the camera's extrinsics, and the feature as it was.
    """
    # The point must stay where it is, so the feature takes up the old anchor's motion less the new one's:
    #   δfeature' = δfeature + M (δd_old - δd_new),   M = [[1, 0, -alpha], [0, 1, -beta], [0, 0, -rho]] axes
    to_world(feature, old)
    rho = feature.rho
    M = matmul(((1.0, 0.0, -feature.alpha), (0.0, 1.0, -feature.beta), (0.0, 0.0, -rho)), mat(feature.axes))
    old_arm = ray(feature, vec(old.p))
    new_arm = add_scaled(old_arm, sub(vec(old.fej_p), vec(new.fej_p)), rho)  # FEJ
    to_anchor(feature, new)
    camera_at, own_at = 2 * POSE.size, 2 * POSE.size + EXTRINSICS.size
    J = np.zeros((FEATURE.size, own_at + FEATURE.size))
    for k in range(FEATURE.size):
        for clone_at, clone, arm, sign in ((0, old, old_arm, 1.0), (POSE.size, new, new_arm, -1.0)):
            add_anchor_jacobians(by_anchor(scale(M[k], sign), arm, rho, clone, camera), J[k], clone_at, camera_at)
        J[k, own_at + k] = 1.0
    return J
