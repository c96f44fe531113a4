"""A start in motion: a bundle adjustment over a short window, on the filter's own measurement model.

The unknowns are the IMU's tilt, velocity and biases at the window's beginning, and the cameras' calibration. The
poses follow from the readings, and the features are eliminated, so the system stays small.
"""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter import feature
from mimc_vins.filter import layout as at
from mimc_vins.filter import tracks as table
from mimc_vins.filter.calibration import camera_priors, imu_priors, state_from_rig
from mimc_vins.filter.estimator import Start, place_motion
from mimc_vins.filter.frame_poses import frame_poses, middle_time
from mimc_vins.filter.gauge import GAUGE_SIGMA
from mimc_vins.filter.inputs import Frame, Inputs
from mimc_vins.filter.linearisation import linearise
from mimc_vins.filter.propagation import propagate
from mimc_vins.filter.rigid_body import body_pose
from mimc_vins.filter.selection import evenly
from mimc_vins.filter.tracks import TrackTable
from mimc_vins.geometry import so3
from mimc_vins.geometry.small import Array, Integers, Pixels
from mimc_vins.rig import Rig
from mimc_vins.settings import Settings
from mimc_vins.start.still import level

MOST_TRACKS, LEAST_TRACKS, LEAST_SIGHTINGS = 80, 8, 4
LEAST_MONO_WINDOW = 0.99  # s. Without stereo, a shorter window has too many false fits.
SCENE_RHO = 0.3  # 1/m, a first guess
TILT_SIGMA, VELOCITY_SIGMA = 0.5, 10.0
# The filter goes through the same images again, so it is handed only a share of what they told: the least that keeps
# the velocity's deviation, in m/s plus a share of the speed, small enough to linearise about.
LEAST_HANDED, MOST_HANDED, HANDED_VELOCITY, HANDED_SHARE = 0.1, 0.5, 0.1, 0.2
OUTLIER_MISFIT = 4.0  # mean squared residual
# The best fit must beat a different one by this much, in units of the robust scale.
MARGIN = 10.0
HOPELESS = 300.0  # times the misfit, for a rival that is not worth settling
WILDEST = 8.0  # standard deviations of the velocity's prior
RESCALE, MOST_RESCALES = 2.5, 3
# The most uncertainty to start with: in radians, and in m/s plus a share of the speed.
SURE_TILT, SURE_VELOCITY, SURE_SHARE = 0.03, 0.02, 0.1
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


