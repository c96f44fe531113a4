"""One feed for each sensor carries its measurements, in order and on the local clock, to the filter's inputs."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING

import numpy as np

from mimc_vins.filter.inputs import Frame, ImuHistory
from mimc_vins.geometry.small import Array
from mimc_vins.measurements import Image, ImuSamples, Tracks
from mimc_vins.odometry.ordering import NEVER, Ordering
from mimc_vins.rig import Camera, Imu
from mimc_vins.settings import TrackerSettings

if TYPE_CHECKING:
    from mimc_vins.tracking.tracker import Tracker

# Each tracker numbers its features from its own base, so that ids differ between cameras.
IDS_PER_CAMERA = 2**40
# No real IMU reads more than this, in rad/s or m/s^2.
LARGEST_READING = 1e4


class Feed:
    """Times without a unit are seconds from the origin, in the sensor's own clock."""

    def __init__(self, name: str, offset_s: float) -> None:
        self.name = name
        self.offset_ns = round(offset_s * 1e9)
        self.ordering = Ordering()
        self.origin_ns = 0
        self.skipped: Counter[str] = Counter()
        self._waited_ns = NEVER

    def wait_no_longer(self, body_ns: int) -> None:
        """Expect nothing more that is stamped up to a body time."""
        self._waited_ns = min(body_ns - self.offset_ns, 2**63 - 1)

    def is_complete(self, t: float, patience: float = 0.0) -> bool:
        """Whether all measurements up to t are in: a later one is, or none came in time for `patience` more seconds."""
        if (self.ordering.released_ns - self.origin_ns) * 1e-9 < t:
            self.release()
        return max(self.ordering.released_ns, self._waited_ns - 1e9 * patience) - self.origin_ns >= t * 1e9

    def release(self) -> None:
        raise NotImplementedError

    def warnings(self) -> Counter[str]:
        """What was left out, by cause."""
        late = "came too late to be put in order (see timing.max_delay_s)"
        causes = self.skipped + Counter({"had a repeated stamp": self.ordering.repeated, late: self.ordering.late})
        return Counter({f"{self.name}: measurements left out because they {cause}": n for cause, n in causes.items()})


class ImuFeed(Feed):
    def __init__(self, imu: Imu, history: ImuHistory) -> None:
        super().__init__(imu.name, imu.time_offset_s)
        self.history = history

    def add(self, samples: ImuSamples) -> None:
        self.ordering.add(samples.t_ns, np.concatenate([samples.gyro, samples.accel], axis=1))

    def release(self) -> None:
        if released := self.ordering.release(self._waited_ns):
            stamps, readings = released
            if not np.abs(readings).max() < LARGEST_READING:
                sound = (np.abs(readings) < LARGEST_READING).all(axis=1)
                self.skipped["held values that are not finite, or absurd"] += int(np.count_nonzero(~sound))
                stamps, readings = stamps[sound], readings[sound]
            self.history.extend((stamps - self.origin_ns).astype(np.float64) * 1e-9, readings)


class CameraFeed(Feed):
    """Images go to the camera's own tracking thread. Tracks made elsewhere pass straight through."""

    def __init__(self, index: int, camera: Camera, settings: TrackerSettings, frames: deque[Frame]) -> None:
        super().__init__(camera.name, camera.time_offset_s)
        self.index, self.camera, self.settings, self.frames = index, camera, settings, frames
        self.upcoming: deque[float] = deque()
        """The stamps that no step has passed yet."""
        self.tracking_s = 0.0
        self._ordered: deque[tuple[float, Image | Tracks]] = deque()
        self._tracking: deque[tuple[float, Future[Tracks] | Tracks]] = deque()
        self._last_image = -math.inf
        self._thread: ThreadPoolExecutor | None = None
        self._tracker: Tracker | None = None

    @property
    def backlog(self) -> int:
        """Frames that wait for their turn in the filter."""
        return len(self._tracking)

    def add(self, measurement: Image | Tracks) -> None:
        self.ordering.add(np.array([measurement.t_ns]), np.array([measurement], object))

    def release(self) -> None:
        if released := self.ordering.release(self._waited_ns):
            for measurement in released[1]:
                stamp = (measurement.t_ns - self.origin_ns) * 1e-9
                self.upcoming.append(stamp)
                self._ordered.append((stamp, measurement))

    def track(self, turn_between: Callable[[Camera, float, float], tuple[bool, Array | None]]) -> None:
        """Hand the tracker each image for which the gyro's turn since the last is settled."""
        while self._ordered:
            stamp, measurement = self._ordered[0]
            if isinstance(measurement, Tracks):
                self._tracking.append((stamp, measurement))
            else:
                settled, R_now_before = turn_between(self.camera, self._last_image, stamp)
                if not settled:
                    return
                self._thread = self._thread or ThreadPoolExecutor(1, f"mimc-{self.name}")
                self._tracking.append((stamp, self._thread.submit(self._track, measurement, R_now_before)))
                self._last_image = stamp
            self._ordered.popleft()

    def collect(self, until: float, wait: bool) -> bool:
        """Move the frames stamped up to a time to the filter's inputs. False if some are not tracked yet."""
        while self._tracking and self._tracking[0][0] <= until:
            stamp, result = self._tracking[0]
            if isinstance(result, Future) and not (wait or result.done()):
                return False
            self._tracking.popleft()
            tracks = result.result() if isinstance(result, Future) else result
            ids, uv = tracks.ids, tracks.uv
            if len(ids) and not np.abs(uv).max() < 2.0 * (self.camera.width + self.camera.height):
                sound = (np.abs(uv) < 2.0 * (self.camera.width + self.camera.height)).all(axis=1)
                self.skipped["were pixels far outside the image, or not finite"] += int(np.count_nonzero(~sound))
                ids, uv = ids[sound], uv[sound]
            self.frames.append(Frame(self.index, stamp, ids, uv))
        return not (self._ordered and self._ordered[0][0] <= until)

    def close(self) -> None:
        if self._thread:
            self._thread.shutdown(cancel_futures=True)

    def _track(self, image: Image, R_now_before: Array | None) -> Tracks:
        if self._tracker is None:
            from mimc_vins.tracking.tracker import Tracker  # OpenCV is loaded only if there are images.

            self._tracker = Tracker(self.camera, self.settings, self.index * IDS_PER_CAMERA)
        began = time.perf_counter()
        tracks = self._tracker.track(
            image.t_ns, image.pixels() if callable(image.pixels) else image.pixels, R_now_before
        )
        self.tracking_s += time.perf_counter() - began
        return tracks
