"""Follows features through one camera's images."""

from collections.abc import Iterable

import numpy as np

from mimc_vins.geometry.small import Array, Integers, Pixels
from mimc_vins.measurements import Tracks
from mimc_vins.rig import Camera
from mimc_vins.settings import TrackerSettings
from mimc_vins.tracking import anchors, epipolar, klt, stereo
from mimc_vins.tracking.corners import noise_level
from mimc_vins.tracking.detector import Detector
from mimc_vins.tracking.features import UPRIGHT, Features
from mimc_vins.tracking.images import Pyramid, to_grey, usable_pixels, working_camera
from mimc_vins.tracking.neighbours import borrow_flow, thin_out
from mimc_vins.tracking.patches import SIZE, Flags, workspace
from mimc_vins.tracking.prediction import predict

_LEAST_CORRELATION = 0.8
_SURE_CORRELATION = 0.93  # Smooth patches can reach the least by chance, but seldom this.
_FINE_LEVELS = 2
_MOST_ANCHOR_SHIFT_PX = 0.7
_MOST_STRETCH = 1.4  # Half an octave. Beyond it, the anchor and the image no longer hold the same detail.
_CROWDED_SPACINGS, _SHARED_SPACINGS = 0.4, 0.6
_REFILL_BELOW = 0.95  # A search costs the same for one feature as for ten.
_FEWEST_SHED_TO = 20


