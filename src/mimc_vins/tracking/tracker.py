"""Follows features through one camera's images.

Following, adopting and detecting are one kernel each, since a thread that lets go of the GIL must then wait for it.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from mimc_vins.geometry.small import Array, Pixels
from mimc_vins.measurements import Tracks
from mimc_vins.rig import Camera
from mimc_vins.settings import FEWEST_SHED_TO, TrackerSettings
from mimc_vins.tracking import detector, epipolar, following
from mimc_vins.tracking.attachments import Attachments
from mimc_vins.tracking.features import room_for
from mimc_vins.tracking.images import to_grey, usable_pixels, working_camera
from mimc_vins.tracking.patches import workspace
from mimc_vins.tracking.pyramid import Pyramid, blank_pyramid
from mimc_vins.tracking.sharing import Matcher, Overlap, View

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
        features.used[0] = min(self._count, most)
        before, self._now = self._now, Pyramid(np.empty_like(self._now.pixels), self._now.levels)
        R = _UNKNOWN if R_now_before is None else np.array(R_now_before, np.float64, order="C")
        lens, interval_s = self._camera.lens, max((int(t_ns) - self._t_ns) * 1e-9, 1e-4)
        motion = following.Motion(*lens.packed, lens.pixels_per_radian, R, interval_s, self._had_gyro)
        clean, drawn = self._attachments.cleaned(grey), next(self._draws)
        self._had_gyro = following.advance(clean, before, self._now, motion, self._grid, features, drawn, self._work)
        self._t_ns = int(t_ns)
        if self._matcher.begin_image() or self._count < _REFILL_BELOW * most:
            for overlap in overlaps:
                self._matcher.adopt(overlap, self._now, most)
        if self._count < (_SHARING_REFILL_BELOW if self._matcher.is_sharing else _REFILL_BELOW) * most:
            self._next_id = detector.refill(grey, self._now, self._grid, features, most, self._next_id, self._work)
        self._attachments.screen(self._now, R, interval_s)
        uv = features.uv[: self._count]
        uv_raw = (uv + 0.5) * 2**self._halvings - 0.5 if self._halvings else uv
        return Tracks(self._camera.name, t_ns, features.ids[: self._count], uv_raw)

    def most(self, share: float) -> int:
        """The number of features to track when load shedding allows only a `share` of the usual number."""
        return min(max(round(share * self._most), FEWEST_SHED_TO), self._most)

    def view(self) -> View:
        """The newest image, for overlapping cameras."""
        features, count = self._features, self._count
        return View(self._camera, self._now, features.ids[:count].copy(), features.uv[:count].copy())

    @property
    def _count(self) -> int:
        return self._features.used.item()
