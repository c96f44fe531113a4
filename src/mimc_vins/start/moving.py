"""Dynamic initialisation: searches among a window's local minima, and judges whether the best is good enough."""

import math

import numpy as np

from mimc_vins.filter.estimator import Start
from mimc_vins.filter.updates.msckf import FeatureOptions
from mimc_vins.geometry.small import Array
from mimc_vins.start.bundle import GYRO_BIAS, TILT, VELOCITY, Bundle, Fit

LEAST_TRACKS = 8
LEAST_MONO_WINDOW = 0.99  # s. Without stereo, a shorter window has too many false fits.
SCENE_RHO = 0.3  # 1/m, a first guess
# The filter uses the same images again, so its prior gets only a share of the fit's information: the least within these
# bounds that leaves the velocity certain enough to linearise about.
LEAST_SHARE, MOST_SHARE = 0.1, 0.5
LINEAR_VELOCITY, LINEAR_SHARE = 0.1, 0.2  # That is a deviation under so many m/s plus this share of the speed.
GOOD_CHI2, OUTLIER_CHI2 = 1.5, 4.0  # per degree of freedom
# The best fit must beat a different one by this much, in units of the Cauchy scale.
MARGIN = 10.0
HOPELESS = 300.0  # times the best chi-square, for an alternative that is not worth optimising
WILDEST = 8.0  # standard deviations of the velocity's prior
RESCALE, MOST_RESCALES = 2.5, 5
# The most uncertainty to start with: in radians, and in m/s plus a share of the speed.
SURE_TILT, SURE_VELOCITY, SURE_SHARE = 0.03, 0.02, 0.1


