"""Puts a stream of timed rows in order, with flat memory."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from mimc_vins.errors import InputError
from mimc_vins.formats.text.stamps import LATEST_NS, seconds_text
from mimc_vins.geometry.small import Integers

Rows = NDArray[np.void]
"""Records with the fields `line` and `timestamp`, and one for each further column, in the units used inside."""

MOST_DISORDER_NS = 2 * 10**9
BATCH_NS = 50_000_000


def in_time_order(place: str, chunks: Iterable[Rows], key: str | None, tolerated: Counter[str]) -> Iterator[Rows]:
    """The rows by rising time, each stamp and `key` once. Chunks end at multiples of BATCH_NS, whatever the source."""
    held = None
    for fresh in filter(len, chunks):
        swapped = _count_swapped(place, fresh, -LATEST_NS if held is None else held["timestamp"][-1])
        rows = fresh if held is None else np.concatenate([held, fresh])
        if swapped:
            tolerated["rows out of time order, sorted"] += swapped
            rows = rows[np.argsort(rows["timestamp"], kind="stable")]
        ready = rows["timestamp"].searchsorted((rows["timestamp"][-1] - MOST_DISORDER_NS) // BATCH_NS * BATCH_NS)
        held = rows[ready:]
        if ready:
            yield _without_repeats(rows[:ready], key, tolerated)
    if held is not None:
        yield _without_repeats(held, key, tolerated)


def runs(values: Integers) -> Iterator[slice]:
    """The stretches of equal values."""
    edges = np.flatnonzero(values[1:] != values[:-1]) + 1
    return (slice(start, stop) for start, stop in pairwise([0, *edges.tolist(), len(values)]))


def _count_swapped(place: str, rows: Rows, newest_ns: int) -> int:
    stamps = rows["timestamp"]
    newest = np.maximum(np.maximum.accumulate(stamps), newest_ns)
    if len(late := np.flatnonzero(stamps < newest - MOST_DISORDER_NS)):
        k = late[0]
        raise InputError(
            f"{place} {rows['line'][k]}: the time goes back from {seconds_text(int(newest[k]))} s to "
            f"{seconds_text(int(stamps[k]))} s. Sort the rows by time, or remove the ones that are out of place."
        )
    return int(np.count_nonzero(stamps < newest))


def _without_repeats(rows: Rows, key: str | None, tolerated: Counter[str]) -> Rows:
    order = np.lexsort((rows[key], rows["timestamp"])) if key else np.arange(len(rows))
    same = np.diff(rows["timestamp"][order]) == 0
    if key:
        same &= np.diff(rows[key][order]) == 0
    if not same.any():
        return rows
    tolerated[f"rows that repeat a stamp{f' and {key}' if key else ''}, left out"] += int(same.sum())
    return np.delete(rows, order[1:][same])
