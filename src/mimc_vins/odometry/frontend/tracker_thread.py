"""One camera's decoding and tracking, in a thread of its own."""

import functools
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.geometry.small import Array, Pixels
from mimc_vins.measurements import Image, Tracks
from mimc_vins.rig import Camera
from mimc_vins.settings import TrackerSettings

if TYPE_CHECKING:
    from mimc_vins.tracking.sharing import Overlap, View
    from mimc_vins.tracking.tracker import Tracker

# Each tracker numbers its features from its own base, so that ids differ between cameras.
IDS_PER_CAMERA = 2**40


class Tracked(NamedTuple):
    tracks: Tracks | str
    """The image's tracks, or the cause for which it is left out."""
    view: "View | None" = None
    """What an overlapping camera's tracker needs to find the same features."""


class Partner(NamedTuple):
    tracked: Future[Tracked]
    R_now_partner: Array


class Hint(NamedTuple):
    R_now_before: Array | None
    partners: list[Partner]


class TrackerThread:
    def __init__(self, index: int, camera: Camera, settings: TrackerSettings) -> None:
        self.index, self.camera, self.settings = index, camera, settings
        self.shows_views = False
        self.decodes_ahead = False
        """Whether a second thread decodes the next images meanwhile. It pays only with a core to spare."""
        self.share = 1.0
        """Of its features, how many it has time for."""
        self.shed_features = 0
        self.busy_s = self.decoding_s = 0.0
        self._thread = ThreadPoolExecutor(1, f"mimc-{camera.name}")
        self._decoder = ThreadPoolExecutor(1, f"mimc-{camera.name}-decoder")
        self._tracker: Tracker | None = None
        self._last: tuple[Pixels, Tracks] | None = None
        self._skipped_rotations: list[Array | None] = []
        self._first_failure = ""

    @property
    def warnings(self) -> Counter[str]:
        return self._tracker.warnings if self._tracker else Counter()

    def submit(self, image: Image, hint: Hint) -> Future[Tracked]:
        if callable(image.pixels):
            read = functools.partial(self._decode, image.pixels)
            image = Image(image.sensor, image.t_ns, self._decoder.submit(read).result if self.decodes_ahead else read)
        return self._thread.submit(self._timed, image, hint)

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        self._decoder.shutdown(cancel_futures=True)

    def _decode(self, read: Callable[[], Pixels]) -> Pixels:
        began = time.thread_time()
        try:
            return read()
        finally:
            self.decoding_s += time.thread_time() - began

    def _timed(self, image: Image, hint: Hint) -> Tracked:
        began, decoded_s = time.thread_time(), self.decoding_s
        try:
            return self._track(image, hint)
        finally:
            self.busy_s += time.thread_time() - began - (0.0 if self.decodes_ahead else self.decoding_s - decoded_s)

    def _track(self, image: Image, hint: Hint) -> Tracked:
        if self._tracker is None:
            from mimc_vins.tracking.tracker import Tracker  # It is loaded only if there are images.

            self._tracker = Tracker(self.camera, self.settings, self.index * IDS_PER_CAMERA)
        rotation = hint.R_now_before
        for skipped in self._skipped_rotations:  # Up to the last image, if that was not tracked.
            rotation = None if rotation is None or skipped is None else rotation @ skipped
        self._skipped_rotations = [rotation]
        try:
            pixels = np.asarray(image.pixels() if callable(image.pixels) else image.pixels)
        except InputError as error:
            self._first_failure = self._first_failure or str(error)
            return Tracked(f"could not be read. The first was {self._first_failure.rstrip('.')}")
        if self._last and _same(pixels, self._last[0]):
            # Exactly the same tracks show that the camera has frozen. The tracker's would differ by rounding.
            return Tracked(Tracks(image.sensor, image.t_ns, self._last[1].ids, self._last[1].uv))
        share, overlaps = self.share, _overlaps(hint.partners) if hint.partners else ()
        tracks = self._tracker.track(image.t_ns, pixels, rotation, overlaps, share)
        self.shed_features += self.settings.features - self._tracker.most(share)
        self._last, self._skipped_rotations = (pixels, tracks), []
        return Tracked(tracks, self._tracker.view() if self.shows_views else None)


def _overlaps(partners: list[Partner]) -> Iterator["Overlap"]:
    """Waits for each partner's tracker. Those come earlier in the rig, so none waits for this one."""
    return ((view, partner.R_now_partner) for partner in partners if (view := partner.tracked.result().view))


def _same(a: Pixels, b: Pixels) -> bool:
    return (
        a.shape == b.shape and a[len(a) // 2 :][:2].tobytes() == b[len(b) // 2 :][:2].tobytes() and np.array_equal(a, b)
    )
