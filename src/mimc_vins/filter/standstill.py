"""Recognises rest in the images, and holds the pose meanwhile: the zero-velocity update.

Images are compared with the first of the rest, and the pose is held to a copy of its first pose. So a long rest adds
no drift, and a slow creep adds up until it shows.
"""

import math

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter.covariance import Rows, dense_rows
from mimc_vins.filter.flow import Motion, coherent_motion
from mimc_vins.filter.inputs import Frame
from mimc_vins.filter.state import State

SPAN = 0.5  # s without motion that make a rest
STILL, NUDGE = 1.0, 2.0  # px of coherent motion
LEAST_SLACK = 0.1  # px
FASTEST = 0.1  # m/s, beyond the velocity's own uncertainty
CREEP = 2.0  # s. A rest that ends sooner may have been a creep, so the next must last twice as long to be believed.


class Standstill:
    def __init__(self, pixel_noise: float) -> None:
        self.pixel_noise = pixel_noise
        self._references: dict[int, Frame] = {}
        self._moved: dict[int, Frame] = {}  # the first images that differed from those
        self._since = self._last_still = 0.0
        self._needed = SPAN

    def rows(self, state: State, frames: list[Frame], base: int, typical_rho: float) -> Rows | None:
        """Rows that hold the newest clone, if every camera that can tell shows rest."""
        velocity, first = state.imus[base, at.IMU_V : at.IMU_V + 3], state.covariance.imu(base) + at.E_V
        if math.hypot(*velocity.tolist()) > FASTEST + 3.0 * state.covariance.spread(first):
            self._references = {}
            return None
        t, latest = state.times[-1], {frame.camera: frame for frame in frames}
        motions = self._motions(self._references, latest)
        if _most(motions) <= STILL:
            self._last_still, self._moved = t, {}
        lasted = self._last_still - self._since if self._references else 0.0
        resting = bool(self._references) and lasted >= 0.98 * self._needed
        if self._last_still < t or not motions:
            # A shudder or a missing frame does not end a rest. After a nudge, the next has already begun.
            self._moved = self._moved or latest
            if not resting or t - self._last_still >= SPAN or (motions and _most(motions) > NUDGE):
                nudged = resting and t - self._last_still >= SPAN and _most(self._motions(self._moved, latest)) <= STILL
                self._begin(state, latest, max(SPAN, 2.0 * lasted) if lasted < CREEP else 0.0 if nudged else SPAN)
                return None
        if not (resting and motions):
            return None
        angle = max(
            max(motions[c].measured, LEAST_SLACK) / state.cameras[c, at.CAMERA_PIXELS_PER_RADIAN] for c in motions
        )
        return held_rows(state, angle, angle / typical_rho)

    def _motions(self, before: dict[int, Frame], after: dict[int, Frame]) -> dict[int, Motion]:
        found = {c: coherent_motion(before[c], after[c], self.pixel_noise) for c in after if c in before}
        return {camera: motion for camera, motion in found.items() if motion}

    def _begin(self, state: State, latest: dict[int, Frame], needed: float) -> None:
        """Take the present as where a rest may have begun. It is believed after `needed` seconds."""
        self._references, self._moved, self._needed = latest, {}, needed
        self._since = self._last_still = state.times[-1]
        newest, covariance = state.clone_count - 1, state.covariance
        state.rest[:] = state.clones[newest]
        covariance.assign(covariance.rest_at, np.eye(at.E_CLONE), covariance.clone(newest), np.zeros((6, 6)))


def _most(motions: dict[int, Motion]) -> float:
    """The largest motion that a camera is sure of. Infinite if none can tell."""
    return max((motion.certain for motion in motions.values()), default=math.inf)


def held_rows(state: State, rotation_sigma: float, position_sigma: float) -> Rows:
    """No motion from the rest's first pose to the newest clone."""
    covariance, newest = state.covariance, state.clones[state.clone_count - 1]
    turn = state.rest[: at.P].reshape(3, 3) @ newest[: at.P].reshape(3, 3).T
    residual = np.empty(at.E_CLONE)
    residual[at.E_R : at.E_P] = 0.5 * (turn - turn.T)[(2, 0, 1), (1, 2, 0)]
    residual[at.E_P :] = (state.rest - newest)[at.P : at.P + 3]
    H = np.zeros((at.E_CLONE, covariance.clone(state.clone_count) - covariance.rest_at))
    H[:, : at.E_CLONE], H[:, -at.E_CLONE :] = -np.eye(at.E_CLONE), np.eye(at.E_CLONE)
    H[at.E_P :, at.E_R : at.E_P] = np.cross(np.eye(3), (newest - state.rest)[at.CLONE_FIRST_P : at.CLONE_RATE])
    weights = np.repeat([1.0 / rotation_sigma, 1.0 / position_sigma], 3)
    return dense_rows(weights * residual, weights[:, None] * H, covariance.rest_at)
