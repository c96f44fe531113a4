"""One IMU's rotation, lever arm and time offset against another, by a batch fit of the rigid-body equations.

    R w(t - offset) = w_reference(t)
    R a(t - offset) = a_reference(t) + ([alpha]x + [w]x [w]x) p

Both sides are band-passed. That removes the drifting biases, and the vibration in which no body is rigid.
"""

import numpy as np
from scipy import fft, signal

from mimc_vins.calibration.algebra import exp, nearest_rotation, sandwich_covariance, skew
from mimc_vins.calibration.extrinsics import UNKNOWN_M, UNKNOWN_RAD, UNKNOWN_S, ExtrinsicsFit
from mimc_vins.calibration.logs import ImuLog
from mimc_vins.calibration.offset_search import guesses, offsets_around
from mimc_vins.geometry.se3 import transform
from mimc_vins.geometry.small import Array

_CELL_S = 0.02
_BAND_HZ = (0.1, 3.0)
# After the band-pass, this many cells make one independent value.
_CELLS_PER_SAMPLE = 0.5 / (_BAND_HZ[1] * _CELL_S)
# How far the time offset may move before the grid's cells leave the samples.
_OFFSET_MARGIN_S = 0.15
_SETTLING_S = 0.4  # beside an end or a gap
_SEARCH_S, _MOST_SEARCHED = 0.1, 600
_SHORTEST_S, _LONGEST_S = 2.0, 1000.0
_PRIORS = np.repeat([UNKNOWN_RAD, UNKNOWN_M, UNKNOWN_S], [3, 3, 1])
_LEAST_NOISE = np.repeat([1e-5, 1e-4], 3)
_LEAST_RATE = 0.03  # rad/s
# The share of the rates that a good fit may leave unexplained. Unknown scale factors leave up to half of this.
_MOST_UNEXPLAINED = 0.3


def fit_imu(reference: ImuLog, other: ImuLog, given_offset_s: float = 0.0) -> ExtrinsicsFit:
    """The extrinsics and time offset of `other`, in the frame and clock of `reference`."""
    found = guesses(reference, *mean_rates(other), offsets_around(given_offset_s), most=1)
    if not found:
        return ExtrinsicsFit.unknown()
    problem = RigidPair(reference, other, found[0].offset_s)
    return problem.solve() if problem.usable.sum() * _CELL_S >= _SHORTEST_S else ExtrinsicsFit.unknown()


def mean_rates(log: ImuLog) -> tuple[Array, Array]:
    """Short spans (n, 2) from all over a log, and the gyro's mean (n, 3) in each."""
    t = log.t
    starts = np.linspace(t[0], t[-1], min(_MOST_SEARCHED, round((t[-1] - t[0]) / _SEARCH_S)), endpoint=False)
    spans = (starts[:, None] + (0.0, _SEARCH_S))[log.covers(starts, starts + _SEARCH_S)]
    return spans, log.means(spans)[:, 0, :3]


