"""The odometry on a running robot: any thread feeds it, and none waits for the filter."""

import threading
import time
from collections import Counter
from typing import Any, NamedTuple

from mimc_vins.measurements import Estimate, Event, ImuSamples, InertialState, LiveState, Measurement, Verdict
from mimc_vins.odometry.live.imu_rate_state import ImuRateState
from mimc_vins.odometry.live.inbox import Inbox
from mimc_vins.odometry.live.warm_up import warm_up
from mimc_vins.odometry.odometry import Odometry
from mimc_vins.rig import Rig
from mimc_vins.settings import Settings

PAUSE = 0.008  # s between the filter's looks at the inbox. Each look has a cost, however little it finds.


class Overview(NamedTuple):
    rig: Rig
    verdict: Verdict
    warnings: Counter[str]


class LiveOdometry(Odometry):
    """An `Odometry` that works in a thread of its own, sheds what it has no time for, and has a state at IMU rate.

    Feed it measurements as they happen. Unless it sheds, its estimates are exactly those of `Odometry`. Making one
    takes a second, or up to a minute the first time ever: it loads its kernels, so that no measurement waits for them.
    """

    def __init__(self, rig: Rig, settings: Settings | None = None, start: InertialState | None = None) -> None:
        super().__init__(rig, settings, start)
        self._sequencer.read_ahead.is_allowed = False
        warm_up(rig, self.settings)
        self._inbox = Inbox([camera.name for camera in rig.cameras])
        self._imu_rate_state = ImuRateState(rig, self.settings.filter.gravity)
        self._busy, self._handing = threading.RLock(), threading.Lock()
        self._outputs: list[Estimate | Event] = []
        self._failure: Exception | None = None
        self._overview, self._is_overview_due = Overview(self.rig, self.verdict, self.warnings), False
        self._worker = threading.Thread(target=self._work, name="mimc-filter", daemon=True)
        self._worker.start()

    def feed(self, measurement: Measurement) -> list[Estimate | Event]:
        """Queue a measurement. Returns the filter's outputs that no caller has had yet, and raises its errors."""
        if self._failure:
            raise self._failure
        self._sequencer.check(measurement)
        if isinstance(measurement, ImuSamples):
            self._imu_rate_state.add(measurement)
        self._inbox.put(measurement)
        return self._ready()

    def finish(self) -> list[Estimate | Event]:
        self._inbox.close(abandon=False)
        self._worker.join()
        if self._failure:
            self.close()
            raise self._failure
        return self._ready() + super().finish()

    def close(self) -> None:
        self._inbox.close(abandon=True)
        self._worker.join()
        super().close()

    @property
    def state(self) -> LiveState | None:
        """The state at the newest IMU sample fed. None before the start and while lost."""
        return self._imu_rate_state.newest()

    @property
    def shed(self) -> dict[str, dict[str, int]]:
        """How many of each camera's features and frames were left out for lack of time."""
        shedder = self._inbox.shedder
        return {
            feed.name: {
                "features": shedder.features[feed.name] + feed.tracker.shed_features,
                "frames": shedder.frames[feed.name],
            }
            for feed in self._sequencer.cameras
        }

    @property
    def behind_s(self) -> float:
        """For how long the oldest measurement that the filter has not finished with has waited."""
        return self._inbox.waited_s()

    def overview(self) -> Overview:
        """It never waits for the filter. While that is busy, it is as of the last call or event."""
        self._is_overview_due = True
        if self._busy.acquire(blocking=False):
            try:
                self._renew_overview()
            finally:
                self._busy.release()
        return self._overview

    @property
    def rig(self) -> Rig:
        with self._busy:
            return super().rig

    @property
    def verdict(self) -> Verdict:
        with self._busy:
            return super().verdict

    @property
    def learnt(self) -> dict[str, dict[str, Any]]:
        with self._busy:
            return super().learnt

    @property
    def calibration_sigmas(self) -> dict[str, dict[str, Any]]:
        with self._busy:
            return super().calibration_sigmas

    @property
    def warnings(self) -> Counter[str]:
        shed = {
            f"{name}: {kind} shed for lack of time": count
            for name, counts in self.shed.items()
            for kind, count in counts.items()
        }
        with self._busy:
            return super().warnings + Counter(shed)

    def _renew_overview(self) -> None:
        if self._is_overview_due:
            self._is_overview_due, self._overview = False, Overview(self.rig, self.verdict, self.warnings)

    def _ready(self) -> list[Estimate | Event]:
        with self._handing:
            outputs, self._outputs = self._outputs, []
        return outputs

    def _work(self) -> None:
        try:
            while measurements := self._inbox.take():
                with self._busy:
                    self._process(measurements)
                    self._renew_overview()
                time.sleep(PAUSE)
        except Exception as error:
            self._failure = error
            self._inbox.close(abandon=True)

    def _process(self, measurements: list[Measurement]) -> None:
        cameras = self._sequencer.cameras
        for camera in cameras:
            camera.tracker.share = self._inbox.shedder.feature_share
        for measurement in measurements:
            self._sequencer.add(measurement)
        if outputs := self._advance():
            self._imu_rate_state.follow(self._navigator)
            self._is_overview_due |= any(isinstance(output, Event) for output in outputs)
            self._renew_overview()
            with self._handing:
                self._outputs += outputs
        self._inbox.trackers_behind_s = max(camera.behind_s for camera in cameras)
