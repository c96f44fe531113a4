"""Carries the last good pose across a loss, so that the new start goes on in the same world."""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter.estimator import Start
from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.models.propagation import rotation_between
from mimc_vins.filter.prediction import Pose
from mimc_vins.filter.state.blocks import MOTION, Camera, Imu
from mimc_vins.geometry.se3 import nearest_yaw
from mimc_vins.geometry.small import Array
from mimc_vins.records import Table

# While lost, the rig is taken to move at least this fast, in m/s, and to turn this fast without a gyro, in rad/s.
LEAST_SPEED, UNSEEN_RATE, GYRO_DRIFT = 0.5, 0.5, 0.01
FARTHEST = 1000.0  # m


class Checkpoint(NamedTuple):
    """A pose that was trusted, with the state's IMUs and cameras at that time."""

    t: float
    pose: Pose
    imus: Table[Imu]
    cameras: Table[Camera]


class GaugeUncertainty(NamedTuple):
    """The uncertainty of the yaw and position that tie a new start to the world, about the point p.

    It is added to the published covariance only. In the filter, it would swamp all else.
    """

    p: Array
    yaw_variance: float
    position_covariance: Array

    @classmethod
    def at(cls, pose: Pose, turn_sigma: float = 0.0, distance: float = 0.0) -> "GaugeUncertainty":
        """At a pose, from which the rig may have turned and moved unseen."""
        yaw_variance = pose.R[2] @ pose.covariance[:3, :3] @ pose.R[2] + turn_sigma**2
        return cls(pose.p, yaw_variance, pose.covariance[3:, 3:] + distance**2 * np.eye(3))

    def added_to(self, pose: Pose) -> Pose:
        # A yaw ψ about p gives θ_body = R^T z ψ and δp = ψ z x (position - p).
        x, y, _ = pose.p - self.p
        by_yaw = np.array([*pose.R[2], -y, x, 0.0])
        covariance = pose.covariance + self.yaw_variance * np.outer(by_yaw, by_yaw)
        covariance[3:, 3:] += self.position_covariance
        return pose._replace(covariance=covariance)


class Recovery:
    """The position stays where it was. The orientation follows any gyro that runs."""

    def __init__(self, checkpoint: Checkpoint, histories: list[ImuHistory]) -> None:
        self.checkpoint, self.histories = checkpoint, histories
        self._t, self._turn_sigma = checkpoint.t, 0.0
        self._rotations = {checkpoint.t: checkpoint.pose.R}

    def pose(self, t: float, imus: list[int]) -> Pose:
        """Advance to the body time t with one of the IMUs, if it has the samples."""
        R, rate = self._rotations[self._t], UNSEEN_RATE
        for index in imus:
            imu, history = self.checkpoint.imus[index], self.histories[index]
            span = self._t - imu.extrinsics.time_offset, t - imu.extrinsics.time_offset
            if history.covers(*span):
                turn = rotation_between(history, *span, imu.biases.gyro)
                R, rate = R @ imu.extrinsics.R @ turn @ imu.extrinsics.R.T, GYRO_DRIFT
                break
        self._turn_sigma = min(self._turn_sigma + rate * (t - self._t), 0.5 * math.pi)
        self._t, self._rotations[t] = t, R
        if len(self._rotations) > 1000:
            del self._rotations[next(iter(self._rotations))]
        good = self.checkpoint.pose
        sigmas = np.repeat([self._turn_sigma, self._distance(t)], 3)
        return Pose(R, good.p, np.zeros(3), good.covariance + np.diag(sigmas**2))

    def continued(self, start: Start) -> tuple[Start, GaugeUncertainty]:
        """The start, turned and moved into the old world, and the uncertainty that this leaves."""
        good, extrinsics = self.checkpoint.pose, self.checkpoint.imus[start.imu].extrinsics
        R_body = self._rotations[min(self._rotations, key=lambda t: abs(t - start.t))]
        turn = nearest_yaw(R_body @ extrinsics.R @ start.motion.R.T)
        p = good.p + R_body @ extrinsics.p
        motion = start.motion._replace(R=turn @ start.motion.R, p=p, v=turn @ start.motion.v)
        J = np.eye(len(start.covariance))  # The errors of R, p and v turn with the world.
        J[: MOTION.gyro_bias, : MOTION.gyro_bias] = np.kron(np.eye(3), turn)
        uncertainty = GaugeUncertainty.at(good, self._turn_sigma, self._distance(start.t))
        return start._replace(motion=motion, covariance=J @ start.covariance @ J.T), uncertainty

    def _distance(self, t: float) -> float:
        return min(max(LEAST_SPEED, math.hypot(*self.checkpoint.pose.v)) * abs(t - self.checkpoint.t), FARTHEST)
