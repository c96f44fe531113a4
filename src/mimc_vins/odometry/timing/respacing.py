"""Moves stamps that jitter or come in bursts to the even times at which the sensor measured.

The latest stamps are surveyed now and then, and the grid that fits them is extrapolated to the next ones. So nothing is
held back. Surveys fall due by the count of stamps, so batching changes nothing.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from mimc_vins.filter.inputs import Frame
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import kernel
from mimc_vins.odometry.timing.ordering import NEVER
from mimc_vins.odometry.timing.stamp_evidence import feature_changes, reading_changes, support_for_grid
from mimc_vins.odometry.timing.stamp_grid import EVEN_NS, Grid, fit_grid, is_too_short

MOST_SAMPLES, MOST_FRAMES = 1024, 256  # in a survey: some seconds, over which a clock's rate is constant
FEWEST, SHORTEST_NS = 16, 100_000_000  # stamps in a survey, and their span
# The support that decides, in standard deviations. An IMU's may be noise alone, survey after survey, so it must be
# high. A camera's is zero without motion, and comes slowly.
SURE_OF_SAMPLES, SURE_OF_FRAMES = 5.0, 2.0
# A stamp that fits no slot counts one, one that skips slots a half, and any other takes back a tenth. At this count the
# rate has changed, and the grid is given up.
MOST_MISSES = 6.0
_LATENESS, _MISSES = range(2)


class Respacer:
    """Takes one sensor's rising stamps, each with a row of values, and returns rising stamps.

    `changes` turns the rows into what `support_for_grid` needs.
    """

    def __init__(self, most: int, sure: float, width: int, changes: Callable[[Array], Array]) -> None:
        self.grid: Grid | None = None
        """None while the stamps are even, or fit no grid."""
        self.moved = 0
        """How many stamps were changed."""
        self.had_bursts = False
        self._most, self._sure, self._changes = most, sure, changes
        self._stamps, self._steps = np.empty(2 * most, np.int64), np.empty(2 * most, np.int64)
        self._rows = np.empty((2 * most, width))
        self._count, self._due, self._last_ns = 0, FEWEST, NEVER
        self._is_even: bool | None = None
        """Whether the sensor measures at even times, by the last survey that could tell."""
        self._memory = np.zeros(2)

    @property
    def reach_ns(self) -> int:
        """By how much the next stamp may be moved back, at most."""
        return int(self.grid.band[1]) + 1 if self.grid and self._applies(self.grid) else 0

    def respaced(self, stamps: Integers, rows: Array) -> Integers:
        if self.grid is None and self._count + len(stamps) < self._due:
            return self._take(stamps, rows)
        parts, begin = [], 0
        while begin < len(stamps):
            end = begin + self._due - self._count
            parts.append(self._take(stamps[begin:end], rows[begin:end]))
            begin += len(parts[-1])
            if self._memory[_MISSES] >= MOST_MISSES:
                self._forget(FEWEST)
            elif self._count == self._due:
                self._survey()
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _applies(self, grid: Grid) -> bool:
        """Sensors hardly ever measure in bursts, so those are respaced unless the values object."""
        return grid.bursts if self._is_even is None else self._is_even

    def _take(self, stamps: Integers, rows: Array) -> Integers:
        """The result for the stamps, or for those up to the one at which the grid is given up."""
        count, grid, result = self._count, self.grid, stamps
        if grid:
            slotted, before = np.empty(len(stamps), np.int64), self._stamps.item(count - 1)
            steps = self._steps[count:]
            taken = _slot(
                stamps, before, self._last_ns, grid.period, grid.gain, *grid.band, self._memory, steps, slotted
            )
            stamps, rows = stamps[:taken], rows[:taken]
            result = slotted[:taken] if self._applies(grid) else stamps
        if result.item(0) <= self._last_ns:
            result = np.maximum(result, self._last_ns + 1 + np.arange(len(result)))
        if result is not stamps:
            self.moved += int(np.count_nonzero(result != stamps))
        self._count, self._last_ns = count + len(stamps), result.item(-1)
        self._stamps[count : self._count], self._rows[count : self._count] = stamps, rows
        return result

    def _forget(self, due: int) -> None:
        self.grid, self._count, self._due, self._memory[_MISSES] = None, 0, due, 0.0

    def _survey(self) -> None:
        end = self._count
        short = self._stamps.item(end - 1) - self._stamps.item(0) < SHORTEST_NS
        if not short and _spread_of_gaps(self._stamps, end) < EVEN_NS:
            return self._forget(4 * FEWEST)
        if self.grid is None and end < self._most and (short or is_too_short(np.diff(self._stamps[:end]))):
            self._due += FEWEST // 2
            return None
        count = min(end, self._most)
        while count >= FEWEST:
            steps = self._steps[end - count + 1 : end] if self.grid else None
            if grid := fit_grid(self._stamps[end - count : end], steps, self.had_bursts):
                return self._adopt(grid, end - count)
            count //= 2
        return self._forget(FEWEST if self._is_even else 4 * FEWEST)

    def _adopt(self, grid: Grid, begin: int) -> None:
        if np.count_nonzero(np.abs(np.diff(grid.lateness)) > 0.5 * EVEN_NS) < len(grid.steps) // 4:
            return self._forget(4 * FEWEST)  # They are even, but for a few that were dropped or added.
        count = self._count - begin
        self._stamps[:count], self._rows[:count] = self._stamps[begin : self._count], self._rows[begin : self._count]
        self._steps[1:count] = grid.steps.copy()
        grid = self.grid = grid._replace(steps=self._steps[1:count])
        self._count, self._due, self._memory[_LATENESS] = count, count + count // 3, grid.last_lateness
        support = support_for_grid(self._stamps[:count], grid.steps, self._changes(self._rows[:count]))
        if abs(support) > self._sure:
            self._is_even = support > 0.0
        self.had_bursts |= grid.bursts and self._applies(grid)
        return None


def sample_respacer() -> Respacer:
    """For an IMU, whose rows are its readings."""
    return Respacer(MOST_SAMPLES, SURE_OF_SAMPLES, 6, reading_changes)


class FrameRespacer:
    """Respaces a camera's frames once they are tracked, since the evidence is in the tracks."""

    def __init__(self) -> None:
        self.stamps = Respacer(MOST_FRAMES, SURE_OF_FRAMES, 2, lambda rows: rows[2:])
        self._frames: deque[Frame] = deque(maxlen=3)
        self._stamp, self._row = np.empty(1, np.int64), np.empty((1, 2))

    def respaced(self, frame: Frame) -> Frame:
        frames = self._frames
        frames.append(frame)
        uneven = len(frames) == 3 and abs(frames[0].stamp - 2.0 * frames[1].stamp + frame.stamp) > 0.5e-9 * EVEN_NS
        self._stamp[0] = t_ns = round(frame.stamp * 1e9)
        self._row[0] = feature_changes(*frames) if uneven else 0.0
        even_ns = self.stamps.respaced(self._stamp, self._row).item()
        return frame if even_ns == t_ns else frame._replace(stamp=even_ns * 1e-9)


