"""A camera's rotation and time offset against a gyro.

Parallax makes the turns seen between frames only rough, so they merely propose. Each proposal is then refined, with the
gyro's bias, on the epipolar constraint, which parallax does not bias.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mimc_vins.calibration import epipolar
from mimc_vins.calibration.algebra import exp, honest_covariance, log
from mimc_vins.calibration.attitude import Attitude
from mimc_vins.calibration.logs import CameraLog, ImuLog
from mimc_vins.calibration.mounting import UNKNOWN_RAD, UNKNOWN_S, Mounting
from mimc_vins.calibration.offsets import Guess, guesses, offsets_around
from mimc_vins.calibration.pairs import Pairs, frame_pairs, plain_turns
from mimc_vins.geometry.se3 import transform
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Camera

_NEAR_S, _FAR_S = 0.1, 0.4  # between the frames of a pair, for the search and for the refinement
_MOST_PAIRS, _TRIAL_PAIRS, _FEWEST_PAIRS = 400, 50, 10
_PRIORS = np.repeat([UNKNOWN_RAD, UNKNOWN_S, 0.1], [3, 1, 3])
_LONGEST_STEPS = np.repeat([0.4, 0.03, 0.1], [3, 1, 3])
_TURNING = 0.02  # rad/s
_MODEL_ERROR = 0.02  # of a turn, for a rough lens or an unknown scale of the gyro


class State(NamedTuple):
    R_imu_cam: Array
    offset_s: float
    bias: Array

    def moved(self, step: Array) -> "State":
        return State(exp(step[:3]) @ self.R_imu_cam, self.offset_s + float(step[3]), self.bias + step[4:])


class Fit(NamedTuple):
    state: State
    noise: float
    covariance: Array


class CameraTurns:
    """What one camera has seen of its own turning."""

    def __init__(self, frames: CameraLog, camera: Camera) -> None:
        self.near, self.far = (frame_pairs(frames, camera, apart_s, _MOST_PAIRS) for apart_s in (_NEAR_S, _FAR_S))
        self.enough = min(len(self.near.spans), len(self.far.spans)) >= _FEWEST_PAIRS
        self.rates = log(plain_turns(self.near)[0]) / np.diff(self.near.spans) if self.enough else np.zeros((1, 3))
        self._trial = self.far.only(slice(None, None, max(1, len(self.far.spans) // _TRIAL_PAIRS)))

    def fit(self, gyro: ImuLog, given_offset_s: float = 0.0) -> Mounting:
        """The camera in the gyro's frame and clock. Its position is left unknown."""
        if not self.enough or np.linalg.norm(self.rates.std(axis=0)) < _TURNING:
            return Mounting.unknown()
        attitude = Attitude(gyro)
        proposals = guesses(gyro, self.near.spans, self.rates, offsets_around(given_offset_s), most=3)
        best = self._best(attitude, proposals)
        if best is None:
            return Mounting.unknown()
        floor = epipolar.free_noise(self._trial, *plain_turns(self._trial))
        if best.noise > 1.5 * floor:
            # Parallax may have outweighed the turning, and misled the proposals' rotations.
            others = [Guess(R, best.state.offset_s) for R in Rotation.create_group("T").as_matrix()]
            best = min(best, self._best(attitude, others) or best, key=lambda fit: fit.noise)
        best = refine(self.far, attitude, best.state, 20) or best
        turn = _FAR_S * float(np.median(np.linalg.norm(self.rates, axis=1)))
        if best.noise > 2.0 * floor + _MODEL_ERROR * turn:
            return Mounting.unknown(agrees=False)
        return _mounting(best)

    def _best(self, attitude: Attitude, proposals: list[Guess]) -> Fit | None:
        fits = (refine(self._trial, attitude, State(*guess, np.zeros(3)), 8) for guess in proposals)
        return min(filter(None, fits), key=lambda fit: fit.noise, default=None)


def predicted_turns(attitude: Attitude, spans: Array, state: State) -> tuple[Array, Array]:
    """The camera's R_first_second by the gyro, and its Jacobians (n, 3, 7) by the steps of `State.moved`."""
    turns, R_cam_imu = attitude.turns(spans + state.offset_s, state.bias), state.R_imu_cam.T
    J = np.concatenate([turns.R - np.eye(3), turns.by_time[..., None], turns.by_bias], axis=2)
    return R_cam_imu @ turns.R @ state.R_imu_cam, R_cam_imu @ J


def refine(pairs: Pairs, attitude: Attitude, state: State, iterations: int) -> Fit | None:
    """Gauss-Newton. None if the gyro covers too few of the pairs."""
    pairs = pairs.only(attitude.log.covers(*(pairs.spans + state.offset_s + (-0.05, 0.05)).T))
    if len(pairs.spans) < _FEWEST_PAIRS:
        return None
    weights = plain_turns(pairs)[1]
    for _ in range(iterations):
        R, J = predicted_turns(attitude, pairs.spans, state)
        found = epipolar.evidence(pairs, R, weights)
        weights, trust = found.weights, _trust(found)
        information = (trust[:, None, None] * J.mT @ found.information @ J).sum(axis=0)
        gradients = trust[:, None] * np.einsum("nik,ni->nk", J, found.gradients)
        pull = np.r_[np.zeros(4), state.bias] / _PRIORS**2
        step = -np.linalg.solve(information + np.diag(_PRIORS**-2.0), gradients.sum(axis=0) + pull)
        state = state.moved(step / max(1.0, np.abs(step / _LONGEST_STEPS).max()))
        if np.abs(step).max() < 5e-5:
            break
    return Fit(state, found.noise, honest_covariance(information, _PRIORS, gradients))


def _trust(found: epipolar.Evidence) -> Array:
    """A weight for each whole pair, against those that follow a moving object or have a wrong stamp."""
    pulls = np.linalg.solve(found.information + np.eye(3), found.gradients[..., None])[..., 0]
    surprise = (pulls * found.gradients).sum(axis=1)
    return 1.0 / (1.0 + surprise / (5.0 * max(2.4, float(np.median(surprise)))))


def _mounting(fit: Fit) -> Mounting:
    covariance, fitted = Mounting.unknown().covariance, [0, 1, 2, 6]
    covariance[np.ix_(fitted, fitted)] = fit.covariance[:4, :4]
    return Mounting(transform(fit.state.R_imu_cam, np.zeros(3)), fit.state.offset_s, covariance)