class MovingStart:
    def __init__(self, bundle: Bundle) -> None:
        self.bundle = bundle
        self.likeliest: Fit | None = None
        """The best fit found, whether or not it was good enough."""

    def solve(self, patience: float, earlier: "MovingStart | None" = None) -> Start | None:
        """The start, if the fit is good and sure enough. Patience runs from 0 to 1, and lowers the demands.

        What an `earlier` try found is the first guess.
        """
        masks = self.bundle.tracks["cameras"]
        stereo = np.count_nonzero(masks & (masks - 1)) >= LEAST_TRACKS
        if len(self.bundle.tracks) < LEAST_TRACKS or not (stereo or np.ptp(self.bundle.times) > LEAST_MONO_WINDOW):
            return None
        first = self.likeliest = self._first_fit(self._carried(earlier) if earlier else None, patience)
        best = first if stereo or self.bundle.known else self._against_mirror(first, patience)
        for factor in () if self.bundle.known else (RESCALE,) if stereo else (RESCALE, 1.0 / RESCALE):
            best = self._along_scales(best, factor, patience)
        return self._as_start(best) if best and self._is_good(best, patience) else None

    def _first_fit(self, carried: Fit | None, patience: float) -> Fit:
        """From what was found earlier, and from rest. If the former fits but is still uncertain, it is kept."""
        if carried:
            carried = self._fit_with_free_depths(carried, patience)
            if carried.typical_chi2() <= GOOD_CHI2 and not self._is_sure(carried, patience):
                return carried
        fresh = self._fit_with_free_depths(
            self._fit_at_one_depth(np.zeros(len(self.bundle.sigmas)), SCENE_RHO, self.bundle.sigmas), patience
        )
        return self._ranked(carried, fresh)[0] if carried else fresh

    def _carried(self, earlier: "MovingStart") -> Fit | None:
        """An earlier try's best fit, as a guess for this one. For a fast rig, zero velocity is a poor guess."""
        if (fit := earlier.likeliest) is None or self._is_wild(fit):
            return None
        error = self.bundle.carried(earlier.bundle, fit.error)
        return None if error is None else fit._replace(error=error)

    def _against_mirror(self, fit: Fit, patience: float) -> Fit | None:
        """Sideways motion can be mistaken for its opposite, with the depths reversed and a gyro bias to match."""
        mirrored, only_bias = fit.error.copy(), np.zeros(len(self.bundle.sigmas))
        mirrored[VELOCITY] -= 2.0 * fit.velocity
        only_bias[GYRO_BIAS] = self.bundle.sigmas[GYRO_BIAS]
        rough = self._fit_at_one_depth(mirrored, fit.rho, only_bias)
        if rough.typical_chi2() > HOPELESS * max(fit.typical_chi2(), 1.0):
            return fit
        return self._winner(fit, self._fit_with_free_depths(rough, patience), patience)

    def _along_scales(self, best: Fit | None, factor: float, patience: float) -> Fit | None:
        """Steady motion leaves a long, bent valley of scales, in which the optimiser stalls and only seems certain."""
        for _ in range(MOST_RESCALES):
            if best is None or not self._is_good(best, patience):
                return None
            alternative = self._fit_with_free_depths(self._rescaled(best, factor, patience), patience)
            before, best = best, self._winner(best, alternative, patience)
            if best is not None and abs(best.speed - before.speed) <= 0.2 * before.speed:
                break
        return best

    def _rescaled(self, fit: Fit, factor: float, patience: float) -> Fit:
        free = self.bundle.sigmas > 0
        free[VELOCITY] = False  # Otherwise the optimiser would go straight back to the old scale.
        return self.bundle.optimise(self.bundle.rescaled(fit, factor), _depths_free(fit, patience), free, 2)

    def _ranked(self, one: Fit, other: Fit) -> tuple[Fit, Fit]:
        """The better fit, which becomes the likeliest, and the worse."""
        scale = min(one.cauchy_scale(), other.cauchy_scale())
        self.likeliest, alternative = sorted([one, other], key=lambda fit: self.bundle.cost(fit, scale))
        return self.likeliest, alternative

    def _winner(self, one: Fit, other: Fit, patience: float) -> Fit | None:
        """The better fit, unless they differ and it is not clearly so."""
        scale, (best, alternative) = min(one.cauchy_scale(), other.cauchy_scale()), self._ranked(one, other)
        margin = (self.bundle.cost(alternative, scale) - self.bundle.cost(best, scale)) / scale
        apart = np.linalg.norm(alternative.velocity - best.velocity) / (0.05 + best.speed)
        return None if apart > 0.5 and margin < MARGIN * (1.0 - patience) else best

    def _is_wild(self, fit: Fit) -> bool:
        """Whether its speed is absurd. A very fast rig in a very far scene fits almost any images."""
        return bool(np.linalg.norm(self.bundle.whitened(fit.error)[VELOCITY]) > WILDEST)

    def _is_good(self, fit: Fit, patience: float) -> bool:
        if self._is_wild(fit):
            return False
        share = np.mean(fit.chi2 < OUTLIER_CHI2 * fit.dof)
        return fit.typical_chi2() <= GOOD_CHI2 + patience and bool(share >= 0.7) and self._is_sure(fit, patience)

    def _is_sure(self, fit: Fit, patience: float) -> bool:
        variances = self.bundle.covariance(fit.information / max(fit.typical_chi2(), 1.0)).diagonal()
        tilt, velocity = math.sqrt(variances[TILT].sum()), math.sqrt(variances[VELOCITY].sum())
        return max(tilt / SURE_TILT, velocity / (SURE_VELOCITY + SURE_SHARE * fit.speed)) < 1.0 + 3.0 * patience

    def _fit_at_one_depth(self, error: Array, rho: float, free: Array) -> Fit:
        """Fit with the scene taken to be at one distance, which makes the problem nearly linear."""
        return self.bundle.optimise(error, FeatureOptions(rho, 0.3 * rho, cauchy_scale=100.0), free > 0, 5)

    def _fit_with_free_depths(self, fit: Fit, patience: float) -> Fit:
        """Free the depths, and tighten the Cauchy scale as the fit improves."""
        for _ in range(3):
            scale = fit.cauchy_scale()
            fit = self.bundle.optimise(fit.error, _depths_free(fit, patience), self.bundle.sigmas > 0, 12)
            if fit.cauchy_scale() > 0.6 * scale:
                break
        return fit

    def _as_start(self, fit: Fit) -> Start:
        variance = self.bundle.covariance(fit.information).diagonal()[VELOCITY].sum()
        share = np.clip(variance / (LINEAR_VELOCITY + LINEAR_SHARE * fit.speed) ** 2, LEAST_SHARE, MOST_SHARE)
        return self.bundle.start(fit, self.bundle.covariance(share * fit.information))


def _depths_free(fit: Fit, patience: float) -> FeatureOptions:
    return FeatureOptions(SCENE_RHO, SCENE_RHO * (10.0 - 8.0 * patience), cauchy_scale=fit.cauchy_scale())
