"""Finds a feature's direction and inverse depth from its observations, with the poses held fixed."""

import math

import numpy as np

from mimc_vins.filter.models.inverse_depth import by_feature
from mimc_vins.filter.models.reprojection import Observation, reproject
from mimc_vins.filter.state.blocks import Camera, Feature
from mimc_vins.filter.state.correction import shift_feature
from mimc_vins.geometry import lenses, so3
from mimc_vins.geometry.small import (
    ZERO,
    Vec3,
    add_scaled,
    apply,
    cross,
    dot,
    inverse,
    mat,
    mat_add_scaled,
    outer,
    put_mat,
    put_vec,
    sub,
    vec,
)
from mimc_vins.jit import helper
from mimc_vins.records import Table

OUTLIER = 3.0  # standard deviations


@helper
def _bearing(observation: Observation, cameras: Table[Camera]) -> tuple[bool, Vec3]:
    camera = cameras[observation.camera]
    valid, direction = lenses.unproject(camera.lens_model, camera.lens[:], observation.u, observation.v)
    return valid, apply(mat(observation.R), direction)


@helper
def guess(observations: Table[Observation], cameras: Table[Camera], feature: Feature) -> bool:
    """Take the feature's origin and axes from the middle observation, and its depth from the first and the last."""
    middle = observations[len(observations) // 2]
    valid, direction = _bearing(middle, cameras)
    if not valid:
        return False
    put_mat(feature.axes, so3.looking_along(direction))
    put_vec(feature.origin, vec(middle.p))
    # Least squares for rho in  bearing x (direction + rho baseline) = 0
    numerator, denominator = 0.0, 1e-4  # Under a centimetre of baseline, the guess falls back to infinity.
    for n in (0, len(observations) - 1):
        _, other = _bearing(observations[n], cameras)
        across = cross(other, sub(vec(middle.p), vec(observations[n].p)))
        numerator, denominator = numerator - dot(across, cross(other, direction)), denominator + dot(across, across)
    feature.alpha, feature.beta, feature.rho = 0.0, 0.0, max(numerator / denominator, 0.0)
    return True


@helper
def refine(
    observations: Table[Observation],
    cameras: Table[Camera],
    feature: Feature,
    prior_rho: float,
    prior_weight: float,
    cauchy_scale: float,
) -> float:
    """Gauss-Newton on the pixels, with a prior on rho. Returns rho's standard deviation, or infinity on failure.

    An observation counts half when it is `cauchy_scale` standard deviations off.
    """
    scratch = np.zeros((2, lenses.LENS_SIZE))
    for _ in range(10):
        information = (ZERO, ZERO, (0.0, 0.0, prior_weight**2))
        gradient = (0.0, 0.0, prior_weight**2 * (prior_rho - feature.rho))
        for n in range(len(observations)):
            observation = observations[n]
            valid, residuals, by_ray = reproject(observation, feature, cameras[observation.camera], scratch)
            if not valid:
                return math.inf
            weight = 1.0 / (1.0 + (residuals[0] ** 2 + residuals[1] ** 2) / cauchy_scale**2)
            for axis in range(2):
                row = by_feature(by_ray[axis], feature, vec(observation.p))
                information = mat_add_scaled(information, outer(row, row), weight)
                gradient = add_scaled(gradient, row, weight * residuals[axis])
        covariance = inverse(information)
        change = apply(covariance, gradient)
        shift_feature(feature, change)
        if not dot(change, gradient) > 0.1:  # The step was a third of a standard deviation, so the next is far less.
            break
    return math.sqrt(covariance[2][2]) if covariance[2][2] > 0.0 else math.inf


@helper
def drop_outliers(observations: Table[Observation], cameras: Table[Camera], feature: Feature) -> int:
    """Refit robustly, move the inliers to the front, and return how many they are."""
    kept, scratch = 0, np.zeros((2, lenses.LENS_SIZE))
    if refine(observations, cameras, feature, feature.rho, 1.0, OUTLIER) < math.inf:
        for n in range(len(observations)):
            valid, residuals, _ = reproject(observations[n], feature, cameras[observations[n].camera], scratch)
            if valid and residuals[0] ** 2 + residuals[1] ** 2 < OUTLIER**2:
                observations[kept] = observations[n]
                kept += 1
    return kept
