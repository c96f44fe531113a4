"""Chooses new features so that, with the old ones, they cover the image evenly."""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, inlined
from mimc_vins.tracking.corners import LARGEST_CELL, best_corner, measure_texture, noise_level
from mimc_vins.tracking.features import Features, settle
from mimc_vins.tracking.patches import Bytes, Flags, Floats, level_of
from mimc_vins.tracking.pyramid import Pyramid

# In standard deviations of the raw noise. Smoothed, that noise alone has a gradient of 0.18 and a contrast of 0.38.
_LEAST_SCORE, _LEAST_GRADIENT, _LEAST_CONTRAST = 1.2, 0.45, 1.2
_LEAST_ROUNDNESS = 0.3  # The weakest gradient over the strongest. Below it, a corner is nearly an edge.
_REGION_SPACINGS = 4  # a side
ROUNDS = 4 * _REGION_SPACINGS**2  # No region has room for more features.
CANDIDATE = 3  # values: u, v, and its strength or its number


class Grid(NamedTuple):
    """The pixels on which features may lie, their distance, and the square cells in which they are sought."""

    usable: Flags
    spacing_px: float
    side: int
    searchable: Flags
    regions: Integers
    """Each cell's. Regions get equal numbers of features, as far as their texture allows."""


def grid_for(usable: Flags, most: int) -> Grid:
    # Half the pitch of an even grid, so that all features still fit when only part of the view has texture.
    spacing_px = max(0.5 * math.sqrt(np.count_nonzero(usable) / most), 4.0)
    side = min(round(spacing_px), LARGEST_CELL)
    searchable = searchable_cells(usable, side)
    rows, columns = (
        np.arange(cells) * max(round(cells * side / (_REGION_SPACINGS * spacing_px)), 1) // cells
        for cells in searchable.shape
    )
    return Grid(usable, spacing_px, side, searchable, rows[:, None] * (columns[-1] + 1) + columns)


def searchable_cells(usable: Flags, side: int) -> Flags:
    """Which cells have a usable pixel."""
    rows, columns = (np.arange(0, length, side) for length in usable.shape)
    bands = np.array([usable[row : row + side].any(axis=0) for row in rows])
    cells: Flags = np.logical_or.reduceat(bands, columns, 1)
    return cells


@helper
def refill(grey: Bytes, now: Pyramid, grid: Grid, features: Features, most: int, next_id: int, work: Floats) -> int:
    """Add new features, up to the most in all. Returns the first id that is still free.

    A region is searched only when its turn comes, which for the fuller ones is seldom.
    """
    older, vacant, noise = features.used[0], grid.searchable.copy(), noise_level(grey)
    _occupy(vacant, features.uv[:older], grid.side, 0.8 * grid.spacing_px / grid.side)
    counts, candidates, waiting = count_by_region(features, grid), np.empty((vacant.size, CANDIDATE)), 0
    for quota in range(ROUNDS):
        for row in range(vacant.shape[0] if features.used[0] < most else 0):
            for column in range(vacant.shape[1]):
                if vacant[row, column] & (counts[grid.regions[row, column]] <= quota):
                    vacant[row, column] = False
                    waiting = _search(now, grid, row, column, noise, candidates, waiting, work)
        waiting = take_round(candidates[:waiting], counts, quota, grid, grid.spacing_px, features, most)
    for n in range(older, features.used[0]):
        features.ids[n], next_id = next_id, next_id + 1
    settle(features, older, now, work)
    return next_id


@helper
def keep_usable(usable: Flags, uv: Array, kept: Flags) -> None:
    for i in range(len(uv)):
        u, v = uv[i, 0] + 0.5, uv[i, 1] + 0.5
        kept[i] = kept[i] and 0.0 <= u < usable.shape[1] and 0.0 <= v < usable.shape[0] and usable[int(v), int(u)]


@helper
def _occupy(vacant: Flags, uv: Array, side: int, radius: float) -> None:
    """Clear the cells within a radius, in cells, of any of the pixels."""
    for i in range(len(uv)):
        x, y = (uv[i, 0] + 0.5) / side - 0.5, (uv[i, 1] + 0.5) / side - 0.5
        for row in range(max(int(y - radius), 0), min(int(y + radius) + 1, vacant.shape[0])):
            for column in range(max(int(x - radius), 0), min(int(x + radius) + 1, vacant.shape[1])):
                if (column - x) * (column - x) + (row - y) * (row - y) < radius * radius:
                    vacant[row, column] = False


@inlined
def _search(
    now: Pyramid, grid: Grid, row: int, column: int, noise: float, candidates: Array, count: int, work: Floats
) -> int:
    """If a cell's best corner is sound, insert it among the candidates by its weakest gradient. Returns their count."""
    pixels, level = now.pixels, level_of(now.levels, 0)
    u, v, score = best_corner(pixels, level, column * grid.side, row * grid.side, grid.side)
    if not score > _LEAST_SCORE * noise:
        return count
    weakest, strongest, contrast = measure_texture(pixels, level, float(u), float(v), work)
    least = max(_LEAST_GRADIENT * noise, _LEAST_ROUNDNESS * strongest)
    if not (weakest > least and contrast > _LEAST_CONTRAST * noise and grid.usable[v, u]):
        return count
    at = count
    while at > 0 and candidates[at - 1, 2] < weakest:
        for k in range(CANDIDATE):
            candidates[at, k] = candidates[at - 1, k]
        at -= 1
    candidates[at, 0], candidates[at, 1], candidates[at, 2] = u, v, weakest
    return count + 1


@helper
def count_by_region(features: Features, grid: Grid) -> Array:
    counts = np.zeros(grid.regions[-1, -1] + 1)
    for n in range(features.used[0]):
        counts[_region(grid, features.uv[n, 0], features.uv[n, 1])] += 1
    return counts


@inlined
def _region(grid: Grid, u: float, v: float) -> int:
    row, column = int((v + 0.5) / grid.side), int((u + 0.5) / grid.side)
    return grid.regions[min(row, grid.regions.shape[0] - 1), min(column, grid.regions.shape[1] - 1)]


@helper
def take_round(
    candidates: Array, counts: Array, quota: int, grid: Grid, gap_px: float, features: Features, most: int
) -> int:
    """Give each region that has no more features than the quota its first candidate that is clear of all others.

    With a rising quota, the emptiest regions are filled first, and a dim region's corners compete only with each other.
    A new feature's id is its candidate's third value. The untried candidates move to the front. Returns their count.
    """
    used, uv, left = features.used, features.uv, 0
    for i in range(len(candidates) if used[0] < most else 0):
        u, v, n = candidates[i, 0], candidates[i, 1], used[0]
        if n >= most or counts[_region(grid, u, v)] > quota:
            for k in range(CANDIDATE):
                candidates[left, k] = candidates[i, k]
            left += 1
            continue
        clashes = 0
        for j in range(n):
            clashes += (uv[j, 0] - u) * (uv[j, 0] - u) + (uv[j, 1] - v) * (uv[j, 1] - v) < gap_px * gap_px
        if clashes == 0:
            features.ids[n], uv[n, 0], uv[n, 1], used[0] = candidates[i, 2], u, v, n + 1
            counts[_region(grid, u, v)] += 1
    return left
