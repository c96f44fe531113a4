"""Recognises and erases the dots of a depth camera's projector.

No mask helps against them, since they spoil every patch. Nor can a learnt pattern be subtracted, since each dot shifts
with the depth of the surface that it falls on. A grey-scale opening erases them wherever they are.
"""

import numpy as np

from mimc_vins.geometry.small import Array
from mimc_vins.tracking.patches import Bytes
from mimc_vins.tracking.pyramid import Pyramid
from mimc_vins.tracking.stillness import Turn, keep_same

_TURN_PX = 2.0  # They must be found soon, since the filter takes them for a sign of rest.
_LEAST_STILL_SHARE, _MOST_SURVIVING_SHARE = 0.25, 0.4
_SAMPLE_STEP = 6
_REGIONS, _LEAST_REGIONS, _LEAST_CORNERS = 4, 10, 3  # The first is a side's.
_LEAST_RADIUS, _WIDTH_PER_RADIUS = 3, 250


class DotDetector:
    """Looks for features all over the image that stay put while the camera turns, and that the opening erases."""

    def __init__(self, blank: Pyramid, pixels_per_radian: float) -> None:
        self._least_angle = _TURN_PX / pixels_per_radian
        self._turn = Turn(blank, self._least_angle)

    def forget(self, now: Pyramid) -> None:
        self._turn = Turn(now, self._least_angle)

    def finds_dots(self, now: Pyramid, R_now_before: Array, interval_s: float, uv: Array) -> bool:
        if not self._turn.extend(now, R_now_before, interval_s):
            return False
        before, self._turn = self._turn.start, Turn(now, self._least_angle)
        for step in (_SAMPLE_STEP, 1):  # An ordinary image fails on the sample.
            places = uv[::step].copy()
            still = np.ones(len(places), np.bool_)
            count = keep_same(before.pixels, now.pixels, now.levels, places, still)
            if count <= _LEAST_STILL_SHARE * len(places):
                return False
        _, width, height = now.levels[0]
        if not _is_widespread(uv[still] / (width, height)):
            return False
        one, other = (without_dots(x.pixels[: width * height].reshape(height, width)).ravel() for x in (before, now))
        return keep_same(one, other, now.levels, uv, still) < _MOST_SURVIVING_SHARE * count


def without_dots(grey: Bytes) -> Bytes:
    """The image without any bright detail narrower than about a hundredth of its width."""
    import cv2  # Few runs need OpenCV, and it is slow to import.

    side = 2 * max(round(grey.shape[1] / _WIDTH_PER_RADIUS), _LEAST_RADIUS) + 1
    return np.asarray(cv2.morphologyEx(grey, cv2.MORPH_OPEN, np.ones((side, side), np.uint8)), np.uint8)


def _is_widespread(places: Array) -> bool:
    """Whether some places, from 0 to 1 on each axis, lie all over the image.

    A bonnet reaches two of its corners at most, and so does the band of a wall that stays put while the camera orbits.
    """
    columns, rows = (places * _REGIONS).astype(np.int64).T
    taken = np.zeros((_REGIONS, _REGIONS), np.bool_)
    taken[rows, columns] = True
    return bool(taken.sum() >= _LEAST_REGIONS and taken[:: _REGIONS - 1, :: _REGIONS - 1].sum() >= _LEAST_CORNERS)
