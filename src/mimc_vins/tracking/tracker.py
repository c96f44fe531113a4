"""Follows features through one camera's images."""

import math
from collections.abc import Iterable

import numpy as np

from mimc_vins.geometry.small import Array, Integers, Pixels
from mimc_vins.measurements import Tracks
from mimc_vins.rig import Camera
from mimc_vins.settings import TrackerSettings
from mimc_vins.tracking import anchors, epipolar, following, stereo
from mimc_vins.tracking.corners import noise_level
from mimc_vins.tracking.detector import Detector
from mimc_vins.tracking.features import Features
from mimc_vins.tracking.images import to_grey, usable_pixels, working_camera
from mimc_vins.tracking.neighbours import borrow_flow, thin_out
from mimc_vins.tracking.patches import Floats, workspace
from mimc_vins.tracking.pyramid import Pyramid

_STILL = np.eye(3)
_CROWDED_SPACINGS, _SHARED_SPACINGS = 0.4, 0.6
_REFILL_BELOW = 0.92  # A search costs the same for one feature as for ten.
_SHARING_REFILL_BELOW = 0.75  # Room is left for the other camera's next features, which are worth more.
_FEWEST_SHED_TO = 20


class Tracker:
    """Turns a camera's images, given in time order, into tracks.

    Its own ids rise from `first_id`, and are never reused. A feature found from an overlapping camera keeps its id.
    """

    def __init__(self, camera: Camera, settings: TrackerSettings, first_id: int = 0) -> None:
        self._raw_camera, self._most, self._next_id = camera, settings.features, first_id
        self._camera, self._halvings = working_camera(camera)
        self._draws = epipolar.draws(np.random.default_rng(settings.seed))
        self._usable = usable_pixels(self._camera)
        self._detector = Detector(self._usable, settings.features)
        self._before, self._now = (Pyramid(self._camera.width, self._camera.height) for _ in range(2))
        self._work = workspace()
        self._features = Features(settings.features)
        self._anchors = anchors.pool(settings.features)
        self._t_ns, self._had_gyro = 0, False
        self._matcher = stereo.Matcher(self._camera, self._work, self._draws)

    def track(
        self,
        t_ns: int,
        pixels: Pixels,
        R_now_before: Array | None,
        overlaps: Iterable[stereo.Overlap] = (),
        share: float = 1.0,
    ) -> Tracks:
        """The features in the next image.

        `R_now_before` roughly takes directions in the last image's camera frame to this one's. None means unknown.
        `overlaps` is read only if features are wanted. Under a `share` of one, only the oldest are followed.
        """
        grey = np.require(to_grey(pixels, self._raw_camera, self._halvings), requirements=("C", "W"))
        self._before, self._now = self._now, self._before
        self._now.fill(grey)
        if R_now_before is not None:
            R_now_before = np.array(R_now_before, np.float64, order="C") if math.isfinite(R_now_before.sum()) else None
        if self._had_gyro != (R_now_before is not None):  # Only without a gyro does the flow include the rotation.
            self._features.columns[1][:] = 0.0
        most = self.most(share)
        if len(self._features) > most:
            self._features.keep(np.arange(len(self._features)) < most)
        if len(self._features):
            self._advance(max((int(t_ns) - self._t_ns) * 1e-9, 1e-4), R_now_before)
        if self._matcher.begin_image() or len(self._features) < _REFILL_BELOW * most:
            for overlap in overlaps:
                self._adopt(overlap, most)
        if len(self._features) < (_SHARING_REFILL_BELOW if self._matcher.is_sharing else _REFILL_BELOW) * most:
            uv = self._detector.detect(self._now, self._features.uv, noise_level(grey), most - len(self._features))
            self._add(self._next_id + np.arange(len(uv)), uv)
            self._next_id += len(uv)
        self._t_ns, self._had_gyro = int(t_ns), R_now_before is not None
        uv_raw = (self._features.uv + 0.5) * 2**self._halvings - 0.5
        return Tracks(self._camera.name, t_ns, self._features.ids, uv_raw)

    def most(self, share: float) -> int:
        """How many features a share of them is."""
        return max(round(share * self._most), min(_FEWEST_SHED_TO, self._most))

    def view(self) -> stereo.View:
        """The newest image, for overlapping cameras."""
        return stereo.View(
            self._camera, self._now.lend(), self._now.levels, self._features.ids.copy(), self._features.uv.copy()
        )

    def _advance(self, interval_s: float, R_now_before: Array | None) -> None:
        """Move the features to the new image, and drop those that are lost, wrong or crowded."""
        features, lens, columns = self._features, self._camera.lens, self._features.columns
        images, R = (
            (self._before.pixels, self._now.pixels, self._now.levels),
            _STILL if R_now_before is None else R_now_before,
        )
        before, now, kept = following.advance(
            lens.packed, R, interval_s, images, self._usable, self._held(), columns, self._work
        )
        rows = features.uv[:, 1] / self._camera.height - 0.5
        epipolar.keep_consistent(before, now, rows, R_now_before, lens.pixels_per_radian, next(self._draws), kept)
        thin_out(features.uv, _CROWDED_SPACINGS * self._detector.spacing_px, kept)
        features.keep(kept)

    def _held(self) -> Floats:
        """The anchors to which the features are held."""
        return self._anchors

    def _adopt(self, overlap: stereo.Overlap, most: int) -> None:
        """Take on those of another camera's features that can be found here, where there is room."""
        ids, uv, are_first = self._matcher.match(overlap, self._features, self._now)
        usable = np.ones(len(uv), np.bool_)
        following.keep_usable(self._usable, uv, usable)
        ids, uv = ids[usable][:most], uv[usable][:most]
        if are_first and len(ids):  # Its own features would keep them out for as long as they last.
            kept = np.ones(len(uv) + len(self._features), np.bool_)
            thin_out(np.concatenate([uv, self._features.uv]), _SHARED_SPACINGS * self._detector.spacing_px, kept)
            self._features.keep((kept & (np.cumsum(kept) <= most))[len(uv) :])
        if len(ids):
            taken = self._detector.spread(self._features.uv, uv, most - len(self._features), _SHARED_SPACINGS)
            self._add(ids[taken], uv[taken])

    def _add(self, ids: Integers, uv: Array) -> None:
        features, older = self._features, len(self._features)
        anchors.cut(self._now.pixels, self._now.levels, self._anchors, features.add(ids, uv), uv, self._work)
        borrow_flow(*features.columns[:2], np.arange(len(features)) < older)
