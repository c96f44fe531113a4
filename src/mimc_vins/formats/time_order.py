"""Puts a stream of timed rows in order, with flat memory."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mimc_vins.errors import InputError
from mimc_vins.formats.stamps import LATEST_NS, seconds_text

Rows = NDArray[np.void]
"""Records with the fields `line` and `timestamp`, and one for each further column, in the units used inside."""

MOST_DISORDER_NS = 2 * 10**9


def in_time_order(path: Path, chunks: Iterable[Rows], key: str | None, survived: Counter[str]) -> Iterator[Rows]:
    """The rows by rising time, each stamp and `key` once. Rows of one time are never split between chunks."""
    held = None
    for fresh in filter(len, chunks):
        swapped = _count_swapped(path, fresh, -LATEST_NS if held is None else held["timestamp"][-1])
        rows = fresh if held is None else np.concatenate([held, fresh])
        if swapped:
            survived["rows out of time order, sorted"] += swapped
            rows = rows[np.argsort(rows["timestamp"], kind="stable")]
        ready = rows["timestamp"].searchsorted(rows["timestamp"][-1] - MOST_DISORDER_NS)
        held = rows[ready:]
        if ready:
            yield _without_repeats(rows[:ready], key, survived)
    if held is not None:
        yield _without_repeats(held, key, survived)


def _count_swapped(path: Path, rows: Rows, newest_ns: int) -> int:
    stamps = rows["timestamp"]
    newest = np.maximum(np.maximum.accumulate(stamps), newest_ns)
    if len(late := np.flatnonzero(stamps < newest - MOST_DISORDER_NS)):
        k = late[0]
        raise InputError(
            f"{path}, line {rows['line'][k]}: the time goes back from {seconds_text(int(newest[k]))} s to "
            f"{seconds_text(int(stamps[k]))} s. Sort the rows by time, remove a stray stamp, "
            "or split the recording where its clock jumps."
        )
    return int(np.count_nonzero(stamps < newest))


def _without_repeats(rows: Rows, key: str | None, survived: Counter[str]) -> Rows:
    order = np.lexsort((rows[key], rows["timestamp"])) if key else np.arange(len(rows))
    same = np.diff(rows["timestamp"][order]) == 0
    if key:
        same &= np.diff(rows[key][order]) == 0
    if not same.any():
        return rows
    survived[f"rows that repeat a stamp{f' and {key}' if key else ''}, left out"] += int(same.sum())
    return np.delete(rows, order[1:][same])
