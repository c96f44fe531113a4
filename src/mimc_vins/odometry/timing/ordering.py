"""Puts one sensor's measurements in time order, holding back only while an earlier one may still come."""

import statistics
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mimc_vins.geometry.small import Integers
from mimc_vins.jit import helper

NEVER = -(2**63)


class Ordering:
    """Stamps go in, with one row each, in any order. They come out rising, each once.

    A stamp is released when it follows the last one at the sensor's usual pace, or when the wait for the gap before it
    is over.
    """

    def __init__(self) -> None:
        self.released_ns = NEVER
        self.period_ns = 0.0
        """The usual time between stamps, or zero while it is unknown."""
        self.repeated = self.late = 0
        self._stamps: list[Integers] = []
        self._rows: list[NDArray[Any]] = []
        self.holds = False
        self.earliest_ns: int | None = None
        """The earliest stamp that is held back."""
        self._gaps: deque[float] = deque(maxlen=15)

    def lets_pass(self, first_ns: int, last_ns: int, count: int = 1, gaps_ns: tuple[int, int] = (1, 0)) -> bool:
        """The usual case, quickly: take as released some stamps that are in line, given their `gap_range`."""
        usual = 1.5 * self.period_ns
        if self.holds or not (0 < first_ns - self.released_ns <= usual and gaps_ns[0] > 0 and gaps_ns[1] <= usual):
            return False
        self.period_ns += 0.05 * ((last_ns - self.released_ns) / count - self.period_ns)
        self.released_ns = last_ns
        return True

    def add(self, stamps: Integers, rows: NDArray[Any]) -> None:
        if len(stamps):
            self._stamps.append(stamps)
            self._rows.append(rows)
            least = int(stamps.min())
            self.holds, self.earliest_ns = True, least if self.earliest_ns is None else min(least, self.earliest_ns)

    def release(self, waited_ns: int) -> tuple[Integers, NDArray[Any]] | None:
        """What can be handed on, given that nothing stamped up to `waited_ns` is still expected."""
        if not self.holds:
            return None
        given = np.concatenate(self._stamps)
        stamps, first = np.unique(given, return_index=True)
        fresh = stamps > self.released_ns
        late = int(np.count_nonzero(stamps < self.released_ns))
        self.late += late
        self.repeated += len(given) - int(fresh.sum()) - late
        stamps, rows = stamps[fresh], np.concatenate(self._rows)[first[fresh]]
        gaps = np.diff(stamps, prepend=self.released_ns).astype(np.float64)
        gaps[: int(self.released_ns == NEVER)] = np.inf
        holes = np.flatnonzero((gaps > 1.5 * self.period_ns) & (stamps > waited_ns))
        count = int(holes[0]) if len(holes) else len(stamps)
        self._stamps, self._rows, self.holds, self.earliest_ns = [], [], False, None
        self.add(stamps[count:], rows[count:])
        if not count:
            return None
        self._gaps.extend(gaps[int(self.released_ns == NEVER) : count][-15:].tolist())
        self.released_ns = int(stamps[count - 1])
        if len(self._gaps) >= 3:
            self.period_ns = statistics.median(self._gaps)
        return stamps[:count], rows[:count]


@helper
def gap_range(stamps: Integers) -> tuple[int, int]:
    """For `Ordering.lets_pass`: a number that is positive only if the stamps rise, and their largest gap."""
    least, most = 1, 0
    for k in range(1, len(stamps)):
        least, most = min(least, stamps[k] - stamps[k - 1]), max(most, stamps[k] - stamps[k - 1])
    return least, most
