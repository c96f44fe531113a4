"""A bundle adjustment over a short window, on the filter's own measurement model (method: Initialisation).

The unknowns are the IMU's tilt, velocity and biases at the window's beginning, and the cameras' calibration. The
poses follow from the readings, and the features are marginalised, so the system stays small.
"""

from typing import NamedTuple

import numpy as np

from mimc_vins.filter.adaptation.pixel_noise import WHITE_SHARE
from mimc_vins.filter.estimator import Start
from mimc_vins.filter.inputs import Frame, Inputs
from mimc_vins.filter.models.interpolation import frame_poses
from mimc_vins.filter.models.propagation import propagate
from mimc_vins.filter.models.rigid_body import clone_body_pose
from mimc_vins.filter.state.blocks import CAMERA, MOTION, Camera, Motion
from mimc_vins.filter.state.calibration import camera_priors, imu_priors, state_from_rig
from mimc_vins.filter.state.correction import move_camera
from mimc_vins.filter.state.gauge import first_sigmas
from mimc_vins.filter.state.state import set_motion
from mimc_vins.filter.updates.feature_database import USED, FeatureDatabase, Track
from mimc_vins.filter.updates.linearisation import linearise
from mimc_vins.filter.updates.msckf import FeatureOptions
from mimc_vins.filter.updates.selection import for_batch_fit
from mimc_vins.geometry import so3
from mimc_vins.geometry.small import Array, Mask, mat
from mimc_vins.geometry.statistics import median
from mimc_vins.records import Table, copied
from mimc_vins.rig import Rig
from mimc_vins.settings import Settings
from mimc_vins.start.still import level

MOST_TRACKS, LEAST_OBSERVATIONS = 80, 4
TILT_SIGMA, VELOCITY_SIGMA = 0.5, 10.0
# The unknowns are errors from the first guess: the motion's, and then each camera's.
ROTATION, VELOCITY, GYRO_BIAS = (slice(first, first + 3) for first in (MOTION.R, MOTION.v, MOTION.gyro_bias))
TILT, CAMERAS = slice(MOTION.R, MOTION.R + 2), slice(MOTION.size, None)
FAILED_CHI2 = 1e5  # per degree of freedom, for a track that cannot be triangulated


