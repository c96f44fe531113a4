"""The odometry as users drive it: measurements in, estimates and events out."""

import functools
import time
from collections import Counter, defaultdict
from typing import Any, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from mimc_vins.errors import InputError
from mimc_vins.filter.calibration import calibration_sigmas, refined_rig
from mimc_vins.filter.estimator import Estimator, Start
from mimc_vins.filter.inputs import Inputs
from mimc_vins.measurements import Estimate, Event, InertialState, Measurement, Status
from mimc_vins.odometry.sequencer import Sequencer
from mimc_vins.rig import Rig
from mimc_vins.settings import Settings
from mimc_vins.start.given import start_from
from mimc_vins.start.starter import Starter

_thread_pools = functools.cache(ThreadpoolController)


class Odometry:
    """Feed it measurements, in any order within `timing.max_delay_s`, and call `finish` after the last.

    It starts by itself, unless `start` gives imu0's state at some time.
    """

    def __init__(self, rig: Rig, settings: Settings | None = None, start: InertialState | None = None) -> None:
        if not rig.imus or not rig.cameras:
            have = ", ".join(rig.names) or "nothing"
            raise InputError(f"Odometry needs at least one IMU and one camera, and the rig has {have}.")
        self.settings = settings or Settings()
        self.status: Status = "starting"
        self._rig, self._given = rig, start
        self._inputs = Inputs(rig)
        self._sequencer = Sequencer(rig, self.settings, self._inputs)
        self._starter = Starter(rig, self.settings, self._inputs)
        self._estimator = Estimator(rig, self.settings, self._inputs)
        self._last_clone = -np.inf
        self._seconds: dict[str, float] = defaultdict(float)

    def feed(self, measurement: Measurement) -> list[Estimate | Event]:
        """Take one measurement, and return what has become ready, in time order. It is often nothing."""
        if self._sequencer.ended:
            raise InputError("This odometry has finished. Make a new one to feed it more.")
        self._sequencer.add(measurement)
        return self._advance()

    def finish(self) -> list[Estimate | Event]:
        """Use all that is still waiting, and stop the tracking threads."""
        self._sequencer.end()
        try:
            return self._advance()
        finally:
            self.close()

    def close(self) -> None:
        """Stop the tracking threads, and abandon what is waiting."""
        self._sequencer.ended = True
        self._sequencer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def rig(self) -> Rig:
        """The rig with the calibration as refined so far."""
        return refined_rig(self._estimator.state, self._rig)

    @property
    def calibration_sigmas(self) -> dict[str, dict[str, Any]]:
        """The calibration's standard deviations, by sensor and name."""
        return calibration_sigmas(self._estimator.state, self._rig)

    @property
    def warnings(self) -> Counter[str]:
        """How many measurements were left out, by sensor and cause."""
        return self._sequencer.warnings()

    @property
    def timing_s(self) -> dict[str, float]:
        """Seconds spent so far in each stage. Tracking, with decoding, is summed over its threads."""
        return {"tracking": sum(camera.tracking_s for camera in self._sequencer.cameras), **self._seconds}

    def _advance(self) -> list[Estimate | Event]:
        outputs: list[Estimate | Event] = []
        while (t := self._sequencer.next_step(self._estimator.state)) is not None:
            stage, began = "start" if self.status == "starting" else "filter", time.perf_counter()
            with _thread_pools().limit(limits=1, user_api="blas"):
                outputs += self._step(t)
            self._seconds[stage] += time.perf_counter() - began
        return outputs

    def _step(self, t: float) -> list[Estimate | Event]:
        estimator = self._estimator
        clone_due = t - self._last_clone >= 1.0 / self.settings.filter.clone_rate_hz
        if clone_due:
            self._last_clone = t
        if self.status == "starting":
            if not self._start(t, clone_due):
                return []
        elif not any(estimator.covered(imu, t, t) for imu in estimator.active):
            return []
        elif clone_due:
            estimator.step(t)
            self._sequencer.forget_before(estimator.oldest_needed())
        pose = estimator.pose(t)
        assert self._sequencer.origin_ns is not None
        return [Estimate(self._sequencer.origin_ns + round(t * 1e9), pose.R, pose.p, pose.v, pose.covariance)]

    def _start(self, t: float, clone_due: bool) -> bool:
        start: Start | None = None
        if self._given is not None:
            assert self._sequencer.origin_ns is not None
            begin = (self._given.t_ns - self._sequencer.origin_ns) * 1e-9
            if begin <= t:
                base = next(i for i in range(len(self._rig.imus)) if self._estimator.covered(i, begin, t))
                start = start_from(self._given, begin, base, self._rig, self.settings, self._inputs)
                self._last_clone = begin
        elif clone_due:
            start = self._starter.attempt(t)
            self._sequencer.forget_before(self._starter.times[0])
        if start is None:
            return False
        self._estimator.start(start)
        for time_since in self._starter.times:
            if time_since > start.t:
                self._estimator.step(time_since)
        self.status = "tracking"
        return True
