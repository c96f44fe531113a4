"""Keeps one sensor's leaping clock from upsetting the order of all the others' measurements.

A stamp far from both its sensor's last and the newest of all is held back. If the other sensors leap along or are
silent, there was a pause. If they go on, this sensor's clock has stepped, and its stamps are shifted back in line.
"""

import dataclasses
from collections import Counter
from typing import NamedTuple

import numpy as np

from mimc_vins.measurements import Image, ImuSamples, Measurement, Tracks
from mimc_vins.odometry.timing.ordering import NEVER


class Piece(NamedTuple):
    """A measurement, with its first and last stamps in the body's clock."""

    measurement: Measurement
    first_ns: int
    last_ns: int


class ClockStep(NamedTuple):
    t_ns: int
    sensor: str
    by_ns: int


@dataclasses.dataclass
class _Clock:
    offset_ns: int
    shift_ns: int = 0
    last_ns: int | None = None
    period_ns: int = 0
    held: list[Piece] = dataclasses.field(default_factory=list)
    held_at_ns: int = 0


class Clocks:
    def __init__(self, offsets_ns: dict[str, int], delay_ns: int) -> None:
        self.newest_ns = NEVER
        """A batch counts from its first sample, so that a long one does not make the other sensors look late."""
        self.last_ns = NEVER
        self.steps: list[ClockStep] = []
        self.strays: Counter[str] = Counter()
        self._clocks = {name: _Clock(offset) for name, offset in offsets_ns.items()}
        self._limit_ns = max(7 * delay_ns // 10, 300_000_000)

    def admit(self, measurement: Measurement) -> list[Measurement]:
        """What can go on now, restamped where a clock has stepped."""
        clock = self._clocks[measurement.sensor]
        passed = []
        for part, first_ns, last_ns in self._pieces(measurement):
            by_ns = clock.offset_ns + clock.shift_ns
            passed += self._admit(clock, Piece(part, first_ns + by_ns, last_ns + by_ns))
        return passed

    def shift_ns(self, sensor: str) -> int:
        """What is added to a sensor's stamps, to undo its clock's steps."""
        return self._clocks[sensor].shift_ns

    def _pieces(self, measurement: Measurement) -> list[tuple[Measurement, int, int]]:
        """The measurement, cut at any leap within it, with each part's first and last stamps."""
        if not isinstance(measurement, ImuSamples):
            return [(measurement, measurement.t_ns, measurement.t_ns)]
        stamps = sorted(measurement.t_ns.tolist())
        if not stamps or stamps[-1] - stamps[0] <= self._limit_ns:
            return [(measurement, stamps[0], stamps[-1])] if stamps else []
        cuts = np.flatnonzero(np.abs(np.diff(measurement.t_ns.astype(np.float64))) > self._limit_ns) + 1
        parts = zip(
            *(np.split(part, cuts) for part in (measurement.t_ns, measurement.gyro, measurement.accel)), strict=True
        )
        return [(ImuSamples(measurement.sensor, t, w, a), int(t.min()), int(t.max())) for t, w, a in parts]

    def _admit(self, clock: _Clock, piece: Piece) -> list[Measurement]:
        if clock.held and abs(piece.first_ns - clock.held[-1].last_ns) <= self._limit_ns:
            clock.held.append(piece)
            return self._resolve(clock) if piece.last_ns - clock.held[0].first_ns > self._limit_ns // 2 else []
        if clock.held:
            self.strays[piece.measurement.sensor] += len(clock.held)
            clock.held = []
        if (
            clock.last_ns is None
            or abs(piece.first_ns - clock.last_ns) <= self._limit_ns
            or abs(piece.first_ns - self.newest_ns) <= self._limit_ns
        ):
            return [self._passed(clock, piece)]
        clock.held, clock.held_at_ns = [piece], self.newest_ns
        together = [
            one
            for one in self._clocks.values()
            if one.held and abs(one.held[-1].last_ns - piece.first_ns) <= self._limit_ns
        ]
        if len(together) > 1 and piece.first_ns > self.newest_ns:
            return [passed for one in together for passed in self._released(one, 0)]
        return []

    def _resolve(self, clock: _Clock) -> list[Measurement]:
        first = clock.held[0]
        assert clock.last_ns is not None
        others_went_on = self.newest_ns - clock.held_at_ns > self._limit_ns // 8
        if first.first_ns > self.newest_ns - self._limit_ns and not (
            others_went_on and first.first_ns > self.newest_ns
        ):
            return self._released(clock, 0)
        was_running = clock.held_at_ns - clock.last_ns <= self._limit_ns
        if not was_running and first.first_ns > clock.last_ns and first.first_ns < self.newest_ns:
            return self._released(clock, 0)  # It is merely late.
        expected_ns = clock.last_ns + clock.period_ns if was_running else clock.held_at_ns
        by_ns = first.first_ns - expected_ns
        # Sensors stamped by one computer step together, and must stay in line with each other.
        by_ns = next(
            (
                step.by_ns
                for step in self.steps[-8:]
                if abs(step.by_ns - by_ns) <= self._limit_ns and abs(step.t_ns - expected_ns) <= self._limit_ns
            ),
            by_ns,
        )
        self.steps.append(ClockStep(expected_ns, first.measurement.sensor, by_ns))
        return self._released(clock, -by_ns)

    def _released(self, clock: _Clock, shift_ns: int) -> list[Measurement]:
        held, clock.held = clock.held, []
        clock.shift_ns += shift_ns
        return [
            self._passed(clock, Piece(one.measurement, one.first_ns + shift_ns, one.last_ns + shift_ns)) for one in held
        ]

    def _passed(self, clock: _Clock, piece: Piece) -> Measurement:
        if clock.last_ns is not None and 0 < piece.first_ns - clock.last_ns <= self._limit_ns:
            clock.period_ns = piece.first_ns - clock.last_ns
        clock.last_ns = piece.last_ns
        self.newest_ns, self.last_ns = max(self.newest_ns, piece.first_ns), max(self.last_ns, piece.last_ns)
        return _restamped(piece.measurement, clock.shift_ns) if clock.shift_ns else piece.measurement


def _restamped(measurement: Measurement, shift_ns: int) -> Measurement:
    if isinstance(measurement, ImuSamples):
        return ImuSamples(measurement.sensor, measurement.t_ns + shift_ns, measurement.gyro, measurement.accel)
    if isinstance(measurement, Image):
        return Image(measurement.sensor, measurement.t_ns + shift_ns, measurement.pixels)
    return Tracks(measurement.sensor, measurement.t_ns + shift_ns, measurement.ids, measurement.uv)
