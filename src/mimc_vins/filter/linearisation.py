"""Turns chosen tracks into information on the state.

Every track is treated alike: an orthogonal transform splits its rows into three that involve the feature and a rest
that does not. The rest goes into one Gram matrix. The three rows are dropped for a window feature, initialise a new
landmark, or update an old one.
"""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter import blas, triangulation
from mimc_vins.filter import layout as at
from mimc_vins.filter import sightings as seen
from mimc_vins.filter import tracks as table
from mimc_vins.filter.covariance import axpy, chi_square_limit
from mimc_vins.filter.frame_poses import FramePoses
from mimc_vins.filter.landmarks import from_anchor
from mimc_vins.filter.state import State
from mimc_vins.filter.tracks import TrackTable
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, kernel

# What is wanted of a track. WINDOW eliminates the feature. PROMOTE makes it a landmark if its depth is known, and
# ASSUME does so in any case, with a prior on its depth. FIT, for starting, weighs a track down in place of gating it.
WINDOW, PROMOTE, ASSUME, LANDMARK, FIT = range(5)
# What came of it. Only a FLAT track, with too little parallax, keeps its observations.
FLAT, REJECTED, USED, PROMOTED = range(4)

GATE = 2.33  # normal deviations: 99 %
# A depth is known well enough if rho's deviation is under this share of rho, or under this many inverse metres.
WINDOW_DEPTH, LANDMARK_DEPTH, FAR = 0.35, 0.2, 0.03
BATCH = 256  # rows gathered for each product


class Rules(NamedTuple):
    prior_rho: float = 0.3
    prior_sigma: float = 0.3
    fit_scale: float = 1.0
    """For FIT, the mean squared residual at which a track's weight halves."""
    free_landmarks: int = 0


class Linearised(NamedTuple):
    """Columns are the cameras' and the clones' errors. Each array but `gram` has one entry a track."""

    gram: Array
    """The upper triangle of [r H]^T [r H], with the features eliminated."""
    outcomes: Integers
    features: Array
    """In the world."""
    misfits: Array
    """Squared residual, and its number of rows."""
    own_rows: Array
    """For landmarks, the three rows that involve the feature, laid out as in `sightings`."""


def linearise(
    state: State, observations: TrackTable, tracks: Integers, wanted: Integers, poses: FramePoses, rules: Rules
) -> Linearised:
    """Process tracks in the order given. It is fastest if those from the same cameras are adjacent."""
    covariance, count = state.covariance, len(tracks)
    width = covariance.landmarks_at - covariance.cameras_at
    result = Linearised(
        np.zeros((1 + width, 1 + width)),
        np.empty(count, np.int64),
        np.empty((count, at.FEATURE_ROW)),
        np.zeros((count, 2)),
        np.empty((count, at.E_LANDMARK, seen.STATE + width)),
    )
    if count:
        window = Window(state.cameras, state.clones, state.clone_count - 1, covariance.P, covariance.cameras_at, poses)
        keys, uv, spent = observations.keys, observations.uv, observations.spent
        _linearise(window, state.landmarks, state.tags, keys, uv, spent, tracks, wanted, rules, result)
    return result


class Window(NamedTuple):
    cameras: Array
    clones: Array
    newest: int
    P: Array
    cameras_at: int
    poses: FramePoses


