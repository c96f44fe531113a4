"""The covariance and its indices: IMUs, their scales, a rest's first pose, cameras, clones, landmarks."""

import functools
import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter import blas
from mimc_vins.filter import layout as at
from mimc_vins.filter.row_sums import add_gram, axpy, mirror, put_scaled
from mimc_vins.geometry.small import Array, Integers, dot, vec_at
from mimc_vins.jit import helper, kernel, long_kernel

BLOCK_ROWS = 56


class Rows(NamedTuple):
    """Measurements with unit noise: residual = H error[first:] + tail error[tail_at : tail_at + 3].

    The tail is a row's part on one landmark. tail_at is -1 where there is none.
    """

    residual: Array
    H: Array
    first: int
    tail: Array
    tail_at: Integers


def dense_rows(residual: Array, H: Array, first: int) -> Rows:
    """Rows that touch no landmark."""
    return Rows(residual, H, first, np.zeros((len(H), at.E_LANDMARK)), np.full(len(H), -1))


class Covariance:
    """A preallocated matrix whose first `size` rows and columns are in use. What is absent or fixed has zeros."""

    def __init__(self, imus: int, cameras: int, clones: int, landmarks: int, scales: bool = False) -> None:
        self.scales_at = imus * at.E_IMU
        self.rest_at = self.scales_at + scales * imus * at.E_SCALES
        self.cameras_at = self.rest_at + at.E_CLONE
        self.clones_at = self.cameras_at + cameras * at.E_CAMERA
        self.landmarks_at = self.clones_at + clones * at.E_CLONE
        self.size = self.landmarks_at
        capacity = self.landmarks_at + landmarks * at.E_LANDMARK
        self.P = np.zeros((capacity, capacity))

    def imu(self, index: int) -> int:
        return index * at.E_IMU

    def scales(self, index: int) -> int | None:
        """None unless they are estimated."""
        return self.scales_at + index * at.E_SCALES if self.rest_at > self.scales_at else None

    def camera(self, index: int) -> int:
        return self.cameras_at + index * at.E_CAMERA

    def clone(self, index: int) -> int:
        return self.clones_at + index * at.E_CLONE

    def landmark(self, index: int) -> int:
        return self.landmarks_at + index * at.E_LANDMARK

    def block(self, first: int, count: int) -> Array:
        return self.P[first : first + count, first : first + count]

    def sigmas(self, first: int, count: int) -> Array:
        return np.sqrt(np.maximum(self.P.diagonal()[first : first + count], 0.0))

    def spread(self, first: int) -> float:
        """The root of three errors' summed variances."""
        return math.sqrt(max(self.P[first, first] + self.P[first + 1, first + 1] + self.P[first + 2, first + 2], 0.0))

    def assign(self, target: int, J: Array, source: int, noise: Array) -> None:
        """Make the errors from `target` on equal to J times those from `source` on, plus independent noise."""
        assign(self.P, self.size, target, J, _span(source, J.shape[1]), noise)

    def reset(self, first: int, sigmas: Array) -> None:
        """Forget what was known of some errors, and give them independent priors."""
        span = slice(first, first + len(sigmas))
        self.P[span] = self.P[:, span] = 0.0
        self.P[span, span] = np.diag(sigmas**2)

    def marginalise(self, oldest_clone: bool, kept_landmarks: Integers) -> None:
        """Drop the oldest clone if asked, and every landmark not listed. Later ones move up."""
        self.size = _compact(self.P, self.clones_at, self.landmarks_at, oldest_clone, kept_landmarks)

    def distance(self, rows: Rows) -> float:
        """The squared Mahalanobis distance of rows that touch no landmark."""
        S = rows.H @ self.block(rows.first, rows.H.shape[1]) @ rows.H.T + np.eye(len(rows.H))
        return float(rows.residual @ np.linalg.solve(S, rows.residual))

    def update(self, rows: Rows) -> tuple[Array, float]:
        """The Kalman update. Returns the correction to the mean, and the rows' squared Mahalanobis distance.

        If the covariance is too broken for it, that distance is infinite.
        """
        correction = np.zeros(self.size)
        return correction, _update(self.P, *rows, correction)

    def widen(self, first: int, sigmas: Array) -> None:
        """Add independent noise to some errors."""
        self.block(first, len(sigmas))[:] += np.diag(sigmas**2)

    def is_sound(self) -> bool:
        return _has_variances(self.P, self.size)


