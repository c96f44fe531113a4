"""An IMU's latest samples, taken as they come, for what cannot wait until they are put in order."""

import numpy as np

from mimc_vins.filter.inputs import LONGEST_GAP, ImuHistory
from mimc_vins.measurements import ImuSamples
from mimc_vins.odometry.frontend.imu_screening import SOUND, Screen
from mimc_vins.odometry.timing.ordering import NEVER
from mimc_vins.odometry.timing.respacing import sample_respacer
from mimc_vins.rig import Imu

KEPT = 10.0  # s


class RecentSamples:
    """An IMU's latest unbroken run of sound samples, respaced. Times are seconds from its first stamp."""

    def __init__(self, imu: Imu) -> None:
        self._imu, self._screen = imu, Screen()
        self.history = ImuHistory(imu)
        self.first_ns = self.last_ns = NEVER
        self._respacer, self._stamped_ns = sample_respacer(), NEVER

    def add(self, samples: ImuSamples) -> None:
        stamps, readings = samples.t_ns, np.concatenate([samples.gyro, samples.accel], axis=1)
        if not len(stamps):
            return
        if stamps.item(0) < self._stamped_ns - LONGEST_GAP * 1e9:
            self._respacer, self._stamped_ns, self.last_ns = sample_respacer(), NEVER, NEVER
        if len(stamps) > 1 or stamps.item(0) <= self._stamped_ns:
            rising = stamps > np.maximum.accumulate(np.concatenate([[self._stamped_ns], stamps[:-1]]))
            if not rising.any():
                return
            stamps, readings = stamps[rising], readings[rising]
        self._stamped_ns, stamps = stamps.item(-1), self._respacer.respaced(stamps, readings)
        if stamps.item(0) - self.last_ns > LONGEST_GAP * 1e9:
            self.history, self.first_ns, self.last_ns = ImuHistory(self._imu), stamps.item(0), stamps.item(0) - 1
        if (verdicts := self._screen.verdicts(readings)) is not None:
            stamps, readings = stamps[verdicts == SOUND], readings[verdicts == SOUND]
        if len(stamps):
            self.last_ns = stamps.item(-1)
            self.history.extend(np.multiply(stamps - self.first_ns, 1e-9), readings)
            self.history.forget_before((self.last_ns - self.first_ns) * 1e-9 - KEPT)
