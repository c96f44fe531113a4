"""Chooses a step's tracks across all cameras, within its budget, and takes stock of how they fared."""

from typing import NamedTuple

import numpy as np

from mimc_vins.filter import feature
from mimc_vins.filter import layout as at
from mimc_vins.filter import tracks as table
from mimc_vins.filter.covariance import chi_square_limit
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, kernel

LEAST_SIGHTINGS = 3  # Two would hardly add information, and cannot expose a wrong match.
_UNWANTED = -1


class Budget(NamedTuple):
    window_features: int
    promoted: int
    assumed: int
    ripe_frames: int
    """A track that began in one of the window's first so many frames has lasted long enough to be a landmark."""


@helper
def _takes(seen: int, available: int, most: int) -> bool:
    """Whether to take a candidate, so that at most so many are spread evenly over all, and so over the cameras."""
    return (seen + 1) * most // available > seen * most // available


@kernel
def choose(tracks: Integers, keys: Integers, budget: Budget) -> tuple[Integers, Integers]:
    """The tracks to use now, with those from the same cameras adjacent, and what is wanted of each.

    A window feature is due when it is lost or about to leave the window. If too many are, the longest are taken.
    """
    wanted, ripe, lengths = np.empty(len(tracks), np.int64), np.empty(len(tracks), np.int64), np.zeros(256, np.int64)
    ripe_count = 0
    for n in range(len(tracks)):
        wanted[n] = feature.LANDMARK if tracks[n, table.LANDMARK] >= 0 else _UNWANTED
        if wanted[n] == _UNWANTED and tracks[n, table.COUNT] >= LEAST_SIGHTINGS:
            if tracks[n, table.EXPIRING] or not tracks[n, table.ALIVE]:
                wanted[n] = feature.WINDOW
            if tracks[n, table.ALIVE] and keys[tracks[n, table.FIRST], table.FRAME] < budget.ripe_frames:
                ripe[ripe_count] = n
                ripe_count += 1
    for k in range(ripe_count):
        if _takes(k, ripe_count, budget.assumed):
            wanted[ripe[k]] = feature.ASSUME
        elif _takes(k, ripe_count, budget.promoted):
            wanted[ripe[k]] = feature.PROMOTE

    for n in range(len(tracks)):
        lengths[min(tracks[n, table.COUNT], 255)] += wanted[n] == feature.WINDOW
    shortest, room, seen = 255, budget.window_features, 0
    while shortest > 0 and lengths[shortest] <= room:
        shortest, room = shortest - 1, room - lengths[shortest]
    for n in range(len(tracks)):
        length = min(tracks[n, table.COUNT], 255)
        if wanted[n] == feature.WINDOW and length <= shortest:
            if length < shortest or not _takes(seen, lengths[shortest], room):
                wanted[n] = _UNWANTED
            seen += length == shortest

    chosen, wants, count = np.empty(tracks.shape, np.int64), np.empty(len(tracks), np.int64), 0
    for first in range(len(tracks)):
        for n in range(first, len(tracks) if wanted[first] != _UNWANTED else first):
            if wanted[n] != _UNWANTED and tracks[n, table.CAMERAS] == tracks[first, table.CAMERAS]:
                for column in range(table.ROW):
                    chosen[count, column] = tracks[n, column]
                wants[count], wanted[n] = wanted[n], _UNWANTED
                count += 1
    return chosen[:count], wants[:count]


@kernel
def take_stock(
    tracks: Integers, wanted: Integers, outcomes: Integers, features: Array, tags: Integers, counts: Integers
) -> tuple[float, int, float]:
    """Count the outcomes by camera, and keep the landmarks' records.

    Returns the chi-square that the rejected tracks stand for beyond their freedoms, less the others' freedoms; then
    how many depths were measured, and the sum of their inverses.
    """
    misfit, measured, rhos = 0.0, 0, 0.0
    for camera in range(len(counts)):
        for outcome in range(counts.shape[1]):
            counts[camera, outcome] = 0
    for landmark in range(len(tags)):
        tags[landmark, at.TAG_UNSEEN] += 1
    for n in range(len(tracks)):
        landmark, outcome = tracks[n, table.LANDMARK], outcomes[n]
        freedoms = 2 * tracks[n, table.COUNT] - (0 if landmark >= 0 else at.E_LANDMARK)
        if outcome == feature.REJECTED:
            misfit += chi_square_limit(freedoms, 3.0) - freedoms
        elif outcome != feature.FLAT:
            misfit -= freedoms
            if wanted[n] <= feature.PROMOTE:
                measured, rhos = measured + 1, rhos + features[n, at.FEATURE_RHO]
        for camera in range(len(counts)):
            counts[camera, outcome] += (tracks[n, table.CAMERAS] >> camera) & 1
        if landmark >= 0:
            tags[landmark, at.TAG_UNSEEN] = 0
            tags[landmark, at.TAG_CAMERAS] |= tracks[n, table.CAMERAS]
            tags[landmark, at.TAG_STRIKES] = 0 if outcome == feature.USED else tags[landmark, at.TAG_STRIKES] + 1
    return misfit, measured, rhos


def evenly(indices: Integers, most: int) -> Integers:
    """At most so many of the indices, spread over all of them."""
    return indices if len(indices) <= most else indices[np.arange(most) * len(indices) // most]
