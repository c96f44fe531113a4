"""What every kind of recording offers, and the merging of its sensors' streams."""

import copy
import heapq
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.formats.recordings.clock_steps import Clock, mark_steps_forward
from mimc_vins.formats.text.stamps import seconds_text
from mimc_vins.formats.text.time_order import BATCH_NS, Rows, in_time_order, runs
from mimc_vins.geometry.frames import FrameTree
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.measurements import Image, ImuSamples, Measurement, Tracks, Trajectory
from mimc_vins.rig import MOST_SENSORS, Rig


@dataclass(frozen=True)
class Stream:
    """One sensor's stored rows, of which there is at least one."""

    place: str
    """What goes before a row's `line` in an error, such as "data.csv, line"."""
    rows: Callable[[], Iterable[Rows]]
    """Reads them in the file's order."""
    measurements: Callable[[Rows], Iterable[Measurement]]
    """Converts some that are in time order."""
    key: str | None = None
    """The field that tells apart rows of one time."""
    check: Callable[[], None] = lambda: None
    """Raises an error that matters only if the sensor is used."""


class Recording(ABC):
    """Stored measurements.

    `spans_ns` holds the first and last stamp of each sensor with data, in its own clock as it ran before any step.
    `rig_files` holds the files that its calibration has been read from, once that has been needed.
    """

    rig_files: Sequence[Path] = ()
    tables: Sequence[Path] = ()
    """The text files that hold its measurements."""

    def __init__(self, path: Path, streams: Mapping[str, Stream]) -> None:
        self.path, self.sensors, self._streams = path, list(streams), streams
        if max(Counter(name[:3] for name in streams).values()) > MOST_SENSORS:
            raise InputError(f"{path}: a recording may have at most {MOST_SENSORS} IMUs and {MOST_SENSORS} cameras.")
        self._clocks = {name: checked_clock(stream) for name, stream in streams.items()}
        mark_steps_forward(self._clocks.values())
        self.spans_ns = {name: clock.span_ns for name, clock in self._clocks.items()}
        self._tolerated: dict[str, Counter[str]] = {}
        self._unreadable: dict[str, dict[int, str]] = {}
        self._whole: Recording | None = None

    @abstractmethod
    def rig(self) -> Rig:
        """The calibration in or beside the recording."""

    @abstractmethod
    def rig_folders(self) -> list[Path]:
        """The folders in which a new calibration file would become the recording's own."""

    @abstractmethod
    def truth(self) -> Trajectory | None:
        """imu0's ground truth, if there is any."""

    def truth_parts(self) -> Iterator[Trajectory]:
        """The same in stretches, none of them empty, so that it need not all be in memory."""
        if truth := self.truth():
            yield truth

    def static_frames(self) -> tuple[FrameTree, dict[str, str]]:
        """Its static transforms, and the name of each IMU's frame, if it has one."""
        return FrameTree(), {}

    @property
    def whole(self) -> "Recording":
        """The recording of which this is an excerpt, or else itself."""
        return self._whole or self

    def excerpt(self, spans_ns: Mapping[str, tuple[int, int]]) -> "Recording":
        """Only these sensors' measurements within these spans, whose times are as in `spans_ns`."""
        part = copy.copy(self.whole)
        part._whole, part.sensors, part.spans_ns = self.whole, list(spans_ns), dict(spans_ns)
        return part

    @property
    def clock_steps(self) -> dict[str, int]:
        """How often each sensor's clock steps, for those whose clock does."""
        return {name: len(clock.steps) for name, clock in self._clocks.items() if clock.steps}

    @property
    def warnings(self) -> Counter[str]:
        """How often each defect in the data was tolerated. It is complete once the measurements have been read."""
        faults = {name: clock.faults + self._tolerated.get(name, Counter()) for name, clock in self._clocks.items()}
        for name, errors in self._unreadable.items():
            faults[name][f"images that could not be read. The first was {errors[min(errors)]}"] = len(errors)
        return Counter({f"{name}: {fault}": count for name in faults for fault, count in faults[name].items()})

    def measurements(
        self, sensors: Iterable[str] | None = None, offsets_s: Mapping[str, float] | None = None, evened: bool = False
    ) -> Iterator[Measurement]:
        """The sensors' measurements, or all, streamed by stamp plus offset. The stamps themselves are not changed.

        A batch of IMU samples takes the place of its last one. A sensor whose clock steps is merged as if it had not.
        With `evened`, it is stamped so too.
        """
        wanted = self.sensors if sensors is None else list(sensors)
        for name in wanted:
            if name not in self.sensors:
                raise InputError(f"{self.path}: there is no data for {name!r}, only for {', '.join(self.sensors)}.")
        offsets = offsets_s or {}
        offsets_ns = {name: round(offsets.get(name, 0.0) * 1e9) for name in self.sensors if name in wanted}
        streams = [self._timed(name, offset_ns, evened) for name, offset_ns in offsets_ns.items()]
        return map(itemgetter(1), heapq.merge(*streams, key=itemgetter(0)))

    def stamps_ns(self, sensor: str) -> Integers:
        """A sensor's distinct stamps in order, without strays, and with its clock's steps undone."""
        chunks = map(self._clocks[sensor].evened, self._streams[sensor].rows())
        return np.unique(np.concatenate([np.unique(rows["timestamp"]) for rows in chunks]))

    def readable(self, frames: Iterable[Image | Tracks]) -> Iterator[Image | Tracks]:
        """One camera's frames, decoded. Images that cannot be read become a warning, or an error if all are so."""
        first_error, any_read = None, False
        for frame in frames:
            if isinstance(frame, Image) and callable(frame.pixels):
                try:
                    frame = Image(frame.sensor, frame.t_ns, frame.pixels())
                except InputError as error:
                    first_error = first_error or error
                    self._unreadable.setdefault(frame.sensor, {})[frame.t_ns] = str(error).rstrip(".")
                    continue
            any_read = True
            yield frame
        if first_error and not any_read:
            raise first_error

    def _timed(self, sensor: str, offset_ns: int, evened: bool) -> Iterator[tuple[int, Measurement]]:
        stream, clock = self._streams[sensor], self._clocks[sensor]
        stream.check()
        tolerated = self._tolerated[sensor] = Counter()
        chunks = in_time_order(stream.place, map(clock.evened, stream.rows()), stream.key, tolerated)
        undone_ns = None if self._whole else 0
        for rows in _within(chunks, *self.spans_ns[sensor]) if self._whole else chunks:
            shifts_ns = clock.shifts_ns(rows["line"]) * (not evened)
            # A step before an excerpt stays undone, since the odometry cannot see it.
            undone_ns = int(shifts_ns[0]) if undone_ns is None else undone_ns
            shifts_ns -= undone_ns
            rows["timestamp"] -= shifts_ns
            for run in runs(shifts_ns):
                lead_ns = offset_ns + int(shifts_ns[run.start])
                for measurement in stream.measurements(rows[run]):
                    t_ns = int(measurement.t_ns[-1]) if isinstance(measurement, ImuSamples) else measurement.t_ns
                    yield t_ns + lead_ns, measurement


