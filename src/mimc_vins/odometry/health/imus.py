"""Detects an IMU that is silent or faulty, isolates it, and readmits it."""

import math

import numpy as np

from mimc_vins.filter.estimator import Estimator
from mimc_vins.filter.inputs import LONGEST_GAP
from mimc_vins.odometry.health import readmission
from mimc_vins.odometry.health.imu_agreement import ImuAgreement
from mimc_vins.odometry.health.sensor_status import SensorStatus
from mimc_vins.odometry.timing.imu_feed import ImuFeed

LATE = 2.0  # s from the first measurement, before a sensor never heard from counts as silent
MOST_REJECTED = 2  # samples in a step, for an IMU that is not the last
NEWCOMER = 3.0  # s after coming back, in which an IMU is the one blamed
RETRY, LONGEST_RETRY = 0.5, 30.0  # s
# The priors of an IMU that comes back: on its biases as just measured, and, after a fault, on its extrinsics.
BIAS_SIGMAS = np.repeat([0.02, 0.5], 3)
MOVED_SIGMAS = np.repeat([0.03, 0.01, 0.005], [3, 3, 1])


class ImuHealth:
    def __init__(self, feeds: list[ImuFeed], status: SensorStatus) -> None:
        self.feeds, self.status = feeds, status
        self._agreement = ImuAgreement(len(feeds))
        self._sound_since = [0.0] * len(feeds)
        self._next_try = [0.0] * len(feeds)
        self._joined = [-math.inf] * len(feeds)
        self._pause = [readmission.NEEDED] * len(feeds)
        self._isolated: set[int] = set()

    def running(self, estimator: Estimator, t: float, absent: set[str]) -> list[int]:
        """The IMUs that have sound samples on both sides of the body time t."""
        offsets = estimator.state.imu_offsets
        return [
            imu
            for imu, (feed, offset) in enumerate(zip(self.feeds, offsets, strict=True))
            if feed.name not in absent and feed.history.covers(t - offset, t - offset)
        ]

    def begin(self, imus: list[int]) -> None:
        """A new estimator has started with these IMUs."""
        self._agreement, self._isolated = ImuAgreement(len(self.feeds)), set()
        for imu in imus:
            self.status.take_back(self.feeds[imu].name)

    def survivors(self, estimator: Estimator, active: list[int], running: list[int], t: float) -> list[int]:
        """Those of the active IMUs that are neither silent nor evidently false. A last one is kept while it runs."""
        since, offsets = estimator.state.t, estimator.state.imu_offsets
        causes = {imu: self.feeds[imu].rejections(since - offsets[imu], t - offsets[imu]) for imu in active}
        going_on = [imu for imu in active if imu in running]
        going_on = [imu for imu in going_on if len(causes[imu]) <= MOST_REJECTED] or going_on
        for imu, feed in enumerate(self.feeds):
            if imu in active and imu not in going_on:
                self._sound_since[imu] = t
                self._agreement.forget(imu)
                if causes[imu]:
                    self.status.take_out(feed.name, "faulty", f"Its samples {causes[imu][-1]}.")
                else:
                    self.status.take_out(feed.name, "silent", f"It sent nothing for {LONGEST_GAP} s.")
            elif imu not in running and feed.name not in self.status.out and t > LATE:
                self.status.take_out(feed.name, "silent", "It has sent nothing usable.")
        return going_on

    def suspects(self, estimator: Estimator, imus: list[int], t: float) -> list[int]:
        """As `ImuAgreement.suspects`, but a newcomer loses a tie."""
        suspects = self._agreement.suspects(estimator, imus, t) if len(imus) > 1 else []
        if suspects and estimator.suspect_intrinsics():  # A residual is explained by calibration before a fault.
            for imu in imus:
                self._agreement.forget(imu)
            suspects = self._agreement.suspects(estimator, imus, t)
        newcomers = [imu for imu in suspects if t - self._joined[imu] < NEWCOMER]
        return newcomers if len(newcomers) == 1 else suspects

    def isolate(self, imu: int, t: float, detail: str) -> None:
        """Take a faulty IMU out of use. One that fails again soon after its return waits twice as long."""
        relapse = t - self._joined[imu] < NEWCOMER
        self._pause[imu] = min(2.0 * self._pause[imu], LONGEST_RETRY) if relapse else readmission.NEEDED
        self._sound_since[imu], self._next_try[imu] = t, t + self._pause[imu]
        self._isolated.add(imu)
        self._agreement.forget(imu)
        self.status.take_out(self.feeds[imu].name, "faulty", detail)

    def returning(self, estimator: Estimator, running: list[int], t: float) -> list[int]:
        """The IMUs that have passed the readmission test, made ready to join."""
        passed = []
        for imu in running:
            if imu in estimator.active or t < self._next_try[imu]:
                continue
            self._next_try[imu], offset = t + RETRY, estimator.state.imu_offsets[imu]
            if len(self.feeds[imu].rejections(t - readmission.SPAN - offset, t - offset)) > MOST_REJECTED:
                self._sound_since[imu] = t
            elif match := readmission.match_base(estimator, imu, t, self._sound_since[imu]):
                self._prepare(estimator, imu, match)
                self._joined[imu] = t
                passed.append(imu)
        return passed

    def _prepare(self, estimator: Estimator, imu: int, match: readmission.Match) -> None:
        name = self.feeds[imu].name
        estimator.reset_biases(imu, match.gyro_bias, match.accel_bias, BIAS_SIGMAS)
        # Until imu0 first joins, it is the other sensors' extrinsics that are uncertain.
        is_first = imu == estimator.body_imu and estimator.state.body_frame_covariance is not None
        if (match.changed or imu in self._isolated) and not is_first:
            estimator.reset_imu_extrinsics(imu, match.extrinsics, np.diag(MOVED_SIGMAS**2))
            self.status.take_back(name, "It agrees with the base again, and is being recalibrated.")
        self._isolated.discard(imu)
        self.status.take_back(name)
