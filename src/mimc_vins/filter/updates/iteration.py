"""The iterated EKF: a visual update is linearised again at its own result (method: Iterated update).

The second pass triangulates and weighs each track against poses that the images have corrected, and not against the
IMU's prediction.
"""

import math

import numpy as np

from mimc_vins.filter.linalg.row_sums import add_symmetric_product, axpy, inner, put_scaled
from mimc_vins.filter.state.blocks import FEATURE, Block
from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates.feature_database import INITIALISED, USED, Track
from mimc_vins.filter.updates.feature_rows import RESIDUAL, STATE
from mimc_vins.filter.updates.linearisation import Linearised, TrackResult
from mimc_vins.geometry.small import Array
from mimc_vins.jit import helper, kernel, long_kernel
from mimc_vins.records import Table

# The first pass ends once it is within this squared Mahalanobis distance of the update's mean, or after so many rounds.
NEAR_ENOUGH, MOST_ROUNDS = 0.01, 60
LEAST_CHANGE = 1.0  # of the whitened residuals, squared and summed over all: one standard deviation


def is_worthwhile(state: State) -> bool:
    """Whether no camera's noise has proved to be white. A tracker's is not.

    At the update's result, it is the pixels' noise that gets into the Jacobians. With white noise, that is no better.
    """
    return state.has_heavy_tails


def first_correction(
    state: State, linearised: Linearised, consider: list[Block], is_early: bool = False
) -> Array | None:
    """What the update would add to the mean, found without the new covariance. It has room for new landmarks.

    None if that would hardly change the MSCKF features' residuals, or if the covariance is broken. Early in a run,
    any change counts: the noise is then widened, and what goes wrong stays in the calibration.
    """
    covariance, correction = state.covariance, np.zeros(state.errors.capacity)
    change = _solve(*linearised[:4], covariance.P, state.errors.visual.first, correction[: covariance.size])
    if not (0.0 if is_early else LEAST_CHANGE) < change < math.inf:
        return None
    for block in consider:
        correction[block.span] = 0.0
    return correction


def refer_to_prior(state: State, linearised: Linearised, offset: Array) -> None:
    """Change the residuals of rows that were linearised `offset` from the prior's mean, to what they would be there."""
    _add_to_residuals(*linearised[:4], offset[state.errors.visual.first :])


@helper
def _predicted(row: Array, landmark: int, x: Array) -> float:
    """A row [H_f r H] times the visual block's errors and then the landmarks'. Without a landmark, H_f is left out."""
    own = len(row) - STATE + FEATURE.size * landmark
    return inner(x, row[STATE:]) + (inner(x[own:], row[: FEATURE.size]) if landmark >= 0 else 0.0)


@long_kernel
def _solve(
    tracks: Table[Track],
    results: Table[TrackResult],
    gram: Array,
    landmark_rows: Array,
    P: Array,
    first: int,
    correction: Array,
) -> float:
    """Solve (P^-1 + H^T H) δx = H^T r by conjugate gradients, preconditioned with P. It needs no inverse of P.

    One step tells little that the prior does not, so H P H^T has few large eigenvalues, and a few rounds are enough.
    Returns |H δx|² over the rows that are free of their features.
    """
    size, width = len(correction), len(gram) - 1
    # `left` is the equations' residual, and `direction` is P times `dual`. Both are zero before `first`.
    left, dual, image = np.zeros(size - first), np.zeros(size - first), np.empty(size - first)
    direction, preconditioned, distance = np.zeros(size), np.zeros(size), math.inf
    for done in range(MOST_ROUNDS + 1):
        put_scaled(1.0, dual, image)
        add_symmetric_product(gram, 1, direction[first:], image[:width])
        for n in range(len(tracks)):
            own = width + FEATURE.size * tracks[n].landmark
            for k in range(FEATURE.size * (tracks[n].landmark >= 0 and results[n].outcome == USED)):
                row = landmark_rows[n, k]
                value = _predicted(row, tracks[n].landmark, direction[first:]) if done else row[RESIDUAL]
                axpy(value, row[STATE:], image[:width])
                axpy(value, row, image[own : own + FEATURE.size])
        if done:
            step = distance / inner(direction[first:], image)
            axpy(step, direction, correction)
            axpy(-step, image, left)
        else:  # H^T r
            put_scaled(1.0, image, left)
            axpy(1.0, gram[0, 1:], left[:width])
        put_scaled(0.0, direction, preconditioned)
        for j in range(len(left)):
            axpy(left[j], P[first + j], preconditioned)
        before, distance = distance, inner(preconditioned[first:], left)
        if not distance > (NEAR_ENOUGH if done else 0.0):
            break
        for vector, new in ((direction, preconditioned), (dual, left)):
            put_scaled(distance / before, vector, vector)
            axpy(1.0, new, vector)
    put_scaled(0.0, dual, image)
    add_symmetric_product(gram, 1, correction[first:], image[:width])
    return inner(correction[first:], image[:width]) if abs(distance) < math.inf else math.inf


@kernel
def _add_to_residuals(
    tracks: Table[Track], results: Table[TrackResult], gram: Array, landmark_rows: Array, offset: Array
) -> None:
    # r <- r + H offset. A new landmark has no prior mean, and so no offset of its own.
    moved = np.zeros(len(gram) - 1)
    add_symmetric_product(gram, 1, offset, moved)
    gram[0, 0] += 2.0 * inner(offset, gram[0, 1:]) + inner(offset, moved)
    axpy(1.0, moved, gram[0, 1:])
    for n in range(len(tracks)):
        if results[n].outcome == INITIALISED or (tracks[n].landmark >= 0 and results[n].outcome == USED):
            for k in range(FEATURE.size):
                landmark_rows[n, k, RESIDUAL] += _predicted(landmark_rows[n, k], tracks[n].landmark, offset)
