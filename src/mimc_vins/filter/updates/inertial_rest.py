"""Decides when a ZUPT applies while no camera can tell, from the IMU alone (method: ZUPT).

An IMU reads the same at rest as in steady motion. So a rest can begin only while the filter is still sure that the
speed is near zero, and it ends as soon as the readings differ from those at its beginning.
"""

import math

import numpy as np

from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.models.zero_motion import zero_motion_rows
from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates.zupt import SPAN, Decision
from mimc_vins.geometry.rate_alignment import window_means
from mimc_vins.geometry.small import Array

CELLS = 2  # into which the last SPAN is cut. Vibration averages out within one.
STILL = np.repeat([0.005, 0.05], 3)  # rad/s and m/s^2, by which a cell's mean may differ, beyond the IMU's noise
MOST_SPEED_SIGMA, SPEED = 0.15, 0.05  # m/s. A rest begins only under the second plus three standard deviations.
MOST_PUSH = 0.2  # m/s^2 of level acceleration, which the errors of tilt and bias could explain
ROTATION_SIGMA, POSITION_SIGMA = 2e-3, 5e-3  # rad and m


class InertialRestDetector:
    def __init__(self) -> None:
        self._reference: Array | None = None  # the mean readings when the rest began
        self._imu = -1
        self._cruising = False  # The readings have been steady ever since the rig was known to move.

    def forget(self) -> None:
        self._reference, self._cruising = None, False

    def decide(self, state: State, base: int, history: ImuHistory) -> Decision:
        imu = state.imus[base]
        if not history.covers(imu.t - SPAN, imu.t):
            return Decision()
        means = window_means(*history.between(imu.t - SPAN, imu.t), np.linspace(imu.t - SPAN, imu.t, CELLS + 1))
        limit = STILL + 4.0 * np.repeat([imu.noise.gyro, imu.noise.accel], 3) / math.sqrt(SPAN / CELLS)
        if self._reference is not None and base == self._imu and (np.abs(means - self._reference) < limit).all():
            return Decision(rows=zero_motion_rows(state, ROTATION_SIGMA, POSITION_SIGMA))
        self._reference, mean = None, means.mean(axis=0)
        # At rest the gyro reads its bias, and the accelerometer gravity. A steady turn or push is no rest.
        steady = (np.abs(means - np.r_[imu.biases.gyro, mean[3:]]) < limit).all()
        speed_sigma = state.covariance.total_sigma(state.errors.imus[base].velocity)
        slow = speed_sigma < MOST_SPEED_SIGMA and math.hypot(*imu.v) < SPEED + 3.0 * speed_sigma
        unpushed = math.hypot(*imu.R[:2] @ (mean[3:] - imu.biases.accel)) < MOST_PUSH
        self._cruising = bool(steady) and (self._cruising or not slow)
        if steady and unpushed and not self._cruising:
            self._reference, self._imu = mean, base
        return Decision(may_begin=self._reference is not None)
