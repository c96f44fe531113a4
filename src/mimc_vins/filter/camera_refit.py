"""Tests whether an isolated camera's images fit the estimated motion, allowing that it has moved on its mount."""

import copy
import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter.estimator import Estimator
from mimc_vins.filter.inputs import Frame
from mimc_vins.filter.models.interpolation import frame_poses
from mimc_vins.filter.state.blocks import Extrinsics
from mimc_vins.filter.state.rows import chi2_quantile
from mimc_vins.filter.updates.feature_database import USED, FeatureDatabase
from mimc_vins.filter.updates.linearisation import linearise
from mimc_vins.filter.updates.msckf import GATE, FeatureOptions
from mimc_vins.filter.updates.selection import for_batch_fit
from mimc_vins.geometry.small import Array

# How far a knock may move a camera's rotation, position and time offset.
KNOCK_SIGMAS = np.repeat([0.1, 0.01, 0.02], [3, 3, 1])
MOST_TRACKS, LEAST_TRACKS, LEAST_OBSERVATIONS = 60, 5, 4
LEAST_INLIER_SHARE = 0.75
MOST_PRIOR_CHI2 = 30.0  # of the correction that the fit needs, against the state's covariance


class Refit(NamedTuple):
    """The camera's fitted extrinsics, their change from the state's as an error vector, and its covariance."""

    extrinsics: Extrinsics
    change: Array
    covariance: Array

    def chi2(self, change: Array, covariance: Array | float = 0.0) -> float:
        """The squared Mahalanobis distance from another change."""
        return float((self.change - change) @ np.linalg.solve(self.covariance + covariance, self.change - change))


def refit_camera(estimator: Estimator, camera: int, frames: list[Frame]) -> Refit | None:
    """An iterated update on a copy of the state, from frames within its window. None if they do not fit."""
    state, base, rho = copy.deepcopy(estimator.state), estimator.base, estimator.visual.typical_rho
    database = FeatureDatabase(estimator.groups)
    database.add(frames)
    tracks = database.tracks(0, state.landmarks[:0])
    tracks = for_batch_fit(tracks, tracks["count"] >= LEAST_OBSERVATIONS, MOST_TRACKS)
    if len(tracks) < LEAST_TRACKS:
        return None
    visual, extrinsics = state.errors.visual, state.errors.cameras[camera].extrinsics
    state.covariance.inflate(extrinsics, np.diag(KNOCK_SIGMAS**2))
    P, error, scale = state.covariance.of(visual), np.zeros(state.covariance.size), math.inf
    for _ in range(6):
        cameras, stamps = database.frame_cameras, database.frame_stamps
        poses = frame_poses(state, base, estimator.histories[base], cameras, stamps, estimator.settings)
        linearised = linearise(state, database, tracks, poses, FeatureOptions(rho, 10.0 * rho, scale))
        used = linearised.results["outcome"] == USED
        if used.sum() < LEAST_INLIER_SHARE * len(tracks):
            return None
        # The iterated EKF in information form, with A = H^T H:  δx <- P (I + A P)^-1 (H^T r + A δx)
        information, gradient = linearised.normal_equations()
        gain = np.linalg.inv(np.eye(len(P)) + information @ P)
        weighted = gain @ (gradient + information @ error[visual.span])
        undo = -error
        error[visual.span] = P @ weighted
        state.correct(undo + error)
        chi2, dof = linearised.results["chi2"][used], linearised.results["dof"][used]
        scale = 3.0 * max(1.0, float(np.median(chi2 / dof)))
    inliers = sum(one < chi2_quantile(count, GATE) for one, count in zip(chi2.tolist(), dof.tolist(), strict=True))
    if inliers < LEAST_INLIER_SHARE * len(tracks) or not weighted @ error[visual.span] < MOST_PRIOR_CHI2:
        return None
    state.covariance.of(visual)[:] = P @ gain
    return Refit(state.cameras[camera].extrinsics, error[extrinsics.span], state.covariance.of(extrinsics).copy())
