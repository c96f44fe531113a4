"""Estimates IMU intrinsics and clock rates only once the data shows them wrong (method: Calibration on evidence).

Until then they have a prior so narrow that they hardly move. The filter still gathers their likelihood, since a
constant's posterior is its prior times that likelihood. So the prior can be swapped for a wide one at any time, and the
whole state then is what it would have been with the wide prior from the beginning.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mimc_vins.filter.linalg import blas
from mimc_vins.filter.models.clock_rates import CLOCK_RATES
from mimc_vins.filter.state.blocks import INTRINSICS, Block
from mimc_vins.filter.state.state import State
from mimc_vins.geometry.small import Array
from mimc_vins.jit import kernel

NARROW = 0.003  # of the wide prior's standard deviation
PERIOD = 0.5  # s between tests
# The logarithm of the Bayes factor that is needed. Errors of real tracks and lenses are not white, and look like small
# errors of an IMU, so these are far over the usual 5.
GYRO_EVIDENCE, ACCEL_EVIDENCE, CLOCK_EVIDENCE = 30.0, 60.0, 30.0
WHITE_EVIDENCE = 5.0  # While every camera's errors are white, the likelihood can be taken at its word.
FURTHER_EVIDENCE = 5.0  # for the other IMU intrinsics, once some have shown that the rig was not calibrated
_LOWER = np.tri(3, dtype=bool)


@dataclass
class _Group:
    """Constants that are tested together. Their priors have the mean zero, and are the same for all."""

    block: Block
    value: Callable[[State], Array]
    needed: float
    imu: int | None = None
    sigma: float = 0.0
    """Of the wide prior. It is the unit of all that follows."""

    def likelihood(self, state: State) -> tuple[Array, Array]:
        return _likelihood_of(state.covariance.P, self.block.first, self.value(state), self.sigma)

    def widen(self, state: State) -> None:
        M, g = self.likelihood(state)
        # The posterior becomes Σ' = (M + I)^-1 and μ' = Σ' g. All other errors follow by their regression on the
        # group's, A = P[:, group] Σ^-1:   δx = A (μ' - μ),   P' = P + A (Σ' - Σ) A^T
        everything = Block(0, state.covariance.size)
        old, new = state.covariance.of(self.block) / self.sigma**2, np.linalg.inv(M + np.eye(len(M)))
        A = np.linalg.solve(old, state.covariance.P[self.block.span, everything.span] / self.sigma).T
        added = A @ (new - old) @ A.T
        state.covariance.inflate(everything, 0.5 * (added + added.T))
        state.correct(A @ (new @ g - self.value(state) / self.sigma))


class EvidenceTest:
    def __init__(self, state: State, test_intrinsics: bool) -> None:
        """Narrow the priors of a new state. Without `test_intrinsics`, those are estimated from the beginning."""
        rates, groups = state.errors.variables[CLOCK_RATES], []
        for sensor in range(rates.size):
            groups.append(_Group(rates.part(sensor, 1), partial(_clock_rate, sensor), CLOCK_EVIDENCE))
        for imu, errors in enumerate(state.errors.imus if test_intrinsics else []):
            gyro = errors.intrinsics.part(INTRINSICS.gyro, INTRINSICS.accel)
            accel = errors.intrinsics.part(INTRINSICS.accel, INTRINSICS.size - INTRINSICS.accel)
            groups.append(_Group(gyro, partial(_gyro_intrinsics, imu), GYRO_EVIDENCE, imu))
            groups.append(_Group(accel, partial(_accel_intrinsics, imu), ACCEL_EVIDENCE, imu))
        for group in groups:
            group.sigma = state.covariance.sigmas(group.block).item(0)
            state.covariance.reset(group.block, NARROW * group.sigma)
        state.imus["has_intrinsics"] = not test_intrinsics
        self._waiting = [group for group in groups if group.sigma > 0.0]
        self._next = 0.0

    def clock_rates(self, state: State) -> list[float]:
        """Zero for those that are still waiting for evidence."""
        waiting, block = {group.block for group in self._waiting}, state.errors.variables[CLOCK_RATES]
        return [
            0.0 if block.part(k, 1) in waiting else rate for k, rate in enumerate(state.variables[CLOCK_RATES].tolist())
        ]

    def is_due(self, state: State) -> bool:
        return state.t >= self._next

    def review(self, state: State, variance_factor: float, white_tracks: bool = False) -> None:
        """Widen the priors of the groups that have enough evidence.

        The filter's likelihood is too sharp by up to the `variance_factor`, if it leaves out some of the noise.
        """
        self._next = state.t + PERIOD
        if white_tracks:
            self._widen_all(state, 1.0, WHITE_EVIDENCE, WHITE_EVIDENCE)
        else:
            self._widen_all(state, variance_factor, math.inf, math.inf)

    def explains_disagreement(self, state: State, variance_factor: float) -> bool:
        """When IMUs disagree, wrong intrinsics are likelier than a fault, so less evidence will do. True if it did."""
        return self._widen_all(state, variance_factor, FURTHER_EVIDENCE, math.inf)

    def _widen_all(
        self, state: State, variance_factor: float, enough_for_imus: float, enough_for_clocks: float
    ) -> bool:
        """The strongest first, since it may explain the others' evidence. Returns whether there was any."""
        count = len(self._waiting)
        while self._waiting and self._widen_best(state, variance_factor, enough_for_imus, enough_for_clocks):
            pass
        return len(self._waiting) < count

    def _widen_best(
        self, state: State, variance_factor: float, enough_for_imus: float, enough_for_clocks: float
    ) -> bool:
        excess = [
            log_bayes_factor(*group.likelihood(state), variance_factor)
            / min(group.needed, enough_for_clocks if group.imu is None else enough_for_imus)
            for group in self._waiting
        ]
        if not (most := max(excess)) > 1.0:
            return False
        group = self._waiting.pop(excess.index(most))
        group.widen(state)
        if group.imu is not None:
            state.imus[group.imu].has_intrinsics = True
            for other in self._waiting:
                other.needed = other.needed if other.imu is None else FURTHER_EVIDENCE
        return True


