"""The rotation and time offset between two sensors on one body, from their angular rates alone."""

from typing import NamedTuple

import numpy as np

from mimc_vins.geometry.small import Array


class RateFit(NamedTuple):
    """reference(t) = R rates(t - offset) + a constant, with a residual of `residual_rms` rad/s."""

    offset: float
    R: Array
    residual_rms: float
    excitation: Array
    """How much the reference varies along its three principal axes, in rad/s, from most to least."""


def window_means(times: Array, values: Array, edges: Array) -> Array:
    """The means of sampled values (n, k) between consecutive edges. Edges (..., m) give (..., m - 1, k)."""
    areas = np.cumsum(0.5 * (values[1:] + values[:-1]) * np.diff(times)[:, None], axis=0)
    integrals = np.stack([np.interp(edges, times, np.r_[0.0, column]) for column in areas.T], axis=-1)
    return np.diff(integrals, axis=-2) / np.diff(edges)[..., None]


def fit_rates(
    edges: Array, reference: Array, times: Array, rates: Array, offsets: Array, R: Array | None = None
) -> RateFit:
    """The best of some offsets, with its best rotation unless one is given.

    `reference` holds mean rates between the edges. `times` must span the edges less each offset.
    """
    means = window_means(times, rates, edges - offsets[:, None])
    means, centred = means - means.mean(axis=1, keepdims=True), reference - reference.mean(axis=0)
    if R is None:
        U, _, Vt = np.linalg.svd(centred.T @ means)
        U[:, :, 2] *= np.linalg.det(U @ Vt)[:, None]
        rotations = U @ Vt
    else:
        rotations = np.broadcast_to(R, (len(offsets), 3, 3))
    residuals = np.sqrt(np.square(centred - means @ rotations.mT).sum(axis=2).mean(axis=1))
    best = int(residuals.argmin())
    excitation = np.linalg.svd(centred, compute_uv=False) / np.sqrt(len(centred))
    return RateFit(float(offsets[best]), rotations[best], float(residuals[best]), excitation)
