"""Keeps what moves with the camera out of the tracks, and says what that was."""

from collections import Counter

import numpy as np

from mimc_vins.geometry.small import Array
from mimc_vins.jit import kernel
from mimc_vins.rig import Camera
from mimc_vins.tracking.detector import Grid
from mimc_vins.tracking.features import Features, keep
from mimc_vins.tracking.learnt_mask import LearntMask
from mimc_vins.tracking.patches import Bytes, Flags
from mimc_vins.tracking.projected_dots import DotDetector, without_dots
from mimc_vins.tracking.pyramid import Pyramid
from mimc_vins.tracking.stillness import load_kernels

_FEWEST_REPORTED = 10  # A few points of any scene stay put for a while, when the camera happens to orbit them.
_CLEAR_TURNS, _PAUSE_S = 4, 1.0  # After so many turns without a find, the search pauses to save time.


class Attachments:
    """What is fixed in one camera's view. Give each image to `cleaned` before it is tracked, and to `screen` after."""

    def __init__(self, camera: Camera, grid: Grid, features: Features, blank: Pyramid) -> None:
        self._name, self._features, self._pause_s = camera.name, features, 0.0
        self._mask = LearntMask(camera.lens, grid, blank)
        self._dots = DotDetector(blank, camera.lens.pixels_per_radian)
        self._most_spots = self._dropped_features = self._dotted_images = 0
        # A live camera must not wait for the compiler at its first turn.
        load_kernels(blank)
        _keep(features, np.ones(features.used.item(), np.bool_))

    @property
    def warnings(self) -> Counter[str]:
        dropped = (
            f"{self._name}: features left out because they stayed put in the image while the camera turned, "
            "as on a bonnet, a propeller or dirt on the lens"
        )
        dotted = (
            f"{self._name}: images cleared of bright dots that move with the camera. "
            "If they come from a depth camera's projector, switch it off"
        )
        is_plain = self._most_spots >= _FEWEST_REPORTED
        return +Counter({dropped: self._dropped_features * is_plain, dotted: self._dotted_images})

    def cleaned(self, grey: Bytes) -> Bytes:
        """Once dots have been found, they are erased for good. An image without them loses little by that."""
        if not self._dotted_images:
            return grey
        self._dotted_images += 1
        return without_dots(grey)

    def screen(self, now: Pyramid, R_now_before: Array, interval_s: float) -> None:
        """Learn from an image, and drop those of its features that move with the camera."""
        features, mask = self._features, self._mask
        if self._pause_s > 0.0:
            self._pause_s -= interval_s
            if self._pause_s <= 0.0:
                mask.forget(now)
                self._dots.forget(now)
            return
        uv = features.uv[: features.used.item()]
        # Faint dots get few features, but the spots that were masked add up.
        suspects = np.concatenate([uv, mask.spots]) if len(mask.spots) else uv
        if not self._dotted_images and self._dots.finds_dots(now, R_now_before, interval_s, suspects):
            features.used[0], self._dotted_images, self._most_spots, self._dropped_features = 0, 1, 0, 0
            mask.forget(now)
        elif (still := mask.update(now, R_now_before, interval_s, uv)) is not None:
            _keep(features, ~still)
            self._dropped_features += int(still.sum())
            self._most_spots = max(self._most_spots, len(mask.spots))
        elif mask.clear_turns >= _CLEAR_TURNS:
            self._pause_s = _PAUSE_S


@kernel
def _keep(features: Features, kept: Flags) -> None:
    keep(features, kept)
