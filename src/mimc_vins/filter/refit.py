"""Tries whether a distrusted camera's images fit the estimated motion, if it may have moved on its mount."""

import copy
import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter import feature
from mimc_vins.filter import layout as at
from mimc_vins.filter import tracks as table
from mimc_vins.filter.covariance import chi_square_limit
from mimc_vins.filter.estimator import Estimator
from mimc_vins.filter.frame_poses import frame_poses
from mimc_vins.filter.inputs import Frame
from mimc_vins.filter.linearisation import linearise
from mimc_vins.filter.selection import evenly
from mimc_vins.filter.tracks import TrackTable
from mimc_vins.geometry.small import Array

# How far a knock may move a camera's rotation, position and time offset.
KNOCK_SIGMAS = np.repeat([0.1, 0.01, 0.02], [3, 3, 1])
MOST_TRACKS, LEAST_TRACKS, LEAST_SIGHTINGS = 60, 5, 4
LEAST_SHARE, MOST_STRAIN = 0.75, 30.0


class Refit(NamedTuple):
    """The camera's fitted row, and the change in its rotation, position and offset with that change's covariance."""

    row: Array
    change: Array
    covariance: Array

    def distance(self, change: Array, covariance: Array | float = 0.0) -> float:
        """The squared Mahalanobis distance from another change."""
        return float((self.change - change) @ np.linalg.solve(self.covariance + covariance, self.change - change))


def refit_camera(estimator: Estimator, camera: int, frames: list[Frame]) -> Refit | None:
    """An iterated update on a copy of the state, from frames within its window. None if they do not fit."""
    state, base, rho = copy.deepcopy(estimator.state), estimator.active[0], estimator.visual.typical_rho
    observations = TrackTable(estimator.groups)
    observations.add(frames)
    tracks = observations.summarise(0, state.tags[:0])
    tracks = tracks[evenly(np.flatnonzero(tracks[:, table.COUNT] >= LEAST_SIGHTINGS), MOST_TRACKS)]
    if len(tracks) < LEAST_TRACKS:
        return None
    covariance = state.covariance
    covariance.widen(covariance.camera(camera), KNOCK_SIGMAS)
    visual = slice(covariance.cameras_at, covariance.landmarks_at)
    P, error, scale = covariance.P[visual, visual], np.zeros(covariance.size), math.inf
    for _ in range(6):
        cameras, stamps = observations.frame_cameras, observations.frame_stamps
        poses = frame_poses(state, base, estimator.histories[base], cameras, stamps, estimator.settings)
        wanted = np.full(len(tracks), feature.FIT)
        result = linearise(state, observations, tracks, wanted, poses, feature.Rules(rho, 10.0 * rho, scale))
        gram, used = result.gram + np.triu(result.gram, 1).T, result.outcomes == feature.USED
        if used.sum() < LEAST_SHARE * len(tracks):
            return None
        gain = np.linalg.inv(np.eye(len(P)) + gram[1:, 1:] @ P)
        pull = gain @ (gram[0, 1:] + gram[1:, 1:] @ error[visual])
        step = -error
        error[visual] = P @ pull
        state.correct(step + error)
        scale = 3.0 * max(1.0, float(np.median(result.misfits[used, 0] / result.misfits[used, 1])))
    fitting = sum(
        misfit < chi_square_limit(freedoms, feature.GATE) for misfit, freedoms in result.misfits[used].tolist()
    )
    if fitting < LEAST_SHARE * len(tracks) or not pull @ error[visual] < MOST_STRAIN:
        return None
    own = slice(camera * at.E_CAMERA, camera * at.E_CAMERA + len(KNOCK_SIGMAS))
    return Refit(state.cameras[camera], error[visual][own], (P @ gain)[own, own])
