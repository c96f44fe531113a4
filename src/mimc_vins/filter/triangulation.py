"""Finds a feature's direction and inverse depth from its sightings, with the poses held fixed."""

import math

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter import sightings as seen
from mimc_vins.geometry import lenses, so3
from mimc_vins.geometry.small import (
    ZERO,
    Array,
    Vec3,
    add_scaled,
    add_vec_at,
    apply,
    cross,
    dot,
    inverse,
    mat_add_scaled,
    mat_at,
    outer,
    put_mat_at,
    put_vec_at,
    sub,
    vec_at,
)
from mimc_vins.jit import helper

OUTLIER = 3.0  # standard deviations


@helper
def _bearing(sighting: Array, cameras: Array) -> tuple[bool, Vec3]:
    camera = cameras[int(sighting[seen.CAMERA])]
    model, lens = int(camera[at.CAMERA_MODEL]), camera[at.CAMERA_LENS :]
    valid, direction = lenses.unproject(model, lens, sighting[seen.U], sighting[seen.V])
    return valid, apply(mat_at(sighting, at.R), direction)


@helper
def guess(sightings: Array, cameras: Array, feature: Array) -> bool:
    """View the feature from the middle sighting, and take its depth from the first and the last."""
    middle = sightings[len(sightings) // 2]
    valid, direction = _bearing(middle, cameras)
    if not valid:
        return False
    put_mat_at(feature, at.FEATURE_VIEW, so3.looking_along(direction))
    put_vec_at(feature, at.FEATURE_CENTRE, vec_at(middle, at.P))
    above, below = 0.0, 1e-4  # Under a centimetre of baseline, the guess falls back to infinity.
    for n in (0, len(sightings) - 1):
        _, other = _bearing(sightings[n], cameras)
        across = cross(other, sub(vec_at(middle, at.P), vec_at(sightings[n], at.P)))
        above, below = above - dot(across, cross(other, direction)), below + dot(across, across)
    put_vec_at(feature, 0, (0.0, 0.0, max(above / below, 0.0)))
    return True


@helper
def refine(
    sightings: Array, cameras: Array, feature: Array, prior_rho: float, prior_weight: float, robust: float
) -> float:
    """Gauss-Newton on the pixels, with a prior on rho. Returns rho's standard deviation, or infinity on failure.

    A sighting counts half when it is `robust` standard deviations off.
    """
    scratch = np.zeros((2, lenses.LENS_SIZE))
    for _ in range(10):
        information = (ZERO, ZERO, (0.0, 0.0, prior_weight**2))
        pull = (0.0, 0.0, prior_weight**2 * (prior_rho - feature[at.FEATURE_RHO]))
        for n in range(len(sightings)):
            valid, residuals, gradients = seen.predict(sightings[n], feature, cameras, scratch)
            if not valid:
                return math.inf
            weight = 1.0 / (1.0 + (residuals[0] ** 2 + residuals[1] ** 2) / robust**2)
            for axis in range(2):
                row = seen.by_feature(gradients[axis], sightings[n], feature)
                information = mat_add_scaled(information, outer(row, row), weight)
                pull = add_scaled(pull, row, weight * residuals[axis])
        covariance = inverse(information)
        change = apply(covariance, pull)
        add_vec_at(feature, 0, change, 1.0)
        if not dot(change, pull) > 0.1:  # The step was a third of a standard deviation, so the next is far less.
            break
    return math.sqrt(covariance[2][2]) if covariance[2][2] > 0.0 else math.inf


@helper
def drop_outliers(sightings: Array, cameras: Array, feature: Array) -> int:
    """Refit robustly, move the sightings that fit to the front, and return how many they are."""
    kept, scratch = 0, np.zeros((2, lenses.LENS_SIZE))
    if refine(sightings, cameras, feature, feature[at.FEATURE_RHO], 1.0, OUTLIER) < math.inf:
        for n in range(len(sightings)):
            valid, residuals, _ = seen.predict(sightings[n], feature, cameras, scratch)
            if valid and residuals[0] ** 2 + residuals[1] ** 2 < OUTLIER**2:
                for k in range(seen.ROW):
                    sightings[kept, k] = sightings[n, k]
                kept += 1
    return kept