class RigidPair:
    """Two IMUs' readings averaged on a common grid of cells, which serves for time offsets near the initial one."""

    def __init__(self, reference: ImuLog, other: ImuLog, offset_s: float) -> None:
        self.other, self.first_offset_s = other, offset_s
        begin = max(reference.t[0], other.t[0] + offset_s) + _OFFSET_MARGIN_S
        end = np.clip(
            min(reference.t[-1], other.t[-1] + offset_s) - _OFFSET_MARGIN_S, begin + _SHORTEST_S, begin + _LONGEST_S
        )
        self.edges = np.arange(begin, end, _CELL_S)
        before, after = self.edges[:-1] - _SETTLING_S, self.edges[1:] + _SETTLING_S
        self.usable = reference.covers(before, after) & other.covers(before - offset_s, after - offset_s)
        means = reference.means(self.edges)
        self.reference = _band_pass(means)
        self.lever = _band_pass(skew(_derivative(means[:, :3])) + skew(means[:, :3]) @ skew(means[:, :3]))

    def rotated(self, R: Array, offset_s: float) -> Array:
        """The other IMU's readings (n, 6), in the reference's axes and clock, before the band-pass."""
        return (self.other.means(self.edges - offset_s).reshape(-1, 3) @ R.T).reshape(-1, 6)

    def linearised(self, R: Array, p: Array, offset_s: float) -> tuple[Array, Array]:
        """Residuals (n, 6), and their Jacobians (n, 6, 7) by the rotation, the position and the time offset."""
        raw = self.rotated(R, offset_s)
        rotated = _band_pass(raw)
        residuals = rotated - self.reference
        residuals[:, 3:] -= self.lever @ p
        return residuals, _jacobians(rotated, self.lever, _band_pass(_derivative(raw, "interp")))

    def solve(self) -> ExtrinsicsFit:
        R, p, offset_s = self._first_rotation(), np.zeros(3), self.first_offset_s
        for _ in range(12):
            residuals, J = self.linearised(R, p, offset_s)
            weights = self._weights(residuals)
            information, gradients = _information(J, weights), np.einsum("nik,ni->nk", J, weights * residuals)
            prior_gradient = np.r_[np.zeros(3), p, offset_s - self.first_offset_s] / _PRIORS**2
            step = -np.linalg.solve(information + np.diag(_PRIORS**-2.0), gradients.sum(axis=0) + prior_gradient)
            R, p, offset_s = exp(step[:3]) @ R, p + step[3:6], offset_s + float(np.clip(step[6], -0.01, 0.01))
            if np.abs(step).max() < 1e-6:
                break
        # Noise in the Jacobians passes for information, even at rest. The residuals are a sample of that noise.
        derivatives = _derivative(residuals)
        noise_information = _information(_jacobians(residuals, skew(derivatives[:, :3]), derivatives), weights)
        covariance = sandwich_covariance(information, _PRIORS, gradients, noise_information)
        residual_rms, rate_rms = (_rms(values[self.usable, :3]) for values in (residuals, self.reference))
        rate_rms = max(rate_rms, _rms((self.reference + residuals)[self.usable, :3]))
        agrees = rate_rms < _LEAST_RATE or residual_rms < _MOST_UNEXPLAINED * rate_rms
        return ExtrinsicsFit(transform(R, p), offset_s, covariance, agrees, residual_rms)

    def _first_rotation(self) -> Array:
        """The initial rotation. If the rig rotates about one axis only, the accelerometers fix the angle about it."""
        own, reference = (
            _band_pass(self.rotated(np.eye(3), self.first_offset_s))[self.usable],
            self.reference[self.usable],
        )
        return nearest_rotation(reference[:, :3].T @ own[:, :3] + 1e-3 * reference[:, 3:].T @ own[:, 3:])

    def _weights(self, residuals: Array) -> Array:
        """Cauchy weights, so that a knock or a clipped sample does little harm."""
        lengths = np.linalg.norm(residuals.reshape(-1, 2, 3), axis=2)
        # A long rest must not make all the motion look like outliers.
        sigmas = np.maximum(np.repeat(np.quantile(lengths[self.usable], 0.8, axis=0) / 2.15, 3), _LEAST_NOISE)
        robust = 1.0 / (1.0 + (np.repeat(lengths, 3, axis=1) / (5.0 * sigmas)) ** 2)
        return self.usable[:, None] * robust / (sigmas**2 * _CELLS_PER_SAMPLE)


def _jacobians(rotated: Array, lever: Array, derivatives: Array) -> Array:
    # r = (R w - w_reference, R a - a_reference - L p), with L = [alpha]x + [w]x [w]x and R perturbed as Exp(d) R.
    # dr/dd = -([R w]x, [R a]x), dr/dp = (0, -L), dr/d(offset) = -d(R w, R a)/dt.
    J = np.zeros((len(rotated), 6, 7))
    J[:, :, :3] = -skew(rotated.reshape(-1, 2, 3)).reshape(-1, 6, 3)
    J[:, 3:, 3:6] = -lever
    J[:, :, 6] = -derivatives
    return J


def _information(J: Array, weights: Array) -> Array:
    return (J * weights[..., None]).reshape(-1, 7).T @ J.reshape(-1, 7)


def _band_pass(values: Array) -> Array:
    """Filter by the cosine transform. A recursive filter would take noise at the ends for a step, and ring."""
    hz = np.arange(len(values)) / (2 * len(values) * _CELL_S)
    gains = hz**4 / (hz**4 + _BAND_HZ[0] ** 4) / (1.0 + (hz / _BAND_HZ[1]) ** 4)
    return fft.idct((fft.dct(values, axis=0).T * gains).T, axis=0)


def _derivative(values: Array, ends: str = "nearest") -> Array:
    """The time derivative, to fourth order.

    Central differences are 1% too small at 2 Hz, and would make lever arms that much too long.
    """
    return signal.savgol_filter(values, 5, 4, deriv=1, delta=_CELL_S, axis=0, mode=ends)


def _rms(vectors: Array) -> float:
    return float(np.sqrt(np.square(vectors).sum(axis=1).mean()))
