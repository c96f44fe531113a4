"""Chooses each step's time, and knows when all that the step needs has arrived.

Both depend on the measurements' stamps alone, not on their order of delivery nor on how fast the trackers run.
"""

import os
from collections import Counter
from typing import NamedTuple

from mimc_vins.errors import InputError, suggest
from mimc_vins.filter.inputs import LONGEST_GAP, Inputs
from mimc_vins.filter.models.interpolation import imu_margin
from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates.visual import TOLERANCE
from mimc_vins.measurements import Image, ImuSamples, Measurement, Tracks
from mimc_vins.odometry.frontend.overlaps import Overlaps
from mimc_vins.odometry.timing.camera_feed import LEAST_PERIOD, CameraFeed
from mimc_vins.odometry.timing.clocks import Clocks
from mimc_vins.odometry.timing.feed import Feed, Timeline
from mimc_vins.odometry.timing.hints import LONGEST_SEEDED, OLDEST_PARTNER, Hints
from mimc_vins.odometry.timing.imu_feed import ImuFeed
from mimc_vins.odometry.timing.read_ahead import ReadAhead
from mimc_vins.rig import Rig
from mimc_vins.settings import Settings

SHORTEST_STEP, LONGEST_STEP, BLIND_STEP = 0.004, 0.22, 0.1  # s
# With a longer max_delay_s, latency is evidently no concern, and silent sensors are waited for like the rest.
LONGEST_LIVE_DELAY = 1.0
ENDING = 0.5  # s at a recording's end, in which its sensors stop one by one


class _Plan(NamedTuple):
    """A step's time, the sensors that it does without, and the stamps up to which it still awaits the others."""

    t: float
    absent: set[str]
    imus: list[tuple[ImuFeed, float]]
    cameras: list[tuple[CameraFeed, float]]


