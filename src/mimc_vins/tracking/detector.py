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
CANDIDATE = 3  # values: u, v and its merit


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


class Selection(NamedTuple):
    """Room for the most features, as candidates. The `older` ones come first, and the new ones follow by merit."""

    rows: Array
    older: int
    counts: Array
    """Of each region."""


@helper
def refill(grey: Bytes, now: Pyramid, grid: Grid, features: Features, most: int, next_id: int, work: Floats) -> int:
    """Add new features, up to the most in all. Returns the first id that is still free.

    A region is searched only when its turn comes, which for the fuller ones is seldom.
    """
    older, vacant, noise = features.used[0], grid.searchable.copy(), noise_level(grey)
    _occupy(vacant, features.uv[:older], grid.side, 0.8 * grid.spacing_px / grid.side)
    selection, candidates, waiting = begin_selection(features, grid, most), np.empty((vacant.size, CANDIDATE)), 0
    for quota in range(ROUNDS):
        for row in range(vacant.shape[0] if features.used[0] < most else 0):
            for column in range(vacant.shape[1]):
                if vacant[row, column] & (selection.counts[grid.regions[row, column]] <= quota):
                    vacant[row, column] = False
                    waiting = _search(now, grid, row, column, noise, candidates, waiting, work)
        waiting = take_round(candidates[:waiting], selection, quota, grid, grid.spacing_px, features.used)
    for n in range(older, features.used[0]):
        features.ids[n], next_id = next_id, next_id + 1
    settle(features, older, selection.rows, now, work)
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
    _insert(candidates, 0, count, float(u), float(v), weakest)
    return count + 1


@helper
def _insert(rows: Array, first: int, end: int, u: float, v: float, merit: float) -> None:
    """Add a candidate to some rows that are sorted by falling merit."""
    while end > first and rows[end - 1, 2] < merit:
        rows[end, 0], rows[end, 1], rows[end, 2] = rows[end - 1, 0], rows[end - 1, 1], rows[end - 1, 2]
        end -= 1
    rows[end, 0], rows[end, 1], rows[end, 2] = u, v, merit


@helper
def begin_selection(features: Features, grid: Grid, most: int) -> Selection:
    rows, counts = np.empty((max(most, features.used[0]), CANDIDATE)), np.zeros(grid.regions[-1, -1] + 1)
    for n in range(features.used[0]):
        rows[n, 0], rows[n, 1] = features.uv[n, 0], features.uv[n, 1]
        counts[_region(grid, rows[n, 0], rows[n, 1])] += 1
    return Selection(rows, features.used[0], counts)


@inlined
def _region(grid: Grid, u: float, v: float) -> int:
    row, column = int((v + 0.5) / grid.side), int((u + 0.5) / grid.side)
    return grid.regions[min(row, grid.regions.shape[0] - 1), min(column, grid.regions.shape[1] - 1)]


@helper
def take_round(candidates: Array, selection: Selection, quota: int, grid: Grid, gap_px: float, used: Integers) -> int:
    """Give each region that has no more features than the quota its first candidate that is clear of all others.

    With a rising quota, the emptiest regions are filled first, and a dim region's corners compete only with each other.
    `used[0]` counts the features. The untried candidates move to the front, and their number is returned.
    """
    (rows, older, counts), left = selection, 0
    for i in range(len(candidates)):
        u, v, merit = candidates[i, 0], candidates[i, 1], candidates[i, 2]
        if used[0] == len(rows):
            return 0
        region, clashes = _region(grid, u, v), 0
        if counts[region] > quota:
            candidates[left, 0], candidates[left, 1], candidates[left, 2] = u, v, merit
            left += 1
            continue
        for j in range(used[0]):
            clashes += (rows[j, 0] - u) * (rows[j, 0] - u) + (rows[j, 1] - v) * (rows[j, 1] - v) < gap_px * gap_px
        if clashes == 0:
            _insert(rows, older, used[0], u, v, merit)
            used[0], counts[region] = used[0] + 1, counts[region] + 1
    return left
