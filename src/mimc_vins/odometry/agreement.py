"""Whether the IMUs agree on the body's motion over the next step, before any of it reaches the filter."""

import math

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter import rigid_body
from mimc_vins.filter.estimator import Estimator
from mimc_vins.geometry import so3
from mimc_vins.geometry.small import Array

# Differences are summed with a fading memory, since a small jump in a bias shows as a lasting one.
MEMORY = 0.7
# Squared Mahalanobis distances of six values: what looseness is tuned to, and what no honest pair reaches.
USUAL, LIMIT = 6.0, 70.0
MOST_LOOSENESS = 30.0
# Real IMUs disagree in spells. A pair this far apart is loosened at once, and stays so for some seconds.
STRAINED, LEAST_STRAINED_LOOSENESS, WARY = 25.0, 0.5, 10.0


class Agreement:
    def __init__(self, imus: int) -> None:
        self._sums = np.zeros((imus, imus, at.E_CLONE))
        self._wary_until = [-math.inf] * imus

    def forget(self, imu: int) -> None:
        self._sums[imu] = self._sums[:, imu] = 0.0

    def suspects(self, estimator: Estimator, imus: list[int], t: float) -> list[int]:
        """None if the IMUs agree. One if the others outvote it. Two if a vote cannot tell which lies."""
        distances, rates = self._distances(estimator, imus, t)
        if distances.max() < LIMIT:
            for n, (imu, worst) in enumerate(zip(imus, distances.max(axis=1).tolist(), strict=True)):
                row = estimator.state.imus[imu]
                if worst > STRAINED:
                    row[at.IMU_LOOSENESS], self._wary_until[imu] = (
                        max(row[at.IMU_LOOSENESS], LEAST_STRAINED_LOOSENESS),
                        t + WARY,
                    )
                _tune(row, distances[0, n], rates[n] * (t > self._wary_until[imu]))
            return []
        left = [np.delete(np.delete(distances, n, 0), n, 1).max(initial=0.0) for n in range(len(imus))]
        first, second = np.argsort(left, kind="stable")[:2]
        outvoted = left[second] > max(0.4 * LIMIT, 3.0 * left[first])
        return [imus[first]] if outvoted else [imus[n] for n in sorted((first, second))]

    def _distances(self, estimator: Estimator, imus: list[int], t: float) -> tuple[Array, list[float]]:
        """Each pair's distance, and each IMU's angular speed."""
        covariance, count = estimator.state.covariance, len(imus)
        J, noises = np.zeros((count, at.E_CLONE, covariance.rest_at)), np.empty((count, at.E_CLONE, at.E_CLONE))
        poses, rates = np.empty((count, at.E_CLONE)), []
        predictions = [estimator.predict(imu, t) for imu in imus]
        R_base = predictions[0].body[: at.P].reshape(3, 3)
        for n, (imu, prediction) in enumerate(zip(imus, predictions, strict=True)):
            first = covariance.imu(imu)
            J[n, :, first : first + at.E_IMU], noises[n] = prediction.J, prediction.noise
            rotation, position = rigid_body.slack(prediction.imu, covariance.P, first)
            noises[n].flat[:: at.E_CLONE + 1] += [rotation**2] * 3 + [position**2] * 3
            poses[n, : at.E_P] = so3.log((prediction.body[: at.P].reshape(3, 3) @ R_base.T).tolist())
            poses[n, at.E_P :] = prediction.body[at.P : at.P + 3]
            rates.append(math.hypot(*prediction.imu[at.IMU_RATE : at.IMU_RATE + 3]))
        i, j = np.triu_indices(count, 1)
        difference = J[i] - J[j]
        S = difference @ covariance.block(0, covariance.rest_at) @ difference.mT + noises[i] + noises[j]
        a, b = np.take(imus, i), np.take(imus, j)
        try:
            whitened = np.linalg.solve(np.linalg.cholesky(S), (poses[i] - poses[j])[..., None])[..., 0]
        except np.linalg.LinAlgError:
            whitened = np.zeros((len(S), at.E_CLONE))  # The covariance is broken, which the step will find.
        sums = self._sums[a, b] = MEMORY * self._sums[a, b] + whitened
        distances = np.zeros((count, count))
        distances[i, j] = distances[j, i] = (1.0 - MEMORY**2) * np.square(sums).sum(axis=1)
        return distances, rates


def _tune(imu: Array, distance: float, rate: float) -> None:
    """Loosen an IMU's constraint quickly while it strains, and tighten it slowly as far as the motion can verify."""
    looseness = imu[at.IMU_LOOSENESS]
    if distance > 2.0 * USUAL:
        imu[at.IMU_LOOSENESS] = min(1.2 * looseness, MOST_LOOSENESS)
    elif distance < USUAL and rigid_body.JITTER * looseness * rate > 0.5 * rigid_body.ROTATION_SLACK:
        imu[at.IMU_LOOSENESS] = 0.95 * looseness
