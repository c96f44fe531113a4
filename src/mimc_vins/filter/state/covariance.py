"""The covariance of the error state, and the operations of an EKF on it."""

import math

import numpy as np

from mimc_vins.filter.linalg import blas, sparse_rows
from mimc_vins.filter.linalg.downdate import SPARE, downdate
from mimc_vins.filter.linalg.row_sums import axpy, inner, put_scaled
from mimc_vins.filter.linalg.sparse_rows import GROUP, LANES, padded
from mimc_vins.filter.state.blocks import FEATURE, POSE, Block, Layout, columns_of
from mimc_vins.filter.state.rows import Jacobians, LandmarkJacobians, Rows, dense
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, kernel, long_kernel

BATCH_GROUPS = 10
_NOTHING, _NO_LANDMARKS = np.empty(0), LandmarkJacobians(np.empty((0, FEATURE.size)), np.empty(0, np.int64))


class Covariance:
    """A preallocated matrix whose first `size` rows and columns are in use. What is absent or fixed has zeros."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.size = layout.size(0)
        # Rows are an odd number of cache lines long, so that a column's elements do not evict each other.
        room = padded(layout.capacity + SPARE, LANES) | LANES
        self.P = np.zeros((room, room))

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
        J = np.concatenate([*jacobians.values()], axis=1) if len(jacobians) > 1 else next(iter(jacobians.values()))
        assign(self.P, self.size, target.first, np.ascontiguousarray(J), columns_of(*jacobians), noise)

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

    def marginalise(self, oldest_clone: bool, kept_landmarks: Integers) -> None:
        """Drop the oldest clone if asked, and every landmark not listed. Later ones move up."""
        clones = self.layout.all_clones
        self.size = _compact(self.P, clones.first, clones.stop, oldest_clone, kept_landmarks)

    def update(self, rows: Rows) -> tuple[Array, float]:
        """The Kalman update. Returns the correction to the mean, and the rows' chi-square.

        If the covariance is too broken for an update, that chi-square is infinite.
        """
        (H, block), correction = dense(rows.jacobians), np.zeros(self.size)
        sparse, at = rows.landmarks or _NO_LANDMARKS, self.layout.visual.stop
        weak = _NOTHING if rows.weak_gradient is None else rows.weak_gradient
        return correction, _update(self.P, rows.residual, H, block.first, *sparse, at, weak, correction)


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
    for k in range(len(columns)):
        source = P[columns[k]]
        for i in range(count):
            if J[i, k] != 0.0:
                axpy(J[i, k], source, JP[i])
    gathered = np.empty(len(columns))
    for i in range(count):
        for k in range(len(columns)):
            gathered[k] = JP[i, np.uint64(columns[k])]
        for j in range(i + 1):
            own[i, j] = own[j, i] = noise[i, j] + inner(gathered, J[j])
        put_scaled(1.0, JP[i], P[target + i, :size])
    for j in range(np.uint64(size)):
        column = P[j, target:]
        for i in range(np.uint64(count)):
            column[i] = JP[i, j]
    for i in range(count):
        for j in range(count):
            P[target + i, target + j] = own[i, j]


@helper
def integrate(P: Array, size: int, target: int, rate: int, dt: float) -> None:
    """δtarget += dt δrate, for two columns."""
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
    landmarks_at: int,
    weak_gradient: Array,
    correction: Array,
) -> float:
    """Rows are taken a batch at a time, which is the same update for less work than one large factorisation."""
    # With S = H P H^T + I = U^T U and [W w] = U^-T [H P, r]:  δx = W^T w,  P <- P - W^T W,  chi-square = w^T w.
    size, chi2, rows = len(correction), 0.0, sparse_rows.sparse_rows(H, first, GROUP * FEATURE.size)
    for i in range(len(landmark)):
        if landmark[i] >= 0:
            sparse_rows.put_beyond(rows, i, landmarks_at + FEATURE.size * landmark[i], J_landmark[i])
    groups, width = len(rows.counts), padded(size + 1, LANES)
    batches = max(padded(groups, BATCH_GROUPS) // BATCH_GROUPS, 1)
    most = max(padded(groups, batches) // batches, 1)
    all_W, all_S = np.empty((GROUP * most, P.shape[1])), np.empty((GROUP * most, GROUP * most + LANES))
    for start in range(0, groups, most):
        count = GROUP * min(most, groups - start)
        W, S = all_W[:count], all_S[:count]
        sparse_rows.product(rows, start, P, width, W)
        sparse_rows.product_transposed(W, rows, start, S)
        for i in range(count):
            group, row = start + i // GROUP, GROUP * start + i
            left = residual[row] if row < len(residual) else 0.0  # What earlier batches have not yet corrected.
            for k in range(np.uint64(rows.counts[group] if start else 0)):
                left -= rows.values[group, k, i % GROUP] * correction[np.uint64(rows.columns[group, k])]
            W[i, size], S[i, i] = left, S[i, i] + 1.0
        if not blas.cholesky(S[:, :count]):
            return math.inf
        sparse_rows.solve_transposed(S, W, width)
        for i in range(count):
            chi2 += W[i, size] ** 2
            axpy(W[i, size], W[i], correction)
        if not chi2 < math.inf:
            return math.inf
        downdate(P, W, landmarks_at, size)
    for j in range(len(weak_gradient)):  # δx += P H^T r, with the new P
        if weak_gradient[j] != 0.0:
            axpy(weak_gradient[j], P[j], correction)
    return chi2 if inner(correction, correction) < math.inf else math.inf
