"""A camera's rotation and time offset against a gyro.

Parallax makes the turns seen between frames only rough, so they merely propose. Each proposal is then refined, with the
gyro's bias and the lens, on the epipolar constraint, which parallax does not bias.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mimc_vins.calibration import epipolar, rough_lens
from mimc_vins.calibration.algebra import exp, honest_covariance, log
from mimc_vins.calibration.attitude import Attitude
from mimc_vins.calibration.logs import CameraLog, ImuLog
from mimc_vins.calibration.mounting import UNKNOWN_RAD, UNKNOWN_S, Mounting
from mimc_vins.calibration.offsets import Guess, guesses, offsets_around
from mimc_vins.calibration.pairs import Pairs, frame_pairs, plain_turns
from mimc_vins.geometry.lenses import Lens
from mimc_vins.geometry.se3 import transform
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Camera

_NEAR_S, _FAR_S = 0.1, 0.4  # between the frames of a pair, for the search and for the refinement
_MOST_PAIRS, _TRIAL_PAIRS, _FEWEST_PAIRS = 300, 50, 10
_PRIORS = np.repeat([UNKNOWN_RAD, UNKNOWN_S, 0.1], [3, 1, 3])
_LONGEST_STEPS = np.repeat([0.4, 0.03, 0.1], [3, 1, 3])
_TURNING = 0.02  # rad/s
_SETTLED = 2e-4
_MODEL_ERROR = 0.02  # of a turn, for a rolling shutter or an unknown scale of the gyro


class State(NamedTuple):
    R_imu_cam: Array
    offset_s: float
    bias: Array

    def moved(self, step: Array) -> "State":
        return State(exp(step[:3]) @ self.R_imu_cam, self.offset_s + float(step[3]), self.bias + step[4:7])


class Fit(NamedTuple):
    state: State
    noise: float
    covariance: Array
    lens: Lens | None


class CameraTurns:
    """What one camera has seen of its own motion: over short spans, its `rates` and its `flow`, both in rad/s."""

    def __init__(self, frames: CameraLog, camera: Camera) -> None:
        self.lens = camera.lens
        self.near, self.far = (frame_pairs(frames, camera, apart_s, _MOST_PAIRS) for apart_s in (_NEAR_S, _FAR_S))
        self.enough = min(len(self.near.spans), len(self.far.spans)) >= _FEWEST_PAIRS
        self.rates, self.flow = np.zeros((1, 3)), np.zeros(1)
        if self.enough:
            self.rates = log(plain_turns(self.near)[0]) / np.diff(self.near.spans)
            shifts = np.where(self.far.seen, np.linalg.norm(self.far.first - self.far.second, axis=2), np.nan)
            self.flow = np.nanmedian(shifts, axis=1) / np.diff(self.far.spans)[:, 0]
        self._trial = self.far.only(slice(None, None, max(1, len(self.far.spans) // _TRIAL_PAIRS)))

    def fit(self, gyro: ImuLog, given_offset_s: float = 0.0, persistent: bool = True) -> Mounting:
        """The camera in the gyro's frame and clock. Its position is left unknown.

        If `persistent`, a poor fit is tried again from rotations all round.
        """
        if not self.enough or np.linalg.norm(self.rates.std(axis=0)) < _TURNING:
            return Mounting.unknown()
        attitude = Attitude(gyro)
        proposals = guesses(gyro, self.near.spans, self.rates, offsets_around(given_offset_s), most=3)
        best = self._best(attitude, proposals)
        if best is None:
            return Mounting.unknown()
        floor = epipolar.free_noise(self._trial, *plain_turns(self._trial))
        if persistent and best.noise > 1.5 * floor:
            # Parallax may have outweighed the turning, and misled the proposals' rotations.
            others = [Guess(R, best.state.offset_s) for R in Rotation.create_group("T").as_matrix()]
            best = min(best, self._best(attitude, others) or best, key=lambda fit: fit.noise)
        best = refine(self.far, attitude, best.state, 12, self.lens) or best
        turn = _FAR_S * float(np.median(np.linalg.norm(self.rates, axis=1)))
        if best.noise > 2.0 * floor + _MODEL_ERROR * turn:
            return replace(Mounting.unknown(), agrees=False, misfit=best.noise)
        return _mounting(best)

    def _best(self, attitude: Attitude, proposals: list[Guess]) -> Fit | None:
        fits = (refine(self._trial, attitude, State(*guess, np.zeros(3)), 8) for guess in proposals)
        return min(filter(None, fits), key=lambda fit: fit.noise, default=None)


def predicted_turns(attitude: Attitude, spans: Array, state: State) -> tuple[Array, Array]:
    """The camera's R_first_second by the gyro, and its Jacobians (n, 3, 7) by the steps of `State.moved`."""
    turns, R_cam_imu = attitude.turns(spans + state.offset_s, state.bias), state.R_imu_cam.T
    J = np.concatenate([turns.R - np.eye(3), turns.by_time[..., None], turns.by_bias], axis=2)
    return R_cam_imu @ turns.R @ state.R_imu_cam, R_cam_imu @ J


