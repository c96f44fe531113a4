"""One feed for each sensor carries its measurements, in order and on the local clock, to the filter's inputs."""

import math
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import numpy as np

from mimc_vins.filter.inputs import LONGEST_GAP, Frame, ImuHistory
from mimc_vins.geometry.small import Array, Integers, Pixels
from mimc_vins.jit import kernel
from mimc_vins.measurements import Image, ImuSamples, Tracks
from mimc_vins.odometry.frontend.imu_screening import CAUSES, SOUND, Screen
from mimc_vins.odometry.frontend.tracker_thread import Hint, Tracked, TrackerThread
from mimc_vins.odometry.timing.ordering import NEVER, Ordering, gap_range
from mimc_vins.rig import Camera, Imu
from mimc_vins.settings import TrackerSettings

# A camera is silent after this many seconds or this many of its usual periods, whichever is longer.
LEAST_SILENCE, SILENT_PERIODS = 0.5, 4.0
LEAST_PERIOD = 0.0045  # s between one camera's images


def shed_pixels() -> Pixels:
    """Stands for a frame that was shed. Its stamp still tells that nothing earlier need be waited for."""
    return np.empty((0, 0), np.uint8)


@dataclass
class Timeline:
    """Body times that all feeds share."""

    origin_ns: int = 0
    """From when seconds are counted: the earliest measurement's time."""
    waited_ns: int = NEVER
    """Nothing more is expected up to this."""


class Feed(ABC):
    """Times without a unit are seconds from the origin, in the sensor's own clock."""

    def __init__(self, name: str, offset_s: float, timeline: Timeline) -> None:
        self.name = name
        self.offset_ns = round(offset_s * 1e9)
        self.ordering = Ordering()
        self.timeline = timeline
        self.skipped: Counter[str] = Counter()
        self.latest = -offset_s
        """The newest stamp handed on, or else the origin."""
        self._silences: deque[tuple[float, float]] = deque(maxlen=64)

    @property
    def waited_ns(self) -> int:
        return max(NEVER, min(self.timeline.waited_ns - self.offset_ns, 2**63 - 1))

    @property
    @abstractmethod
    def timeout(self) -> float:
        """After how many seconds without a measurement the sensor is silent."""

    @abstractmethod
    def add(self, measurement: Any) -> None:
        """Take a measurement of the sensor's own kind."""

    @abstractmethod
    def release(self) -> None:
        """Hand on what is in order."""

    def is_complete(self, t: float, patience: float = 0.0) -> bool:
        """Whether all measurements up to t are in: a later one is, or none came for `patience` more seconds."""
        if self.latest >= t:
            return True
        self.release()
        settled = (max(self.ordering.released_ns, self.waited_ns) - self.timeline.origin_ns) * 1e-9
        return self.latest >= t or settled >= t + patience

    def was_silent(self, t: float) -> bool:
        """Whether the sensor had timed out at a time up to which it is complete."""
        return t > self.latest + self.timeout or (bool(self._silences) and any(a < t < b for a, b in self._silences))

    def heard_after(self, t: float) -> float:
        """The body time at which the first silence that lasts past a body time ends, or else the wait for it does."""
        offset = self.offset_ns * 1e-9
        ends = [end for _, end in self._silences if end + offset > t]
        return offset + (ends[0] if ends else max(self.latest, (self.waited_ns - self.timeline.origin_ns) * 1e-9))

    def warnings(self) -> Counter[str]:
        """What was left out, by cause."""
        late = "came too late to be put in order (see timing.max_delay_s)"
        causes = self.skipped + Counter({"had a repeated stamp": self.ordering.repeated, late: self.ordering.late})
        return Counter({f"{self.name}: measurements left out because they {cause}": n for cause, n in causes.items()})

    def _heard(self, first: float, last: float) -> None:
        """Note measurements with no silence between them."""
        if first > self.latest + self.timeout:
            self._silences.append((self.latest + self.timeout, first))
        self.latest = last


