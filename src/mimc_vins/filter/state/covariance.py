"""The covariance of the error state, and the operations of an EKF on it."""

import math

import numpy as np

from mimc_vins.filter.linalg import blas
from mimc_vins.filter.linalg.row_sums import add_gram, axpy, mirror, put_scaled
from mimc_vins.filter.state.blocks import FEATURE, POSE, Block, Layout, columns_of
from mimc_vins.filter.state.rows import Jacobians, LandmarkJacobians, Rows, dense
from mimc_vins.geometry.small import Array, Integers, dot, vec_at
from mimc_vins.jit import helper, kernel, long_kernel

BATCH_ROWS = 56


class Covariance:
    """A preallocated matrix whose first `size` rows and columns are in use. What is absent or fixed has zeros."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.size = layout.size(0)
        self.P = np.zeros((layout.capacity, layout.capacity))

    def of(self, block: Block) -> Array:
        """A view of a block's own covariance."""
        span = block.span
        return self.P[span, span]

    def sigmas(self, block: Block) -> Array:
        return np.sqrt(np.maximum(self.P.diagonal()[block.span], 0.0))

    def total_sigma(self, vector: Block) -> float:
        """The root of a 3-vector's summed variances."""
        return total_sigma(self.P, vector.first)

    def chi2(self, rows: Rows) -> float:
        """r^T (H P H^T + I)^-1 r, for rows that touch no landmark."""
        H, block = dense(rows.jacobians)
        S = H @ self.of(block) @ H.T + np.eye(len(H))
        return float(rows.residual @ np.linalg.solve(S, rows.residual))

    def is_sound(self) -> bool:
        """Whether every variance is finite and not negative."""
        return _has_variances(self.P, self.size)

    def assign(self, target: Block, jacobians: Jacobians, noise: Array) -> None:
        """Make δtarget = Σ J δblock + independent noise. That is how to propagate, to clone and to initialise."""
        J = np.hstack([*jacobians.values()]) if len(jacobians) > 1 else next(iter(jacobians.values()))
        assign(self.P, self.size, target.first, J, columns_of(*jacobians), noise)

    def reset(self, block: Block, sigmas: Array | float) -> None:
        """Forget what was known of a block, and give its errors independent priors. Zero marginalises it."""
        self.P[block.span] = self.P[:, block.span] = 0.0
        np.fill_diagonal(self.of(block), np.square(sigmas))

    def set_joint(self, blocks: list[Block], covariance: Array) -> None:
        """Give some blocks a joint prior. They must not be correlated with any others yet."""
        columns = columns_of(*blocks)
        self.P[np.ix_(columns, columns)] = covariance

    def inflate(self, block: Block, noise: Array) -> None:
        """Add the covariance of an independent noise to a block."""
        self.of(block)[:] += noise

    def integrate(self, targets: Integers, rates: Integers, dt: float) -> None:
        """δtarget += dt δrate, for pairs of columns."""
        _integrate(self.P, self.size, targets, rates, dt)

    def marginalise(self, oldest_clone: bool, kept_landmarks: Integers) -> None:
        """Drop the oldest clone if asked, and every landmark not listed. Later ones move up."""
        clones = self.layout.all_clones
        self.size = _compact(self.P, clones.first, clones.stop, oldest_clone, kept_landmarks)

    def update(self, rows: Rows) -> tuple[Array, float]:
        """The Kalman update. Returns the correction to the mean, and the rows' chi-square.

        If the covariance is too broken for an update, that chi-square is infinite.
        """
        (H, block), correction = dense(rows.jacobians), np.zeros(self.size)
        sparse = rows.landmarks or LandmarkJacobians(np.zeros((len(H), FEATURE.size)), np.full(len(H), -1))
        landmark_columns = self.layout.columns.landmarks
        return correction, _update(self.P, rows.residual, H, block.first, *sparse, landmark_columns, correction)


@helper
def total_sigma(P: Array, first: int) -> float:
    """The root of three errors' summed variances."""
    return math.sqrt(max(P[first, first] + P[first + 1, first + 1] + P[first + 2, first + 2], 0.0))


@kernel
def _has_variances(P: Array, size: int) -> bool:
    sound = True
    for i in range(size):
        sound &= 0.0 <= P[i, i] < math.inf
    return sound


