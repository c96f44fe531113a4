"""Finds where a sensor's clock steps for good, so that its rows can be ordered as if it had run on evenly."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mimc_vins.formats.text.time_order import MOST_DISORDER_NS, Rows
from mimc_vins.geometry.small import Integers

MOST_STEPS_BACK = 16

_NEAR = 10  # stamps on each side by which a jump is judged
_PAST = 5000  # stamps among which a late one may belong
_FEWEST = 3  # stamps that make a step last
_SHORTEST_GAP_NS = 250_000_000


@dataclass
class Jump:
    """A lasting jump in the stamps, `excess_ns` beyond the usual period: a clock step, or a pause in the data."""

    line: int
    before_ns: int
    after_ns: int
    excess_ns: int
    is_step: bool


class Clock:
    """One sensor's stamps, surveyed in one pass over its rows in the file's order."""

    def __init__(self, chunks: Iterable[Rows]) -> None:
        self.jumps: list[Jump] = []
        self._strays: list[tuple[int, int]] = []  # each one's first line, and the next stamp's
        self._first_ns = self._last_ns = self._count = 0
        for frames, start, stop in _with_context(self._without_strays(_frames(chunks)), _PAST, _NEAR):
            self._survey(frames, start, stop)

    @property
    def steps(self) -> list[Jump]:
        return [jump for jump in self.jumps if jump.is_step]

    @property
    def span_ns(self) -> tuple[int, int]:
        """The first stamp, and what the last would be without any step."""
        return self._first_ns, self._last_ns - sum(step.excess_ns for step in self.steps)

    @property
    def faults(self) -> Counter[str]:
        counts = Counter(f"the clock steps {'back' if step.excess_ns < 0 else 'forward'}" for step in self.steps)
        return counts + Counter({"stray stamps, left out": len(self._strays)})

    @property
    def first_stray(self) -> int | None:
        return self._strays[0][0] if self._strays else None

    @property
    def is_disordered(self) -> bool:
        """Whether there are more faults than a clock would explain."""
        steps_back = sum(step.excess_ns < 0 for step in self.steps)
        return steps_back > MOST_STEPS_BACK or len(self._strays) > 3 + self._count // 20

    def shifts_ns(self, lines: Integers) -> Integers:
        """For each line, the shift that undoes all the clock's steps before it."""
        steps = self.steps
        totals = np.cumsum([0, *(-step.excess_ns for step in steps)])
        return totals[np.searchsorted([step.line for step in steps], lines, "right")]

    def evened(self, rows: Rows) -> Rows:
        """The rows without the strays, and with the steps undone."""
        if self._strays:
            rows = rows[np.searchsorted(np.ravel(self._strays), rows["line"], "right") % 2 == 0]
        rows["timestamp"] += self.shifts_ns(rows["line"])
        return rows

    def _survey(self, frames: Rows, start: int, stop: int) -> None:
        t_ns, fresh = frames["timestamp"], frames[start:stop]
        for k, period_ns in _candidates(t_ns, start, stop):
            excess_ns = int(t_ns[k]) - int(t_ns[k - 1]) - period_ns
            if excess_ns > 0 or _is_step_back(frames, k, period_ns):
                self._add(Jump(int(frames["line"][k]), int(t_ns[k - 1]), int(t_ns[k]), excess_ns, excess_ns < 0))
        if len(early := fresh[fresh["line"] < self.jumps[0].line] if self.jumps else fresh):
            lowest = int(early["timestamp"].min())
            self._first_ns = min(self._first_ns, lowest) if self._count else lowest
        late = fresh[fresh["line"] >= self.jumps[-1].line] if self.jumps else fresh
        highest = int(late["timestamp"].max())
        jumped = bool(self.jumps) and self.jumps[-1].line >= fresh["line"][0]
        self._last_ns = highest if jumped or not self._count else max(self._last_ns, highest)
        self._count += len(fresh)

    def _add(self, jump: Jump) -> None:
        """Record a jump. Two jumps that cancel each other are both steps of the clock, even the forward one."""
        earlier = self.steps[-1:] if jump.excess_ns > 0 else self.jumps[-1:]
        if earlier and abs(earlier[0].excess_ns + jump.excess_ns) < abs(jump.excess_ns) // 10:
            earlier[0].is_step = jump.is_step = True
        self.jumps.append(jump)

    def _without_strays(self, chunks: Iterable[Rows]) -> Iterator[Rows]:
        """A running median follows gaps and steps, but not a few stamps that are far from all their neighbours."""
        for frames, start, stop in _with_context(chunks, _NEAR, _NEAR):
            t_ns, fresh = frames["timestamp"], frames[start:stop]
            if len(t_ns) >= _NEAR:
                windows = sliding_window_view(np.pad(t_ns, _FEWEST, "reflect"), 2 * _FEWEST + 1)[start:stop]
                distances = np.abs(fresh["timestamp"] - np.sort(windows)[:, _FEWEST])
                stray = distances > max(MOST_DISORDER_NS, 5 * int(np.median(np.abs(np.diff(t_ns)))))
                lines = np.append(frames["line"], np.iinfo(np.int64).max)
                self._strays += [(int(lines[k]), int(lines[k + 1])) for k in start + np.flatnonzero(stray)]
                fresh = fresh[~stray]
            yield fresh