class Fit(NamedTuple):
    """The problem linearised at one `error`. Information and gradient are in units of the priors' deviations."""

    error: Array
    information: Array
    gradient: Array
    chi2: Array
    """Of each track."""
    dof: Array
    velocity: Array
    """The mean over the window."""
    speed: float
    rho: float
    """The scene's typical inverse depth."""
    white_variances: Array

    def typical_chi2(self) -> float:
        """The tracks' median chi-square per degree of freedom."""
        return median(self.chi2 / self.dof)

    def pixel_noise(self) -> float:
        """The tracks' white noise, which hardly depends on how good the fit is."""
        measured = self.white_variances[self.white_variances > 0.0]
        return float(np.sqrt(median(measured))) if len(measured) else 0.0

    def cauchy_scale(self) -> float:
        """The chi-square per degree of freedom at which a track should count half."""
        return 3.0 * max(self.typical_chi2(), 0.02)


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
        pixel_noise: float = 0.0,
    ) -> None:
        """What is roughly `known` at the first time serves as first guess and prior.

        `pixel_noise` is what an earlier fit has measured. It counts if it is over the setting.
        """
        self.settings, self.imu, self.history, self.times = settings.filter, imu, inputs.imus[imu], times
        self.known = known
        self.state = state_from_rig(rig, settings, len(times), 0)
        """A scratch state of its own, which holds the present point of linearisation."""
        self.state.clone_times[:], self.state.clone_count = times, len(times)
        self.state.cameras["noise"]["sigma"] = max(pixel_noise, self.settings.pixel_noise)
        self.first_cameras = copied(self.state.cameras)
        self.database = FeatureDatabase(inputs.groups)
        self.database.add(frames)
        self.tracks = _long_tracks(self.database.tracks(0, self.state.landmarks))

        biases = [self.settings.gyro_bias_sigma, self.settings.accel_bias_sigma]
        motion_sigmas = first_sigmas(TILT_SIGMA, VELOCITY_SIGMA, *biases)
        if known:
            motion_sigmas = np.sqrt(known.covariance.diagonal())
        cameras = np.array([camera_priors(one, settings.calibration) for one in rig.cameras])
        own = imu_priors(rig.imus[imu], settings.calibration)  # The cameras are fitted relative to this IMU.
        cameras[:, : len(own)] = np.hypot(cameras[:, : len(own)], own) * (cameras[:, : len(own)] > 0)
        self.sigmas = np.concatenate([motion_sigmas, cameras.ravel()])
        self.first_motion = known.motion if known else self._level_guess()

    def optimise(self, error: Array, options: FeatureOptions, free: Mask, most_steps: int) -> Fit:
        """Levenberg-Marquardt over the free unknowns."""
        fit, damping, scale = self._linearise(error, options), 0.0, options.cauchy_scale
        for _ in range(most_steps):
            trial = self._stepped(fit, options, free, damping)
            if self.cost(trial, scale) > self.cost(fit, scale):  # It overshot a curved valley, so step back in.
                trial = self._stepped(trial, options, free, max(damping, 1e-6))
            gain = self.cost(fit, scale) - self.cost(trial, scale)
            if gain > 0.0:
                fit, damping = trial, 0.1 * damping
            else:
                damping = max(10.0 * damping, 1e-5)
            if abs(gain) < 0.1 * min(scale, 1.0):
                break
        return fit

    def cost(self, fit: Fit, scale: float) -> float:
        """Cauchy's loss on each track, plus the priors."""
        tracks = scale * fit.dof @ np.log1p(fit.chi2 / (scale * fit.dof))
        return float(tracks + np.square(self.whitened(fit.error)).sum())

    def whitened(self, error: Array) -> Array:
        return np.divide(error, self.sigmas, out=np.zeros(len(error)), where=self.sigmas > 0)

    def covariance(self, information: Array) -> Array:
        return np.linalg.inv(information + np.eye(len(information))) * np.outer(self.sigmas, self.sigmas)

    def start(self, fit: Fit, covariance: Array) -> Start:
        motion, cameras = _moved(self.first_motion, fit.error), _moved_cameras(self.first_cameras, fit.error[CAMERAS])
        cameras["noise"]["heavy_tails"] &= fit.pixel_noise() ** 2 <= WHITE_SHARE * self.settings.pixel_noise**2
        return Start(self.times[0], self.imu, motion, 0.5 * (covariance + covariance.T), cameras)

    def carried(self, earlier: "Bundle", error: Array) -> Array | None:
        """An earlier window's solution, propagated to this one's beginning. None if that window does not reach it."""
        begin, end = earlier.times[0], earlier.times[-1]
        if earlier.imu != self.imu or not begin <= self.times[0] <= end:
            return None
        imu, error, R_first = self.state.imus[self.imu].copied(), error.copy(), self.first_motion.R
        set_motion(imu, _moved(earlier.first_motion, error), begin)
        propagate(imu, self.history, self.times[0], self.settings.gravity)
        # Only the direction of gravity carries over, since each window has its own yaw.
        tilt = level(R_first @ imu.R[2])
        error[ROTATION], error[VELOCITY] = so3.log(mat(tilt)), tilt @ R_first @ imu.R.T @ imu.v
        return error

    def rescaled(self, fit: Fit, factor: float) -> Array:
        """The same images at another scale. The mean acceleration changes too, which takes another tilt."""
        velocity, error = _moved(self.first_motion, fit.error).v, fit.error.copy()
        # A mean acceleration a = 2 (v_mean - v_0) / T becomes factor a, so the tilt changes by z x (factor - 1) a / g.
        x, y, _ = (factor - 1.0) * 2.0 * (fit.velocity - velocity) / (np.ptp(self.times) * self.settings.gravity)
        error[ROTATION] += -y, x, 0.0
        error[VELOCITY] += factor * np.array(so3.exp((-y, x, 0.0))) @ velocity - velocity
        return error

    def _level_guess(self) -> Motion:
        """At rest, and tilted so that the mean acceleration is zero."""
        imu, at_rest = self.state.imus[self.imu].copied(), Motion(np.eye(3), *np.zeros((4, 3)))
        set_motion(imu, at_rest, self.times[0])
        propagate(imu, self.history, self.times[-1], 0.0)
        return at_rest._replace(R=level(imu.v + 1e-12))

    def _linearise(self, error: Array, options: FeatureOptions) -> Fit:
        state, imu, database = self.state, self.state.imus[self.imu], self.database
        set_motion(imu, _moved(self.first_motion, error), self.times[0])
        state.cameras = _moved_cameras(self.first_cameras, error[CAMERAS])
        # J takes the unknowns to the window's errors:  δcameras as they are,  δclone_k = J_body Φ(t_k, t_0) δmotion
        J, Phi = np.zeros((state.errors.size(0), len(error))), np.eye(MOTION.size)
        J[state.errors.all_cameras.span, CAMERAS] = np.eye(state.errors.all_cameras.size)
        for t, clone, block in zip(self.times, state.clones, state.errors.clones, strict=True):
            Phi = propagate(imu, self.history, t, self.settings.gravity)[0] @ Phi
            J[block.span, : MOTION.size] = clone_body_pose(imu, t, clone)[:, : MOTION.size] @ Phi
        J = J[state.errors.visual.span] * self.sigmas  # In units of the priors, a fixed value needs no special case.

        poses = frame_poses(state, self.imu, self.history, database.frame_cameras, database.frame_stamps, self.settings)
        linearised = linearise(state, database, self.tracks, poses, options)
        results, (information, gradient) = linearised.results, linearised.normal_equations()
        failed = results["outcome"] != USED
        dof = np.where(failed, 2 * self.tracks["count"] - 2, results["dof"])
        chi2 = np.where(failed, FAILED_CHI2 * dof, results["chi2"])
        rho = max(0.02, median(np.where(failed, 0.0, results["feature"]["rho"])))
        p, span = state.clones["p"], np.ptp(self.times)
        speed = np.linalg.norm(np.diff(p, axis=0), axis=1).sum() / span
        return Fit(
            error,
            J.T @ information @ J,
            J.T @ gradient,
            chi2,
            dof,
            (p[-1] - p[0]) / span,
            speed,
            rho,
            linearised.white_variances,
        )

    def _stepped(self, fit: Fit, options: FeatureOptions, free: Mask, damping: float) -> Fit:
        information = (fit.information + np.eye(len(fit.error)))[np.ix_(free, free)]
        information += damping * np.diag(information.diagonal())
        change = np.zeros(len(fit.error))
        change[free] = np.linalg.solve(information, (fit.gradient - self.whitened(fit.error))[free])
        return self._linearise(fit.error + self.sigmas * change, options)


def _long_tracks(tracks: Table[Track]) -> Table[Track]:
    lengths = np.sort(tracks["count"])[::-1]
    long = min(0.4 * lengths[0], lengths[:MOST_TRACKS][-1]) if len(tracks) else 0
    return for_batch_fit(tracks, tracks["count"] >= max(long, LEAST_OBSERVATIONS), MOST_TRACKS)


def _turned(R: Array, theta: Array) -> Array:
    return np.array(so3.exp((theta[0], theta[1], theta[2]))) @ R


def _moved(motion: Motion, error: Array) -> Motion:
    theta, *shifts = error[: MOTION.size].reshape(-1, 3)
    return Motion(_turned(motion.R, theta), *(value + shift for value, shift in zip(motion[1:], shifts, strict=True)))


def _moved_cameras(cameras: Table[Camera], errors: Array) -> Table[Camera]:
    cameras = copied(cameras)
    for camera, error in zip(cameras, errors.reshape(-1, CAMERA.size), strict=True):
        move_camera(camera, error, 0)
    return cameras
