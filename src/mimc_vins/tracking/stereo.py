"""Finds one camera's features in an overlapping camera's image: from "there" to "here"."""

from typing import NamedTuple

import numpy as np

from mimc_vins.geometry import lenses
from mimc_vins.geometry.se3 import invert
from mimc_vins.geometry.small import Array, Vec3, add_scaled, apply, vec_at
from mimc_vins.jit import helper
from mimc_vins.rig import Camera
from mimc_vins.tracking import epipolar, klt, reference_patches
from mimc_vins.tracking.following import LEAST_CORRELATION
from mimc_vins.tracking.neighbours import borrow_flow
from mimc_vins.tracking.patches import Flags, Floats
from mimc_vins.tracking.prediction import LensValues, predict
from mimc_vins.tracking.pyramid import Pyramid

_NEAREST = 0.6  # m
# Searches start this far apart along a feature's epipolar curve. Each reaches as far off it, for a rough calibration.
_STEP_PX, _MOST_STARTS, _LEVELS = 24.0, 12, 3
_LEAST_AFFINE_CORRELATION = 0.9
# A match is ambiguous if another, this many pixels away, has a cost under this many times its own.
_SECOND_BEST_PX, _SECOND_BEST_RATIO = 2.0, 2.0


class Pair(NamedTuple):
    there: LensValues
    here: LensValues
    focal_px: float
    p_here_there: Vec3
    starts: int
    """Along a whole epipolar curve."""


class Images(NamedTuple):
    there: Pyramid
    here: Pyramid
    R_here_there: Array
    drawn: Array
    """For the search for outliers."""


def pair_of(there: Camera, here: Camera) -> Pair:
    baseline, focal_px = (here.T_cam_body @ invert(there.T_cam_body))[:3, 3], here.lens.pixels_per_radian
    starts = min(int(np.linalg.norm(baseline) * focal_px / _NEAREST / _STEP_PX) + 1, _MOST_STARTS)
    return Pair(there.lens.packed, here.lens.packed, focal_px, vec_at(baseline, 0), starts)


@helper
def find(pair: Pair, images: Images, there: Array, here: Array, sought: int, work: Floats) -> Flags:
    """Fill in the first `sought` places here, and say which have one clear match. The later ones are known."""
    bearings, far, warps = predict(pair.there, pair.here, there, images.R_here_there)
    guesses = _guesses(pair, images.R_here_there, bearings, far, there, here, sought)
    places, match, found = np.zeros(guesses.shape), np.zeros(guesses.shape[:2]), np.ones(len(there), np.bool_)
    (source, source_levels), (target, levels) = images.there, images.here
    depth = min(_LEVELS, len(source_levels), len(levels))
    for k in range(len(guesses)):
        pyramids = (source, source_levels[:depth], target, levels[:depth])
        klt.follow(*pyramids, there, warps, guesses[k], found, places[k], match[k], work)

    # A slanted surface looks sheared from the other camera, which only an affine alignment allows for.
    slots, pool = np.arange(sought), np.empty(sought * reference_patches.REFERENCE_SIZE, np.float32)
    for i in range(sought):
        here[i, 0], here[i, 1], found[i] = _unambiguous_match(places, match, i)
        if found[i]:
            reference_patches.cut(source, source_levels, pool, slots[i : i + 1], there[i : i + 1], work)
    correlations = reference_patches.refine(target, levels, pool, slots, here[:sought], warps, found, work)
    matched = 0
    for i in range(sought):
        found[i] = correlations[i] > _LEAST_AFFINE_CORRELATION
        matched += found[i]
    if matched == 0 or matched + len(there) - sought < epipolar.FEWEST:  # So few may all be chance.
        return np.zeros(sought, np.bool_)
    # The relative pose is fitted, since the calibration is rough and the rig may have moved between the exposures.
    lens, height = pair.here, levels[0, 2]
    epipolar.keep_pixels(bearings, lens, here, height, images.R_here_there, pair.focal_px, images.drawn, found)
    return found[:sought]


@helper
def _guesses(pair: Pair, R: Array, bearings: Array, far: Array, there: Array, here: Array, sought: int) -> Array:
    """Where the searches start, (starts, sought, 2): at the nearest known disparity, or else all along the curve."""
    are_known = len(there) - sought >= epipolar.FEWEST
    guesses = np.empty((1 if are_known else pair.starts, sought, 2))
    if are_known:
        disparities, known = np.zeros(there.shape), np.zeros(len(there), np.bool_)
        for i in range(sought, len(there)):
            disparities[i, 0], disparities[i, 1], known[i] = here[i, 0] - far[i, 0], here[i, 1] - far[i, 1], True
        borrow_flow(there, disparities, known)
        for i in range(sought):
            guesses[0, i, 0], guesses[0, i, 1] = far[i, 0] + disparities[i, 0], far[i, 1] + disparities[i, 1]
        return guesses
    points = np.empty((sought, 3))
    for k in range(pair.starts):
        for i in range(sought):
            rotated = apply((vec_at(R[0], 0), vec_at(R[1], 0), vec_at(R[2], 0)), vec_at(bearings[i], 0))
            points[i, 0], points[i, 1], points[i, 2] = add_scaled(
                rotated, pair.p_here_there, (k + 0.3) / (pair.starts * _NEAREST)
            )
        uv = lenses.project_all(pair.here[0], pair.here[1], points)
        for i in range(sought):
            guesses[k, i, 0], guesses[k, i, 1] = uv[i, 0], uv[i, 1]
    return guesses


@helper
def _unambiguous_match(places: Array, match: Array, i: int) -> tuple[float, float, bool]:
    """A feature's best match over all starting points, and whether it passes the ratio test against the second best."""
    best, second_best = 0, 0.0
    for k in range(len(match)):
        best = k if match[k, i] > match[best, i] else best
    u, v = places[best, i, 0], places[best, i, 1]
    for k in range(len(match)):
        if max(abs(places[k, i, 0] - u), abs(places[k, i, 1] - v)) > _SECOND_BEST_PX:
            second_best = max(second_best, match[k, i])
    return (
        u,
        v,
        match[best, i] > LEAST_CORRELATION and 1.0 - second_best > _SECOND_BEST_RATIO * (1.0 - match[best, i]) + 0.01,
    )
