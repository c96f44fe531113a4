"""Lets a fit move a rough lens. Held fixed, a few pixels of error in it turn a camera's rotation by degrees."""

from dataclasses import replace

import numpy as np

from mimc_vins.geometry.lenses import Lens
from mimc_vins.geometry.small import Array

_FOCAL, _CENTRE = 0.03, 0.02  # of the focal length
_COEFFICIENT = 0.02
_STEP = 1e-4  # of a prior


def priors(lens: Lens) -> Array:
    """Standard deviations of the intrinsics, then of the distortion."""
    focal = lens.pixels_per_radian
    return np.repeat([_FOCAL * lens.intrinsics[0], _CENTRE * focal, _COEFFICIENT], [2, 2, len(lens.distortion)])


def moved(lens: Lens, change: Array) -> Lens:
    focal = np.maximum(lens.intrinsics[:2] + change[:2], 0.25 * np.array(lens.intrinsics[:2]))
    intrinsics, distortion = (*focal, *(lens.intrinsics[2:] + change[2:4])), tuple(lens.distortion + change[4:])
    return replace(lens, intrinsics=intrinsics, distortion=distortion)


def slopes(directions: Array, lens: Lens) -> Array:
    """How directions (..., 3) move with each of the lens's k values, while their pixels stay: (..., 3, k).

    Differences serve every model. Where the lens does not reach, they are zero.
    """
    steps, uv = _STEP * priors(lens), np.nan_to_num(lens.project(directions))
    others = np.stack([moved(lens, change).unproject(uv) for change in np.diag(steps)], axis=-1)
    return np.nan_to_num((others - lens.unproject(uv)[..., None]) / steps).reshape(*directions.shape, -1)
