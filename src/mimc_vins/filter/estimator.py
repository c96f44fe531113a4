"""The whole filter, one step at a time."""

from typing import NamedTuple

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter import rigid_body
from mimc_vins.filter.calibration import state_from_rig
from mimc_vins.filter.covariance import Rows
from mimc_vins.filter.frame_poses import middle_time, reach
from mimc_vins.filter.inputs import Frame, Inputs
from mimc_vins.filter.propagation import propagate
from mimc_vins.filter.standstill import Standstill
from mimc_vins.filter.visual import TOLERANCE, VisualUpdate
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Rig
from mimc_vins.settings import Settings


class Start(NamedTuple):
    """One IMU's state at the body time t: rotation, position, velocity and biases, and their 15x15 covariance.

    If the start has refined the cameras too, their rows are given, and their errors follow in the covariance.
    """

    t: float
    imu: int
    motion: Array
    covariance: Array
    cameras: Array | None = None


class Pose(NamedTuple):
    """The body's pose and velocity in the world. The covariance is of the body-frame rotation, then the position."""

    R: Array
    p: Array
    v: Array
    covariance: Array


class Estimator:
    def __init__(self, rig: Rig, settings: Settings, inputs: Inputs) -> None:
        self.settings = settings.filter
        self.inputs = inputs
        self.state = state_from_rig(rig, settings.calibration, self.settings.clones + 1, self.settings.landmarks)
        self.active: list[int] = []
        """The IMUs whose motion is in the state. The first is the base."""
        self.visual = VisualUpdate(len(rig.cameras), self.settings)
        self.standstill = Standstill(self.settings.pixel_noise)
        self.sound = True

    def start(self, start: Start) -> None:
        state, self.active = self.state, [start.imu]
        place_motion(state.imus[start.imu], start.motion, start.t)
        errors = state.covariance.imu(start.imu) + np.arange(at.E_MOTION)
        if start.cameras is not None:
            state.cameras[:] = start.cameras
            errors = np.r_[errors, state.covariance.cameras_at : state.covariance.clones_at]
        state.covariance.P[np.ix_(errors, errors)] = start.covariance
        self._propagate(start.imu, start.t)
        rigid_body.clone(state, start.imu, start.t)
        self._join_imus(start.t)
        frames = self._take_frames(start.t)
        self._hold_still(frames)
        self.visual.observations.add(frames)

    def step(self, t: float) -> None:
        """Advance to the body time t, and use the images taken until then. The paper's Algorithm 1."""
        self._drop_imus(t)
        base, *others = self.active
        for imu in self.active:
            self._propagate(imu, t)
        rigid_body.clone(self.state, base, t)
        if others:
            self._update(rigid_body.constraint_rows(self.state, others))
        self._join_imus(t)

        frames = self._take_frames(t)
        self._hold_still(frames)
        self._update(self.visual.rows(self.state, frames, base, self.inputs.imus[base]))

        self.visual.marginalise(self.state)
        self.sound &= self.state.covariance.is_sound()

    def pose(self, t: float) -> Pose:
        """The body's pose at a time not before the last step, from the base IMU. The state stays as it is."""
        base, covariance = self.active[0], self.state.covariance
        imu, body = self.state.imus[base].copy(), np.empty(at.CLONE_ROW)
        P = covariance.block(covariance.imu(base), at.E_IMU).copy()
        if t > self.state.times[-1]:
            Phi, Q = propagate(imu, self.inputs.imus[base], t, self.settings.gravity)
            P[: at.E_MOTION] = Phi @ P[: at.E_MOTION]
            P[:, : at.E_MOTION] = P[:, : at.E_MOTION] @ Phi.T
            P[: at.E_MOTION, : at.E_MOTION] += Q
        J = rigid_body.body_pose(imu, t, body)
        R, v = body[: at.P].reshape(3, 3), -J[at.E_P :, at.E_IMU_OFFSET]
        J[: at.E_P] = R.T @ J[: at.E_P]
        return Pose(R, body[at.P : at.P + 3], v, J @ P @ J.T)

    def covered(self, imu: int, begin: float, end: float) -> bool:
        """Whether an IMU's samples span two body times."""
        offset = self.state.imus[imu, at.IMU_OFFSET]
        return self.inputs.imus[imu].covers(begin - offset, end - offset)

    def oldest_needed(self) -> float:
        """The body time before which no measurement will be read again."""
        return self.state.clone_times[0] - 2.0 * reach(self.state)

    def _propagate(self, imu: int, t: float) -> None:
        first = self.state.covariance.imu(imu)
        Phi, Q = propagate(self.state.imus[imu], self.inputs.imus[imu], t, self.settings.gravity)
        self.state.covariance.assign(first, Phi, first, Q)

    def _update(self, rows: Rows) -> None:
        self.sound &= self.state.update(rows)
        if not self.settings.fej:
            self.state.forget_first_estimates()

    def _hold_still(self, frames: list[Frame]) -> None:
        if self.settings.standstill and (
            rows := self.standstill.rows(self.state, frames, self.active[0], self.visual.typical_rho)
        ):
            self._update(rows)
            self.visual.idle = 0

    def _drop_imus(self, t: float) -> None:
        """Marginalise the IMUs whose samples have ended. Clones are the body's, so any other can be the base."""
        going_on = [imu for imu in self.active if self.covered(imu, t, t)]
        for imu in set(self.active) - set(going_on):
            self.state.covariance.reset(self.state.covariance.imu(imu), np.zeros(at.E_MOTION))
        self.active = going_on

    def _join_imus(self, t: float) -> None:
        for imu in range(len(self.inputs.imus)):
            if imu not in self.active and self.covered(imu, t - 0.02, t):
                sigmas = np.repeat([self.settings.gyro_bias_sigma, self.settings.accel_bias_sigma], 3)
                rigid_body.join(self.state, imu, self.active[0], sigmas)
                self.active.append(imu)

    def _take_frames(self, t: float) -> list[Frame]:
        """The waiting frames that lie in the window, in time order. Newer ones wait for the next clone."""
        taken = []
        for camera, waiting in zip(self.state.cameras, self.inputs.frames, strict=True):
            while waiting and (time := middle_time(camera, waiting[0].stamp)) <= t + TOLERANCE:
                frame = waiting.popleft()
                if time >= self.state.clone_times[0] - TOLERANCE:
                    taken.append((time, frame.camera, frame))
        return [frame for _, _, frame in sorted(taken, key=lambda entry: entry[:2])]


def place_motion(imu: Array, motion: Array, t: float) -> None:
    """Set an IMU's rotation, position, velocity and biases, as they are at the body time t."""
    imu[: at.IMU_MOUNT_R], imu[at.IMU_TIME] = motion, t - imu[at.IMU_OFFSET]
    imu[at.IMU_FIRST_P : at.IMU_FIRST_V + 3] = motion[at.P : at.IMU_V + 3]
