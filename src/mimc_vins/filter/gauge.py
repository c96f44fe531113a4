"""The world's yaw and origin, which no sensor can tell, and which pose defines them."""

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter.state import State
from mimc_vins.geometry.small import Array

GAUGE_SIGMA = 1e-4  # of the yaw and position of the pose that defines them, in radians and metres
YAW, SIZE = at.E_R + 2, 4  # A pose's yaw error is followed by its position's.


def directions(state: State, imus: list[int]) -> Array:
    """How the errors follow a turn of the world about the newest clone's vertical, and a shift along each axis.

    Anchored landmarks move with their clones, so their errors do not change.
    """
    covariance, clones = state.covariance, state.clones[: state.clone_count]
    N, pivot = np.zeros((covariance.size, SIZE)), clones[-1, at.CLONE_FIRST_P : at.CLONE_RATE]
    poses = [(covariance.clone(index), row[at.CLONE_FIRST_P : at.CLONE_RATE]) for index, row in enumerate(clones)]
    if state.rest.any():
        poses.append((covariance.rest_at, state.rest[at.CLONE_FIRST_P : at.CLONE_RATE]))
    for index in imus:
        first, row = covariance.imu(index), state.imus[index]
        poses.append((first, row[at.IMU_FIRST_P : at.IMU_FIRST_V]))
        N[first + at.E_V : first + at.E_V + 2, 0] = -row[at.IMU_FIRST_V + 1], row[at.IMU_FIRST_V]
    for first, p in poses:
        N[first + YAW : first + YAW + SIZE] = np.eye(SIZE)
        N[first + at.E_P : first + at.E_P + 2, 0] = pivot[1] - p[1], p[0] - pivot[0]
    return N


def pin_to_newest_clone(state: State, imus: list[int]) -> None:
    """Let the newest clone define the world, so that later corrections no longer move the world under it.

    Every error becomes relative to that clone's yaw and position. What the sensors can tell stays as it was.
    """
    covariance, N = state.covariance, directions(state, imus)
    P, own = covariance.block(0, covariance.size), covariance.clone(state.clone_count - 1) + YAW + np.arange(SIZE)
    P -= N @ P[own]
    P -= P[:, own] @ N.T
    P += GAUGE_SIGMA**2 * N @ N.T
    P[:] = 0.5 * (P + P.T)
