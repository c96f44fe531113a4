"""Matches an overlapping camera's features into this camera's image, so that both track the same points."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, kernel, long_kernel
from mimc_vins.rig import Camera
from mimc_vins.tracking import stereo
from mimc_vins.tracking.detector import Grid, keep_usable, select_evenly
from mimc_vins.tracking.epipolar import FEWEST
from mimc_vins.tracking.features import Features, add, keep
from mimc_vins.tracking.neighbours import thin_out
from mimc_vins.tracking.patches import Flags, Floats
from mimc_vins.tracking.pyramid import Pyramid

_RETRY_IMAGES = 20  # before a feature that was not found is sought again
_SHARED_SPACINGS = 0.6


class View(NamedTuple):
    """One image's pyramid and features, at the resolution at which its camera is tracked."""

    camera: Camera
    pyramid: Pyramid
    ids: Integers
    uv: Array


# Another camera's view, and roughly what takes directions in it to directions in this camera's newest image.
Overlap = tuple[View, Array]


class _Partner:
    """The ids in a camera's last view, and for each the first image in which it is worth seeking."""

    def __init__(self, there: Camera, here: Camera) -> None:
        self.pair = stereo.pair_of(there, here)
        self.ids, self.due = np.empty((2, 0), np.int64)
        self.whole_search_due = 0


class Matcher:
    """One camera's stereo matching. It remembers the features that it failed to find, and retries them later."""

    def __init__(self, camera: Camera, features: Features, grid: Grid, work: Floats, draws: Iterator[Array]) -> None:
        self._camera, self._features, self._grid, self._work, self._draws = camera, features, grid, work, draws
        self.is_sharing = False
        """Whether a look at another camera, for this image, found many features in common."""
        self._images = 0
        self._partners: dict[str, _Partner] = {}

    def begin_image(self) -> bool:
        """Returns whether to look at the other cameras even if no features are wanted."""
        self._images, self.is_sharing = self._images + 1, False
        return not self._partners or self._images % _RETRY_IMAGES == 0

    def adopt(self, overlap: Overlap, now: Pyramid, most: int) -> None:
        """Take on those of another camera's features that can be found here, up to the most in all."""
        (view, R_now_view), features, image = overlap, self._features, self._images
        if not len(view.ids):
            return
        if (partner := self._partners.get(view.camera.name)) is None:
            partner = self._partners[view.camera.name] = _Partner(view.camera, self._camera)
        rows, due = np.empty((2, len(view.ids)), np.int64)
        are_first = _look_up(view.ids, features, partner.ids, partner.due, rows, due) < FEWEST
        partner.ids, partner.due = view.ids, due
        self.is_sharing |= not are_first
        if are_first:
            if image < partner.whole_search_due:
                return
            partner.whole_search_due, due[:] = image + _RETRY_IMAGES // 2, 0
        images = stereo.Images(view.pyramid, now, R_now_view, next(self._draws))
        offer = (view.ids, view.uv, rows, due)
        _adopt(partner.pair, images, offer, image, are_first, features, self._grid, most, self._work)


@kernel
def _look_up(ids: Integers, own: Features, old_ids: Integers, old_due: Integers, rows: Integers, due: Integers) -> int:
    """Fill in each id's row among the camera's own, or -1, and when it is due. Returns how many have a row."""
    shared, held = 0, own.ids[: own.used[0]]
    for i in range(len(ids)):
        rows[i], old = _place(ids[i], held), _place(ids[i], old_ids)
        due[i] = old_due[old] if old >= 0 else 0
        shared += rows[i] >= 0
    return shared


@helper
def _place(wanted: int, ids: Integers) -> int:
    """At these sizes, comparing with all is quicker than sorting."""
    after = 0
    for j in range(len(ids)):
        after = max(after, (j + 1) * (ids[j] == wanted))
    return after - 1


@long_kernel
def _adopt(
    pair: stereo.Pair,
    images: stereo.Images,
    offer: tuple[Integers, Array, Integers, Integers],
    image: int,
    are_first: bool,
    features: Features,
    grid: Grid,
    most: int,
    work: Floats,
) -> None:
    """The `offer` is the view's ids and places, and what `_look_up` found for them."""
    (offered, uv, rows, due), sought = offer, 0
    ids, there, here = np.empty(len(uv), np.int64), np.empty(uv.shape), np.zeros(uv.shape)
    for i in range(len(uv)):
        if rows[i] < 0 and due[i] <= image:
            ids[sought], there[sought, 0], there[sought, 1] = offered[i], uv[i, 0], uv[i, 1]
            sought, due[i] = sought + 1, image + _RETRY_IMAGES
    if sought == 0:
        return
    count = sought
    for i in range(len(uv)):
        if rows[i] >= 0:
            there[count, 0], there[count, 1] = uv[i, 0], uv[i, 1]
            here[count, 0], here[count, 1] = features.uv[rows[i], 0], features.uv[rows[i], 1]
            count += 1
    found = stereo.find(pair, images, there[:count], here[:count], sought, work)
    keep_usable(grid.usable, here[:sought], found)
    count = 0
    for i in range(sought):
        ids[count], here[count, 0], here[count, 1] = ids[i], here[i, 0], here[i, 1]
        count += found[i] and count < most
    if are_first and count:  # Its own features would keep them out for as long as they last.
        keep(features, _clear_of(here[:count], features, _SHARED_SPACINGS * grid.spacing_px, most))
    older = features.uv[: features.used[0]]
    taken = select_evenly(older, here[:count], grid.spacing_px, _SHARED_SPACINGS, most - len(older))
    add(features, ids, here, taken, images.here, work)


@helper
def _clear_of(new: Array, features: Features, gap_px: float, most: int) -> Flags:
    """Which of the camera's own features to keep: the oldest that are clear of the new ones, up to `most` in all."""
    both = np.empty((len(new) + features.used[0], 2))
    kept, count = np.ones(len(both), np.bool_), 0
    for i in range(len(both)):
        for k in range(2):
            both[i, k] = new[i, k] if i < len(new) else features.uv[i - len(new), k]
    thin_out(both, gap_px, kept)
    for i in range(len(both)):
        kept[i] &= count < most
        count += kept[i]
    return kept[len(new) :]
