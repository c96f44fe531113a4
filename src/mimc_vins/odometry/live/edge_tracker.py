"""One camera's tracker on its own, for a computer that sends tracks to the estimator in place of images."""

import contextlib
from collections import Counter, deque
from concurrent.futures import Future

import numpy as np

from mimc_vins.filter.inputs import LONGEST_GAP
from mimc_vins.geometry.small import Array
from mimc_vins.measurements import Image, ImuSamples, Tracks
from mimc_vins.odometry.frontend.gyro_rotation import R_cam_imu, rotation
from mimc_vins.odometry.frontend.tracker_thread import Hint, Tracked, TrackerThread
from mimc_vins.odometry.live.recent_samples import RecentSamples
from mimc_vins.odometry.timing.hints import LONGEST_SEEDED
from mimc_vins.rig import Rig
from mimc_vins.settings import TrackerSettings

PATIENCE_NS = 60_000_000  # for which an image waits for a gyro that is running
MOST_UNTRACKED = 4  # images


class EdgeTracker:
    """Tracks the named camera of a rig, seeded by any of its gyros that runs. Feed measurements in time order.

    Ids are raised by `first_id`. When it is busy, a `live` one sheds images, and any other makes its caller wait.
    """

    def __init__(self, rig: Rig, camera: str, settings: TrackerSettings, live: bool = False, first_id: int = 0) -> None:
        index = [one.name for one in rig.cameras].index(camera)
        self.camera, self._live, self._first_id = rig.cameras[index], live, first_id
        self.warnings: Counter[str] = Counter()
        self._imus = {imu.name: (imu, RecentSamples(imu)) for imu in rig.imus if imu.mounted and self.camera.mounted}
        self._thread = TrackerThread(index, self.camera, settings)
        self._shift_ns = round((self.camera.time_offset_s + 0.5 * self.camera.readout_s) * 1e9)
        self._waiting: deque[Image] = deque()
        self._tracking: deque[Future[Tracked]] = deque()
        self._last_ns: int | None = None

    def feed(self, measurement: ImuSamples | Image) -> list[Tracks]:
        """Returns the tracks that have become ready."""
        if isinstance(measurement, Image):
            self._waiting.append(measurement)
        elif measurement.sensor in self._imus:
            self._imus[measurement.sensor][1].add(measurement)
        while self._waiting and not self._awaits_gyro():
            self._submit(self._waiting.popleft())
        return self.ready()

    def ready(self) -> list[Tracks]:
        return self._collect(MOST_UNTRACKED + self._live)

    def finish(self) -> list[Tracks]:
        with contextlib.closing(self):
            while self._waiting:
                self._submit(self._waiting.popleft())
            return self._collect(1)

    def close(self) -> None:
        self._thread.close()

    def _awaits_gyro(self) -> bool:
        t_ns = self._waiting[0].t_ns + self._shift_ns
        if abs(self._waiting[-1].t_ns - self._waiting[0].t_ns) > PATIENCE_NS:
            return False
        ahead_s = [(samples.last_ns - t_ns) * 1e-9 + imu.time_offset_s for imu, samples in self._imus.values()]
        running = [seconds for seconds in ahead_s if abs(seconds) < LONGEST_GAP]
        return bool(running) and max(running) < 0.0

    def _submit(self, image: Image) -> None:
        if self._live and len(self._tracking) >= MOST_UNTRACKED:
            self.warnings[f"{image.sensor}: frames shed for lack of time"] += 1
            return
        t_ns = image.t_ns + self._shift_ns
        self._tracking.append(self._thread.submit(image, Hint(self._rotation(t_ns), [])))
        self._last_ns = t_ns

    def _rotation(self, t_ns: int) -> Array | None:
        """What takes directions in the camera at the last image to the camera at a body time."""
        if self._last_ns is None or not 0 < t_ns - self._last_ns <= LONGEST_SEEDED * 1e9:
            return None
        for imu, samples in self._imus.values():
            begin, end = ((ns - samples.first_ns) * 1e-9 - imu.time_offset_s for ns in (self._last_ns, t_ns))
            R_cam = R_cam_imu(self.camera, imu)
            if (R := rotation(samples.history, begin, R_cam, end, R_cam)) is not None:
                return R
        return None

    def _collect(self, wait_from: int) -> list[Tracks]:
        """Wait until fewer than so many images are untracked."""
        ready = []
        while self._tracking and (len(self._tracking) >= wait_from or self._tracking[0].done()):
            tracks = self._tracking.popleft().result().tracks
            if isinstance(tracks, str):
                self.warnings[f"{self.camera.name}: measurements left out because they {tracks}"] += 1
            else:
                ready.append(Tracks(tracks.sensor, tracks.t_ns, np.add(tracks.ids, self._first_id), tracks.uv))
        if ready:
            self.warnings |= self._thread.warnings
        return ready