def _cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Sequencer:
    def __init__(self, rig: Rig, settings: Settings, inputs: Inputs) -> None:
        timeline = self._timeline = Timeline()
        self.imus = [ImuFeed(imu, history, timeline) for imu, history in zip(rig.imus, inputs.imus, strict=True)]
        self.cameras = [
            CameraFeed(index, camera, settings.tracker, inputs.frames[index], timeline)
            for index, camera in enumerate(rig.cameras)
        ]
        for feed in self.cameras:
            feed.tracker.decodes_ahead = len(self.cameras) + 1 < _cores()  # The filter needs one too.
        self.read_ahead = ReadAhead(self.cameras)
        self.feeds: dict[str, Feed] = {feed.name: feed for feed in (*self.imus, *self.cameras)}
        self.overlaps = Overlaps(rig, inputs)
        self._hints = Hints(rig, self.imus, self.cameras, self.overlaps.pairs, self._is_absent)
        self._begun = False
        self.t = -SHORTEST_STEP
        """The last step's time."""
        self.absent: set[str] = set()
        """The sensors that the last step did not wait for, and must not use."""
        self.ended = False
        self._delay_s = settings.timing.max_delay_s
        self.clocks = Clocks({name: feed.offset_ns for name, feed in self.feeds.items()}, round(self._delay_s * 1e9))
        self._next_absent: set[str] | None = None
        self._planned: _Plan | None = None

    def check(self, measurement: Measurement) -> None:
        """Refuse what cannot be added."""
        if self.ended:
            raise InputError("This odometry has finished. Make a new one to feed it more.")
        if not isinstance(measurement, ImuSamples | Image | Tracks):
            raise InputError(f"A {type(measurement).__name__} is no measurement. Feed ImuSamples, Image or Tracks.")
        feed = self.feeds.get(measurement.sensor)
        if feed is None:
            raise InputError(f"The rig has no sensor {measurement.sensor!r}. {suggest(measurement.sensor, self.feeds)}")
        if isinstance(feed, ImuFeed) != isinstance(measurement, ImuSamples):
            raise InputError(f"{feed.name} is not a sensor that gives {type(measurement).__name__}. Check the name.")

    def add(self, measurement: Measurement) -> None:
        for admitted in self.clocks.admit(measurement):
            self.feeds[admitted.sensor].add(admitted)
        self._wait_no_longer(self.clocks.newest_ns - round(self._delay_s * 1e9))

    def end(self) -> None:
        """Nothing more will come."""
        self.ended = True
        self._wait_no_longer(2**63 - 1)

    def seconds(self, t_ns: int) -> float:
        return (t_ns - self._timeline.origin_ns) * 1e-9

    def nanoseconds(self, t: float) -> int:
        return self._timeline.origin_ns + round(t * 1e9)

    def is_ending(self, t: float) -> bool:
        """Whether t is so near the recording's end that a sensor's silence is no fault."""
        return self.ended and t > self.seconds(self.clocks.last_ns) - ENDING

    def next_step(self, state: State) -> float | None:
        """Take the next step's time, with its measurements in the inputs. None if they have not all arrived."""
        if not self._begun:
            return None
        for camera in self.cameras:
            if camera.has_waiting:
                camera.release()
                camera.track(self._hints.settle)
        if not self.ended and self.read_ahead.holds_back(self.seconds(self.clocks.last_ns) - self.t):
            return None
        plan = self._planned = self._planned or self._plan(state)
        if plan is None or not self._gather(plan):
            return None
        self.t, self.absent, self._planned, self._next_absent = plan.t, plan.absent, None, None
        for camera, until in plan.cameras:
            while camera.upcoming and camera.upcoming[0] < until - TOLERANCE + SHORTEST_STEP:
                camera.upcoming.popleft()
        return self.t

    def forget_before(self, t: float) -> None:
        """Drop the measurements before a body time, but for what a tracker may still ask."""
        for imu in self.imus:
            imu.forget_before(t - imu.offset_ns * 1e-9 - LONGEST_SEEDED)
        for camera in self.cameras:
            camera.forget_before(t - camera.shift)
            camera.forget_views_before(self.t - camera.shift - 2.0 * OLDEST_PARTNER)

    def warnings(self) -> Counter[str]:
        strays = {
            f"{name}: measurements left out because their stamps were stray": n
            for name, n in self.clocks.strays.items()
        }
        return sum((feed.warnings() for feed in self.feeds.values()), Counter(strays))

    def close(self) -> None:
        for camera in self.cameras:
            camera.tracker.close()

    def _wait_no_longer(self, body_ns: int) -> None:
        if not self._begun:
            held = [
                ns + feed.offset_ns for feed in self.feeds.values() if (ns := feed.ordering.earliest_ns) is not None
            ]
            if not held or min(held) > body_ns:
                return
            self._timeline.origin_ns, self._begun = min(held), True
        self._timeline.waited_ns = body_ns

    def _is_absent(self, feed: Feed, t: float) -> bool | None:
        """Whether a sensor is not to be waited for after the body time t. None while that cannot be told.

        It is judged at t - max_delay_s, up to which all has arrived, so the order of delivery does not matter.
        """
        if self._delay_s > LONGEST_LIVE_DELAY:
            return False
        then = t - self._delay_s - feed.offset_ns * 1e-9
        return feed.was_silent(then) if feed.is_complete(then) else None

    def _plan(self, state: State) -> _Plan | None:
        """The base camera's next image. If it has none soon, another camera's, or else a step at a fixed rate."""
        if self._next_absent is None:
            absent = {name: self._is_absent(feed, self.t) for name, feed in self.feeds.items()}
            if None in absent.values():
                return None
            self._next_absent = {name for name in absent if absent[name]}
        names, horizon = self._next_absent, self.t + LONGEST_STEP
        for camera, shift in zip(self.cameras, state.camera_shifts, strict=True):
            if camera.name not in names:
                stamp = next((stamp for stamp in camera.upcoming if stamp + shift >= self.t + SHORTEST_STEP), None)
                if stamp is not None and stamp + shift <= horizon:
                    return self._awaiting(state, stamp + shift, names)
                if not camera.is_complete(horizon - shift):
                    return None
        t = self.t + BLIND_STEP
        if len(names) == len(self.feeds):  # However long a pause is, one step crosses it.
            t = max(t, min(feed.heard_after(self.t - self._delay_s) for feed in self.feeds.values()))
        return self._awaiting(state, t, names) if t <= self.seconds(self.clocks.last_ns) else None

    def _awaiting(self, state: State, t: float, absent: set[str]) -> _Plan:
        ahead, offsets = t + imu_margin(state), state.imu_offsets
        imus = [(imu, ahead - offset) for imu, offset in zip(self.imus, offsets, strict=True)]
        untils = (t + TOLERANCE - shift for shift in state.camera_shifts)
        return _Plan(t, absent, imus, list(zip(self.cameras, untils, strict=True)))

    def _gather(self, plan: _Plan) -> bool:
        while plan.imus:
            imu, until = plan.imus[-1]
            if not imu.is_complete(until, LONGEST_GAP) and imu.name not in plan.absent:
                return False
            plan.imus.pop()
        wait = self.read_ahead.catch_up() or self.ended
        for camera, until in plan.cameras:
            gathered = camera.is_complete(until - LEAST_PERIOD), camera.collect(until, wait)
            if camera.name not in plan.absent and not all(gathered):
                return False
        return True
