"""A camera's feed: its images are ordered and tracked, and the tracks become frames for the filter."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np

from mimc_vins.filter.inputs import Frame
from mimc_vins.geometry.small import Array, Pixels
from mimc_vins.jit import kernel
from mimc_vins.measurements import Image, Tracks
from mimc_vins.odometry.frontend.tracker_thread import Hint, Tracked, TrackerThread
from mimc_vins.odometry.timing.feed import Feed, Timeline
from mimc_vins.odometry.timing.respacing import FrameRespacer
from mimc_vins.rig import Camera
from mimc_vins.settings import TrackerSettings

# A camera is silent after this many seconds or this many of its usual periods, whichever is longer.
LEAST_SILENCE, SILENT_PERIODS = 0.5, 4.0
LEAST_PERIOD = 0.0045  # s between one camera's images
# A camera is rushed from when so many images are untracked, until so many in a row have found its tracker idle.
RUSHED_FROM, CALM_AFTER = 8, 4


def shed_pixels() -> Pixels:
    """Stands for a frame that was shed. Its stamp still tells that nothing earlier need be waited for."""
    return np.empty((0, 0), np.uint8)


class CameraFeed(Feed):
    """Images go to the camera's own tracking thread. Tracks made elsewhere pass straight through.

    Only the finished frames are respaced. Steps stay at the stamps, and the filter interpolates to the frames' times.
    """

    def __init__(
        self, index: int, camera: Camera, settings: TrackerSettings, frames: deque[Frame], timeline: Timeline
    ) -> None:
        self._respacing = FrameRespacer()
        super().__init__(camera.name, camera.time_offset_s, timeline, self._respacing.stamps)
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
        self._silence = SilenceTimeout()
        self._until_calm = 0

    @property
    def timeout(self) -> float:
        return self._silence.timeout

    @property
    def has_waiting(self) -> bool:
        """Whether any frame has yet to be put in order, or handed to the tracker."""
        return self.ordering.holds or bool(self._ordered)

    @property
    def backlog(self) -> int:
        """Frames that wait for their turn in the filter."""
        return len(self._tracking)

    @property
    def is_rushed(self) -> bool:
        """Whether its images come faster than they are tracked, as a recording's do."""
        return self._until_calm > 0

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
        self._silence.add(stamp)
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
                if self._drop_tracked() >= (1 if self.is_rushed else RUSHED_FROM):
                    self._until_calm = CALM_AFTER
                elif self.is_rushed:
                    self._until_calm -= 1
                self._untracked.append((time.monotonic(), self._submitted[-1][1]))
            else:
                return
            self._ordered.popleft()

    def warnings(self) -> Counter[str]:
        return super().warnings() + self.tracker.warnings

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
                self.frames.append(self._respacing.respaced(self._frame(stamp, tracks)))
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


class SilenceTimeout:
    """After how long a camera is silent, judged by its own recent stamps."""

    def __init__(self) -> None:
        self.timeout = LEAST_SILENCE
        self._gaps: deque[float] = deque(maxlen=5)
        self._last: float | None = None

    def add(self, stamp: float) -> None:
        if self._last is not None:
            self._gaps.append(stamp - self._last)
            if self.timeout > LEAST_SILENCE or SILENT_PERIODS * self._gaps[-1] > LEAST_SILENCE:
                self.timeout = max(LEAST_SILENCE, SILENT_PERIODS * sorted(self._gaps)[(len(self._gaps) - 1) // 2])
        self._last = stamp
