"""The gauge: the world's yaw and origin, which no sensor can observe, and the pose that fixes them (method: Gauge)."""

import numpy as np

from mimc_vins.filter.state.blocks import POSE, Block, columns_of
from mimc_vins.filter.state.state import State
from mimc_vins.geometry.small import Array

GAUGE_SIGMA = 1e-4  # of the yaw and position of the pose that fixes them, in radians and metres
SIZE = 4


def yaw_and_position(pose: Block) -> Block:
    """A pose's last rotation error is its yaw's, and is followed by its position's."""
    return pose.part(POSE.R + 2, SIZE)


def first_sigmas(tilt: float, velocity: float, gyro_bias: float, accel_bias: float) -> Array:
    """The standard deviations of the motion of an IMU whose yaw and position fix the gauge."""
    return np.array([tilt, tilt, *[GAUGE_SIGMA] * SIZE, *np.repeat([velocity, gyro_bias, accel_bias], 3)])


def directions(state: State, imus: list[int]) -> Array:
    """The unobservable directions N: a turn of the world about the newest clone's vertical, and a shift on each axis.

    Anchored landmarks move with their clones, so their errors do not change.
    """
    # A yaw ψ and a shift s give θ = ψ z, δp = ψ z x (p - pivot) + s and δv = ψ z x v, at the first estimates (FEJ).
    errors = state.errors
    N, pivot = np.zeros((state.covariance.size, SIZE)), state.clones[state.newest].fej_p
    poses = [(errors.clones[k], state.clones[k].fej_p) for k in range(state.clone_count)]
    if state.zupt_pose.R.any():
        poses.append((errors.zupt_pose, state.zupt_pose.fej_p))
    for index in imus:
        imu = state.imus[index]
        poses.append((errors.imus[index].pose, imu.fej_p))
        N[errors.imus[index].velocity.span, 0] = -imu.fej_v[1], imu.fej_v[0], 0.0
    for pose, p in poses:
        N[yaw_and_position(pose).span] = np.eye(SIZE)
        N[pose.part(POSE.p, 2).span, 0] = pivot[1] - p[1], p[0] - pivot[0]
    return N


def fix_to_newest_clone(state: State, imus: list[int]) -> None:
    """Let the newest clone define the world, so that later corrections no longer move the world under it.

    Every error becomes relative to that clone's yaw and position. What the sensors can observe stays as it was.
    """
    # P <- (I - N A) P (I - N A)^T, where A picks that clone's yaw and position.
    N, own = directions(state, imus), columns_of(yaw_and_position(state.errors.clones[state.newest]))
    P = state.covariance.of(Block(0, len(N)))
    P -= N @ P[own]
    P -= P[:, own] @ N.T
    P += GAUGE_SIGMA**2 * N @ N.T
    P[:] = 0.5 * (P + P.T)
