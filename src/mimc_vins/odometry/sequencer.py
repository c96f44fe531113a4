"""Chooses each step's time, and knows when all that the step needs has arrived.

Both depend on the measurements' stamps alone, not on their order of delivery nor on how fast the trackers run.
"""

from collections import Counter

import numpy as np

from mimc_vins.errors import InputError, suggest
from mimc_vins.filter import layout as at
from mimc_vins.filter.frame_poses import middle_time, reach
from mimc_vins.filter.inputs import LONGEST_GAP, Inputs
from mimc_vins.filter.propagation import turn_between
from mimc_vins.filter.state import State
from mimc_vins.filter.visual import TOLERANCE
from mimc_vins.geometry.small import Array
from mimc_vins.measurements import Image, ImuSamples, Measurement, Tracks
from mimc_vins.odometry.feeds import CameraFeed, Feed, ImuFeed
from mimc_vins.odometry.ordering import NEVER
from mimc_vins.rig import Camera, Rig
from mimc_vins.settings import Settings

SHORTEST_STEP, LONGEST_STEP, BLIND_STEP = 0.004, 0.22, 0.1  # s
LONGEST_SEEDED = 0.5  # s between two images, for the gyro to be worth asking
# The filter waits for a tracker only when this many frames are queued. Until then the two overlap.
BACKLOG = 8


class Sequencer:
    def __init__(self, rig: Rig, settings: Settings, inputs: Inputs) -> None:
        self.rig = rig
        self.imus = [ImuFeed(imu, history) for imu, history in zip(rig.imus, inputs.imus, strict=True)]
        self.cameras = [
            CameraFeed(index, camera, settings.tracker, inputs.frames[index])
            for index, camera in enumerate(rig.cameras)
        ]
        self.feeds: dict[str, Feed] = {feed.name: feed for feed in (*self.imus, *self.cameras)}
        self.origin_ns: int | None = None
        """The body time from which seconds are counted: that of the earliest measurement."""
        self.t = -SHORTEST_STEP
        """The last step's time."""
        self.ended = False
        self._delay_ns = round(settings.timing.max_delay_s * 1e9)
        self._newest_ns = self._last_ns = NEVER

    def add(self, measurement: Measurement) -> None:
        if not isinstance(measurement, ImuSamples | Image | Tracks):
            raise InputError(f"A {type(measurement).__name__} is no measurement. Feed ImuSamples, Image or Tracks.")
        feed = self.feeds.get(measurement.sensor)
        if feed is None:
            raise InputError(f"The rig has no sensor {measurement.sensor!r}. {suggest(measurement.sensor, self.feeds)}")
        if isinstance(feed, ImuFeed) and isinstance(measurement, ImuSamples):
            if not len(measurement.t_ns):
                return
            feed.add(measurement)
            first_ns, last_ns = int(measurement.t_ns[0]), int(measurement.t_ns[-1])
        elif isinstance(feed, CameraFeed) and not isinstance(measurement, ImuSamples):
            feed.add(measurement)
            first_ns = last_ns = measurement.t_ns
        else:
            raise InputError(f"{feed.name} is not a sensor that gives {type(measurement).__name__}. Check the name.")
        # A batch counts from its first sample, so that a long one does not make the other sensors look late.
        self._newest_ns = max(self._newest_ns, first_ns + feed.offset_ns)
        self._last_ns = max(self._last_ns, last_ns + feed.offset_ns)
        self._wait_no_longer(self._newest_ns - self._delay_ns)

    def end(self) -> None:
        """Nothing more will come."""
        self.ended = True
        self._wait_no_longer(2**63 - 1)

    def next_step(self, state: State) -> float | None:
        """Take the next step's time, with its measurements in the inputs. None if they have not all arrived."""
        if self.origin_ns is None:
            return None
        for camera in self.cameras:
            camera.release()
            camera.track(self._turn_between)
        t = self._next_time(state)
        if t is None or not self._gather(state, t):
            return None
        self.move_to(state, t)
        return t

    def move_to(self, state: State, t: float) -> None:
        self.t = t
        for camera, row in zip(self.cameras, state.cameras, strict=True):
            while camera.upcoming and middle_time(row, camera.upcoming[0]) < t + SHORTEST_STEP:
                camera.upcoming.popleft()

    def forget_before(self, t: float) -> None:
        """Drop the measurements before a body time, but for what a tracker may still ask."""
        for imu in self.imus:
            imu.history.forget_before(t - imu.offset_ns * 1e-9 - LONGEST_SEEDED)
        for camera in self.cameras:
            while camera.frames and camera.frames[0].stamp < t - camera.offset_ns * 1e-9 - LONGEST_SEEDED:
                camera.frames.popleft()

    def warnings(self) -> Counter[str]:
        return sum((feed.warnings() for feed in self.feeds.values()), Counter())

    def close(self) -> None:
        for camera in self.cameras:
            camera.close()

    def _wait_no_longer(self, body_ns: int) -> None:
        feeds = self.feeds.values()
        if self.origin_ns is None:
            held = [ns + feed.offset_ns for feed in feeds if (ns := feed.ordering.earliest_ns) is not None]
            if not held or min(held) > body_ns:
                return
            self.origin_ns = min(held)
            for feed in feeds:
                feed.origin_ns = self.origin_ns
        for feed in feeds:
            feed.wait_no_longer(body_ns)

    def _next_time(self, state: State) -> float | None:
        """The base camera's next image. If it has none soon, the next camera stands in, and after all a fixed pace."""
        horizon = self.t + LONGEST_STEP
        for camera, row in zip(self.cameras, state.cameras, strict=True):
            shift = middle_time(row, 0.0)
            stamp = next((stamp for stamp in camera.upcoming if stamp + shift >= self.t + SHORTEST_STEP), None)
            if stamp is not None and stamp + shift <= horizon:
                return float(stamp + shift)
            if not camera.is_complete(horizon - shift):
                return None
        assert self.origin_ns is not None
        return self.t + BLIND_STEP if (self.t + BLIND_STEP) * 1e9 <= self._last_ns - self.origin_ns else None

    def _gather(self, state: State, t: float) -> bool:
        ahead = t + reach(state)
        for imu, row in zip(self.imus, state.imus, strict=True):
            if not imu.is_complete(ahead - row[at.IMU_OFFSET], LONGEST_GAP):
                return False
        wait = self.ended or any(camera.backlog > BACKLOG for camera in self.cameras)
        for camera, row in zip(self.cameras, state.cameras, strict=True):
            until = t + TOLERANCE - middle_time(row, 0.0)
            if not (camera.is_complete(until - (camera.ordering.period_ns * 0.5e-9)) and camera.collect(until, wait)):
                return False
        return True

    def _turn_between(self, camera: Camera, before: float, now: float) -> tuple[bool, Array | None]:
        """Whether a camera's turn between two stamps is settled, and that turn by the first gyro that has it.

        It rests on the rig file alone, not on the filter, which runs behind the trackers by a varying amount.
        """
        if now - before > LONGEST_SEEDED:
            return True, None
        for imu, feed in zip(self.rig.imus, self.imus, strict=True):
            shift = camera.time_offset_s + 0.5 * camera.readout_s - imu.time_offset_s
            if not feed.is_complete(now + shift, LONGEST_GAP):
                return False, None
            if feed.history.covers(before + shift, now + shift):
                R_cam_imu = camera.T_cam_body[:3, :3] @ imu.T_imu_body[:3, :3].T
                R_before_now = turn_between(feed.history, before + shift, now + shift)
                return True, np.ascontiguousarray(R_cam_imu @ R_before_now.T @ R_cam_imu.T)
        return True, None
