"""A stretch of a recording, held in memory. Times are seconds from one origin, in each sensor's own clock."""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from mimc_vins.formats.recordings.base import imu_batches
from mimc_vins.geometry.rate_alignment import window_means
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.measurements import Measurement, Tracks
from mimc_vins.rig import Imu, Rig

Flags = NDArray[np.bool_]
Progress = Callable[[float], None]
"""A callback that takes the fraction of the work that is done. It may raise an exception to stop the work."""

LONGEST_BRIDGED = 0.06  # s between two samples, or three periods of a slower IMU


def no_progress(_: float) -> None:
    """A `Progress` callback that does nothing."""


@dataclass(frozen=True, eq=False)
class ImuLog:
    """At least two samples at rising times: `readings` holds the gyro, then the accelerometer, as measured."""

    name: str
    origin_ns: int
    t_ns: Integers
    readings: Array

    @property
    def t(self) -> Array:
        return (self.t_ns - self.origin_ns).astype(np.float64) * 1e-9

    @property
    def gyro(self) -> Array:
        return self.readings[:, :3]

    @property
    def accel(self) -> Array:
        return self.readings[:, 3:]

    @property
    def period_s(self) -> float:
        """The usual spacing. A median would be misled by stamps that come in bursts."""
        steps = np.diff(self.t)
        return float(steps[steps <= 5 * np.quantile(steps, 0.95)].mean())

    def corrected(self, imu: Imu) -> "ImuLog":
        """The log with the IMU's scale and misalignment errors removed."""
        if imu.intrinsics is None:
            return self
        return replace(self, readings=self.readings @ np.linalg.inv(imu.intrinsics.distortion).T)

    def between(self, begin: float, end: float) -> "ImuLog":
        """The samples between two times, or the two nearest."""
        first, last = self.t.searchsorted((begin, end))
        first = min(first, len(self.t_ns) - 2)
        span = slice(first, max(first + 2, last))
        return replace(self, t_ns=self.t_ns[span], readings=self.readings[span])

    def covers(self, begins: Array, ends: Array) -> Flags:
        """For each span, whether samples cover it without a gap."""
        t = self.t
        gaps_before = np.r_[0, np.cumsum(np.diff(t) > max(LONGEST_BRIDGED, 3 * self.period_s))]
        first, last = (np.clip(k, 0, len(t) - 1) for k in (t.searchsorted(begins, "right") - 1, t.searchsorted(ends)))
        return (begins >= t[0]) & (ends <= t[-1]) & (gaps_before[first] == gaps_before[last])

    def means(self, edges: Array) -> Array:
        """The mean readings between consecutive edges."""
        return window_means(self.t, self.readings, edges)


@dataclass(frozen=True, eq=False)
class CameraLog:
    """A camera's tracks, at rising times."""

    name: str
    origin_ns: int
    frames: list[Tracks]

    @property
    def t(self) -> Array:
        return np.array([(frame.t_ns - self.origin_ns) * 1e-9 for frame in self.frames])


@dataclass(frozen=True, eq=False)
class Logs:
    imus: dict[str, ImuLog]
    cameras: dict[str, CameraLog]

    def replay(self, rig: Rig) -> Iterator[Measurement]:
        """The measurements of a rig's sensors, in the order of the body's clock."""
        streams = [self._timed(sensor.name, round(sensor.time_offset_s * 1e9)) for sensor in rig.sensors]
        return map(itemgetter(1), heapq.merge(*streams, key=itemgetter(0)))

    def _timed(self, name: str, offset_ns: int) -> Iterator[tuple[int, Measurement]]:
        if name in self.cameras:
            return ((frame.t_ns + offset_ns, frame) for frame in self.cameras[name].frames)
        log = self.imus[name]
        batches = imu_batches(name, log.t_ns, log.gyro, log.accel)
        return ((int(batch.t_ns[-1]) + offset_ns, batch) for batch in batches)