def imu_batches(sensor: str, t_ns: Integers, gyro: Array, accel: Array) -> Iterator[ImuSamples]:
    """Samples at rising times, in batches that span less than BATCH_NS."""
    return (ImuSamples(sensor, t_ns[run], gyro[run], accel[run]) for run in runs(t_ns // BATCH_NS))


def _within(chunks: Iterable[Rows], first_ns: int, last_ns: int) -> Iterator[Rows]:
    """The part of some rows in time order that lies in a span. Nothing is read far beyond it."""
    for rows in chunks:
        t_ns = rows["timestamp"]
        if len(part := rows[t_ns.searchsorted(first_ns) : t_ns.searchsorted(last_ns, "right")]):
            yield part
        if t_ns[-1] > last_ns:
            return


def checked_clock(stream: Stream) -> Clock:
    clock = Clock(stream.rows())
    if clock.is_disordered:
        step = next((step for step in clock.steps if step.excess_ns < 0), None)
        line = step.line if step else clock.first_stray
        change = (
            f"goes back from {seconds_text(step.before_ns)} s to {seconds_text(step.after_ns)} s" if step else "leaps"
        )
        raise InputError(
            f"{stream.place} {line}: the time {change}, and does the like too often for a fault of the clock. "
            "Sort the rows by time, and keep each sensor's apart."
        )
    return clock