class Tracker:
    """Turns a camera's images, given in time order, into tracks.

    Its own ids rise from `first_id`, and are never reused. A feature found from an overlapping camera keeps its id.
    """

    def __init__(self, camera: Camera, settings: TrackerSettings, first_id: int = 0) -> None:
        self._raw_camera, self._most, self._next_id = camera, settings.features, first_id
        self._camera, self._halvings = working_camera(camera)
        self._rng = np.random.default_rng(settings.seed)
        self._usable = usable_pixels(self._camera)
        self._detector = Detector(self._usable, settings.features)
        self._before, self._now = (Pyramid(self._camera.width, self._camera.height) for _ in range(2))
        self._work = workspace()
        self._features = Features.fresh(np.empty(0, np.int64), np.empty((0, 2)), np.empty(0, np.int64))
        self._anchors = np.zeros((settings.features, SIZE), np.float32)
        self._t_ns, self._had_gyro = 0, False
        self._matcher = stereo.Matcher(self._camera, self._work, self._rng)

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
        grey = to_grey(pixels, self._raw_camera, self._halvings)
        self._before, self._now = self._now, self._before
        self._now.fill(grey)
        if R_now_before is not None and not np.isfinite(R_now_before).all():
            R_now_before = None
        if self._had_gyro != (R_now_before is not None):  # Only without a gyro does the flow include the rotation.
            self._features.flow_px_s[:] = 0.0
        most = self.most(share)
        if len(self._features) > most:
            self._features = self._features.only(np.arange(len(self._features)) < most)
        if len(self._features):
            self._advance(max((int(t_ns) - self._t_ns) * 1e-9, 1e-4), R_now_before)
        if self._matcher.begin_image() or len(self._features) < _REFILL_BELOW * most:
            for overlap in overlaps:
                self._adopt(overlap, most)
        if len(self._features) < _REFILL_BELOW * most:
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
        features = self._features
        return stereo.View(self._camera, self._now.pixels.copy(), self._now.levels, features.ids, features.uv)

    def _advance(self, interval_s: float, R_now_before: Array | None) -> None:
        """Move the features to the new image, and drop those that are lost, wrong or crowded."""
        features = self._features
        bearings_before, uv_turned, warps = predict(self._camera.lens, features.uv, R_now_before)
        features.uv, kept = self._follow(uv_turned, features.flow_px_s * interval_s, warps)
        features.warps = (warps.reshape(-1, 2, 2) @ features.warps.reshape(-1, 2, 2)).reshape(-1, 4)
        kept[kept] = self._anchor(np.flatnonzero(kept))
        features.flow_px_s = (features.uv - uv_turned) / interval_s
        bearings = self._camera.lens.unproject(features.uv)
        kept &= self._is_usable(features.uv) & np.isfinite(bearings[:, 0] + bearings_before[:, 0])
        rows = features.uv[kept, 1] / self._camera.height - 0.5
        focal_px = self._camera.lens.pixels_per_radian
        kept[kept] = epipolar.consistent(bearings_before[kept], bearings[kept], rows, R_now_before, focal_px, self._rng)
        thin_out(features.uv, _CROWDED_SPACINGS * self._detector.spacing_px, kept)
        self._features = features.only(kept)

    def _follow(self, uv_turned: Array, flow_px: Array, warps: Array) -> tuple[Array, Flags]:
        """The features' places by KLT from the last image, and whether each was found."""
        before, now, levels, uv_before = self._before, self._now, self._now.levels, self._features.uv
        uv, match = uv_turned.copy(), np.zeros(len(uv_turned))

        def attempt(which: Flags, depth: int) -> None:
            if which.any():
                images = before.pixels, levels[:depth], now.pixels, levels[:depth]
                klt.follow(*images, uv_before, warps, uv_turned + flow_px, which, uv, match, self._work)

        attempt(np.ones(len(uv), np.bool_), _FINE_LEVELS)
        if _share_found(match) < 0.5:
            match[:] = 0.0  # The prediction is bad, so what did match may be a repeat of the same pattern.
        attempt(match < _SURE_CORRELATION, len(levels))
        # Coarse levels mislead beside a nearer object or a mask, so the last try starts from a neighbour's flow.
        flow_px = uv - uv_turned
        borrow_flow(uv_before, flow_px, match > _LEAST_CORRELATION)
        attempt(match <= _LEAST_CORRELATION, _FINE_LEVELS)
        # When nearly all fail, as behind a passing hand, the rest are too few to expose each other as chance matches.
        least = _SURE_CORRELATION if _share_found(match) < 0.25 else _LEAST_CORRELATION
        return uv, (match > least) & self._is_usable(uv)

    def _anchor(self, chosen: Integers) -> Flags:
        """Correct the drift of the chosen features, and say which of them still look as they first did."""
        features, now = self._features, self._now
        slots, uv, warps = features.slots[chosen], features.uv[chosen], features.warps[chosen]
        match = anchors.refine(now.pixels, now.levels, self._anchors, slots, uv, warps, self._work)
        shift_px = np.hypot(*(uv - features.uv[chosen]).T)
        held = (match > _LEAST_CORRELATION) & (shift_px < _MOST_ANCHOR_SHIFT_PX)
        worn = held & (anchors.stretch(warps) > _MOST_STRETCH)
        anchors.cut(now.pixels, now.levels, self._anchors, slots[worn], uv[worn], self._work)
        warps[worn] = UPRIGHT
        features.uv[chosen], features.warps[chosen] = uv, warps
        return held

    def _adopt(self, overlap: stereo.Overlap, most: int) -> None:
        """Take on those of another camera's features that can be found here, where there is room."""
        ids, uv, are_first = self._matcher.match(overlap, self._features, self._now)
        usable = self._is_usable(uv)
        ids, uv = ids[usable][:most], uv[usable][:most]
        if are_first and len(ids):  # Its own features would keep them out for as long as they last.
            kept = np.ones(len(uv) + len(self._features), np.bool_)
            thin_out(np.concatenate([uv, self._features.uv]), _SHARED_SPACINGS * self._detector.spacing_px, kept)
            self._features = self._features.only((kept & (np.cumsum(kept) <= most))[len(uv) :])
        if len(ids):
            taken = self._detector.spread(self._features.uv, uv, most - len(self._features), _SHARED_SPACINGS)
            self._add(ids[taken], uv[taken])

    def _add(self, ids: Integers, uv: Array) -> None:
        slots = np.flatnonzero(np.bincount(self._features.slots, minlength=self._most) == 0)[: len(uv)]
        anchors.cut(self._now.pixels, self._now.levels, self._anchors, slots, uv, self._work)
        features = self._features.joined(Features.fresh(ids, uv, slots))
        borrow_flow(features.uv, features.flow_px_s, np.arange(len(features)) < len(self._features))
        self._features = features

    def _is_usable(self, uv: Array) -> Flags:
        # The image's border is never usable, so whatever lies outside or is NaN can be sent there.
        u, v = np.rint(np.fmin(np.fmax(uv, 0.0), (self._camera.width - 1, self._camera.height - 1))).astype(np.intp).T
        return self._usable[v, u]


def _share_found(correlations: Array) -> float:
    return int(np.count_nonzero(correlations > _LEAST_CORRELATION)) / len(correlations)
