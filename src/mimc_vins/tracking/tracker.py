"""Follows features through one camera's images."""

import numpy as np

from mimc_vins.geometry.small import Array, Pixels
from mimc_vins.measurements import Tracks
from mimc_vins.rig import Camera
from mimc_vins.settings import TrackerSettings
from mimc_vins.tracking import anchors, epipolar, klt
from mimc_vins.tracking.detector import Detector
from mimc_vins.tracking.features import UPRIGHT, Features
from mimc_vins.tracking.images import Pyramid, to_grey, usable_pixels
from mimc_vins.tracking.neighbours import borrow_flow, thin_out
from mimc_vins.tracking.patches import SIZE, Flags, workspace
from mimc_vins.tracking.prediction import predict

_LEAST_CORRELATION = 0.8
_RETRY_LEVELS = 2
_LEAST_ANCHOR_CORRELATION = 0.9
_MOST_ANCHOR_SHIFT_PX = 1.0
_MOST_STRETCH = 1.4
_CROWDED_SPACINGS = 0.4
_REFILL_BELOW = 0.95
_ANCHOR = True
_END = False


class Tracker:
    """Turns a camera's images, given in time order, into tracks. Ids rise from `first_id` and are never reused."""

    def __init__(self, camera: Camera, settings: TrackerSettings, first_id: int = 0) -> None:
        self._camera, self._most, self._next_id = camera, settings.features, first_id
        self._rng = np.random.default_rng(settings.seed)
        self._usable = usable_pixels(camera)
        self._detector = Detector(self._usable, settings.features)
        self._before, self._now = Pyramid(camera.width, camera.height), Pyramid(camera.width, camera.height)
        self._work = workspace()
        self._features = Features.fresh(first_id, np.empty((0, 2)), np.empty((0, SIZE), np.float32))
        self._t_ns, self._had_gyro = 0, False

    def track(self, t_ns: int, pixels: Pixels, R_now_before: Array | None) -> Tracks:
        """The features in the next image.

        `R_now_before` roughly takes directions in the last image's camera frame to this one's. None means unknown.
        """
        grey = to_grey(pixels, self._camera)
        self._before, self._now = self._now, self._before
        self._now.fill(grey)
        if R_now_before is not None and not np.isfinite(R_now_before).all():
            R_now_before = None
        if self._had_gyro != (R_now_before is not None):  # Only without a gyro does the flow include the rotation.
            self._features.flow_px_s[:] = 0.0
        if len(self._features):
            self._advance(max((int(t_ns) - self._t_ns) * 1e-9, 1e-4), R_now_before)
        if len(self._features) < _REFILL_BELOW * self._most:
            self._refill()
        self._t_ns, self._had_gyro = int(t_ns), R_now_before is not None
        return Tracks(self._camera.name, t_ns, self._features.ids, self._features.uv)

    def _advance(self, interval_s: float, R_now_before: Array | None) -> None:
        """Move the features to the new image, and drop those that are lost, wrong or crowded."""
        features = self._features
        bearings_before, uv_turned, warps = predict(self._camera.lens, features.uv, R_now_before)
        features.uv, kept = self._follow(uv_turned, features.flow_px_s * interval_s, warps)
        features.warps = (warps.reshape(-1, 2, 2) @ features.warps.reshape(-1, 2, 2)).reshape(-1, 4)
        if _ANCHOR:
            kept &= self._anchor(kept)
        features.flow_px_s = (features.uv - uv_turned) / interval_s
        bearings = self._camera.lens.unproject(features.uv)
        kept &= self._is_usable(features.uv) & np.isfinite(bearings[:, 0] + bearings_before[:, 0])
        rows = features.uv[kept, 1] / self._camera.height - 0.5
        focal_px = self._camera.lens.intrinsics[0]
        kept[kept] = epipolar.consistent(bearings_before[kept], bearings[kept], rows, R_now_before, focal_px, self._rng)
        thin_out(features.uv, _CROWDED_SPACINGS * self._detector.spacing_px, kept)
        self._features = features.only(kept)

    def _follow(self, uv_turned: Array, flow_px: Array, warps: Array) -> tuple[Array, Flags]:
        """The features' places by KLT from the last image, and whether each was found."""
        before, now, levels, uv_before = self._before.pixels, self._now.pixels, self._now.levels, self._features.uv
        uv = uv_turned + flow_px
        found = klt.follow(before, now, levels, uv_before, warps, uv, self._work) > _LEAST_CORRELATION
        if not found.all():
            # Coarse levels mislead beside a nearer object or a mask, so the second try starts from a neighbour's flow.
            lost, flow_px = ~found, np.where(found[:, None], uv - uv_turned, 0.0)
            borrow_flow(uv_before, flow_px, found)
            again = (uv_turned + flow_px)[lost]
            match = klt.follow(before, now, levels[:_RETRY_LEVELS], uv_before[lost], warps[lost], again, self._work)
            uv[lost], found[lost] = again, match > _LEAST_CORRELATION
        return uv, found & self._is_usable(uv)

    def _anchor(self, found: Flags) -> Flags:
        """Correct the drift of the features that were found, and say which may go on."""
        features, chosen = self._features, np.flatnonzero(found)
        uv, warps = features.uv[chosen], features.warps[chosen]
        match = anchors.refine(self._now.pixels, self._now.levels, features.anchors[chosen], warps, uv, self._work)
        shift_px = np.linalg.norm(uv - features.uv[chosen], axis=1)
        held = (match > _LEAST_ANCHOR_CORRELATION) & (shift_px < _MOST_ANCHOR_SHIFT_PX)
        features.uv[chosen[held]], features.warps[chosen] = uv[held], warps
        worn = chosen[~(held & (anchors.stretch(warps) < _MOST_STRETCH))]
        features.anchors[worn], _ = self._detector.cut(self._now, features.uv[worn])
        features.warps[worn] = UPRIGHT
        alive = found.copy()
        if _END:
            alive[chosen[~held]] = False
        return alive

    def _refill(self) -> None:
        fresh = Features.fresh(self._next_id, *self._detector.detect(self._now, self._features.uv))
        features = self._features.joined(fresh)
        borrow_flow(features.uv, features.flow_px_s, features.ids < self._next_id)
        self._features, self._next_id = features, self._next_id + len(fresh)

    def _is_usable(self, uv: Array) -> Flags:
        # The image's border is never usable, so whatever lies outside or is NaN can be sent there.
        u, v = np.rint(np.fmin(np.fmax(uv, 0.0), (self._camera.width - 1, self._camera.height - 1))).astype(np.intp).T
        return self._usable[v, u]
