"""The whole filter, one step at a time."""

import copy
import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter import datum, rigid_body
from mimc_vins.filter import layout as at
from mimc_vins.filter.calibration import state_from_rig
from mimc_vins.filter.covariance import Rows, assign, chi_square_limit
from mimc_vins.filter.inputs import Frame, Inputs
from mimc_vins.filter.prediction import Pose, Prediction, pose_of, predict, present_pose
from mimc_vins.filter.propagation import propagate
from mimc_vins.filter.scales import by_scales
from mimc_vins.filter.standstill import Standstill
from mimc_vins.filter.visual import VisualUpdate
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import kernel
from mimc_vins.rig import Rig
from mimc_vins.settings import Settings

STILL_GATE = chi_square_limit(at.E_CLONE, 3.1)  # 99.9 %
LEAST_VIEW_CHANGE = 0.05  # radians over the window, for the images to reveal the cameras' calibration


class Start(NamedTuple):
    """One IMU's state at the body time t: rotation, position, velocity and biases, and their 15x15 covariance.

    If the start has refined the cameras too, their rows are given, and their errors follow in the covariance.
    """

    t: float
    imu: int
    motion: Array
    covariance: Array
    cameras: Array | None = None


class Estimator:
    """Which sensors to trust is the caller's choice: each step is told its IMUs and handed its frames."""

    def __init__(self, rig: Rig, settings: Settings, inputs: Inputs) -> None:
        self.settings = settings.filter
        self.histories, self.groups = inputs.imus, inputs.groups
        self.state = state_from_rig(rig, settings.calibration, self.settings.clones + 1, self.settings.landmarks)
        self.active: list[int] = []
        """The IMUs whose motion is in the state. The first is the base."""
        self.bias_sigmas = np.tile(
            np.repeat([self.settings.gyro_bias_sigma, self.settings.accel_bias_sigma], 3), (len(rig.imus), 1)
        )
        """The priors with which each IMU joins."""
        self.body_imu = rig.names.index("imu0") if "imu0" in rig.names else None
        # Cameras that are held fixed tell where the body is.
        self._floats = settings.calibration.camera_pose and settings.calibration.camera_time
        self.visual = VisualUpdate(inputs.groups, self.settings)
        self.standstill = Standstill(self.settings.pixel_noise)
        self.misfit = 0.0
        """The chi-square of all that the cameras have seen, beyond its freedoms. Lower explains the images better."""
        self.sound = True
        """False once the covariance has broken."""

    def start(self, start: Start, frames: list[Frame], imus: list[int]) -> None:
        state, self.active = self.state, [start.imu]
        place_motion(state.imus[start.imu], start.motion, start.t)
        errors = state.covariance.imu(start.imu) + np.arange(at.E_MOTION)
        if start.cameras is not None:
            state.cameras[:] = start.cameras
            errors = np.r_[errors, state.covariance.cameras_at : state.covariance.clones_at]
        state.covariance.P[np.ix_(errors, errors)] = start.covariance
        if self._floats and start.imu != self.body_imu:
            datum.set_aside(state, start.imu, self.body_imu)
        self._propagate(start.imu, start.t)
        rigid_body.clone(state, start.imu, start.t)
        self._join(imus)
        self._hold_still(frames)
        self.visual.observations.add(frames)

    def step(self, t: float, frames: list[Frame], imus: list[int]) -> None:
        """Advance to the body time t with some IMUs, one of them already active. The paper's Algorithm 1."""
        # Clones are the body's, so when the base is marginalised the next IMU takes over with nothing to transform.
        self._marginalise_all_but(imus)
        base, *others = self.active

        for imu in self.active:
            self._propagate(imu, t)
        rigid_body.clone(self.state, base, t)

        if others:
            self._update(rigid_body.constraint_rows(self.state, others))
        self._join(imus)

        self._hold_still(frames)
        self.misfit += self._update(self.visual.rows(self.state, frames, base, self.histories[base]))
        self.misfit += self.visual.misfit

        self.visual.marginalise(self.state)
        self.sound &= self.state.covariance.is_sound()

    def pose(self, t: float) -> Pose:
        """The body's pose at a time not before the last step, from the base IMU. The state stays as it is."""
        base, state = self.active[0], self.state
        if state.datum is None and t <= state.clone_times.item(state.clone_count - 1):
            return present_pose(state.imus[base], t, state.covariance.P, state.covariance.imu(base))
        return pose_of(self.predict(base, t), datum.imu_covariance(state, base))

    def predict(self, index: int, t: float) -> Prediction:
        """Where one active IMU, left to itself, puts the body at t."""
        moves = bool(t > self.state.times[-1])
        return predict(self.state.imus[index], self.histories[index], t, self.settings.gravity, moves)

    def velocity_sigma(self) -> float:
        """The root of the base IMU's summed velocity variances."""
        return self.state.covariance.spread(self.state.covariance.imu(self.active[0]) + at.E_V)

    def fork(self) -> "Estimator":
        """An independent copy that reads the same samples."""
        return copy.deepcopy(self, {id(shared): shared for shared in (self.histories, self.groups)})

    def _propagate(self, imu: int, t: float) -> None:
        covariance, row, history = self.state.covariance, self.state.imus[imu], self.histories[imu]
        first, scales_at = covariance.imu(imu), covariance.scales(imu)
        if scales_at is None:
            Phi, Q = propagate(row, history, t, self.settings.gravity)
            covariance.assign(first, Phi, first, Q)
        else:
            more, (Phi, Q) = by_scales(row, history, t), propagate(row, history, t, self.settings.gravity)
            columns = np.r_[first : first + at.E_MOTION, scales_at : scales_at + at.E_SCALES]
            assign(covariance.P, covariance.size, first, np.hstack([Phi, more]), columns, Q)

    def _update(self, rows: Rows) -> float:
        distance = self.state.update(rows, self._hidden_calibration())
        self.sound &= distance < math.inf
        if not self.settings.fej:
            self.state.forget_first_estimates()
        return distance

    def _hidden_calibration(self) -> Integers | None:
        """The errors about which linearising would now invent more than the measurements tell."""
        state, covariance = self.state, self.state.covariance
        hidden: list[int] = []
        if _view_change(state.clones, state.clone_count, self.visual.typical_rho) < LEAST_VIEW_CHANGE:
            hidden += range(covariance.cameras_at, covariance.clones_at)
        if self.body_imu not in self.active:  # Then nothing tells where the body is among the other sensors.
            hidden += range(covariance.imu(self.active[0]) + at.E_MOUNT_R, covariance.imu(self.active[0] + 1))
        return np.array(hidden) if hidden else None

    def _hold_still(self, frames: list[Frame]) -> None:
        if self.settings.standstill and (
            rows := self.standstill.rows(self.state, frames, self.active[0], self.visual.typical_rho)
        ):
            if (distance := self.state.covariance.distance(rows)) < STILL_GATE:
                self._update(rows)
                self.visual.idle = 0
            self.misfit += min(distance, STILL_GATE) - at.E_CLONE

    def _marginalise_all_but(self, imus: list[int]) -> None:
        for imu in set(self.active).difference(imus):
            self.state.covariance.reset(self.state.covariance.imu(imu), np.zeros(at.E_MOTION))
            self.active.remove(imu)

    def _join(self, imus: list[int]) -> None:
        for imu in imus:
            if imu not in self.active:
                if imu == self.body_imu and self.state.datum is not None:
                    datum.restore(self.state, imu)
                rigid_body.join(self.state, imu, self.active[0], self.bias_sigmas[imu])
                self.active.append(imu)


@kernel
def _view_change(clones: Array, count: int, rho: float) -> float:
    """Roughly how far features have moved over the window, in radians."""
    most = 0.0
    for n in range(count):
        squared = 0.0
        for k in range(at.P + 3):
            squared += (clones[n, k] - clones[count - 1, k]) ** 2 * (0.5 if k < at.P else rho * rho)
        most = max(most, squared)
    return math.sqrt(most)


def place_motion(imu: Array, motion: Array, t: float) -> None:
    """Set an IMU's rotation, position, velocity and biases, as they are at the body time t."""
    imu[: at.IMU_MOUNT_R], imu[at.IMU_TIME] = motion, t - imu[at.IMU_OFFSET]
    imu[at.IMU_FIRST_P : at.IMU_FIRST_V + 3] = motion[at.P : at.IMU_V + 3]
