"""Finds an overlapping camera's features in this camera's image, so that both follow the same points."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mimc_vins.geometry.se3 import invert
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import kernel
from mimc_vins.rig import Camera
from mimc_vins.tracking import anchors, epipolar, klt
from mimc_vins.tracking.features import Features
from mimc_vins.tracking.following import LEAST_CORRELATION
from mimc_vins.tracking.neighbours import borrow_flow
from mimc_vins.tracking.patches import Bytes, Flags, Floats
from mimc_vins.tracking.prediction import predict
from mimc_vins.tracking.pyramid import Pyramid

_NEAREST = 0.6  # m
# Searches start this far apart along a feature's epipolar curve. Each reaches as far off it, for a rough calibration.
_STEP_PX, _MOST_STARTS, _LEVELS = 24.0, 12, 3
_LEAST_AFFINE_CORRELATION = 0.9
_RETRY_IMAGES = 20  # before a feature that was not found is sought again
# A match this far away, and under so many times as bad, makes a feature ambiguous.
_RIVAL_PX, _RIVAL_MISMATCH = 2.0, 2.0


class View(NamedTuple):
    """One image's pyramid and features, at the resolution at which its camera is tracked."""

    camera: Camera
    pixels: Bytes
    levels: Integers
    ids: Integers
    uv: Array


class Overlap(NamedTuple):
    """Another camera's view, and roughly what takes directions in it to directions in this camera's newest image."""

    view: View
    R_now_view: Array


class Matcher:
    """One camera's searches. It remembers what it has sought in vain."""

    def __init__(self, camera: Camera, work: Floats, draws: Iterator[Array]) -> None:
        self._camera, self._work, self._draws = camera, work, draws
        self.is_sharing = False
        """Whether a look at another camera, for this image, found many features in common."""
        self._images = 0
        self._sought, self._sought_in = np.empty((2, 0), np.int64)
        self._whole_search_due: dict[str, int] = {}

    def begin_image(self) -> bool:
        """Returns whether to look at the other cameras even if no features are wanted."""
        self._images, self.is_sharing = self._images + 1, False
        return not self._whole_search_due or self._images % _RETRY_IMAGES == 0

    def match(self, overlap: Overlap, own: Features, now: Pyramid) -> tuple[Integers, Array, bool]:
        """The ids and places here of features that only the view has, and whether the two shared next to none."""
        view, recent = overlap.view, self._sought_in > self._images - _RETRY_IMAGES
        rows = _rows_of(view.ids, own.ids)
        shared = rows >= 0
        are_first = bool(np.count_nonzero(shared) < epipolar.FEWEST)
        self.is_sharing |= not are_first
        chosen = ~shared if are_first else ~shared & (_rows_of(view.ids, self._sought[recent]) < 0)
        wanted = view.ids[chosen]
        if not len(wanted) or (are_first and self._images < self._whole_search_due.get(view.camera.name, 0)):
            return view.ids[:0], view.uv[:0], False
        if are_first:
            self._whole_search_due[view.camera.name] = self._images + _RETRY_IMAGES // 2
        self._sought = np.concatenate([self._sought[recent], wanted])
        self._sought_in = np.concatenate([self._sought_in[recent], np.full(len(wanted), self._images)])
        known = view.uv[shared], own.uv[rows[shared]]
        uv, found = _find(overlap, chosen, known, self._camera, now, self._work)
        ids, uv = wanted[found], uv[found]
        if len(ids):
            both = np.concatenate([view.uv[chosen][found], known[0]]), np.concatenate([uv, known[1]])
            found = _consistent(overlap, *both, self._camera, next(self._draws))[: len(ids)]
            ids, uv = ids[found], uv[found]
        return ids, uv, are_first


@kernel
def _rows_of(ids: Integers, others: Integers) -> Integers:
    """Where each id is among others, or -1. At these sizes, comparing all with all is quicker than sorting."""
    rows = np.empty(len(ids), np.int64)
    for i in range(len(ids)):
        row = 0
        for j in range(len(others)):
            row = max(row, (j + 1) * (others[j] == ids[i]))
        rows[i] = row - 1
    return rows