def mark_steps_forward(clocks: Collection[Clock]) -> None:
    """Take a pause for a step if the other sensors ran on through it, and had all ended by its end."""
    pauses = [(clock, jump) for clock in clocks for jump in clock.jumps if jump.excess_ns > MOST_DISORDER_NS]
    # The longest first, since a step that is still in another sensor's span would hide a shorter one.
    for clock, jump in sorted(pauses, key=lambda pause: -pause[1].excess_ns):
        begin, end = _pause_ns(clock, jump)
        others = [other for other in clocks if other is not clock]
        ends = [other.span_ns[1] for other in others if not _shares(other, begin, end)]
        # When several sensors pause together, one that stops for good at about that time proves nothing.
        margin_ns = 0 if len(ends) == len(others) else MOST_DISORDER_NS
        jump.is_step |= bool(ends) and begin + margin_ns < max(ends) < end


def _pause_ns(clock: Clock, jump: Jump) -> tuple[int, int]:
    shift_ns = int(clock.shifts_ns(np.array([jump.line - 1]))[0])
    return jump.before_ns + shift_ns, jump.after_ns + shift_ns


def _shares(clock: Clock, begin: int, end: int) -> bool:
    """Whether the clock jumps from about one time to about another, as those of a stereo pair do together."""
    pauses = (_pause_ns(clock, jump) for jump in clock.jumps if not jump.is_step)
    return any(max(abs(own[0] - begin), abs(own[1] - end)) < MOST_DISORDER_NS for own in pauses)


def _frames(chunks: Iterable[Rows]) -> Iterator[Rows]:
    """The first of each run of rows with one stamp."""
    previous = None
    for rows in filter(len, chunks):
        t_ns = rows["timestamp"]
        yield rows[np.concatenate([[t_ns[0] != previous], t_ns[1:] != t_ns[:-1]])]
        previous = t_ns[-1]


def _with_context(chunks: Iterable[Rows], before: int, after: int) -> Iterator[tuple[Rows, int, int]]:
    """Each row once within start:stop, with that many rows around it wherever there are any."""
    held, start = None, 0
    for fresh in filter(len, chunks):
        held = fresh if held is None else np.concatenate([held, fresh])
        if (stop := len(held) - after) > start:
            yield held, start, stop
            held, start = held[max(0, stop - before) :], min(stop, before)
    if held is not None:
        yield held, start, len(held)


def _candidates(t_ns: Integers, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Where the stamps go back or leap, amid stamps that rise. Each place comes with the usual period."""
    steps = np.diff(t_ns)
    # Over a stride, bursts even out.
    stride = 16 if len(t_ns) > 100 else 1
    strides = t_ns[stride:] - t_ns[:-stride]
    if not (strides > 0).any():
        return
    period_ns = int(np.median(strides[strides > 0])) // stride
    for k in (1 + np.flatnonzero((steps < 0) | (steps > max(5 * period_ns, _SHORTEST_GAP_NS)))).tolist():
        if max(start, _FEWEST) <= k < min(stop, len(t_ns) - _FEWEST + 1):
            near = steps[max(0, k - 2 * _NEAR) : k + _NEAR - 1]
            if np.count_nonzero(near < 0) <= 2 + len(near) // 10:
                yield k, period_ns


def _is_step_back(frames: Rows, k: int, period_ns: int) -> bool:
    """Whether the backward jump at row k is a step of the clock.

    It is not if the stamps soon return to their old pace (swapped rows), fill an earlier hole (late rows), or were seen
    before (repeated rows).
    """
    t_ns = frames["timestamp"]
    first, last = max(0, k - _NEAR), min(len(t_ns), k + _NEAR)
    drift = t_ns[first:last] - t_ns[k] - period_ns * np.arange(last - first)
    before, after = drift[: k - first], drift[k - first :]
    if np.median(after) - np.median(before) > 0.75 * (after[0] - before[-1]):
        return False
    past, overlap = frames[:k], frames[k:last][t_ns[k:last] < t_ns[k - 1]]
    values = [name for name in frames.dtype.names or () if name not in ("line", "place")]
    if (past[values] == overlap[values][0]).any():
        return False
    if t_ns[k - 1] - t_ns[k] > MOST_DISORDER_NS:
        return True
    known = np.unique(past["timestamp"])
    spacing = np.diff(known)
    holes = np.concatenate([[False], spacing > 1.5 * np.quantile(spacing, 0.9, method="lower"), [False]])
    return bool(holes[known.searchsorted(overlap["timestamp"])].mean() < 0.5)