class ImuFeed(Feed):
    def __init__(self, imu: Imu, history: ImuHistory, timeline: Timeline) -> None:
        super().__init__(imu.name, imu.time_offset_s, timeline)
        self.history = history
        self._screen = Screen()
        self._rejected: deque[tuple[float, int]] = deque(maxlen=100_000)

    @property
    def timeout(self) -> float:
        return LONGEST_GAP

    def add(self, measurement: ImuSamples) -> None:
        stamps, readings = measurement.t_ns, np.empty((len(measurement.t_ns), 6))
        gaps_ns = _join(stamps, measurement.gyro, measurement.accel, readings)
        if self.ordering.lets_pass(stamps.item(0), stamps.item(-1), len(stamps), gaps_ns):
            self._hand_on(stamps, readings)
        else:
            self.ordering.add(stamps, readings)

    def release(self) -> None:
        if self.ordering.holds and (released := self.ordering.release(self.waited_ns)):
            self._hand_on(*released)

    def _hand_on(self, stamps: Integers, readings: Array) -> None:
        times = np.empty(len(stamps))
        _to_seconds(stamps, self.timeline.origin_ns, times)
        if (verdicts := self._screen.verdicts(readings)) is not None:
            sound = verdicts == SOUND
            self._rejected.extend(zip(times[~sound].tolist(), verdicts[~sound].tolist(), strict=True))
            self.skipped.update(CAUSES[verdict] for verdict in verdicts[~sound].tolist())
            times, readings = times[sound], readings[sound]
        if len(times):
            self.history.extend(times, readings)
            whole = times.item(-1) - times.item(0) <= self.timeout
            for run in [times] if whole else np.split(times, np.flatnonzero(np.diff(times) > self.timeout) + 1):
                self._heard(run.item(0), run.item(-1))

    def rejections(self, begin: float, end: float) -> list[str]:
        """Why each sample between two times was left out."""
        return [CAUSES[verdict] for t, verdict in self._rejected if begin < t <= end]

    def forget_before(self, t: float) -> None:
        self.history.forget_before(t)
        while self._rejected and self._rejected[0][0] < t:
            self._rejected.popleft()


@kernel
def _join(stamps: Integers, gyro: Array, accel: Array, readings: Array) -> tuple[int, int]:
    """Put the two side by side, and return the stamps' `gap_range`. On so few values, NumPy's calls cost more."""
    for n in range(len(stamps)):
        for k in range(3):
            readings[n, k], readings[n, 3 + k] = gyro[n, k], accel[n, k]
    return gap_range(stamps)


@kernel
def _to_seconds(stamps: Integers, origin_ns: int, times: Array) -> None:
    for n in range(len(stamps)):
        times[n] = (stamps[n] - origin_ns) * 1e-9


