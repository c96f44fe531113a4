"""The MSCKF's work on one track: triangulation, null-space projection and the chi-square gate (method: MSCKF update).

A SLAM landmark's track takes the same way, but for the triangulation.
"""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter.linalg import blas
from mimc_vins.filter.linalg.row_sums import put_scaled, put_zeros, reflect
from mimc_vins.filter.models.interpolation import FramePoses
from mimc_vins.filter.models.reprojection import Observation
from mimc_vins.filter.state.blocks import FEATURE, Camera, Clone, Feature
from mimc_vins.filter.state.rows import chi2_quantile
from mimc_vins.filter.updates import banded, triangulation, white_noise
from mimc_vins.filter.updates.banded import Bands
from mimc_vins.filter.updates.feature_database import (
    ACCEPTED,
    INITIALISED,
    LANDMARK,
    LOW_PARALLAX,
    MSCKF,
    NEW_LANDMARK_WITH_PRIOR,
    REJECTED,
    ROBUST,
    USED,
)
from mimc_vins.filter.updates.feature_rows import RESIDUAL, STATE, RowLayout, fill_rows
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper
from mimc_vins.records import Table

GATE = 2.33  # normal deviations: 99 %
# A depth is known well enough if rho's deviation is under this share of rho, or under FAR inverse metres.
MSCKF_DEPTH, LANDMARK_DEPTH, FAR = 0.35, 0.2, 0.03
NEAREST = 0.05  # m
# Noise can make a feature look near, and so look well triangulated. So in those shares, rho counts as at most this
# many times the scene's.
MOST_RHO_RATIO = 1.5
VAGUE = 0.1  # of the depth prior's weight, which keeps the triangulation of a track without parallax finite
BEHIND = 2.5  # standard deviations by which rho may be negative


class FeatureOptions(NamedTuple):
    prior_rho: float
    """The scene's typical inverse depth, in 1/m."""
    prior_sigma: float
    cauchy_scale: float = 1.0
    """For ROBUST use, the chi-square per degree of freedom at which a track's weight halves."""
    free_landmarks: int = 0


class StateView(NamedTuple):
    """What a track's rows need of the state."""

    cameras: Table[Camera]
    clones: Table[Clone]
    P: Array
    poses: FramePoses


@helper
def process_track(
    view: StateView,
    observations: Table[Observation],
    use: int,
    options: FeatureOptions,
    feature: Feature,
    anchor: tuple[int, int],
    landmark_column: int,
    layout: RowLayout,
    rows: Array,
    bands: Bands,
    removed: Array,
    white_variances: Array,
) -> tuple[int, int]:
    """Fill in the rows, of which only the first three involve the feature. Returns the outcome and their number.

    A track that fails the gate has a second try without its outliers. `landmark_column` is -1 unless it has one.
    If an accepted track has no rows, they are in the `bands`, and three that are to be subtracted are in `removed`.
    """
    outcome, prior_rho, prior_weight = USED, 0.0, 0.0
    if use != LANDMARK and not triangulation.guess(observations, view.cameras, feature):
        return REJECTED, 0
    for second_try in (False, True):
        if second_try:
            kept = 0 if use == LANDMARK else triangulation.drop_outliers(observations, view.cameras, feature)
            if not max(3.0, 0.7 * len(observations)) <= kept < len(observations):
                break
            observations = observations[:kept]
        if use != LANDMARK:
            outcome, prior_rho, prior_weight = _triangulate(observations, view.cameras, feature, use, options)
            if outcome not in ACCEPTED:
                return outcome, 0
        count = 2 * len(observations) + (prior_weight > 0.0)
        put_zeros(rows[:count])
        # The null-space projection would remove all that an anchor adds to the rows of an MSCKF feature.
        if not fill_rows(
            rows, layout, observations, feature, anchor, use != MSCKF, view.poses, view.cameras, view.clones
        ):
            break
        if use != LANDMARK and not second_try:
            white_noise.measure(rows, observations, white_variances)
        if prior_weight > 0.0:
            rows[count - 1, FEATURE.rho] = prior_weight
            rows[count - 1, RESIDUAL] = prior_weight * (prior_rho - feature.rho)
        noise, dof = view.cameras[anchor[1]].noise, count - (0 if use == LANDMARK else FEATURE.size)
        limit = chi2_quantile(dof, GATE)
        huber = chi2_quantile(dof, 0.0) if noise.heavy_tails else limit
        if (
            use == MSCKF
            and count >= banded.FEWEST_ROWS
            and banded.feature_rows(rows[:count], removed)
            and squared_residual(rows[:count]) - squared_residual(removed) < huber
        ):
            weight = 1.0 / math.sqrt(noise.inflation)
            banded.add_track(bands, rows, layout, observations, view.poses.frames, weight)
            for k in range(FEATURE.size):
                put_scaled(weight, removed[k], removed[k])
            return outcome, 0
        if count > FEATURE.size:
            nullspace_project(rows[:count])
        tested = rows[0 if use == LANDMARK else FEATURE.size : count]
        if use == ROBUST:
            return outcome, count
        chi2 = squared_residual(tested)
        if not chi2 < huber:  # Otherwise the state's uncertainty, which could only lower it, does not matter.
            chi2 = _chi2(view.P, tested, layout.columns, landmark_column)
        if chi2 < limit:
            # Huber's weight on the whole track, from the chi-square's median on (method: Pixel noise).
            variance = noise.inflation * max(chi2 / huber, 1.0)
            for i in range(count if variance > 1.0 else 0):
                put_scaled(1.0 / math.sqrt(variance), rows[i], rows[i])
            return outcome, count
    return REJECTED, 0


