"""A grid search for a sensor's time offset and rotation, which aligns its angular rates with a gyro's."""

from typing import NamedTuple

import numpy as np

from mimc_vins.calibration.algebra import nearest_rotation
from mimc_vins.calibration.logs import ImuLog
from mimc_vins.geometry.small import Array

REACH_S = 1.05
_STEP_S = 0.01
_FEWEST_RATES = 10


class Guess(NamedTuple):
    """A sensor against the reference IMU: t_reference = t_sensor + offset_s."""

    R_reference_sensor: Array
    offset_s: float
    cost: float = 0.0
    """The share of the rates' variance that it leaves unexplained."""


def offsets_around(given_s: float) -> Array:
    """The time offsets to try.

    The given offset may be right or have the wrong sign. A large one bridges two clocks, and only its surroundings are
    searched.
    """
    centres = (0.0, given_s) if abs(given_s) < 2 * REACH_S else (given_s,)
    return np.arange(min(centres) - REACH_S, max(centres) + REACH_S, _STEP_S)


def guesses(reference: ImuLog, spans: Array, rates: Array, offsets: Array, most: int) -> list[Guess]:
    """The best alignments of mean rates (n, 3) over spans (n, 2), best first. Periodic motion gives several."""
    moved = spans + offsets[:, None, None]
    covered = reference.covers(moved[..., 0], moved[..., 1])
    counts = covered.sum(axis=1)
    tried = counts >= max(_FEWEST_RATES, 0.5 * counts.max(initial=0))
    if not tried.any():
        return []
    offsets, weights = offsets[tried], (covered[tried] / counts[tried, None])[..., None]
    own, other = _centred(rates[None], weights), _centred(reference.means(moved[tried])[..., 0, :3], weights)
    rotations = nearest_rotation((weights * other).mT @ own)
    spread = (weights * (own**2 + other**2)).sum(axis=(1, 2)) + 1e-12
    costs = (weights * (other - own @ rotations.mT) ** 2).sum(axis=(1, 2)) / spread
    padded = np.r_[np.inf, costs, np.inf]
    minima = np.flatnonzero((costs <= padded[:-2]) & (costs <= padded[2:]))
    best = minima[np.argsort(costs[minima])][:most]
    return [Guess(rotations[k], float(offsets[k]), float(costs[k])) for k in best]


def _centred(values: Array, weights: Array) -> Array:
    """Subtract the weighted mean, which removes constant biases."""
    return values - (weights * values).sum(axis=1, keepdims=True)