class CameraFeed(Feed):
    """Images go to the camera's own tracking thread. Tracks made elsewhere pass straight through."""

    def __init__(
        self, index: int, camera: Camera, settings: TrackerSettings, frames: deque[Frame], timeline: Timeline
    ) -> None:
        super().__init__(camera.name, camera.time_offset_s, timeline)
        self.index, self.camera, self.frames = index, camera, frames
        self.shift = camera.time_offset_s + 0.5 * camera.readout_s
        """From a stamp to the body time of the middle row, by the rig file."""
        self.tracker = TrackerThread(index, camera, settings)
        self.upcoming: deque[float] = deque()
        """The stamps that no step has passed yet."""
        self._ordered: deque[tuple[float, Image | Tracks]] = deque()
        self._tracking: deque[tuple[float, Future[Tracked] | Tracks]] = deque()
        self._submitted: deque[tuple[float, Future[Tracked]]] = deque()
        self._untracked: deque[tuple[float, Future[Tracked]]] = deque()
        self._pace = Pace()

    @property
    def timeout(self) -> float:
        return self._pace.timeout

    @property
    def has_waiting(self) -> bool:
        """Whether any frame has yet to be put in order, or handed to the tracker."""
        return self.ordering.holds or bool(self._ordered)

    @property
    def backlog(self) -> int:
        """Frames that wait for their turn in the filter."""
        return len(self._tracking)

    @property
    def behind_s(self) -> float:
        """How long the tracker has had its oldest unfinished image, by the wall clock."""
        return time.monotonic() - self._untracked[0][0] if self._drop_tracked() else 0.0

    def _drop_tracked(self) -> int:
        while self._untracked and self._untracked[0][1].done():
            self._untracked.popleft()
        return len(self._untracked)

    def add(self, measurement: Image | Tracks) -> None:
        if isinstance(measurement, Image) and not callable(measurement.pixels):
            # A copy, so that the caller may reuse its buffer while the image waits for its turn.
            measurement = Image(measurement.sensor, measurement.t_ns, np.array(measurement.pixels))
        if self.ordering.lets_pass(measurement.t_ns, measurement.t_ns):
            self._hand_on(measurement)
        else:
            self.ordering.add(np.array([measurement.t_ns]), np.array([measurement], object))

    def release(self) -> None:
        if self.ordering.holds and (released := self.ordering.release(self.waited_ns)):
            for measurement in released[1]:
                self._hand_on(measurement)

    def _hand_on(self, measurement: Image | Tracks) -> None:
        stamp = (measurement.t_ns - self.timeline.origin_ns) * 1e-9
        self._heard(stamp, stamp)
        if isinstance(measurement, Image) and measurement.pixels is shed_pixels:
            return
        self._pace.add(stamp)
        self.upcoming.append(stamp)
        self._ordered.append((stamp, measurement))

    def track(self, hint_for: Callable[["CameraFeed", float, float], Hint | None]) -> None:
        """Hand the tracker each image whose hint is settled."""
        while self._ordered:
            stamp, measurement = self._ordered[0]
            if isinstance(measurement, Tracks):
                self._tracking.append((stamp, measurement))
            elif hint := hint_for(self, self._submitted[-1][0] if self._submitted else -math.inf, stamp):
                self._submitted.append((stamp, self.tracker.submit(measurement, hint)))
                self._tracking.append(self._submitted[-1])
                self._drop_tracked()
                self._untracked.append((time.monotonic(), self._submitted[-1][1]))
            else:
                return
            self._ordered.popleft()

    def has_submitted(self, t: float) -> bool:
        """Whether the tracker has been handed every image up to a stamp. Two never come within LEAST_PERIOD."""
        return self.is_complete(t - LEAST_PERIOD) and not (self._ordered and self._ordered[0][0] <= t)

    def submitted_between(self, begin: float, end: float) -> tuple[float, Future[Tracked]] | None:
        """The latest image in a span of stamps."""
        return next((entry for entry in reversed(self._submitted) if begin <= entry[0] <= end), None)

    def forget_before(self, t: float) -> None:
        while self.frames and self.frames[0].stamp < t:
            self.frames.popleft()

    def forget_views_before(self, t: float) -> None:
        while len(self._submitted) > 1 and self._submitted[0][0] < t:
            self._submitted.popleft()

    def wait_for(self, count: int) -> None:
        """Until so many frames of the backlog are tracked."""
        if isinstance(result := self._tracking[count - 1][1], Future):
            result.exception()

    def collect(self, until: float, wait: bool) -> bool:
        """Move the frames stamped up to a time to the filter's inputs. False if some are not tracked yet."""
        while self._tracking and self._tracking[0][0] <= until:
            stamp, result = self._tracking[0]
            if isinstance(result, Future) and not (wait or result.done()):
                return False
            self._tracking.popleft()
            tracks = result.result().tracks if isinstance(result, Future) else result
            if isinstance(tracks, str):
                self.skipped[tracks] += 1
            else:
                self.frames.append(self._frame(stamp, tracks))
        return not (self._ordered and self._ordered[0][0] <= until)

    def _frame(self, stamp: float, tracks: Tracks) -> Frame:
        ids, uv, far = tracks.ids, tracks.uv, 2.0 * (self.camera.width + self.camera.height)
        if not _is_within(uv, far):
            sound = (np.abs(uv) < far).all(axis=1)
            self.skipped["were pixels far outside the image, or not finite"] += int(np.count_nonzero(~sound))
            ids, uv = ids[sound], uv[sound]
        return Frame(self.index, stamp, ids, uv)


@kernel
def _is_within(uv: Array, far: float) -> bool:
    within = True
    for i in range(len(uv)):
        within &= (abs(uv[i, 0]) < far) & (abs(uv[i, 1]) < far)
    return within


class Pace:
    """A camera's silence timeout, from its own recent stamps."""

    def __init__(self) -> None:
        self.timeout = LEAST_SILENCE
        self._gaps: deque[float] = deque(maxlen=5)
        self._last: float | None = None

    def add(self, stamp: float) -> None:
        if self._last is not None:
            self._gaps.append(stamp - self._last)
            self.timeout = max(LEAST_SILENCE, SILENT_PERIODS * sorted(self._gaps)[(len(self._gaps) - 1) // 2])
        self._last = stamp
