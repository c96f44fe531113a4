"""Chooses new features so that, with the old ones, they cover the image evenly."""

import math

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import kernel
from mimc_vins.tracking.corners import LARGEST_CELL, TILE_SIZE, best_corners, measure_texture
from mimc_vins.tracking.patches import Flags, workspace
from mimc_vins.tracking.pyramid import Pyramid

# In standard deviations of the raw noise. Smoothed, that noise alone has a gradient of 0.18 and a contrast of 0.38.
_LEAST_SCORE, _LEAST_GRADIENT, _LEAST_CONTRAST = 1.2, 0.45, 1.2
_LEAST_ROUNDNESS = 0.3  # The weakest gradient over the strongest. Below it, a corner is nearly an edge.
_REGION_SPACINGS = 4


class Detector:
    """Finds features on the usable pixels, spaced so that `most` of them fit."""

    def __init__(self, usable: Flags, most: int) -> None:
        self._usable = usable
        # Half the pitch of an even grid, so that all features still fit when only part of the view has texture.
        self.spacing_px = max(0.5 * math.sqrt(np.count_nonzero(usable) / most), 4.0)
        self._side = min(round(self.spacing_px), LARGEST_CELL)
        rows, columns = (np.arange(0, length, self._side) for length in usable.shape)
        self._searchable = np.logical_or.reduceat(np.logical_or.reduceat(usable, rows, 0), columns, 1)
        self._tile, self._work = np.zeros(TILE_SIZE, np.uint8), workspace()

    def detect(self, pyramid: Pyramid, uv_old: Array, noise: float, wanted: int) -> Array:
        """The places of the features to add to those at `uv_old`. `noise` is the raw image's, in grey levels."""
        uv = self._corners(pyramid, self._vacant_cells(uv_old), _LEAST_SCORE * noise)
        texture = np.empty((len(uv), 3))
        measure_texture(pyramid.pixels, pyramid.levels, uv, texture, self._work)
        weakest, strongest, contrast = texture.T
        sound = weakest > np.maximum(_LEAST_GRADIENT * noise, _LEAST_ROUNDNESS * strongest)
        sound &= contrast > _LEAST_CONTRAST * noise
        ranked = uv[sound][np.argsort(-weakest[sound], kind="stable")]
        return ranked[self.spread(uv_old, ranked, wanted)]

    def _corners(self, pyramid: Pyramid, cells: Integers, least_score: float) -> Array:
        found = np.empty((len(cells), 3))
        best_corners(pyramid.images[0], cells, self._side, self._tile, found)
        u, v, _ = found.astype(np.intp).T
        return np.ascontiguousarray(found[(found[:, 2] > least_score) & self._usable[v, u], :2])

    def _vacant_cells(self, uv_old: Array) -> Integers:
        vacant = self._searchable.copy()
        _occupy(vacant, (uv_old + 0.5) / self._side - 0.5, 0.8 * self.spacing_px / self._side)
        return np.ascontiguousarray(np.argwhere(vacant)[:, ::-1] * self._side)

    def spread(self, uv_old: Array, uv_ranked: Array, wanted: int, spacings: float = 1.0) -> Flags:
        """Take the candidates in turns, emptiest regions first, so that a dim region competes only with itself."""
        uv = np.concatenate([uv_old, uv_ranked])
        column, row = (uv / (_REGION_SPACINGS * self.spacing_px)).astype(np.int64).T
        regions = row * (column.max(initial=0) + 1) + column
        counts = np.bincount(regions[: len(uv_old)], minlength=regions.max(initial=0) + 1)
        taken = np.arange(len(uv)) < len(uv_old)
        _take_in_turns(uv, regions, counts, spacings * self.spacing_px, wanted, taken, taken.copy())
        return taken[len(uv_old) :]


@kernel
def _occupy(vacant: Flags, centres: Array, radius: float) -> None:
    """Clear the cells near any of the centres. All is in units of cells."""
    for i in range(len(centres)):
        x, y = centres[i, 0], centres[i, 1]
        for row in range(max(int(y - radius), 0), min(int(y + radius) + 1, vacant.shape[0])):
            for column in range(max(int(x - radius), 0), min(int(x + radius) + 1, vacant.shape[1])):
                if (column - x) * (column - x) + (row - y) * (row - y) < radius * radius:
                    vacant[row, column] = False


@kernel
def _take_in_turns(
    uv: Array, regions: Integers, counts: Integers, spacing_px: float, wanted: int, taken: Flags, tried: Flags
) -> None:
    for turn in range(4 * _REGION_SPACINGS**2):
        for i in range(len(uv)):
            if wanted > 0 and not tried[i] and counts[regions[i]] <= turn:
                tried[i], clashes = True, 0
                for j in range(len(uv)):
                    du, dv = uv[j, 0] - uv[i, 0], uv[j, 1] - uv[i, 1]
                    clashes += taken[j] & (du * du + dv * dv < spacing_px * spacing_px)
                if clashes == 0:
                    taken[i], wanted = True, wanted - 1
                    counts[regions[i]] += 1