@kernel
def _linearise(
    window: Window,
    landmarks: Array,
    tags: Integers,
    keys: Integers,
    uv: Array,
    spent: Array,
    tracks: Integers,
    wanted: Integers,
    rules: Rules,
    result: Linearised,
) -> None:
    longest = 0
    for n in range(len(tracks)):
        longest = max(longest, tracks[n, table.COUNT])
    sightings, free = np.empty((longest, seen.ROW)), rules.free_landmarks
    n = 0
    while n < len(tracks):
        mask = tracks[n, table.CAMERAS]
        camera_columns, columns = _columns(mask, len(window.cameras), len(window.clones))
        batch, filled = np.empty((BATCH + 2 * longest + 1, seen.STATE + len(columns))), 0
        rows = np.empty((2 * longest + 1, batch.shape[1]))
        gram = np.zeros((1 + len(columns), 1 + len(columns)))
        while n < len(tracks) and tracks[n, table.CAMERAS] == mask:
            first, count, landmark = tracks[n, table.FIRST], tracks[n, table.COUNT], tracks[n, table.LANDMARK]
            for k in range(count):
                i = first + k
                seen.place(sightings[k], keys[i, table.FRAME], uv[i, 0], uv[i, 1], window.poses, window.cameras)
            want, feature = wanted[n], result.features[n]
            if want in (PROMOTE, ASSUME) and free == 0:
                want = WINDOW
            anchor = window.newest
            if want == LANDMARK:
                anchor = tags[landmark, at.TAG_ANCHOR]
                from_anchor(landmarks[landmark], window.clones[anchor], feature)
            outcome, used = _process(
                window, sightings[:count], want, rules, feature, anchor, landmark, camera_columns, columns, rows
            )
            result.outcomes[n] = outcome
            free -= outcome == PROMOTED
            if outcome != FLAT and want != FIT:
                for k in range(count):
                    spent[first + k] = True
            if outcome >= USED:
                misfit, freedoms = _squared_residual(rows[at.E_LANDMARK : used]), max(used - at.E_LANDMARK, 1)
                result.misfits[n, 0], result.misfits[n, 1] = misfit, freedoms
                weight = 1.0 / math.sqrt(1.0 + misfit / (freedoms * rules.fit_scale)) if want == FIT else 1.0
                for k in range(at.E_LANDMARK, used):
                    for j in range(rows.shape[1]):
                        batch[filled, j] = weight * rows[k, j]
                    filled += 1
                if want == LANDMARK or outcome == PROMOTED:
                    _spread_rows(rows[: min(used, at.E_LANDMARK)], columns, result.own_rows[n])
            n += 1
            if filled >= BATCH or n == len(tracks) or tracks[n, table.CAMERAS] != mask:
                blas.add_gram(batch[:filled, seen.RESIDUAL :], 1.0, gram)
                filled = 0
        for i in range(len(gram)):
            target = result.gram[1 + columns[i - 1] if i else 0]
            for j in range(i, len(gram)):
                target[1 + columns[j - 1] if j else 0] += gram[i, j]


@helper
def _columns(mask: int, cameras: int, clones: int) -> tuple[Integers, Integers]:
    """Rows hold only the cameras in the mask. Returns where each camera starts, and each column's place among all."""
    camera_columns = np.zeros(cameras, np.int64)
    columns, count = np.empty(cameras * at.E_CAMERA + clones * at.E_CLONE, np.int64), 0
    for column in range(len(columns)):
        camera = column // at.E_CAMERA
        if camera >= cameras or (mask >> camera) & 1:
            if camera < cameras and column % at.E_CAMERA == 0:
                camera_columns[camera] = seen.STATE + count
            columns[count] = column
            count += 1
    return camera_columns, columns[:count]


@helper
def _process(
    window: Window,
    sightings: Array,
    want: int,
    rules: Rules,
    feature: Array,
    anchor: int,
    landmark: int,
    camera_columns: Integers,
    columns: Integers,
    rows: Array,
) -> tuple[int, int]:
    """Linearise, split and gate one track. Returns the outcome and the number of rows."""
    errors = np.empty(len(sightings))
    for second_try in (False, True):
        outcome, prior_rho, prior_weight = USED, 0.0, 0.0
        if want != LANDMARK:
            outcome, kept, prior_rho, prior_weight = _locate(
                sightings, window.cameras, feature, want, rules, errors, second_try
            )
            if outcome < USED:
                return (REJECTED if second_try else outcome), 0
            sightings = sightings[:kept]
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
            _split(rows[:used])
        if want == FIT or _passes(window, rows[0 if want == LANDMARK else at.E_LANDMARK : used], columns, landmark):
            return outcome, used
        if want == LANDMARK:
            break
    return REJECTED, 0