@helper
def nullspace_project(rows: Array) -> None:
    """The null-space projection, in place, by three Householder reflections (paper, eq. 16)."""
    # With H_f = [Q1 Q2] [U; 0], the rows [H_f r H_x] become
    #   [U   Q1^T r  Q1^T H_x]    three rows, which initialise or update a SLAM landmark
    #   [0   Q2^T r  Q2^T H_x]    the rest, which are free of the feature: the MSCKF's measurement
    normal = np.empty(len(rows))
    for k in range(FEATURE.size):
        length = 0.0
        for i in range(k, len(rows)):
            normal[i] = rows[i, k]
            length += normal[i] ** 2
        if length != 0.0:
            length = math.copysign(math.sqrt(length), normal[k])
            normal[k] += length
            reflect(rows[k:], normal[k:], -1.0 / (length * normal[k]))


@helper
def squared_residual(rows: Array) -> float:
    total = 0.0
    for i in range(len(rows)):
        total += rows[i, RESIDUAL] ** 2
    return total


@helper
def _triangulate(
    observations: Table[Observation], cameras: Table[Camera], feature: Feature, use: int, options: FeatureOptions
) -> tuple[int, float, float]:
    """Returns the outcome so far, and the mean and weight of a prior on rho that is to be one more row."""
    prior_rho, prior_weight = options.prior_rho, 1.0 / options.prior_sigma
    vague = prior_weight if use == ROBUST else VAGUE * prior_weight
    sigma = triangulation.refine(observations, cameras, feature, prior_rho, vague, math.inf)
    rho = feature.rho
    scale = min(abs(rho), MOST_RHO_RATIO * options.prior_rho)
    known = sigma < max(MSCKF_DEPTH * scale, FAR)
    if sigma == math.inf or ((known or use == ROBUST) and not abs(rho) < 1.0 / NEAREST):
        return REJECTED, 0.0, 0.0
    if use == ROBUST:
        if rho >= 0.0:
            return USED, prior_rho, prior_weight
        # A point behind the cameras is held at infinity, so that it counts against the motion that put it there.
        prior_rho, prior_weight = 0.0, 1e3
    elif known and rho < -BEHIND * sigma:
        return REJECTED, 0.0, 0.0
    elif use != MSCKF and sigma < max(LANDMARK_DEPTH * scale, FAR):
        return INITIALISED, 0.0, 0.0
    elif use != NEW_LANDMARK_WITH_PRIOR:
        return (USED if known else LOW_PARALLAX), 0.0, 0.0
    if triangulation.refine(observations, cameras, feature, prior_rho, prior_weight, math.inf) == math.inf:
        return REJECTED, 0.0, 0.0
    return (USED if use == ROBUST else INITIALISED), prior_rho, prior_weight


@helper
def _chi2(P: Array, rows: Array, columns: Integers, landmark_column: int) -> float:
    """r^T (H P H^T + I)^-1 r, on just the columns that the rows touch."""
    H, indices, count = np.empty(rows.shape), np.empty(rows.shape[1], np.int64), 0
    for j in range(0 if landmark_column >= 0 else STATE, rows.shape[1]):
        touched = False
        for i in range(len(rows)):
            H[i, count] = rows[i, j]
            touched |= rows[i, j] != 0.0
        if touched and j != RESIDUAL:
            indices[count] = landmark_column + j if j < RESIDUAL else columns[j - STATE]
            count += 1
    own, HP, S = np.empty((count, count)), np.empty((len(rows), count)), np.empty((len(rows), len(rows)))
    for i in range(count):
        for j in range(count):
            own[i, j] = P[indices[i], indices[j]]
    blas.product(H[:, :count], own, HP)
    blas.product_transposed(HP, H[:, :count], S)
    whitened = np.empty((len(rows), 1))
    for i in range(len(rows)):
        S[i, i] += 1.0
        whitened[i, 0] = rows[i, RESIDUAL]
    if not blas.cholesky(S):
        return math.inf
    blas.solve_transposed(S, whitened)
    chi2 = 0.0
    for i in range(len(rows)):
        chi2 += whitened[i, 0] ** 2
    return chi2
