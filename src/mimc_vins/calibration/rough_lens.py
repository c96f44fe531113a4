"""Lets a fit move a rough lens. Held fixed, a few pixels of error in it turn a camera's rotation by degrees."""

from dataclasses import replace

import numpy as np

from mimc_vins.calibration.pairs import Pairs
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


def slopes(pairs: Pairs, lens: Lens) -> Array:
    """How both directions move with each of the lens's k values: (2, n, m, 3, k). Differences serve every model."""
    steps = _STEP * priors(lens)
    others = (pairs.through(moved(lens, change)) for change in np.diag(steps))
    return np.stack([(other.first - pairs.first, other.second - pairs.second) for other in others], axis=-1) / steps
