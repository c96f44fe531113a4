"""Masks what moves with the camera, such as a bonnet, a propeller's guard or dirt on the lens.

The evidence is a patch that stays put in the image through two turns of the camera. It is tied to places and not to
tracks, since the epipolar test ends such tracks early, and the detector then finds the same corners again.
"""

import numpy as np

from mimc_vins.geometry.lenses import Lens
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.tracking.detector import Grid, searchable_cells
from mimc_vins.tracking.patches import Flags
from mimc_vins.tracking.pyramid import Pyramid
from mimc_vins.tracking.stillness import Turn, keep_same

_TURN_PX, _LEAST_SHIFT_PX = 10.0, 7.0
_MOST_CREDIT = 4  # A spot gains one for each turn in which it stays put, and loses one for each other turn.


class LearntMask:
    """Hides one feature spacing around the spots that stayed put, by changing a detector's grid in place."""

    def __init__(self, lens: Lens, grid: Grid, blank: Pyramid) -> None:
        self._lens, self._grid, self._usable = lens, grid, grid.usable.copy()
        self._turn_angle, self._least_shift = (px / lens.pixels_per_radian for px in (_TURN_PX, _LEAST_SHIFT_PX))
        self._turn = Turn(blank, self._turn_angle)
        self._last_turn: Turn | None = None
        self.spots: Array = np.empty((0, 2))
        self._credits = np.empty(0, np.int64)
        self.clear_turns = 0
        """How many turns in a row began with nothing masked."""

    def update(self, now: Pyramid, R_now_before: Array, interval_s: float, uv: Array) -> Flags | None:
        """Take in the next image and its features. Returns which of them have stayed put, if any have."""
        if not self._turn.extend(now, R_now_before, interval_s):
            return None
        turn, last_turn = self._turn, self._last_turn
        self._turn, self._last_turn = Turn(now, self._turn_angle), turn
        self.clear_turns = 0 if len(self.spots) else self.clear_turns + 1
        if len(self.spots):
            self._fade(turn.start, now)
        still = np.ones(len(uv), np.bool_)
        if last_turn is None or not (
            keep_same(turn.start.pixels, now.pixels, now.levels, uv, still)
            and keep_same(last_turn.start.pixels, now.pixels, now.levels, uv, still)
        ):
            return None
        bearings = self._lens.unproject(uv)
        still &= turn.moves(bearings, self._least_shift) & last_turn.moves(bearings, self._least_shift)
        if not still.any():
            return None
        self._hide(np.concatenate([self.spots, uv[still]]), np.append(self._credits, np.ones(still.sum(), np.int64)))
        return still

    def forget(self, now: Pyramid) -> None:
        self._turn, self._last_turn, self.clear_turns = Turn(now, self._turn_angle), None, 0
        if len(self.spots):
            self._hide(self.spots[:0], self._credits[:0])

    def _fade(self, before: Pyramid, now: Pyramid) -> None:
        still = np.ones(len(self.spots), np.bool_)
        keep_same(before.pixels, now.pixels, now.levels, self.spots, still)
        self._credits = np.minimum(self._credits + np.where(still, 1, -1), _MOST_CREDIT)
        if not (kept := self._credits > 0).all():
            self._hide(self.spots[kept], self._credits[kept])

    def _hide(self, spots: Array, credits: Integers) -> None:
        self.spots, self._credits = spots, credits
        reach, (height, width) = round(self._grid.spacing_px), self._usable.shape
        offsets = np.arange(-reach, reach + 1) ** 2
        disc = offsets[:, None] + offsets <= reach**2
        hidden = np.zeros((height + 2 * reach, width + 2 * reach), np.bool_)
        for u, v in np.rint(spots).astype(np.int64).tolist():
            hidden[v : v + len(disc), u : u + len(disc)] |= disc
        np.greater(self._usable, hidden[reach:-reach, reach:-reach], out=self._grid.usable)
        self._grid.searchable[:] = searchable_cells(self._grid.usable, self._grid.side)
