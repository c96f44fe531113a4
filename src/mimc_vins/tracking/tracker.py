"""Follows features through one camera's images.

Following and detecting are one call, since a thread that lets go of the GIL must then wait for it. Only a camera that
adopts another's features in between makes more.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from mimc_vins.geometry.small import Array, Pixels
from mimc_vins.measurements import Tracks
from mimc_vins.rig import Camera
from mimc_vins.settings import FEWEST_SHED_TO, TrackerSettings
from mimc_vins.tracking import detector, epipolar
from mimc_vins.tracking.attachments import Attachments
from mimc_vins.tracking.features import room_for
from mimc_vins.tracking.following import Motion
from mimc_vins.tracking.images import to_grey, usable_pixels, working_camera
from mimc_vins.tracking.patches import workspace
from mimc_vins.tracking.pyramid import Pyramid, blank_pyramid
from mimc_vins.tracking.sharing import Matcher, Overlap, View
from mimc_vins.tracking.stepping import Images, step

_UNKNOWN = np.full((3, 3), np.nan)
_REFILL_BELOW = 0.92  # A search costs the same for one feature as for ten.
_SHARING_REFILL_BELOW = 0.75  # Room is left for the other camera's next features, which are worth more.


class Tracker:
    """Turns a camera's images, given in time order, into tracks.

    Its own ids rise from `first_id`, and are never reused. A feature found from an overlapping camera keeps its id.
    """

    def __init__(self, camera: Camera, settings: TrackerSettings, first_id: int = 0) -> None:
        self._raw_camera, self._most, self._next_id = camera, settings.features, first_id
        self._camera, self._halvings = working_camera(camera)
        self._lens, self._focal_px = self._camera.lens.packed, self._camera.lens.pixels_per_radian
        self._draws = epipolar.draws(np.random.default_rng(settings.seed))
        self._grid = detector.grid_for(usable_pixels(self._camera), settings.features)
        self._now = blank_pyramid(self._camera.width, self._camera.height)
        self._work, self._features = workspace(), room_for(settings.features)
        self._t_ns, self._had_gyro = 0, False
        self._matcher = Matcher(self._camera, self._features, self._grid, self._work, self._draws)
        self._attachments = Attachments(self._camera, self._grid, self._features, self._now)

    @property
    def warnings(self) -> Counter[str]:
        """What was ignored because it moves with the camera."""
        return self._attachments.warnings

    def track(
        self,
        t_ns: int,
        pixels: Pixels,
        R_now_before: Array | None,
        overlaps: Iterable[Overlap] = (),
        share: float = 1.0,
    ) -> Tracks:
        """The features in the next image.

        `R_now_before` roughly takes directions in the last image's camera frame to this one's. None means unknown.
        `overlaps` is read only if features are wanted. Under a `share` of one, only the oldest are followed.
        """
        grey, features, most = to_grey(pixels, self._raw_camera, self._halvings), self._features, self.most(share)
        if self._count > most:
            features.used[0] = most
        before = self._now
        now = self._now = Pyramid(np.empty(len(before.pixels), np.uint8), before.levels)
        R = _UNKNOWN if R_now_before is None else np.array(R_now_before, np.float64, order="C")
        interval_s, self._t_ns = max((int(t_ns) - self._t_ns) * 1e-9, 1e-4), int(t_ns)
        motion = Motion(self._lens, self._focal_px, R, interval_s, self._had_gyro)
        given = (grey, self._attachments.cleaned(grey), before, now), motion, next(self._draws)
        is_due = self._matcher.begin_image()
        self._step(True, given, 0.0 if overlaps else _REFILL_BELOW * most, most)
        if overlaps:
            if is_due or self._count < _REFILL_BELOW * most:
                for overlap in overlaps:
                    self._matcher.adopt(overlap, now, most)
            if self._count < (fewest := (_SHARING_REFILL_BELOW if self._matcher.is_sharing else _REFILL_BELOW) * most):
                self._step(False, given, fewest, most)
        self._attachments.screen(now, R, interval_s)
        count = self._count
        uv_raw = (features.uv[:count] + 0.5) * 2**self._halvings - 0.5 if self._halvings else features.uv[:count]
        return Tracks(self._camera.name, t_ns, features.ids[:count], uv_raw)

    def _step(self, follows: bool, given: tuple[Images, Motion, Array], fewest: float, most: int) -> None:
        quota = (fewest, most, self._next_id)
        self._had_gyro, self._next_id = step(follows, *given, quota, self._grid, self._features, self._work)

    def most(self, share: float) -> int:
        """The number of features to track when load shedding allows only a `share` of the usual number."""
        return self._most if share == 1.0 else min(max(round(share * self._most), FEWEST_SHED_TO), self._most)

    def view(self) -> View:
        """The newest image, for overlapping cameras."""
        features, count = self._features, self._count
        return View(self._camera, self._now, features.ids[:count].copy(), features.uv[:count].copy())

    @property
    def _count(self) -> int:
        return self._features.used.item()
