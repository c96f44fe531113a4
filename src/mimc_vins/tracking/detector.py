"""Chooses new features so that, with the old ones, they cover the image evenly."""

import math

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import kernel, long_kernel
from mimc_vins.tracking.corners import LARGEST_CELL, best_corner, measure_texture
from mimc_vins.tracking.patches import Bytes, Flags, Floats, level_of, workspace
from mimc_vins.tracking.pyramid import Pyramid

# In standard deviations of the raw noise. Smoothed, that noise alone has a gradient of 0.18 and a contrast of 0.38.
_LEAST_SCORE, _LEAST_GRADIENT, _LEAST_CONTRAST = 1.2, 0.45, 1.2
_LEAST_ROUNDNESS = 0.3  # The weakest gradient over the strongest. Below it, a corner is nearly an edge.
_REGION_SPACINGS, _REGIONS = 4, 64  # a side: 5000 features make about 40


class Detector:
    """Finds features on the usable pixels, spaced so that `most` of them fit."""

    def __init__(self, usable: Flags, most: int) -> None:
        self._usable = usable
        # Half the pitch of an even grid, so that all features still fit when only part of the view has texture.
        self.spacing_px = max(0.5 * math.sqrt(np.count_nonzero(usable) / most), 4.0)
        self._side = min(round(self.spacing_px), LARGEST_CELL)
        rows, columns = (np.arange(0, length, self._side) for length in usable.shape)
        self._searchable = np.logical_or.reduceat(np.logical_or.reduceat(usable, rows, 0), columns, 1)
        self._work = workspace()

    def detect(self, pyramid: Pyramid, uv_old: Array, noise: float, wanted: int) -> Array:
        """The places of the features to add to those at `uv_old`. `noise` is the raw image's, in grey levels."""
        vacant = self._searchable.copy()
        _occupy(vacant, uv_old, self._side, 0.8 * self.spacing_px / self._side)
        ranked = _candidates(pyramid.pixels, pyramid.levels, vacant, self._side, self._usable, noise, self._work)
        return ranked[self.spread(uv_old, ranked, wanted)]

    def spread(self, uv_old: Array, uv_ranked: Array, wanted: int, spacings: float = 1.0) -> Flags:
        """Take the candidates in turns, emptiest regions first, so that a dim region competes only with itself."""
        return _take_in_turns(uv_old, uv_ranked, _REGION_SPACINGS * self.spacing_px, spacings * self.spacing_px, wanted)


@kernel
def _occupy(vacant: Flags, uv: Array, side: int, radius: float) -> None:
    """Clear the cells within a radius, in cells, of any of the pixels."""
    for i in range(len(uv)):
        x, y = (uv[i, 0] + 0.5) / side - 0.5, (uv[i, 1] + 0.5) / side - 0.5
        for row in range(max(int(y - radius), 0), min(int(y + radius) + 1, vacant.shape[0])):
            for column in range(max(int(x - radius), 0), min(int(x + radius) + 1, vacant.shape[1])):
                if (column - x) * (column - x) + (row - y) * (row - y) < radius * radius:
                    vacant[row, column] = False


@long_kernel
def _candidates(
    pixels: Bytes, levels: Integers, vacant: Flags, side: int, usable: Flags, noise: float, work: Floats
) -> Array:
    """The best corner of each vacant cell, if it is sound, by falling weakest gradient."""
    uv, strengths, count, level = np.empty((vacant.size, 2)), np.empty(vacant.size), 0, level_of(levels, 0)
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


@kernel
def _take_in_turns(old: Array, ranked: Array, region_px: float, spacing_px: float, wanted: int) -> Flags:
    counts, taken, tried = (
        np.zeros((_REGIONS, _REGIONS), np.int64),
        np.zeros(len(ranked), np.bool_),
        np.zeros(len(ranked), np.bool_),
    )
    for i in range(len(old)):
        counts[int(old[i, 0] / region_px) % _REGIONS, int(old[i, 1] / region_px) % _REGIONS] += 1
    for turn in range(4 * _REGION_SPACINGS**2):
        for i in range(len(ranked) if wanted > 0 else 0):
            u, v = ranked[i, 0], ranked[i, 1]
            region = (int(u / region_px) % _REGIONS, int(v / region_px) % _REGIONS)
            if wanted > 0 and not tried[i] and counts[region] <= turn:
                tried[i], clashes = True, 0
                for j in range(len(old)):
                    clashes += (old[j, 0] - u) ** 2 + (old[j, 1] - v) ** 2 < spacing_px * spacing_px
                for j in range(0 if clashes else len(ranked)):
                    clashes += taken[j] & ((ranked[j, 0] - u) ** 2 + (ranked[j, 1] - v) ** 2 < spacing_px * spacing_px)
                if clashes == 0:
                    taken[i], wanted = True, wanted - 1
                    counts[region] += 1
    return taken
