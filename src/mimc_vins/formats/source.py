"""What every kind of recording offers, and the merging of its sensors' streams."""

import heapq
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from operator import itemgetter
from pathlib import Path

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.measurements import ImuSamples, Measurement, Trajectory
from mimc_vins.rig import Rig

BATCH_NS = 50_000_000


class Recording(ABC):
    """Stored measurements. `spans_ns` holds the first and last stamp of each sensor with data, in its own clock."""

    def __init__(self, path: Path, spans_ns: dict[str, tuple[int, int]]) -> None:
        self.path, self.spans_ns = path, spans_ns
        self.sensors = list(spans_ns)

    @abstractmethod
    def rig(self) -> Rig:
        """The calibration in or beside the recording."""

    @abstractmethod
    def truth(self) -> Trajectory | None:
        """imu0's ground truth, if there is any."""

    @property
    @abstractmethod
    def warnings(self) -> Counter[str]:
        """How often each fault was got past. It is complete once the measurements have been read."""

    @abstractmethod
    def _stream(self, sensor: str) -> Iterator[Measurement]:
        """One sensor's measurements by rising time."""

    def measurements(
        self, sensors: Iterable[str] | None = None, offsets_s: Mapping[str, float] | None = None
    ) -> Iterator[Measurement]:
        """The sensors' measurements, or all, streamed by stamp plus offset. The stamps themselves are not changed.

        A batch of IMU samples takes the place of its last one.
        """
        wanted = self.sensors if sensors is None else list(sensors)
        for name in wanted:
            if name not in self.sensors:
                raise InputError(f"{self.path}: there is no data for {name!r}, only for {', '.join(self.sensors)}.")
        offsets = offsets_s or {}
        streams = [self._timed(name, round(offsets.get(name, 0.0) * 1e9)) for name in self.sensors if name in wanted]
        return map(itemgetter(1), heapq.merge(*streams, key=itemgetter(0)))

    def _timed(self, sensor: str, offset_ns: int) -> Iterator[tuple[int, Measurement]]:
        for measurement in self._stream(sensor):
            t_ns = int(measurement.t_ns[-1]) if isinstance(measurement, ImuSamples) else measurement.t_ns
            yield t_ns + offset_ns, measurement


def runs(values: Integers) -> Iterator[slice]:
    """The stretches of equal values."""
    edges = np.flatnonzero(values[1:] != values[:-1]) + 1
    return (slice(start, stop) for start, stop in pairwise([0, *edges.tolist(), len(values)]))


def imu_batches(sensor: str, t_ns: Integers, gyro: Array, accel: Array) -> Iterator[ImuSamples]:
    """Samples at rising times, in batches that span less than BATCH_NS."""
    return (ImuSamples(sensor, t_ns[run], gyro[run], accel[run]) for run in runs(t_ns // BATCH_NS))