def _find(
    overlap: Overlap, chosen: Flags, known: tuple[Array, Array], camera: Camera, now: Pyramid, work: Floats
) -> tuple[Array, Flags]:
    """Where some of a view's features lie in an image, and whether each has one clear match.

    `known` are the places there and here of those already shared. With enough of them, each search starts from the
    nearest one's disparity.
    """
    view, uv_view = overlap.view, overlap.view.uv[chosen]
    count, both = len(uv_view), np.concatenate([uv_view, known[0]])
    bearings, far, warps = predict(view.camera.lens.packed, camera.lens.packed, both, overlap.R_now_view)
    if len(known[0]) >= epipolar.FEWEST:
        disparities = np.concatenate([far[:count], known[1]]) - far
        borrow_flow(both, disparities, np.arange(len(both)) >= count)
        starts, guesses = 1, (far + disparities)[:count]
    else:
        baseline = (camera.T_cam_body @ invert(view.camera.T_cam_body))[:3, 3]
        starts = min(
            int(np.linalg.norm(baseline) * camera.lens.pixels_per_radian / _NEAREST / _STEP_PX) + 1, _MOST_STARTS
        )
        rhos = (np.arange(starts) + 0.3) / (starts * _NEAREST)
        guesses = camera.lens.project((bearings[:count] @ overlap.R_now_view.T)[:, None] + rhos[:, None] * baseline)

    warps = warps[:count]
    places, match = np.zeros_like(guesses), np.zeros(len(guesses))
    depth = min(_LEVELS, len(view.levels), len(now.levels))
    source, target = (view.pixels, view.levels[:depth]), (now.pixels, now.levels[:depth])
    repeated = (uv_view.repeat(starts, 0), warps.repeat(starts, 0)) if starts > 1 else (uv_view, warps)
    klt.follow(*source, *target, *repeated, guesses, np.ones(len(guesses), np.bool_), places, match, work)
    uv, clear = places, match > LEAST_CORRELATION
    if starts > 1:
        uv, clear = _unrivalled(places.reshape(-1, starts, 2), match.reshape(-1, starts))

    # A slanted surface looks sheared from the other camera, which only an affine alignment allows for.
    slots, refined = np.arange(np.count_nonzero(clear)), uv[clear]
    patches = anchors.pool(len(slots))
    anchors.cut(*source, patches, slots, uv_view[clear], work)
    correlations = anchors.refine(*target, patches, slots, refined, warps[clear], clear[clear], work)
    uv[clear], clear[clear] = refined, correlations > _LEAST_AFFINE_CORRELATION
    return uv, clear


def _unrivalled(places: Array, match: Array) -> tuple[Array, Flags]:
    """Each row's best place, and whether nothing elsewhere comes near it."""
    uv, best = places[np.arange(len(places)), match.argmax(axis=1)], match.max(axis=1)
    elsewhere = np.abs(places - uv[:, None]).max(axis=2) > _RIVAL_PX
    return uv, (best > LEAST_CORRELATION) & (
        1.0 - (match * elsewhere).max(axis=1) > _RIVAL_MISMATCH * (1.0 - best) + 0.01
    )


def _consistent(overlap: Overlap, uv_view: Array, uv: Array, camera: Camera, drawn: Array) -> Flags:
    """Which of the features that both images hold fit one relative pose.

    The pose is fitted, since the calibration is rough and the rig may have moved between the two exposures.
    """
    if len(uv) < epipolar.FEWEST:  # So few may all be chance.
        return np.zeros(len(uv), np.bool_)
    there = overlap.view.camera.lens.unproject(uv_view)
    here, rows = camera.lens.unproject(uv), uv[:, 1] / camera.height - 0.5
    kept = np.ones(len(uv), np.bool_)
    epipolar.keep_consistent(there, here, rows, overlap.R_now_view, camera.lens.pixels_per_radian, drawn, kept)
    return kept
