"""Decides which IMUs each step may use."""

import math

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter.estimator import Estimator
from mimc_vins.filter.inputs import LONGEST_GAP
from mimc_vins.odometry.health import readmission
from mimc_vins.odometry.health.imu_agreement import Agreement
from mimc_vins.odometry.health.sensor_status import Ledger
from mimc_vins.odometry.timing.feeds import ImuFeed

LATE = 2.0  # s from the first measurement, before a sensor never heard from counts as silent
MOST_REJECTED = 2  # samples in a step, for an IMU that is not the last
NEWCOMER = 3.0  # s after coming back, in which an IMU is the one blamed
RETRY, LONGEST_RETRY = 0.5, 30.0  # s
# The priors of an IMU that comes back: on its biases as just measured, and, after a lie, on its calibration.
BIAS_SIGMAS = np.repeat([0.02, 0.5], 3)
MOVED_SIGMAS = np.repeat([0.03, 0.01, 0.005], [3, 3, 1])


class ImuHealth:
    def __init__(self, feeds: list[ImuFeed], ledger: Ledger) -> None:
        self.feeds, self.ledger = feeds, ledger
        self._agreement = Agreement(len(feeds))
        self._sound_since = [0.0] * len(feeds)
        self._next_try = [0.0] * len(feeds)
        self._joined = [-math.inf] * len(feeds)
        self._pause = [readmission.NEEDED] * len(feeds)
        self._lied: set[int] = set()

    def running(self, estimator: Estimator, t: float, absent: set[str]) -> list[int]:
        """The IMUs that have sound samples on both sides of the body time t."""
        offsets = estimator.state.imus[:, at.IMU_OFFSET].tolist()
        return [
            imu
            for imu, (feed, offset) in enumerate(zip(self.feeds, offsets, strict=True))
            if feed.name not in absent and feed.history.covers(t - offset, t - offset)
        ]

    def begin(self, imus: list[int]) -> None:
        """A new estimator has started with these IMUs."""
        self._agreement, self._lied = Agreement(len(self.feeds)), set()
        for imu in imus:
            self.ledger.take_back(self.feeds[imu].name)

    def survivors(self, estimator: Estimator, active: list[int], running: list[int], t: float) -> list[int]:
        """Those of the active IMUs that are neither silent nor evidently false. A last one is kept while it runs."""
        since, offsets = estimator.state.times[-1], estimator.state.imus[:, at.IMU_OFFSET]
        causes = {imu: self.feeds[imu].rejections(since - offsets[imu], t - offsets[imu]) for imu in active}
        going_on = [imu for imu in active if imu in running]
        going_on = [imu for imu in going_on if len(causes[imu]) <= MOST_REJECTED] or going_on
        for imu, feed in enumerate(self.feeds):
            if imu in active and imu not in going_on:
                self._sound_since[imu] = t
                self._agreement.forget(imu)
                if causes[imu]:
                    self.ledger.take_out(feed.name, "faulty", f"Its samples {causes[imu][-1]}.")
                else:
                    self.ledger.take_out(feed.name, "silent", f"It sent nothing for {LONGEST_GAP} s.")
            elif imu not in running and feed.name not in self.ledger.out and t > LATE:
                self.ledger.take_out(feed.name, "silent", "It has sent nothing usable.")
        return going_on

    def suspects(self, estimator: Estimator, imus: list[int], t: float) -> list[int]:
        """As `Agreement.suspects`, but a newcomer loses a tie."""
        suspects = self._agreement.suspects(estimator, imus, t) if len(imus) > 1 else []
        newcomers = [imu for imu in suspects if t - self._joined[imu] < NEWCOMER]
        return newcomers if len(newcomers) == 1 else suspects

    def convict(self, imu: int, t: float, detail: str) -> None:
        """Set an IMU aside. One that lies again soon after its return waits twice as long."""
        relapse = t - self._joined[imu] < NEWCOMER
        self._pause[imu] = min(2.0 * self._pause[imu], LONGEST_RETRY) if relapse else readmission.NEEDED
        self._sound_since[imu], self._next_try[imu] = t, t + self._pause[imu]
        self._lied.add(imu)
        self._agreement.forget(imu)
        self.ledger.take_out(self.feeds[imu].name, "faulty", detail)

    def returning(self, estimator: Estimator, running: list[int], t: float) -> list[int]:
        """The IMUs that have passed their probation, made ready to join."""
        passed = []
        for imu in running:
            if imu in estimator.active or t < self._next_try[imu]:
                continue
            self._next_try[imu], offset = t + RETRY, estimator.state.imus[imu, at.IMU_OFFSET]
            if len(self.feeds[imu].rejections(t - readmission.SPAN - offset, t - offset)) > MOST_REJECTED:
                self._sound_since[imu] = t
            elif verdict := readmission.examine(estimator, imu, t, self._sound_since[imu]):
                self._prepare(estimator, imu, verdict)
                self._joined[imu] = t
                passed.append(imu)
        return passed

    def _prepare(self, estimator: Estimator, imu: int, verdict: readmission.Verdict) -> None:
        row, covariance, name = estimator.state.imus[imu], estimator.state.covariance, self.feeds[imu].name
        row[at.IMU_GYRO_BIAS : at.IMU_MOUNT_R], estimator.bias_sigmas[imu] = verdict.biases, BIAS_SIGMAS
        # Until imu0 first joins, it is the others' mountings that are in doubt.
        is_first = imu == estimator.body_imu and estimator.state.datum is not None
        if (verdict.changed or imu in self._lied) and not is_first:
            row[at.IMU_MOUNT_R : at.IMU_MOUNT_P], row[at.IMU_OFFSET] = verdict.R_body_imu.ravel(), verdict.offset
            covariance.widen(covariance.imu(imu) + at.E_MOUNT_R, MOVED_SIGMAS)
            self.ledger.take_back(name, "It agrees with the base again, and is being recalibrated.")
        self._lied.discard(imu)
        self.ledger.take_back(name)
