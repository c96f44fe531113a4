"""Where the body is among the sensors, while imu0 has never run (method: Body frame without imu0).

The body is imu0's frame and clock. Without imu0, moving the body is the same as moving all extrinsics the other way,
so seven more directions are unobservable, and linearisation errors would leak into them. So the first base IMU's
extrinsics are taken as exact, and their covariance is kept outside the filter, as `state.body_frame_covariance`: that
of a rotation about the body's origin, a shift and a delay. It is added to what is published, and goes back into the
filter when imu0 joins.
"""

import numpy as np

from mimc_vins.filter.state.blocks import EXTRINSICS, IMU, POSE, Block
from mimc_vins.filter.state.state import State
from mimc_vins.geometry.small import Array


def detach(state: State, base: int, body_imu: int | None, cameras_are_relative: bool = False) -> None:
    """Take the base IMU's extrinsics as exact, before the first clone. The others' priors become relative to it.

    The cameras' are so already if the initialisation has fitted them to that IMU.
    """
    extrinsics = state.errors.imus[base].extrinsics
    to_origin = extrinsics_jacobian(-state.imus[base].extrinsics.p)
    state.body_frame_covariance = to_origin @ state.covariance.of(extrinsics) @ to_origin.T
    B = directions(state, body_imu)
    if cameras_are_relative:
        B[state.errors.all_cameras.span] = 0.0
    _add_to_filter(state, B)
    state.covariance.reset(extrinsics, 0.0)


def reattach(state: State, body_imu: int | None) -> None:
    _add_to_filter(state, directions(state, body_imu))
    state.body_frame_covariance = None


def missing_covariance(state: State, p_body_sensor: Array) -> Array:
    """What the filter leaves out of the covariance of a sensor's extrinsics."""
    if state.body_frame_covariance is None:
        return np.zeros((EXTRINSICS.size, EXTRINSICS.size))
    J = extrinsics_jacobian(p_body_sensor)
    return J @ state.body_frame_covariance @ J.T


def imu_covariance(state: State, index: int) -> Array:
    """A copy of the whole covariance of an active IMU's motion and extrinsics."""
    P = state.covariance.of(state.errors.imus[index].all).copy()
    if state.body_frame_covariance is not None:
        P[IMU.extrinsic_R :, IMU.extrinsic_R :] += missing_covariance(state, state.imus[index].extrinsics.p)
    return P


def extrinsics_jacobian(p_body_sensor: Array) -> Array:
    """How a sensor's extrinsics follow a common rotation φ, shift u and delay η of all sensors within the body."""
    # θ_e = φ,  δp_e = u - [p_e] φ,  δτ = η
    J = np.eye(EXTRINSICS.size)
    J[EXTRINSICS.p : EXTRINSICS.time_offset, : EXTRINSICS.p] = np.cross(p_body_sensor, np.eye(3))
    return J


def directions(state: State, body_imu: int | None) -> Array:
    """How the errors of all but the landmarks follow (φ, u, η), so that no sensor moves in the world."""
    errors = state.errors
    B = np.zeros((errors.size(0), EXTRINSICS.size))
    for index, imu in enumerate(state.imus):
        if index != body_imu:
            B[errors.imus[index].extrinsics.span] = extrinsics_jacobian(imu.extrinsics.p)
    for own, camera in zip(errors.cameras, state.cameras, strict=True):
        B[own.extrinsics.span] = extrinsics_jacobian(camera.extrinsics.p)
    # The body moves the other way: θ = -R φ - ω η,  δp = -R u - v η
    clones = [(errors.clones[k], state.clones[k]) for k in range(state.clone_count)]
    for block, clone in [(errors.zupt_pose, state.zupt_pose), *clones]:
        B[block.span, : POSE.size] = -np.kron(np.eye(2), clone.R)
        B[block.span, EXTRINSICS.time_offset] = -np.r_[clone.rate, clone.v]
    return B


def _add_to_filter(state: State, B: Array) -> None:
    assert state.body_frame_covariance is not None
    added = B @ state.body_frame_covariance @ B.T
    state.covariance.inflate(Block(0, len(B)), 0.5 * (added + added.T))
