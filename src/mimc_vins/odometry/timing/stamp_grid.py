"""Fits an even grid of times to a sensor's stamps, allowing for dropped measurements."""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.geometry.small import Array, Integers

# A spread of the gaps under this is of no consequence: at 2 rad/s it moves a feature by a tenth of a pixel.
EVEN_NS = 100_000
# Stamps are in bursts if this share of their gaps is under a quarter of the period. Purely random times give 0.22.
_BURST_SHARE = 0.33
_FEWEST_BURSTS = 3
_DROP_COST = 4.0  # The negative log-likelihood of a dropped measurement.
_BAND_SIGMAS = 4.0
# The delay of real stamps wanders, so a grid through their middle follows them. This lets a sixth of the jitter pass.
_GAIN = 0.05


class Grid(NamedTuple):
    """Even times. Lengths are in nanoseconds, and a stamp's lateness is counted from its slot on the grid."""

    period: float
    steps: Integers
    """How many periods lie between each fitted stamp and the next."""
    lateness: Array
    """That of each fitted stamp."""
    band: tuple[float, float]
    """The least and the most lateness that a stamp may have."""
    bursts: bool
    gain: float
    """The share of each stamp's lateness by which the grid moves towards it."""

    @property
    def last_lateness(self) -> float:
        """That of the last fitted stamp, from a grid that has moved with the stamps."""
        weights = self.gain * (1.0 - self.gain) ** np.arange(min(len(self.lateness), 100))
        return float(self.lateness[-1] - (weights * self.lateness[::-1][: len(weights)]).sum())


def in_bursts(gaps: Integers) -> bool:
    return bool(np.count_nonzero(gaps < 0.25 * gaps.mean()) >= _BURST_SHARE * len(gaps))


def is_too_short(gaps: Integers) -> bool:
    """Whether the stamps hold too few bursts to show the period."""
    return bool(gaps.sum() < _FEWEST_BURSTS * gaps.max()) and in_bursts(np.sort(gaps)[:-1])


def fit_grid(stamps: Integers, steps: Integers | None, envelope: bool) -> Grid | None:
    """The likeliest grid, or None if the stamps wander from every grid. `steps` is a proposal.

    Stamps in bursts are times of arrival, which are only ever late, so the grid is their lower envelope. `envelope`
    asks for that in any case. Otherwise the grid runs through their middle, which keeps a calibrated time offset true.
    """
    t, gaps = (stamps - stamps[0]).astype(np.float64), np.diff(stamps)
    proposals = [np.ones(len(gaps), np.int64)]
    if not in_bursts(gaps):
        proposals.append(np.maximum(1, np.rint(gaps / np.sort(gaps)[len(gaps) // 2])).astype(np.int64))
    if steps is not None and steps.sum() > 0:
        proposals.append(steps)
    _, steps, period, lateness = min((_line(t, one) for one in proposals), key=lambda line: line[0])
    # Noise leaves the stamps about as near to the grid as to their neighbours. A changing rate takes them further.
    if np.ptp(lateness) > 1.3 * np.ptp(np.diff(lateness)) + EVEN_NS:
        return None
    bursts = bool(np.count_nonzero(gaps < 0.25 * period) >= _BURST_SHARE * len(gaps))
    gain = 0.0 if bursts or envelope else _GAIN
    if bursts or envelope:
        slots, third = np.concatenate([[0], np.cumsum(steps)]), len(t) // 3
        first, last = lateness[:third].argmin(), len(t) - third + lateness[-third:].argmin()
        slope = (lateness[last] - lateness[first]) / max(1, slots[last] - slots[first])
        period, lateness = period + slope, lateness - slope * slots
        lateness -= lateness.min()
        band = -0.5 * period, float(np.sort(lateness)[-1 - len(t) // 200]) + 0.5 * period
    else:
        # The band is generous, unless it would then hide a dropped measurement.
        sigma, most = float(lateness.std()), (1.1 + 10.0 / len(t)) * float(np.abs(lateness).max())
        reach = max(min(_BAND_SIGMAS * sigma, most), min(3.0 * _BAND_SIGMAS * sigma, 0.45 * period))
        band = -reach, reach
    return Grid(period, steps, lateness, band, bursts, gain) if period > 0.0 else None


def _line(t: Array, steps: Integers) -> tuple[float, Integers, float, Array]:
    """The least-squares line through the stamps: its negative log-likelihood, the steps, its slope and residuals."""
    slots = np.concatenate([[0.0], np.cumsum(steps)])
    slots, t = slots - slots.mean(), t - t.mean()
    period = float((slots * t).sum() / (slots * slots).sum())
    residuals = t - period * slots
    cost = len(t) * math.log(float(np.abs(residuals).mean()) + 1.0) + _DROP_COST * int(np.count_nonzero(steps != 1))
    return cost, steps, period, residuals