@kernel
def _likelihood_of(P: Array, first: int, value: Array, sigma: float) -> tuple[Array, Array]:
    """A group's information matrix M and vector g, in units of sigma: the posterior's, less the narrow prior's.

    Both are zero if its covariance is broken.
    """
    # With Σ = U^T U and [X x] = U^-T [I μ]:  Σ^-1 = X^T X,  Σ^-1 μ = X^T x
    size = len(value)
    U, X, M, g = np.empty((size, size)), np.zeros((size, size + 1)), np.zeros((size, size)), np.zeros(size)
    for i in range(size):
        X[i, i], X[i, size] = 1.0, value[i] / sigma
        for j in range(size):
            U[i, j] = P[first + i, first + j] / sigma**2
    if blas.cholesky(U):
        blas.solve_transposed(U, X)
        for i in range(size):
            for k in range(size):
                g[i] += X[k, i] * X[k, size]
                for j in range(size):
                    M[i, j] += X[k, i] * X[k, j]
            M[i, i] -= 1.0 / NARROW**2
    return M, g


@kernel
def log_bayes_factor(M: Array, g: Array, variance_factor: float) -> float:
    """For a unit Gaussian prior against the value zero, given a likelihood whose M and g are that factor too large."""
    # (g^T (M + I)^-1 g - ln det(M + I)) / 2
    U, whitened, total = np.empty(M.shape), np.empty((len(g), 1)), 0.0
    for i in range(len(g)):
        whitened[i, 0] = g[i] / variance_factor
        for j in range(len(g)):
            U[i, j] = M[i, j] / variance_factor + (i == j)
    if not blas.cholesky(U):
        return 0.0
    blas.solve_transposed(U, whitened)
    for i in range(len(g)):
        total += 0.5 * whitened[i, 0] ** 2 - math.log(U[i, i])
    return total


def _clock_rate(sensor: int, state: State) -> Array:
    return state.variables[CLOCK_RATES][sensor : sensor + 1]


def _gyro_intrinsics(imu: int, state: State) -> Array:
    return state.imus[imu].intrinsics.gyro.ravel()


def _accel_intrinsics(imu: int, state: State) -> Array:
    return state.imus[imu].intrinsics.accel[_LOWER]