class MovingStart:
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
        self.known, self._rig, self._all_settings, self._inputs, self._frames = known, rig, settings, inputs, frames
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

    def solve(self, patience: float) -> Start | None:
        """The start, if the fit is good and sure enough. Patience runs from 0 to 1, and lowers the demands."""
        masks = self.tracks[:, table.CAMERAS]
        stereo = np.count_nonzero(masks & (masks - 1)) >= LEAST_TRACKS
        if len(self.tracks) < LEAST_TRACKS or not (stereo or np.ptp(self.times) > LEAST_MONO_WINDOW):
            return None
        first = self._settle(self._flatten(np.zeros(len(self.sigmas)), SCENE_RHO, self.sigmas), patience)
        if self._is_wild(first) and not self.known and np.ptp(self.times) > 1.5 * LEAST_MONO_WINDOW:
            first = self._from_its_beginning(patience)
        best = first if stereo or self.known else self._against_mirror(first, patience)
        # Steady motion leaves a long, bent valley of scales, in which the descent stalls and only seems sure.
        for _ in range(0 if self.known else MOST_RESCALES):
            if best is None or not self._is_good(best, patience):
                return None
            larger = best.error.copy()
            larger[VELOCITY] += (RESCALE - 1.0) * best.velocity
            earlier, best = best, self._winner(best, self._settle(best._replace(error=larger), patience), patience)
            if best is not None and best.speed < 1.2 * earlier.speed:
                break
        return self._handed_over(best) if best and self._is_good(best, patience) else None

    def _from_its_beginning(self, patience: float) -> Fit:
        """Fit the window's first second, then all of it. Over a long bend, a first guess of rest is too far off."""
        times = [t for t in self.times if t <= self.times[0] + LEAST_MONO_WINDOW]
        frames = [one for one in self._frames if middle_time(self.first_cameras[one.camera], one.stamp) <= times[-1]]
        part = MovingStart(self._rig, self._all_settings, self._inputs, self.imu, times, frames)
        part.first_motion = self.first_motion
        early = part._settle(part._flatten(np.zeros(len(self.sigmas)), SCENE_RHO, self.sigmas), patience)
        return self._settle(self._flatten(early.error, early.rho, self.sigmas), patience)

    def _against_mirror(self, fit: Fit, patience: float) -> Fit | None:
        """Sideways motion can be mistaken for its opposite, with the depths reversed and a gyro bias to match."""
        mirrored, only_bias = fit.error.copy(), np.zeros(len(self.sigmas))
        mirrored[VELOCITY] -= 2.0 * fit.velocity
        only_bias[GYRO_BIAS] = self.sigmas[GYRO_BIAS]
        rough = self._flatten(mirrored, fit.rho, only_bias)
        if rough.typical_misfit() > HOPELESS * max(fit.typical_misfit(), 1.0):
            return fit
        return self._winner(fit, self._settle(rough, patience), patience)

    def _winner(self, one: Fit, other: Fit, patience: float) -> Fit | None:
        """The better fit, unless they differ and it is not clearly so."""
        scale = min(one.scale(), other.scale())
        best, rival = sorted([one, other], key=lambda fit: self._cost(fit, scale))
        margin = (self._cost(rival, scale) - self._cost(best, scale)) / scale
        apart = np.linalg.norm(rival.velocity - best.velocity) / (0.05 + best.speed)
        return None if apart > 0.5 and margin < MARGIN * (1.0 - patience) else best

    def _is_wild(self, fit: Fit) -> bool:
        """Fast and far fits almost any images."""
        return bool(np.linalg.norm(self._whitened(fit.error)[VELOCITY]) > WILDEST)

    def _is_good(self, fit: Fit, patience: float) -> bool:
        if self._is_wild(fit):
            return False
        share = np.mean(fit.misfits[:, 0] < OUTLIER_MISFIT * fit.misfits[:, 1])
        return fit.typical_misfit() <= 1.5 + patience and bool(share >= 0.7) and self._is_sure(fit, patience)

    def _flatten(self, error: Array, rho: float, free: Array) -> Fit:
        """Fit with the scene taken to be at one distance, which makes the problem nearly linear."""
        return self._descend(error, feature.Rules(rho, 0.3 * rho, fit_scale=100.0), free > 0, 5)

    def _settle(self, fit: Fit, patience: float) -> Fit:
        """Free the depths, and tighten the robust scale as the fit improves."""
        for _ in range(3):
            scale = fit.scale()
            rules = feature.Rules(SCENE_RHO, SCENE_RHO * (10.0 - 8.0 * patience), fit_scale=scale)
            fit = self._descend(fit.error, rules, self.sigmas > 0, 12)
            if fit.scale() > 0.6 * scale:
                break
        return fit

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

    def _descend(self, error: Array, rules: feature.Rules, free: Pixels, most_steps: int) -> Fit:
        """Levenberg-Marquardt over the free unknowns."""
        fit, damping, scale = self._linearise(error, rules), 0.0, rules.fit_scale
        for _ in range(most_steps):
            trial = self._stepped(fit, rules, free, damping)
            if self._cost(trial, scale) > self._cost(fit, scale):  # A long step along a bent valley climbs its side.
                trial = self._stepped(trial, rules, free, max(damping, 1e-6))
            gain = self._cost(fit, scale) - self._cost(trial, scale)
            if gain > 0.0:
                fit, damping = trial, 0.1 * damping
            else:
                damping = max(10.0 * damping, 1e-5)
            if abs(gain) < 0.1 * min(scale, 1.0):
                break
        return fit

    def _stepped(self, fit: Fit, rules: feature.Rules, free: Pixels, damping: float) -> Fit:
        information = (fit.information + np.eye(len(fit.error)))[np.ix_(free, free)]
        information += damping * np.diag(information.diagonal())
        change = np.zeros(len(fit.error))
        change[free] = np.linalg.solve(information, (fit.gradient - self._whitened(fit.error))[free])
        return self._linearise(fit.error + self.sigmas * change, rules)

    def _whitened(self, error: Array) -> Array:
        return np.divide(error, self.sigmas, out=np.zeros(len(error)), where=self.sigmas > 0)

    def _cost(self, fit: Fit, scale: float) -> float:
        misfit, freedoms = fit.misfits.T
        return float(
            scale * freedoms @ np.log1p(misfit / (scale * freedoms)) + np.square(self._whitened(fit.error)).sum()
        )

    def _covariance(self, information: Array) -> Array:
        return np.linalg.inv(information + np.eye(len(information))) * np.outer(self.sigmas, self.sigmas)

    def _is_sure(self, fit: Fit, patience: float) -> bool:
        variances = self._covariance(fit.information / max(fit.typical_misfit(), 1.0)).diagonal()
        tilt, velocity = math.sqrt(variances[:2].sum()), math.sqrt(variances[at.E_V : at.E_V + 3].sum())
        return max(tilt / SURE_TILT, velocity / (SURE_VELOCITY + SURE_SHARE * fit.speed)) < 1.0 + 3.0 * patience

    def _handed_over(self, fit: Fit) -> Start:
        variance = self._covariance(fit.information).diagonal()[VELOCITY].sum()
        share = np.clip(variance / (HANDED_VELOCITY + HANDED_SHARE * fit.speed) ** 2, LEAST_HANDED, MOST_HANDED)
        covariance = self._covariance(share * fit.information)
        motion = self._place(fit.error)
        return Start(self.times[0], self.imu, motion, 0.5 * (covariance + covariance.T), self.state.cameras)


def _chosen(tracks: Integers) -> Integers:
    """At most MOST_TRACKS of the long tracks, taken evenly, so that every camera has some."""
    lengths = np.sort(tracks[:, table.COUNT])[::-1]
    long = min(0.4 * lengths[0], lengths[:MOST_TRACKS][-1]) if len(tracks) else 0
    return tracks[evenly(np.flatnonzero(tracks[:, table.COUNT] >= max(long, LEAST_SIGHTINGS)), MOST_TRACKS)]


def _moved(row: Array, error: Array) -> Array:
    """A rotation and the plain values after it, moved by their errors."""
    R = np.array(so3.exp((error[0], error[1], error[2]))) @ row[: at.P].reshape(3, 3)
    return np.concatenate([R.ravel(), row[at.P :] + error[3:]])
