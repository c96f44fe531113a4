"""Chooses new features so that, with the old ones, they cover the image evenly."""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.geometry.small import Array
from mimc_vins.jit import helper
from mimc_vins.tracking.corners import LARGEST_CELL, best_corner, measure_texture, noise_level
from mimc_vins.tracking.features import Features, add
from mimc_vins.tracking.patches import Bytes, Flags, Floats, level_of
from mimc_vins.tracking.pyramid import Pyramid

# In standard deviations of the raw noise. Smoothed, that noise alone has a gradient of 0.18 and a contrast of 0.38.
_LEAST_SCORE, _LEAST_GRADIENT, _LEAST_CONTRAST = 1.2, 0.45, 1.2
_LEAST_ROUNDNESS = 0.3  # The weakest gradient over the strongest. Below it, a corner is nearly an edge.
_REGION_SPACINGS, _REGIONS = 4, 64  # a side: 5000 features make about 40


class Grid(NamedTuple):
    """The pixels on which features may lie, their distance, and the square cells in which they are sought."""

    usable: Flags
    spacing_px: float
    side: int
    searchable: Flags


def grid_for(usable: Flags, most: int) -> Grid:
    # Half the pitch of an even grid, so that all features still fit when only part of the view has texture.
    spacing_px = max(0.5 * math.sqrt(np.count_nonzero(usable) / most), 4.0)
    side = min(round(spacing_px), LARGEST_CELL)
    return Grid(usable, spacing_px, side, searchable_cells(usable, side))


def searchable_cells(usable: Flags, side: int) -> Flags:
    """Which cells have a usable pixel."""
    rows, columns = (np.arange(0, length, side) for length in usable.shape)
    bands = np.array([usable[row : row + side].any(axis=0) for row in rows])
    cells: Flags = np.logical_or.reduceat(bands, columns, 1)
    return cells


@helper
def refill(grey: Bytes, now: Pyramid, grid: Grid, features: Features, most: int, next_id: int, work: Floats) -> int:
    """Add new features, up to the most in all. Returns the first id that is still free."""
    old, vacant = features.uv[: features.used[0]], grid.searchable.copy()
    _occupy(vacant, old, grid.side, 0.8 * grid.spacing_px / grid.side)
    ranked = _candidates(now, vacant, grid.side, grid.usable, noise_level(grey), work)
    taken, ids = select_evenly(old, ranked, grid.spacing_px, 1.0, most - len(old)), np.empty(len(ranked), np.int64)
    for i in range(len(ranked)):
        ids[i], next_id = next_id, next_id + taken[i]
    add(features, ids, ranked, taken, now, work)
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


@helper
def _candidates(now: Pyramid, vacant: Flags, side: int, usable: Flags, noise: float, work: Floats) -> Array:
    """The best corner of each vacant cell, if it is sound, by falling weakest gradient."""
    pixels, level = now.pixels, level_of(now.levels, 0)
    uv, strengths, count = np.empty((vacant.size, 2)), np.empty(vacant.size), 0
    for row in range(vacant.shape[0]):
        for column in range(vacant.shape[1]):
            if not vacant[row, column]:
                continue
            u, v, score = best_corner(pixels, level, column * side, row * side, side)
            if score > _LEAST_SCORE * noise and usable[v, u]:
                weakest, strongest, contrast = measure_texture(pixels, level, float(u), float(v), work)
                uv[count, 0], uv[count, 1], strengths[count] = u, v, weakest
                least = max(_LEAST_GRADIENT * noise, _LEAST_ROUNDNESS * strongest)
                count += weakest > least and contrast > _LEAST_CONTRAST * noise
    ranked = np.empty((count, 2))
    for i in range(count):
        rank = 0
        for j in range(count):
            rank += (strengths[j] > strengths[i]) | ((strengths[j] == strengths[i]) & (j < i))
        ranked[rank, 0], ranked[rank, 1] = uv[i, 0], uv[i, 1]
    return ranked


@helper
def select_evenly(old: Array, ranked: Array, usual_px: float, spacings: float, wanted: int) -> Flags:
    """Select up to `wanted` candidates that are at least `spacings` times `usual_px` apart.

    The image's regions are filled round-robin, emptiest first, so that a dim region's corners compete only with each
    other.
    """
    region_px, spacing_px = _REGION_SPACINGS * usual_px, spacings * usual_px
    counts = np.zeros((_REGIONS, _REGIONS), np.int64)
    taken, tried = np.zeros(len(ranked), np.bool_), np.zeros(len(ranked), np.bool_)
    for i in range(len(old)):
        counts[int(old[i, 0] / region_px) % _REGIONS, int(old[i, 1] / region_px) % _REGIONS] += 1
    for quota in range(4 * _REGION_SPACINGS**2):
        for i in range(len(ranked) if wanted > 0 else 0):
            u, v = ranked[i, 0], ranked[i, 1]
            region = (int(u / region_px) % _REGIONS, int(v / region_px) % _REGIONS)
            if wanted > 0 and not tried[i] and counts[region] <= quota:
                tried[i], clashes = True, 0
                for j in range(len(old)):
                    clashes += (old[j, 0] - u) ** 2 + (old[j, 1] - v) ** 2 < spacing_px * spacing_px
                for j in range(0 if clashes else len(ranked)):
                    clashes += taken[j] & ((ranked[j, 0] - u) ** 2 + (ranked[j, 1] - v) ** 2 < spacing_px * spacing_px)
                if clashes == 0:
                    taken[i], wanted = True, wanted - 1
                    counts[region] += 1
    return taken