@functools.cache
def _span(first: int, count: int) -> Integers:
    return np.arange(first, first + count)


@kernel
def _has_variances(P: Array, size: int) -> bool:
    sound = True
    for i in range(size):
        sound &= 0.0 <= P[i, i] < math.inf
    return sound


@kernel
def assign(P: Array, size: int, target: int, J: Array, columns: Integers, noise: Array) -> None:
    """Make the errors from `target` on equal to J times those in `columns`, plus independent noise."""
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
def _compact(P: Array, clones_at: int, landmarks_at: int, oldest_clone: bool, kept: Integers) -> int:
    size = landmarks_at + at.E_LANDMARK * len(kept)
    source = np.empty(size, np.uint64)  # Unsigned indices spare the test for wrapping around.
    for i in range(landmarks_at):
        source[i] = i + at.E_CLONE if oldest_clone and clones_at <= i < landmarks_at - at.E_CLONE else i
    for i in range(size - landmarks_at):
        source[landmarks_at + i] = landmarks_at + at.E_LANDMARK * kept[i // at.E_LANDMARK] + i % at.E_LANDMARK
    for i in range(size):
        old, new, gone = P[source[i]], P[i], at.E_CLONE * oldest_clone
        put_scaled(1.0, old, new[:clones_at])
        put_scaled(1.0, old[clones_at + gone :], new[clones_at : landmarks_at - gone])
        for j in range(np.uint64(landmarks_at - gone), np.uint64(size)):
            new[j] = old[source[j]]
    return size


@long_kernel
def _update(
    P: Array, residual: Array, H: Array, first: int, tail: Array, tail_at: Integers, correction: Array
) -> float:
    """Rows are taken a block at a time, which is the same update for less work than one large factorisation."""
    size, width, distance = len(correction), H.shape[1], 0.0
    blocks = (len(H) + BLOCK_ROWS - 1) // BLOCK_ROWS
    most = (len(H) + blocks - 1) // blocks
    corrected = correction[first:]
    all_W, all_S = np.empty((most, size + 1)), np.empty((most, most))
    for start in range(0, len(H), most):
        rows = H[start : start + most]
        count = len(rows)
        W, S = all_W[:count], all_S[:count, :count]  # W holds H P, then the residual.
        blas.product(rows, P[first : first + width, :size], W[:, :size])
        for i in range(count):
            left, own = residual[start + i], tail_at[start + i]
            for j in range(np.uint64(width if start else 0)):
                left -= rows[i, j] * corrected[j]
            for k in range(at.E_LANDMARK if own >= 0 else 0):
                axpy(tail[start + i, k], P[own + k], W[i, :size])
                left -= tail[start + i, k] * correction[own + k]
            W[i, size] = left
        blas.product_transposed(W[:, first : first + width], rows, S)
        for j in range(count):
            S[j, j] += 1.0
            own = tail_at[start + j]
            for i in range(j + 1 if own >= 0 else 0):
                S[i, j] += dot(vec_at(W[i], own), vec_at(tail[start + j], 0))
        if not blas.cholesky(S):
            return math.inf
        blas.solve_transposed(S, W)
        for i in range(count):
            distance += W[i, size] ** 2
            axpy(W[i, size], W[i], correction)
        if not distance < math.inf:
            return math.inf
        add_gram(W, 0, size, -1.0, P)
        mirror(P, size)
    return distance


@helper
def chi_square_limit(freedoms: int, z: float) -> float:
    """The chi-square quantile that is z normal deviations up, by Wilson and Hilferty's approximation."""
    spread = 2.0 / (9.0 * freedoms)
    return freedoms * (1.0 - spread + z * math.sqrt(spread)) ** 3