@helper
def _locate(
    sightings: Array, cameras: Array, feature: Array, want: int, rules: Rules, errors: Array, trim: bool
) -> tuple[int, int, float, float]:
    """Triangulate, after dropping stray sightings if asked. Returns the outcome, the sightings kept and rho's prior."""
    kept, vague = len(sightings), (1.0 if want == FIT else 0.1) / rules.prior_sigma
    if trim:
        if triangulation.refine(sightings, cameras, feature, rules.prior_rho, vague, errors, trim) == math.inf:
            return REJECTED, 0, 0.0, 0.0
        kept = triangulation.drop_outliers(sightings, errors)
        if kept == len(sightings) or kept < max(3.0, 0.7 * len(sightings)):
            return REJECTED, 0, 0.0, 0.0
    elif not triangulation.guess(sightings, cameras, feature):
        return REJECTED, 0, 0.0, 0.0
    robust = trim and not trim
    sigma = triangulation.refine(sightings[:kept], cameras, feature, rules.prior_rho, vague, errors, robust)
    rho = feature[at.FEATURE_RHO]
    if sigma == math.inf:
        return REJECTED, 0, 0.0, 0.0
    if want == FIT:
        # A point behind the cameras is held at infinity, so that it counts against the motion that put it there.
        prior_rho, prior_weight = (rules.prior_rho, vague) if rho >= 0.0 else (0.0, 1e3)
    elif rho < -3.0 * sigma:
        return REJECTED, 0, 0.0, 0.0
    elif want != WINDOW and sigma < max(LANDMARK_DEPTH * rho, FAR):
        return PROMOTED, kept, 0.0, 0.0
    elif want != ASSUME:
        return (USED if sigma < max(WINDOW_DEPTH * rho, FAR) else FLAT), kept, 0.0, 0.0
    else:
        prior_rho, prior_weight = rules.prior_rho, 1.0 / rules.prior_sigma
    if prior_weight != vague:
        sigma = triangulation.refine(sightings[:kept], cameras, feature, prior_rho, prior_weight, errors, robust)
    return (REJECTED if sigma == math.inf else USED if want == FIT else PROMOTED), kept, prior_rho, prior_weight


@helper
def _split(rows: Array) -> None:
    """Householder reflections that leave the feature's columns upper triangular."""
    mirror, image = np.empty(len(rows)), np.empty(rows.shape[1])
    for k in range(at.E_LANDMARK):
        length = 0.0
        for i in range(k, len(rows)):
            mirror[i] = rows[i, k]
            length += mirror[i] ** 2
        if length == 0.0:
            continue
        length = math.copysign(math.sqrt(length), mirror[k])
        mirror[k] += length
        for j in range(len(image)):
            image[j] = 0.0
        for i in range(k, len(rows)):
            axpy(mirror[i], rows[i], image)
        for i in range(k, len(rows)):
            axpy(-mirror[i] / (length * mirror[k]), image, rows[i])


@helper
def _squared_residual(rows: Array) -> float:
    total = 0.0
    for i in range(len(rows)):
        total += rows[i, seen.RESIDUAL] ** 2
    return total


@helper
def _passes(window: Window, rows: Array, columns: Integers, landmark: int) -> bool:
    """The chi-square gate."""
    limit = chi_square_limit(len(rows), GATE)
    if _squared_residual(rows) < limit:  # The state's uncertainty could only lower the distance.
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
            indices[count] = landmark_at + at.E_LANDMARK * landmark + j if own else window.cameras_at + columns[j - 4]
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


@helper
def _spread_rows(rows: Array, columns: Integers, out: Array) -> None:
    """Copy rows that hold some cameras into rows that hold all, and zero the rest."""
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = 0.0
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            out[i, j if j < seen.STATE else seen.STATE + columns[j - seen.STATE]] = rows[i, j]
