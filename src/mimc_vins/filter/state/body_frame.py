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


def detach(state: State, base: int, body_imu: int | None) -> None:
    """Take the base IMU's extrinsics as exact, before the first clone. The others' priors become relative to it."""
    extrinsics = state.errors.imus[base].extrinsics
    to_origin = extrinsics_jacobian(-state.imus[base].extrinsics.p)
    state.body_frame_covariance = to_origin @ state.covariance.of(extrinsics) @ to_origin.T
    _add_to_filter(state, body_imu)
    state.covariance.reset(extrinsics, 0.0)


def reattach(state: State, body_imu: int | None) -> None:
    _add_to_filter(state, body_imu)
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
    """How a sensor's extrinsics follow a common rotation φ, shift s and delay d of all sensors within the body."""
    # θ_s = φ,  δp_s = s - [p_s] φ,  δτ_s = d
    J = np.eye(EXTRINSICS.size)
    J[EXTRINSICS.p : EXTRINSICS.time_offset, : EXTRINSICS.p] = np.cross(p_body_sensor, np.eye(3))
    return J


def directions(state: State, body_imu: int | None) -> Array:
    """How the errors of all but the landmarks follow (φ, s, d), so that no sensor moves in the world."""
    errors = state.errors
    N = np.zeros((errors.size(0), EXTRINSICS.size))
    for index, imu in enumerate(state.imus):
        if index != body_imu:
            N[errors.imus[index].extrinsics.span] = extrinsics_jacobian(imu.extrinsics.p)
    for own, camera in zip(errors.cameras, state.cameras, strict=True):
        N[own.extrinsics.span] = extrinsics_jacobian(camera.extrinsics.p)
    # The body moves the other way: θ = -R φ - ω d,  δp = -R s - v d
    clones = [(errors.clones[k], state.clones[k]) for k in range(state.clone_count)]
    for block, clone in [(errors.zupt_pose, state.zupt_pose), *clones]:
        N[block.span, : POSE.size] = -np.kron(np.eye(2), clone.R)
        N[block.span, EXTRINSICS.time_offset] = -np.r_[clone.rate, clone.v]
    return N


def _add_to_filter(state: State, body_imu: int | None) -> None:
    assert state.body_frame_covariance is not None
    N = directions(state, body_imu)
    added = N @ state.body_frame_covariance @ N.T
    state.covariance.inflate(Block(0, len(N)), 0.5 * (added + added.T))
