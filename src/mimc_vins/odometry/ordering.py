"""Puts one sensor's measurements in time order, holding back only while an earlier one may still come."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mimc_vins.geometry.small import Integers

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
        self._recent: deque[int] = deque(maxlen=15)
        self._releases = 0

    @property
    def earliest_ns(self) -> int | None:
        """The earliest stamp that is held back."""
        return min((int(stamps.min()) for stamps in self._stamps), default=None)

    def add(self, stamps: Integers, rows: NDArray[Any]) -> None:
        if len(stamps):
            self._stamps.append(stamps)
            self._rows.append(rows)

    def release(self, waited_ns: int) -> tuple[Integers, NDArray[Any]] | None:
        """What can be handed on, given that nothing stamped up to `waited_ns` is still expected."""
        if not self._stamps:
            return None
        stamps, rows = np.concatenate(self._stamps), np.concatenate(self._rows)
        gaps = stamps[1:] - stamps[:-1]
        if stamps[0] <= self.released_ns or (len(gaps) and gaps.min() <= 0):
            stamps, rows = self._sorted(stamps, rows)
            gaps = stamps[1:] - stamps[:-1]
        count = self._releasable(stamps, gaps, waited_ns) if len(stamps) else 0
        self._stamps, self._rows = [], []
        self.add(stamps[count:], rows[count:])
        if not count:
            return None
        self._learn_pace(stamps[:count])
        return stamps[:count], rows[:count]

    def _sorted(self, stamps: Integers, rows: NDArray[Any]) -> tuple[Integers, NDArray[Any]]:
        unique, first = np.unique(stamps, return_index=True)
        fresh = unique > self.released_ns
        late = int(np.count_nonzero(~fresh & ~np.isin(unique, self._recent)))
        self.late += late
        self.repeated += len(stamps) - int(fresh.sum()) - late
        return unique[fresh], rows[first[fresh]]

    def _releasable(self, stamps: Integers, gaps: Integers, waited_ns: int) -> int:
        usual = 1.5 * self.period_ns
        if stamps[0] > waited_ns and int(stamps[0]) - self.released_ns > usual:
            return 0
        if not len(gaps) or gaps.max() <= usual:
            return len(stamps)
        holes = np.flatnonzero((gaps > usual) & (stamps[1:] > waited_ns))
        return int(holes[0]) + 1 if len(holes) else len(stamps)

    def _learn_pace(self, stamps: Integers) -> None:
        self._recent.extend(stamps[-15:].tolist())
        self.released_ns = self._recent[-1]
        self._releases += 1
        if len(self._recent) >= 4 and (self._releases < 16 or self._releases % 16 == 0):
            self.period_ns = float(np.median(np.diff(self._recent)))