def refine(pairs: Pairs, attitude: Attitude, state: State, iterations: int, lens: Lens | None = None) -> Fit | None:
    """Gauss-Newton, which moves the pairs' lens too if it is given. None if the gyro covers too few of them."""
    pairs = pairs.only(attitude.log.covers(*(pairs.spans + state.offset_s + (-0.05, 0.05)).T))
    if len(pairs.spans) < _FEWEST_PAIRS:
        return None
    priors = np.r_[_PRIORS, rough_lens.priors(lens) if lens else []]
    change, weights = np.zeros(len(priors) - 7), plain_turns(pairs)[1]
    for _ in range(iterations):
        R, J = predicted_turns(attitude, pairs.spans, state)
        found = epipolar.evidence(pairs, R, weights, lens and rough_lens.moved(lens, change))
        information, gradients = _normal_equations(found, J)
        pull = np.r_[np.zeros(4), state.bias, change] / priors**2
        step = -np.linalg.solve(information + np.diag(priors**-2.0), gradients.sum(axis=0) + pull)
        step /= max(1.0, np.abs(step / np.r_[_LONGEST_STEPS, 3.0 * priors[7:]]).max())
        state, change, weights = state.moved(step), change + step[7:], found.weights
        if np.abs(step[:7]).max() < _SETTLED:
            break
        pairs = pairs.through(rough_lens.moved(lens, change)) if lens else pairs
    covariance = honest_covariance(information, priors, gradients)
    return Fit(state, found.noise, covariance, lens and rough_lens.moved(lens, change))


def _normal_equations(found: epipolar.Evidence, J_turns: Array) -> tuple[Array, Array]:
    """The information, and each pair's gradient, on the state and then the lens."""
    count, size = found.gradients.shape
    J = np.zeros((count, size, size + 4))
    J[:, :3, :7], J[:, 3:, 7:] = J_turns, np.eye(size - 3)
    trusted = _trust(found.information[:, :3, :3], found.gradients[:, :3])[:, None, None] * J.mT
    return (trusted @ found.information @ J).sum(axis=0), (trusted @ found.gradients[..., None])[..., 0]


def _trust(information: Array, gradients: Array) -> Array:
    """A weight for each whole pair, against those that follow a moving object or have a wrong stamp."""
    surprise = (np.linalg.solve(information + np.eye(3), gradients[..., None])[..., 0] * gradients).sum(axis=1)
    return 1.0 / (1.0 + surprise / (5.0 * max(2.4, float(np.median(surprise)))))


def _mounting(fit: Fit) -> Mounting:
    covariance, fitted = Mounting.unknown().covariance, [0, 1, 2, 6]
    covariance[np.ix_(fitted, fitted)] = fit.covariance[:4, :4]
    T_imu_cam = transform(fit.state.R_imu_cam, np.zeros(3))
    return Mounting(T_imu_cam, fit.state.offset_s, covariance, misfit=fit.noise, lens=fit.lens)
