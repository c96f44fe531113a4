"""A bundle adjustment over a short window, on the filter's own measurement model.

The unknowns are the IMU's tilt, velocity and biases at the window's beginning, and the cameras' calibration. The
poses follow from the readings, and the features are eliminated, so the system stays small.
"""

from typing import NamedTuple

import numpy as np

from mimc_vins.filter import feature
from mimc_vins.filter import layout as at
from mimc_vins.filter import tracks as table
from mimc_vins.filter.calibration import camera_priors, imu_priors, state_from_rig
from mimc_vins.filter.estimator import Start, place_motion
from mimc_vins.filter.frame_poses import frame_poses
from mimc_vins.filter.gauge import GAUGE_SIGMA
from mimc_vins.filter.inputs import Frame, Inputs
from mimc_vins.filter.linearisation import linearise
from mimc_vins.filter.propagation import propagate
from mimc_vins.filter.rigid_body import body_pose
from mimc_vins.filter.selection import evenly
from mimc_vins.filter.tracks import TrackTable
from mimc_vins.geometry import so3
from mimc_vins.geometry.small import Array, Integers, Pixels, mat_at
from mimc_vins.rig import Rig
from mimc_vins.settings import Settings
from mimc_vins.start.still import level

MOST_TRACKS, LEAST_SIGHTINGS = 80, 4
TILT_SIGMA, VELOCITY_SIGMA = 0.5, 10.0
VELOCITY, GYRO_BIAS = slice(at.E_V, at.E_GYRO_BIAS), slice(at.E_GYRO_BIAS, at.E_ACCEL_BIAS)


class Fit(NamedTuple):
    """The problem linearised at one point: `error` from the first guess, and each track's misfit and freedoms."""

    error: Array
    information: Array
    gradient: Array
    misfits: Array
    velocity: Array
    speed: float
    rho: float

    def typical_misfit(self) -> float:
        return float(np.median(self.misfits[:, 0] / self.misfits[:, 1]))

    def scale(self) -> float:
        """The mean squared residual at which a track should count half."""
        return 3.0 * max(self.typical_misfit(), 0.02)


