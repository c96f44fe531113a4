"""The filter, one step at a time. Its state and covariance change only within its methods."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mimc_vins.filter import prediction
from mimc_vins.filter.adaptation.evidence import EvidenceTest
from mimc_vins.filter.adaptation.imu_noise import ImuNoiseEstimator
from mimc_vins.filter.adaptation.pixel_noise import PixelNoiseEstimator
from mimc_vins.filter.adaptation.settling import Settling
from mimc_vins.filter.inputs import Frame, Inputs
from mimc_vins.filter.models.camera_wander import propagate_camera_rotations
from mimc_vins.filter.models.clock_rates import clock_rates, propagate_offsets
from mimc_vins.filter.models.imu_intrinsics import intrinsics_jacobian
from mimc_vins.filter.models.interface import MeasurementModel
from mimc_vins.filter.models.propagation import propagate
from mimc_vins.filter.models.rigid_body import clone_body_pose
from mimc_vins.filter.state import body_frame, gauge
from mimc_vins.filter.state.blocks import POSE, Block, Camera, Extrinsics, Motion
from mimc_vins.filter.state.calibration import state_from_rig
from mimc_vins.filter.state.rows import Rows
from mimc_vins.filter.state.state import set_motion
from mimc_vins.filter.updates import iteration, jump, multi_imu, schmidt, slam
from mimc_vins.filter.updates.compression import compress
from mimc_vins.filter.updates.inertial_rest import InertialRestDetector
from mimc_vins.filter.updates.visual import VisualUpdate
from mimc_vins.filter.updates.zupt import ZuptDetector
from mimc_vins.geometry.small import Array
from mimc_vins.records import Table
from mimc_vins.rig import Rig
from mimc_vins.settings import Settings

_EXACT = np.zeros((POSE.size, POSE.size))


class Start(NamedTuple):
    """One IMU's motion at the body time t, and its covariance.

    If the initialisation has refined the cameras too, they are given, and their errors follow in the covariance.
    """

    t: float
    imu: int
    motion: Motion
    covariance: Array
    cameras: Table[Camera] | None = None


class Estimator:
    """Which sensors to trust is the caller's choice: each step is told its IMUs and handed its frames."""

    def __init__(self, rig: Rig, settings: Settings, inputs: Inputs, models: Sequence[MeasurementModel] = ()) -> None:
        """`models` are further kinds of measurement, with their own variables."""
        self.settings = own = settings.filter
        self.histories, self.groups, self.models = inputs.imus, inputs.groups, models
        self._variables = [variable for model in models for variable in model.variables]
        variables = [*self._variables, clock_rates(rig, settings.calibration)]
        self.state = state_from_rig(rig, settings, own.clones + 1, own.landmarks, variables)
        self.imu_noise = ImuNoiseEstimator(self.state)
        self.pixel_noise = PixelNoiseEstimator(own.pixel_noise, len(rig.cameras))
        self.active: list[int] = []
        """The IMUs whose motion is in the state. The first is the base, and the others are auxiliary."""
        self.body_imu = rig.names.index("imu0") if "imu0" in rig.names else None
        self.visual = VisualUpdate(inputs.groups, own)
        self.excess_chi2 = 0.0
        """The chi-square of all that the cameras have seen, less its degrees of freedom. Lower fits them better."""
        self.sound = True
        """False once the covariance has broken."""
        self._settling = Settling(self.state)
        self._evidence = EvidenceTest(self.state, test_intrinsics=not settings.calibration.imu_intrinsics)
        self._zupt, self._inertial_rest = ZuptDetector(own.pixel_noise), InertialRestDetector()
        self._bias_sigmas = np.tile(np.repeat([own.gyro_bias_sigma, own.accel_bias_sigma], 3), (len(rig.imus), 1))
        # Cameras whose extrinsics are fixed would tell where the body is, even without imu0.
        self._body_is_free = settings.calibration.camera_pose and settings.calibration.camera_time

    @property
    def base(self) -> int:
        """The IMU that gives the clones."""
        return self.active[0]

    def start(self, start: Start, frames: list[Frame], imus: list[int]) -> None:
        state, self.active = self.state, [start.imu]
        set_motion(state.imus[start.imu], start.motion, start.t)
        blocks = [state.errors.imus[start.imu].motion]
        if start.cameras is not None:
            state.cameras[:] = start.cameras
            blocks.append(state.errors.all_cameras)
        state.covariance.set_joint(blocks, start.covariance)
        if self._body_is_free and start.imu != self.body_imu:
            body_frame.detach(state, start.imu, self.body_imu, cameras_are_relative=start.cameras is not None)
        if self.settings.learn_noise:
            self.imu_noise.learn(state, self.histories, self.active, start.t)
            self.pixel_noise.begin(state.cameras)
        self._propagate(start.imu, start.t)
        self._clone(start.imu, start.t)
        self._add_imus(imus)
        self._zupt_update(frames)
        self.visual.database.add(frames)

    def step(self, t: float, frames: list[Frame], imus: list[int], may_jump: bool = True) -> None:
        """Advance to the body time t with some IMUs, one of them already active. This is the paper's Algorithm 1.

        Without `may_jump` a wrong prediction is not mended, so that it can show which of two IMUs is faulty.
        """
        self._marginalise_imus_and_switch_base(kept=imus)
        base, *auxiliary = self.active

        for imu in self.active:
            self._propagate(imu, t)
        self._propagate_variables(t)
        self._clone(base, t)

        if auxiliary:
            self.update(multi_imu.constraint_rows(self.state, auxiliary))
        self._add_imus(imus)

        self._zupt_update(frames)
        self._visual_update(frames, may_jump)
        for model in self.models:
            for rows in model.rows(self.state):
                self.update(rows)

        self._marginalise_clone_and_landmarks()
        self.sound &= self.state.covariance.is_sound()
        if self.sound:
            self._adapt(t)

    def update(self, rows: Rows) -> float:
        """Gate and apply any model's rows. Returns their chi-square: they were applied if it is under their gate."""
        if rows.gate < math.inf and not (tested := self.state.covariance.chi2(rows)) < rows.gate:
            return tested
        chi2 = self.state.update(rows, self._unobservable_blocks())
        self.sound &= chi2 < math.inf
        if not self.settings.fej:
            self.state.forget_first_estimates()
        return chi2

    # What callers may ask. None of it changes the state.

    def pose(self, t: float) -> prediction.Pose:
        """The body's pose at a time not before the last step, from the base IMU."""
        base, state = self.base, self.state
        history = self.histories[base] if t > state.t else None
        predicted = prediction.predict(state.imus[base], history, t, self.settings.gravity)
        return prediction.pose_of(predicted, body_frame.imu_covariance(state, base), self.position_factor)

    @property
    def position_factor(self) -> float:
        """By how much the published position's standard deviation exceeds the filter's (method: IMU noise)."""
        return self.imu_noise.position_factor

    @property
    def clock_rates(self) -> list[float]:
        """Of each IMU's time offset, and then of each camera's. Zero until there is evidence of one."""
        return self._evidence.clock_rates(self.state)

    def velocity_sigma(self) -> float:
        """The root of the base IMU's summed velocity variances."""
        return self.state.covariance.total_sigma(self.state.errors.imus[self.base].velocity)

    def fork(self) -> "Estimator":
        """An independent copy that reads the same measurements."""
        return copy.deepcopy(self, {id(shared): shared for shared in (self.histories, self.groups, self.models)})

    # What callers may have changed between steps, when a sensor has failed or returns.

    def reset_biases(self, imu: int, gyro: Array, accel: Array, sigmas: Array) -> None:
        """Set the biases with which an inactive IMU will join, and their standard deviations."""
        biases = self.state.imus[imu].biases
        biases.gyro, biases.accel, self._bias_sigmas[imu] = gyro, accel, sigmas

    def reset_imu_extrinsics(self, imu: int, mean: Extrinsics, added_covariance: Array) -> None:
        self.state.imus[imu].extrinsics = mean
        self.state.covariance.inflate(self.state.errors.imus[imu].extrinsics, added_covariance)

    def reset_camera_extrinsics(self, camera: int, mean: Extrinsics, added_covariance: Array) -> None:
        self.state.cameras[camera].extrinsics = mean
        self.state.covariance.inflate(self.state.errors.cameras[camera].extrinsics, added_covariance)

    def set_constraint_noise(self, imu: int, scale: float, flex: float) -> None:
        """Set the scale of the part of an IMU's constraint noise that grows with motion, and the part that does not."""
        own = self.state.imus[imu]
        own.constraint_noise_scale, own.flex = scale, flex

    def suspect_intrinsics(self) -> bool:
        """Begin to estimate the IMU intrinsics that there is any good evidence for. Returns whether there were some."""
        return self._evidence.explains_disagreement(self.state, self.position_factor**2)

    def discard_camera(self, camera: int) -> None:
        """Make no more use of what a camera has seen so far."""
        self.visual.database.discard(camera)
        slam.discard(self.state, camera)

    def fix_gauge(self) -> None:
        """Let the newest clone define the world's yaw and origin."""
        gauge.fix_to_newest_clone(self.state, self.active)

    # The parts of a step.

    def _marginalise_imus_and_switch_base(self, kept: list[int]) -> None:
        """If the base leaves, the next active IMU becomes the `base`, by being first in `active`.

        The paper then transforms the whole state (eq. 64 to 68). Here clones and extrinsics are relative to the body
        and not to the base, so there is nothing to transform (method: Base switch).
        """
        for imu in set(self.active).difference(kept):
            self.state.covariance.reset(self.state.errors.imus[imu].motion, 0.0)
            self.active.remove(imu)

    def _propagate(self, index: int, t: float) -> None:
        # δmotion' = Φ δmotion + J δintrinsics + noise (paper, eq. 19 to 21)
        imu, errors, history = self.state.imus[index], self.state.errors.imus[index], self.histories[index]
        by_intrinsics = intrinsics_jacobian(imu, history, t)
        Phi, Q = propagate(imu, history, t, self.settings.gravity)
        self.state.covariance.assign(errors.motion, {errors.motion: Phi, errors.intrinsics: by_intrinsics}, Q)

    def _propagate_variables(self, t: float) -> None:
        state, dt = self.state, t - self.state.t
        propagate_offsets(state, dt)
        propagate_camera_rotations(state, dt)
        for variable in self._variables:  # A random walk: P <- P + walk² dt
            state.covariance.inflate(state.errors.variables[variable.name], np.diag(np.square(variable.walk) * dt))

    def _clone(self, base: int, t: float) -> None:
        """Stochastic cloning: append the body's pose at t, as the base IMU gives it (method: Cloning)."""
        state, index = self.state, self.state.clone_count
        J = clone_body_pose(state.imus[base], t, state.clones[index])
        state.covariance.assign(state.errors.clones[index], {state.errors.imus[base].all: J}, _EXACT)
        state.clone_times[index], state.clone_count = t, index + 1

    def _add_imus(self, imus: list[int]) -> None:
        state = self.state
        for imu in imus:
            if imu not in self.active:
                if imu == self.body_imu and state.body_frame_covariance is not None:
                    body_frame.reattach(state, imu)
                state.imus[imu], jacobians, noise = multi_imu.joining(state, imu, self.base, self._bias_sigmas[imu])
                state.covariance.assign(state.errors.imus[imu].motion, jacobians, noise)
                self.active.append(imu)

    def _zupt_update(self, frames: list[Frame]) -> None:
        if not self.settings.standstill:
            return
        may_begin, rows = self._zupt.decide(self.state, frames, self.base, self.visual.typical_rho)
        if blind := self._zupt.is_blind(self.state):
            may_begin, rows = self._inertial_rest.decide(self.state, self.base, self.histories[self.base])
        else:
            self._inertial_rest.forget()
        if may_begin:
            self.state.clone_zupt_pose(self.state.newest)
        elif rows:
            if (chi2 := self.update(rows)) < rows.gate:
                self.visual.idle_steps = 0
            self.excess_chi2 += 0.0 if blind else min(chi2, rows.gate) - len(rows.residual)

    def _visual_update(self, frames: list[Frame], may_jump: bool) -> None:
        """MSCKF features and SLAM landmarks together. Each track has passed its own gate by then."""
        state, visual, offset = self.state, self.visual, None
        visual.choose(state, frames, self.base, self.histories[self.base])
        linearised = visual.linearise(state)
        if may_jump and jump.is_suspected(linearised):
            if jump.explains(state, visual, self.active):
                jump.add_noise(state, self.active)
            linearised = visual.linearise(state)
        visual.take_stock(linearised)
        if self.settings.learn_noise:
            self.pixel_noise.learn(linearised, state.t - state.times[-2], state.cameras)
        slam.note_outcomes(state, linearised)

        if iteration.is_worthwhile(state):
            is_early = self._settling.is_early(state)
            offset = iteration.first_correction(state, linearised, self._unobservable_blocks(), is_early)
        if offset is not None:
            state.correct(offset)
            visual.keep_accepted(linearised)
            visual.follow_mean(state, self.base, self.histories[self.base])
            linearised = visual.linearise(state)
            iteration.refer_to_prior(state, linearised, offset)

        slam.initialise(state, linearised, visual.database)
        if offset is not None:  # Only now, since the new landmarks were triangulated at the corrected poses.
            state.correct(-offset)
        rows, dropped_chi2 = compress(state, linearised)
        self.excess_chi2 += self.update(rows) + dropped_chi2 + visual.excess_chi2

    def _unobservable_blocks(self) -> list[Block]:
        return schmidt.unobservable_blocks(self.state, self.active, self.body_imu, self.visual.typical_rho)

    def _adapt(self, t: float) -> None:
        if self.settings.learn_noise:
            self.imu_noise.learn(self.state, self.histories, self.active, t)
            if self._settling.is_settling(self.state):
                self.pixel_noise.widen(self.state.cameras)
        if self._evidence.is_due(self.state):
            self._evidence.review(self.state, self.position_factor**2, self.pixel_noise.is_mostly_white)

    def _marginalise_clone_and_landmarks(self) -> None:
        """Drop the landmarks that are lost or keep failing, and the oldest clone if the window is full."""
        state, kept = self.state, slam.worth_keeping(self.state)
        if state.is_full and len(kept):
            slam.leave_oldest_clone(state, kept)
        state.marginalise(state.is_full, kept)
