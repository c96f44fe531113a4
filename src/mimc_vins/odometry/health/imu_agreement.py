"""Whether the IMUs agree on the body's motion over the next step, before any of it reaches the filter."""

import math

import numpy as np

from mimc_vins.filter import blas, rigid_body
from mimc_vins.filter import layout as at
from mimc_vins.filter.estimator import Estimator
from mimc_vins.filter.prediction import Prediction
from mimc_vins.geometry import so3
from mimc_vins.geometry.small import Array, Integers, mat_at, matmul, put_vec_at, transpose, vec_at
from mimc_vins.jit import kernel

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
        predictions = [estimator.predict(imu, t) for imu in imus]
        stacked, distances = Prediction(*map(np.array, zip(*predictions, strict=True))), np.zeros((len(imus),) * 2)
        _compare(stacked, np.array(imus), estimator.state.covariance.P, self._sums, distances)
        return distances, [math.hypot(*rate) for rate in stacked.imu[:, at.IMU_RATE : at.IMU_RATE + 3].tolist()]


@kernel
def _compare(predictions: Prediction, imus: Integers, P: Array, sums: Array, distances: Array) -> None:
    """Add each pair's whitened difference to its sums, and fill in their squared lengths. IMUs are the first axis."""
    count, width = len(imus), at.E_IMU * len(sums)
    J, poses = np.zeros((at.E_CLONE * count, width)), np.empty((count, at.E_CLONE))
    JP, joint = np.empty(J.shape), np.empty((len(J), len(J)))
    for n in range(count):
        body = predictions.body[n]
        put_vec_at(poses[n], at.E_R, so3.log(matmul(mat_at(body, at.R), transpose(mat_at(predictions.body[0], at.R)))))
        put_vec_at(poses[n], at.E_P, vec_at(body, at.P))
        for i in range(at.E_CLONE):
            for j in range(at.E_IMU):
                J[at.E_CLONE * n + i, at.E_IMU * imus[n] + j] = predictions.J[n, i, j]
    blas.product(J, P[:width, :width], JP[:, :width])
    blas.product_transposed(JP[:, :width], J, joint[:, : len(J)])
    for n in range(count):
        slack, first = rigid_body.slack(predictions.imu[n], P, at.E_IMU * imus[n]), at.E_CLONE * n
        for i in range(at.E_CLONE):
            joint[first + i, first + i] += slack[i // 3] ** 2
            for j in range(at.E_CLONE):
                joint[first + i, first + j] += predictions.noise[n, i, j]
    S, whitened = np.empty((at.E_CLONE, at.E_CLONE)), np.empty((at.E_CLONE, 1))
    for n in range(count):
        for m in range(n + 1, count):
            a, b, own = at.E_CLONE * n, at.E_CLONE * m, sums[imus[n], imus[m]]
            for i in range(at.E_CLONE):
                whitened[i, 0] = poses[n, i] - poses[m, i]
                for j in range(at.E_CLONE):
                    S[i, j] = joint[a + i, a + j] + joint[b + i, b + j] - joint[a + i, b + j] - joint[b + i, a + j]
            sound = blas.cholesky(S)  # If not, the covariance is broken, which the step will find.
            blas.solve_transposed(S, whitened)
            for i in range(at.E_CLONE):
                own[i] = MEMORY * own[i] + (whitened[i, 0] if sound else 0.0)
                distances[n, m] = distances[m, n] = distances[n, m] + (1.0 - MEMORY**2) * own[i] ** 2


def _tune(imu: Array, distance: float, rate: float) -> None:
    """Loosen an IMU's constraint quickly while it strains, and tighten it slowly as far as the motion can verify."""
    looseness = imu[at.IMU_LOOSENESS]
    if distance > 2.0 * USUAL:
        imu[at.IMU_LOOSENESS] = min(1.2 * looseness, MOST_LOOSENESS)
    elif distance < USUAL and rigid_body.JITTER * looseness * rate > 0.5 * rigid_body.ROTATION_SLACK:
        imu[at.IMU_LOOSENESS] = 0.95 * looseness
