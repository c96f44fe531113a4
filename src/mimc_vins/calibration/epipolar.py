"""What the epipolar constraint says of the turn between two frames, with the unknown direction of travel eliminated."""

from typing import NamedTuple

import numpy as np

from mimc_vins.calibration import rough_lens
from mimc_vins.calibration.algebra import exp
from mimc_vins.calibration.logs import Flags
from mimc_vins.calibration.pairs import Pairs
from mimc_vins.geometry.lenses import Lens
from mimc_vins.geometry.small import Array

_SOFTENING = 2.01  # Just over 2, so that a feature on the epipole has a finite residual.
_LEAST_NOISE = 1e-4  # rad
_ROBUST_SIGMAS, _PROPOSALS = 4.0, 12
_FITTED = 2  # of each pair's residuals go to its direction of travel


class Evidence(NamedTuple):
    """Each pair's information (n, 3, 3) and gradient (n, 3) on a further turn on the left."""

    information: Array
    gradients: Array
    noise: float
    """The residuals' robust standard deviation, in radians."""
    weights: Array


def residuals(first: Array, turned: Array, travel: Array) -> tuple[Array, Array, Array, Array]:
    """Sampson's errors (n, m), and their gradients (n, m, 3) by `first`, by `turned` and by `travel` (n, 3)."""
    t = travel[:, None]
    normals, along_first, along_turned = np.cross(first, turned), _dot(first, t), _dot(turned, t)
    scale = np.sqrt(_SOFTENING * _dot(t, t) - along_first**2 - along_turned**2)
    errors = _dot(normals, t) / scale
    by_first = np.cross(turned, t) + errors / scale * along_first * t
    by_turned = np.cross(t, first) + errors / scale * along_turned * t
    by_travel = normals - errors / scale * (_SOFTENING * t - along_first * first - along_turned * turned)
    return errors[..., 0], by_first / scale, by_turned / scale, by_travel / scale


def evidence(pairs: Pairs, R_first_second: Array, weights: Array, lens: Lens | None = None) -> Evidence:
    """`weights` (n, m) are the last robust ones.

    If the pairs' `lens` is given, the evidence on its values follows that on the turn.
    """
    turned = pairs.turned(R_first_second)
    travel = _travel(pairs.first, turned, _consensus(pairs, turned, _travel(pairs.first, turned, weights)))
    errors, by_first, by_turned, by_travel = residuals(pairs.first, turned, travel)
    noise = _noise(errors, pairs.seen)
    weights = pairs.seen * _robust(errors / noise)
    columns = [by_travel, np.cross(turned, by_turned)]
    if lens:
        # Slopes at the measured directions would share their noise, and favour any lens that makes noise look small.
        first, turned = pairs.first - errors[..., None] * by_first, turned - errors[..., None] * by_turned
        _, by_first, by_turned, _ = residuals(first, turned, travel)
        slopes = rough_lens.slopes(np.array([first, turned @ R_first_second]), lens)
        columns.append(np.einsum("snmi,snmik->nmk", np.array([by_first, by_turned @ R_first_second]), slopes))
    rows = np.concatenate([*columns, errors[..., None]], axis=2) / noise
    gram = (rows * weights[..., None]).mT @ rows
    own = gram[:, :3, :3] + travel[:, :, None] * travel[:, None] + 1e-3 * np.eye(3)
    reduced = gram[:, 3:, 3:] - gram[:, 3:, :3] @ np.linalg.solve(own, gram[:, :3, 3:])
    return Evidence(reduced[:, :-1, :-1], reduced[:, :-1, -1], noise, weights)


def free_noise(pairs: Pairs, R_first_second: Array, weights: Array) -> float:
    """The noise that is left when each pair may turn as it likes: what a right gyro would leave as well."""
    for _ in range(6):
        found = evidence(pairs, R_first_second, weights)
        steps = np.linalg.solve(found.information + 0.01**-2 * np.eye(3), -found.gradients[..., None])[..., 0]
        R_first_second, weights = exp(np.asarray(steps, np.float64)) @ R_first_second, found.weights
    count = float(np.median(pairs.seen.sum(axis=1)))
    return found.noise * float(np.sqrt((count - _FITTED) / (count - _FITTED - 3)))


def _noise(errors: Array, seen: Flags) -> float:
    counts = seen.sum(axis=1, keepdims=True)
    return max(_LEAST_NOISE, 1.48 * float(np.median((np.abs(errors) * np.sqrt(counts / (counts - _FITTED)))[seen])))


def _robust(deviations: Array) -> Array:
    """Geman and McClure's weights."""
    return 1.0 / (1.0 + (deviations / _ROBUST_SIGMAS) ** 2) ** 2


def _consensus(pairs: Pairs, turned: Array, travel: Array) -> Array:
    """Weights by the best of `travel` and of directions that two features each propose, as one outlier can own it."""
    normals = np.cross(pairs.first, turned)
    proposed = np.cross(normals[:, :_PROPOSALS], np.roll(normals[:, :_PROPOSALS], _PROPOSALS // 2 - 1, axis=1))
    lengths = np.linalg.norm(proposed, axis=2, keepdims=True)
    proposed = np.where(lengths > 1e-15, proposed / np.maximum(lengths, 1e-15), travel[:, None])
    t = np.concatenate([travel[:, None], proposed], axis=1).mT
    errors = normals @ t / np.sqrt(_SOFTENING - (pairs.first @ t) ** 2 - (turned @ t) ** 2)
    weights = pairs.seen[..., None] * _robust(errors / _noise(errors[..., 0], pairs.seen))
    return weights[np.arange(len(t)), :, weights.sum(axis=1).argmax(axis=1)]


def _travel(first: Array, turned: Array, weights: Array) -> Array:
    """Taubin's fit. Plain least squares would be drawn to the middle of the image, where noise costs least."""
    normals, w = np.cross(first, turned), weights[..., None] + 1e-12
    spread = _SOFTENING * w.sum(axis=1)[..., None] * np.eye(3) - (first * w).mT @ first - (turned * w).mT @ turned
    whiten = np.linalg.inv(np.linalg.cholesky(spread))
    travel = (whiten.mT @ np.linalg.eigh(whiten @ (normals * w).mT @ normals @ whiten.mT)[1])[..., 0]
    return travel / np.linalg.norm(travel, axis=1, keepdims=True)


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)[..., None]
