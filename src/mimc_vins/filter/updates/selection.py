"""Chooses a step's tracks across all cameras, within a budget, and says how each is to be used."""

from typing import NamedTuple

import numpy as np

from mimc_vins.filter.updates.feature_database import (
    LANDMARK,
    MSCKF,
    NEW_LANDMARK,
    NEW_LANDMARK_WITH_PRIOR,
    ROBUST,
    TRACK,
    UNUSED,
    Entry,
    Track,
)
from mimc_vins.geometry.small import Mask
from mimc_vins.jit import helper, kernel
from mimc_vins.records import Table, allocate

LEAST_OBSERVATIONS = 3  # Two would hardly add information, and cannot expose a wrong match.


class Budget(NamedTuple):
    """The most tracks for each use."""

    msckf: int
    new_landmarks: int
    new_landmarks_with_prior: int
    old_frames: int
    """A track that began in one of the window's first so many frames has lasted long enough to be a landmark."""


@helper
def _takes(seen: int, available: int, most: int) -> bool:
    """Whether to take a candidate, so that at most so many are spread evenly over all, and so over the cameras."""
    return (seen + 1) * most // available > seen * most // available


@kernel
def choose(tracks: Table[Track], entries: Table[Entry], budget: Budget) -> Table[Track]:
    """The tracks to use now, each with its `use`. Those from the same cameras are adjacent.

    An MSCKF feature is due when it is lost or about to leave the window. If too many are, the longest are taken.
    """
    candidates, lengths, count = np.empty(len(tracks), np.int64), np.zeros(256, np.int64), 0
    for n in range(len(tracks)):
        track = tracks[n]
        if track.landmark >= 0:
            track.use = LANDMARK
        elif track.count >= LEAST_OBSERVATIONS:
            if track.expiring or not track.alive:
                track.use = MSCKF
            if track.alive and entries[track.first].frame < budget.old_frames:
                candidates[count] = n
                count += 1
    for k in range(count):
        if _takes(k, count, budget.new_landmarks_with_prior):
            tracks[candidates[k]].use = NEW_LANDMARK_WITH_PRIOR
        elif _takes(k, count, budget.new_landmarks):
            tracks[candidates[k]].use = NEW_LANDMARK

    for n in range(len(tracks)):
        lengths[min(tracks[n].count, 255)] += tracks[n].use == MSCKF
    shortest, room, seen = 255, budget.msckf, 0
    while shortest > 0 and lengths[shortest] <= room:
        shortest, room = shortest - 1, room - lengths[shortest]
    for n in range(len(tracks)):
        length = min(tracks[n].count, 255)
        if tracks[n].use == MSCKF and length <= shortest:
            if length < shortest or not _takes(seen, lengths[shortest], room):
                tracks[n].use = UNUSED
            seen += length == shortest

    chosen: Table[Track] = allocate(len(tracks), TRACK)
    count = 0
    for first in range(len(tracks)):
        for n in range(first, len(tracks) if tracks[first].use != UNUSED else first):
            if tracks[n].use != UNUSED and tracks[n].cameras == tracks[first].cameras:
                chosen[count] = tracks[n]
                tracks[n].use = UNUSED
                count += 1
    return chosen[:count]


def for_batch_fit(tracks: Table[Track], eligible: Mask, most: int) -> Table[Track]:
    """At most so many of the eligible tracks, taken evenly so that every camera has some, for ROBUST use."""
    indices = np.flatnonzero(eligible)
    chosen = tracks[indices if len(indices) <= most else indices[np.arange(most) * len(indices) // most]]
    chosen["use"] = ROBUST
    return chosen