@kernel
def assign(P: Array, size: int, target: int, J: Array, columns: Integers, noise: Array) -> None:
    """Make the errors from `target` on equal to J times those in `columns`, plus independent noise."""
    # P[target, :] = J P[columns, :] and P[target, target] = J P[columns, columns] J^T + noise (paper, eq. 19).
    count = len(J)
    JP, own = np.zeros((count, size)), np.empty((count, count))
    for i in range(count):
        for k in range(len(columns)):
            if J[i, k] != 0.0:
                axpy(J[i, k], P[columns[k]], JP[i])
        for j in range(i + 1):
            total = noise[i, j]
            for k in range(len(columns)):
                total += JP[i, columns[k]] * J[j, k]
            own[i, j] = own[j, i] = total
    for j in range(size):
        for i in range(count):
            P[target + i, j] = P[j, target + i] = JP[i, j]
    for i in range(count):
        for j in range(count):
            P[target + i, target + j] = own[i, j]


@kernel
def _integrate(P: Array, size: int, targets: Integers, rates: Integers, dt: float) -> None:
    for k in range(len(targets)):
        target, rate = targets[k], rates[k]
        axpy(dt, P[rate], P[target, :size])
        P[target, target] += dt * P[target, rate]
        for j in range(size):
            P[j, target] = P[target, j]


@kernel
def _compact(P: Array, clones_at: int, landmarks_at: int, oldest_clone: bool, kept: Integers) -> int:
    size = landmarks_at + FEATURE.size * len(kept)
    source = np.empty(size, np.uint64)  # Unsigned indices spare the test for wrapping around.
    for i in range(landmarks_at):
        source[i] = i + POSE.size if oldest_clone and clones_at <= i < landmarks_at - POSE.size else i
    for i in range(size - landmarks_at):
        source[landmarks_at + i] = landmarks_at + FEATURE.size * kept[i // FEATURE.size] + i % FEATURE.size
    for i in range(size):
        old, new, gone = P[source[i]], P[i], POSE.size * oldest_clone
        put_scaled(1.0, old, new[:clones_at])
        put_scaled(1.0, old[clones_at + gone :], new[clones_at : landmarks_at - gone])
        for j in range(np.uint64(landmarks_at - gone), np.uint64(size)):
            new[j] = old[source[j]]
    return size


@long_kernel
def _update(
    P: Array,
    residual: Array,
    H: Array,
    first: int,
    J_landmark: Array,
    landmark: Integers,
    landmark_columns: Integers,
    correction: Array,
) -> float:
    """Rows are taken a batch at a time, which is the same update for less work than one large factorisation."""
    # With S = H P H^T + I = U^T U and [W w] = U^-T [H P, r]:  δx = W^T w,  P <- P - W^T W,  chi-square = w^T w.
    size, width, chi2 = len(correction), H.shape[1], 0.0
    batches = (len(H) + BATCH_ROWS - 1) // BATCH_ROWS
    most = (len(H) + batches - 1) // batches
    corrected = correction[first:]
    all_W, all_S = np.empty((most, size + 1)), np.empty((most, most))
    for start in range(0, len(H), most):
        rows = H[start : start + most]
        count = len(rows)
        W, S = all_W[:count], all_S[:count, :count]
        blas.product(rows, P[first : first + width, :size], W[:, :size])
        for i in range(count):
            left, own = residual[start + i], landmark[start + i]  # What earlier batches have not yet corrected.
            for j in range(np.uint64(width if start else 0)):
                left -= rows[i, j] * corrected[j]
            for k in range(FEATURE.size if own >= 0 else 0):
                axpy(J_landmark[start + i, k], P[landmark_columns[own] + k], W[i, :size])
                left -= J_landmark[start + i, k] * correction[landmark_columns[own] + k]
            W[i, size] = left
        blas.product_transposed(W[:, first : first + width], rows, S)
        for j in range(count):
            S[j, j] += 1.0
            own = landmark[start + j]
            for i in range(j + 1 if own >= 0 else 0):
                S[i, j] += dot(vec_at(W[i], landmark_columns[own]), vec_at(J_landmark[start + j], 0))
        if not blas.cholesky(S):
            return math.inf
        blas.solve_transposed(S, W)
        for i in range(count):
            chi2 += W[i, size] ** 2
            axpy(W[i, size], W[i], correction)
        if not chi2 < math.inf:
            return math.inf
        add_gram(W, 0, size, -1.0, P)
        mirror(P, size)
    return chi2
