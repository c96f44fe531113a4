"""One track: triangulation, its rows, their split by the feature's null space, and the chi-square gate."""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter import blas, triangulation
from mimc_vins.filter import layout as at
from mimc_vins.filter import sightings as seen
from mimc_vins.filter.covariance import chi_square_limit
from mimc_vins.filter.frame_poses import FramePoses
from mimc_vins.filter.row_sums import reflect
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper

# What is wanted of a track. WINDOW eliminates the feature. PROMOTE makes it a landmark if its depth is known, and
# ASSUME does so in any case, with a prior on its depth. FIT, for starting, weighs a track down in place of gating it.
WINDOW, PROMOTE, ASSUME, LANDMARK, FIT = range(5)
# What came of it. Only a FLAT track, with too little parallax, keeps its observations.
FLAT, REJECTED, USED, PROMOTED = range(4)

GATE = 2.33  # normal deviations: 99 %
# A depth is known well enough if rho's deviation is under this share of rho, or under FAR inverse metres.
WINDOW_DEPTH, LANDMARK_DEPTH, FAR = 0.35, 0.2, 0.03
NEAREST = 0.05  # m


class Rules(NamedTuple):
    prior_rho: float
    prior_sigma: float
    fit_scale: float = 1.0
    """For FIT, the mean squared residual at which a track's weight halves."""
    free_landmarks: int = 0


class Window(NamedTuple):
    """What a track's rows need of the state."""

    cameras: Array
    clones: Array
    newest: int
    P: Array
    cameras_at: int
    poses: FramePoses


@helper
def process(
    window: Window,
    sightings: Array,
    want: int,
    rules: Rules,
    feature: Array,
    anchor: tuple[int, int],
    landmark: int,
    camera_columns: Integers,
    columns: Integers,
    rows: Array,
) -> tuple[int, int]:
    """Fill in the rows, of which only the first three involve the feature. Returns the outcome and their number.

    A track that fails the gate has a second try without its stray sightings.
    """
    outcome, prior_rho, prior_weight = USED, 0.0, 0.0
    if want != LANDMARK and not triangulation.guess(sightings, window.cameras, feature):
        return REJECTED, 0
    for second_try in (False, True):
        if second_try:
            kept = 0 if want == LANDMARK else triangulation.drop_outliers(sightings, window.cameras, feature)
            if not max(3.0, 0.7 * len(sightings)) <= kept < len(sightings):
                break
            sightings = sightings[:kept]
        if want != LANDMARK:
            outcome, prior_rho, prior_weight = _locate(sightings, window.cameras, feature, want, rules)
            if outcome < USED:
                return outcome, 0
        used = 2 * len(sightings) + (prior_weight > 0.0)
        for i in range(used):
            for j in range(rows.shape[1]):
                rows[i, j] = 0.0
        if not seen.fill_rows(
            rows, sightings, feature, anchor, window.poses, window.cameras, window.clones, camera_columns
        ):
            break
        if prior_weight > 0.0:
            rows[used - 1, at.FEATURE_RHO] = prior_weight
            rows[used - 1, seen.RESIDUAL] = prior_weight * (prior_rho - feature[at.FEATURE_RHO])
        if used > at.E_LANDMARK:
            split(rows[:used])
        tested = rows[0 if want == LANDMARK else at.E_LANDMARK : used]
        if want == FIT or _passes(window, tested, columns, landmark):
            return outcome, used
    return REJECTED, 0


@helper
def _locate(sightings: Array, cameras: Array, feature: Array, want: int, rules: Rules) -> tuple[int, float, float]:
    """Triangulate. Returns the outcome so far, and the mean and weight of a prior on rho that is to be a row."""
    prior_rho, prior_weight = rules.prior_rho, 1.0 / rules.prior_sigma
    vague = prior_weight if want == FIT else 0.1 * prior_weight  # It only keeps a track without parallax finite.
    sigma = triangulation.refine(sightings, cameras, feature, prior_rho, vague, math.inf)
    rho = feature[at.FEATURE_RHO]
    # Noise can make a feature look near, so its own depth may not vouch for more than the scene's does.
    scale = min(abs(rho), 1.5 * rules.prior_rho)
    known = sigma < max(WINDOW_DEPTH * scale, FAR)
    if sigma == math.inf or ((known or want == FIT) and not abs(rho) < 1.0 / NEAREST):
        return REJECTED, 0.0, 0.0
    if want == FIT:
        if rho >= 0.0:
            return USED, prior_rho, prior_weight
        # A point behind the cameras is held at infinity, so that it counts against the motion that put it there.
        prior_rho, prior_weight = 0.0, 1e3
    elif known and rho < -2.5 * sigma:
        return REJECTED, 0.0, 0.0
    elif want != WINDOW and sigma < max(LANDMARK_DEPTH * scale, FAR):
        return PROMOTED, 0.0, 0.0
    elif want != ASSUME:
        return (USED if known else FLAT), 0.0, 0.0
    if triangulation.refine(sightings, cameras, feature, prior_rho, prior_weight, math.inf) == math.inf:
        return REJECTED, 0.0, 0.0
    return (USED if want == FIT else PROMOTED), prior_rho, prior_weight


@helper
def split(rows: Array) -> None:
    """Householder reflections that leave the feature's columns upper triangular."""
    normal = np.empty(len(rows))
    for k in range(at.E_LANDMARK):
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
        total += rows[i, seen.RESIDUAL] ** 2
    return total


@helper
def _passes(window: Window, rows: Array, columns: Integers, landmark: int) -> bool:
    """The chi-square gate."""
    limit = chi_square_limit(len(rows), GATE)
    if squared_residual(rows) < limit:  # The state's uncertainty could only lower the distance.
        return True
    landmark_at = window.cameras_at + len(window.cameras) * at.E_CAMERA + len(window.clones) * at.E_CLONE
    H, indices, count = np.empty(rows.shape), np.empty(rows.shape[1], np.int64), 0
    for j in range(0 if landmark >= 0 else seen.STATE, rows.shape[1]):
        touched = False
        for i in range(len(rows)):
            H[i, count] = rows[i, j]
            touched |= rows[i, j] != 0.0
        if touched and j != seen.RESIDUAL:
            own = j < seen.RESIDUAL
            indices[count] = (
                landmark_at + at.E_LANDMARK * landmark + j if own else window.cameras_at + columns[j - seen.STATE]
            )
            count += 1
    P, HP, S = np.empty((count, count)), np.empty((len(rows), count)), np.empty((len(rows), len(rows)))
    for i in range(count):
        for j in range(count):
            P[i, j] = window.P[indices[i], indices[j]]
    blas.product(H[:, :count], P, HP)
    blas.product_transposed(HP, H[:, :count], S)
    whitened = np.empty((len(rows), 1))
    for i in range(len(rows)):
        S[i, i] += 1.0
        whitened[i, 0] = rows[i, seen.RESIDUAL]
    if not blas.cholesky(S):
        return False
    blas.solve_transposed(S, whitened)
    distance = 0.0
    for i in range(len(rows)):
        distance += whitened[i, 0] ** 2
    return distance < limit
