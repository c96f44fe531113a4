"""Follows each IMU's noise densities, from the spectrum of its readings (method: IMU noise)."""

import math
from collections import deque

import numpy as np

from mimc_vins.filter.adaptation.noise_floor import SPAN, noise_floor
from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.state.state import State
from mimc_vins.geometry.small import Array
from mimc_vins.rig import CONSUMER_NOISE

FLOORS = 3  # of which the median counts, so that one shock or fault does not
REMEMBERED = 600  # measurements of each IMU
SIGNIFICANT = 1.3  # times the stated density. A floor is measured no better.
# A low-pass filter hides noise from the floor. So a stated density is believed up to a consumer-grade IMU's. A larger
# one is cut to this many times the floor, or to that limit until there is a floor.
PLAUSIBLE_WHITE, PLAUSIBLE_FACTOR = np.array([6e-4, 1e-2]), 1.3
# For the gyro, whose floor says the least, the filter then assumes no less than it would if nothing had been stated.
UNSTATED = np.array([CONSUMER_NOISE[0], 0.0, CONSUMER_NOISE[1], 0.0])
LEAST_SHARE = 0.02  # of the stated density. A simulated IMU may have no noise at all.
# Stated random walks beyond those of the poorest IMUs are safety margins, and are cut.
PLAUSIBLE_WALKS = np.array([1e-4, 5e-3])
# A rig's values tend to be off together. So a random walk is cut as far as its white noise is. And if both white noises
# have always been this many times the stated ones, the random walks are taken to be so too.
UNDERSTATED = 4.0
# With an accelerometer noisier than this, in m/s²/√Hz, an EKF's scale drifts upwards. So the filter takes only this
# power of the factor by which it is noisier, and the rest of that factor widens the published covariance.
LINEAR_ACCEL, ACCEL_POWER = 3e-3, 0.4
FACTOR_RISES, FACTOR_FALLS = 0.3, 0.01  # of the way, each second. An error that has been made stays.


class ImuNoiseEstimator:
    def __init__(self, state: State) -> None:
        self.densities = np.array(state.imus["noise"].tolist())
        """For each IMU, the white noises and then the random walks, as they are now."""
        self.position_factor = 1.0
        """By how much the position's standard deviation may exceed the filter's, for the noise that it leaves out."""
        self._stated, self._assumed = self.densities.copy(), self.densities.copy()
        self._floors: list[deque[Array]] = [deque(maxlen=FLOORS) for _ in state.imus]
        self._history: list[deque[Array]] = [deque(maxlen=REMEMBERED) for _ in state.imus]
        self._least_excess = [math.inf] * len(state.imus)
        self._next = -math.inf

    def typical(self, imu: int) -> list[float]:
        """An IMU's densities that covered three quarters of the run. They serve as its fixed values for the next."""
        seen = self._history[imu] or [self.densities[imu]]
        return np.sort(seen, axis=0)[3 * len(seen) // 4].tolist()

    def learn(self, state: State, histories: list[ImuHistory], active: list[int], t: float) -> None:
        """Once in every SPAN, measure the active IMUs' readings up to the body time t, and set their noise."""
        if t < self._next:
            return
        self._next, offsets = t + SPAN, state.imu_offsets
        for imu in active:
            floors = self._floors[imu]
            if (floor := noise_floor(histories[imu], t - offsets[imu])) is not None:
                floors.append(floor)
                self._set(state, imu, np.sort(floors, axis=0)[(len(floors) - 1) // 2])
            elif not floors:
                self._assume(state, imu, np.minimum(self._stated[imu], np.r_[PLAUSIBLE_WHITE, PLAUSIBLE_WALKS]))
        factor = min(self._assumed[imu, 1] / state.imus[imu].noise.accel for imu in active)
        pace = FACTOR_RISES if factor > self.position_factor else FACTOR_FALLS
        self.position_factor += pace * (factor - self.position_factor)

    def _set(self, state: State, imu: int, floor: Array) -> None:
        stated, own = self._stated[imu, :2], self.densities[imu]
        cut = np.clip(PLAUSIBLE_FACTOR * floor, LEAST_SHARE * stated, stated)
        own[:2] = np.where(floor > SIGNIFICANT * stated, floor, np.where(stated > PLAUSIBLE_WHITE, cut, stated))
        excess = self._least_excess[imu] = min(self._least_excess[imu], float((floor / stated).min()))
        factors = excess if excess > UNDERSTATED else np.minimum(own[:2] / stated, 1.0)
        own[2:] = np.minimum(factors * self._stated[imu, 2:], PLAUSIBLE_WALKS)
        self._history[imu].append(own.copy())
        self._assume(state, imu, np.maximum(own, np.minimum(self._stated[imu], UNSTATED)))
        noise = state.imus[imu].noise
        noise.accel = min(noise.accel, LINEAR_ACCEL * (noise.accel / LINEAR_ACCEL) ** ACCEL_POWER)

    def _assume(self, state: State, imu: int, densities: Array) -> None:
        noise, self._assumed[imu] = state.imus[imu].noise, densities
        noise.gyro, noise.accel, noise.gyro_walk, noise.accel_walk = densities.tolist()