@kernel
def _spread_of_gaps(stamps: Integers, count: int) -> int:
    least = most = stamps[1] - stamps[0]
    for k in range(2, count):
        least, most = min(least, stamps[k] - stamps[k - 1]), max(most, stamps[k] - stamps[k - 1])
    return most - least


@kernel
def _slot(
    stamps: Integers,
    before_ns: int,
    last_ns: int,
    period: float,
    gain: float,
    least: float,
    most: float,
    memory: Array,
    steps: Integers,
    slotted: Integers,
) -> int:
    """Give each stamp the next slot, or else the nearest one that puts its lateness in the band.

    A stamp that fits no slot stays as it is. Returns how many stamps were taken before the grid was given up.
    """
    for n in range(len(stamps)):
        lateness, skipped = memory[_LATENESS] + (stamps[n] - before_ns) - period, 0.0
        if not least <= lateness <= most:
            if most - least < period:
                skipped = np.rint(lateness / period)
            else:
                skipped = (
                    np.ceil((lateness - most) / period) if lateness > most else np.floor((lateness - least) / period)
                )
        lateness -= skipped * period
        fits = least <= lateness <= most
        gap_ns = min(stamps[n] - before_ns, int(0.25 * period) + 1)
        last_ns = slotted[n] = max(stamps[n] - (int(np.rint(lateness)) if fits else 0), last_ns + gap_ns)
        before_ns, steps[n], memory[_LATENESS] = stamps[n], 1 + int(skipped), lateness * (1.0 - gain)
        memory[_MISSES] = max(0.0, memory[_MISSES] + (1.0 if skipped < 0.0 or not fits else 0.5 if skipped else -0.1))
        if memory[_MISSES] >= MOST_MISSES:
            return n + 1
    return len(stamps)