class Bundle:
    def __init__(
        self,
        rig: Rig,
        settings: Settings,
        inputs: Inputs,
        imu: int,
        times: list[float],
        frames: list[Frame],
        known: Start | None = None,
    ) -> None:
        """What is roughly `known` at the first time serves as first guess and prior."""
        self.settings, self.imu, self.history, self.times = settings.filter, imu, inputs.imus[imu], times
        self.known = known
        self.state = state_from_rig(rig, settings.calibration, len(times), 0)
        self.state.clone_times[:], self.state.clone_count = times, len(times)
        self.first_cameras = self.state.cameras.copy()
        self.observations = TrackTable(inputs.groups)
        self.observations.add(frames)
        self.tracks = _chosen(self.observations.summarise(0, self.state.tags))

        biases = [self.settings.gyro_bias_sigma, self.settings.accel_bias_sigma]
        motion_sigmas = np.repeat([TILT_SIGMA, GAUGE_SIGMA, VELOCITY_SIGMA, *biases], [2, 4, 3, 3, 3])
        if known:
            motion_sigmas = np.sqrt(known.covariance.diagonal())
        cameras = np.array([camera_priors(one, settings.calibration) for one in rig.cameras])
        own = imu_priors(rig.imus[imu], settings.calibration)  # The cameras are fitted relative to this IMU.
        cameras[:, : len(own)] = np.hypot(cameras[:, : len(own)], own) * (cameras[:, : len(own)] > 0)
        self.sigmas = np.concatenate([motion_sigmas, cameras.ravel()])
        self.first_motion = known.motion if known else self._level_guess()

    def descend(self, error: Array, rules: feature.Rules, free: Pixels, most_steps: int) -> Fit:
        """Levenberg-Marquardt over the free unknowns."""
        fit, damping, scale = self._linearise(error, rules), 0.0, rules.fit_scale
        for _ in range(most_steps):
            trial = self._stepped(fit, rules, free, damping)
            if self.cost(trial, scale) > self.cost(fit, scale):  # A long step along a bent valley climbs its side.
                trial = self._stepped(trial, rules, free, max(damping, 1e-6))
            gain = self.cost(fit, scale) - self.cost(trial, scale)
            if gain > 0.0:
                fit, damping = trial, 0.1 * damping
            else:
                damping = max(10.0 * damping, 1e-5)
            if abs(gain) < 0.1 * min(scale, 1.0):
                break
        return fit

    def cost(self, fit: Fit, scale: float) -> float:
        misfit, freedoms = fit.misfits.T
        return float(
            scale * freedoms @ np.log1p(misfit / (scale * freedoms)) + np.square(self.whitened(fit.error)).sum()
        )

    def whitened(self, error: Array) -> Array:
        return np.divide(error, self.sigmas, out=np.zeros(len(error)), where=self.sigmas > 0)

    def covariance(self, information: Array) -> Array:
        return np.linalg.inv(information + np.eye(len(information))) * np.outer(self.sigmas, self.sigmas)

    def start(self, error: Array, covariance: Array) -> Start:
        motion = self._place(error)
        return Start(self.times[0], self.imu, motion, 0.5 * (covariance + covariance.T), self.state.cameras)

    def carried(self, earlier: "Bundle", error: Array) -> Array | None:
        """An earlier window's solution, moved to this one's beginning. None if that window does not reach it."""
        begin, end = earlier.times[0], earlier.times[-1]
        if earlier.imu != self.imu or not begin <= self.times[0] <= end:
            return None
        imu, error = self.state.imus[self.imu].copy(), error.copy()
        place_motion(imu, _moved(earlier.first_motion, error[: at.E_MOTION]), begin)
        propagate(imu, self.history, self.times[0], self.settings.gravity)
        R, R_first = imu[: at.P].reshape(3, 3), self.first_motion[: at.P].reshape(3, 3)
        tilt = level(R_first @ R[2])
        error[: at.E_P] = so3.log(mat_at(tilt.ravel(), 0))
        error[VELOCITY] = tilt @ R_first @ R.T @ imu[at.IMU_V : at.IMU_GYRO_BIAS]
        return error

    def rescaled(self, fit: Fit, factor: float) -> Array:
        """The same images at another scale. The mean acceleration changes too, which takes another tilt."""
        motion, error = _moved(self.first_motion, fit.error[: at.E_MOTION]), fit.error.copy()
        velocity = motion[at.IMU_V : at.IMU_GYRO_BIAS]
        x, y, _ = (factor - 1.0) * 2.0 * (fit.velocity - velocity) / (np.ptp(self.times) * self.settings.gravity)
        error[: at.E_P] += -y, x, 0.0
        error[VELOCITY] += factor * np.array(so3.exp((-y, x, 0.0))) @ velocity - velocity
        return error

    def _level_guess(self) -> Array:
        """At rest, and tilted so that the mean acceleration is zero."""
        imu = self.state.imus[self.imu].copy()
        place_motion(imu, np.r_[np.eye(3).ravel(), np.zeros(12)], self.times[0])
        propagate(imu, self.history, self.times[-1], 0.0)
        return np.r_[level(imu[at.IMU_V : at.IMU_V + 3] + 1e-12).ravel(), np.zeros(12)]

    def _place(self, error: Array) -> Array:
        """Set the cameras to the first guess plus an error, and return the motion likewise."""
        self.state.cameras[:] = self.first_cameras
        for camera, own in zip(self.state.cameras, error[at.E_MOTION :].reshape(-1, at.E_CAMERA), strict=True):
            camera[: at.CAMERA_MODEL] = _moved(camera[: at.CAMERA_MODEL], own)
        return _moved(self.first_motion, error[: at.E_MOTION])

    def _linearise(self, error: Array, rules: feature.Rules) -> Fit:
        state, imu, observations = self.state, self.state.imus[self.imu], self.observations
        place_motion(imu, self._place(error), self.times[0])
        cameras = len(error) - at.E_MOTION
        J = np.zeros((cameras + at.E_CLONE * len(self.times), len(error)))
        J[:cameras, at.E_MOTION :] = np.eye(cameras)
        Phi = np.eye(at.E_MOTION)
        for k, t in enumerate(self.times):
            Phi = propagate(imu, self.history, t, self.settings.gravity)[0] @ Phi
            row = cameras + at.E_CLONE * k
            J[row : row + at.E_CLONE, : at.E_MOTION] = body_pose(imu, t, state.clones[k])[:, : at.E_MOTION] @ Phi
        poses = frame_poses(
            state, self.imu, self.history, observations.frame_cameras, observations.frame_stamps, self.settings
        )
        result = linearise(state, observations, self.tracks, np.full(len(self.tracks), feature.FIT), poses, rules)
        gram = result.gram + np.triu(result.gram, 1).T
        failed = result.outcomes != feature.USED
        result.misfits[failed] = np.outer(2 * self.tracks[failed, table.COUNT] - 2, [1e5, 1.0])
        path = np.linalg.norm(np.diff(state.clones[:, at.P : at.P + 3], axis=0), axis=1).sum()
        mean_velocity = (state.clones[-1] - state.clones[0])[at.P : at.P + 3] / np.ptp(self.times)
        rho = max(0.02, float(np.median(np.where(failed, 0.0, result.features[:, at.FEATURE_RHO]))))
        J *= self.sigmas  # In units of the priors, a fixed value needs no special case.
        return Fit(
            error,
            J.T @ gram[1:, 1:] @ J,
            J.T @ gram[0, 1:],
            result.misfits,
            mean_velocity,
            path / np.ptp(self.times),
            rho,
        )

    def _stepped(self, fit: Fit, rules: feature.Rules, free: Pixels, damping: float) -> Fit:
        information = (fit.information + np.eye(len(fit.error)))[np.ix_(free, free)]
        information += damping * np.diag(information.diagonal())
        change = np.zeros(len(fit.error))
        change[free] = np.linalg.solve(information, (fit.gradient - self.whitened(fit.error))[free])
        return self._linearise(fit.error + self.sigmas * change, rules)


def _chosen(tracks: Integers) -> Integers:
    """At most MOST_TRACKS of the long tracks, taken evenly, so that every camera has some."""
    lengths = np.sort(tracks[:, table.COUNT])[::-1]
    long = min(0.4 * lengths[0], lengths[:MOST_TRACKS][-1]) if len(tracks) else 0
    return tracks[evenly(np.flatnonzero(tracks[:, table.COUNT] >= max(long, LEAST_SIGHTINGS)), MOST_TRACKS)]


def _moved(row: Array, error: Array) -> Array:
    """A rotation and the plain values after it, moved by their errors."""
    R = np.array(so3.exp((error[0], error[1], error[2]))) @ row[: at.P].reshape(3, 3)
    return np.concatenate([R.ravel(), row[at.P :] + error[3:]])
