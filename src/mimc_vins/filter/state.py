"""The state's mean, beside its covariance."""

import math

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter.covariance import Covariance, Rows
from mimc_vins.geometry import so3
from mimc_vins.geometry.small import (
    Array,
    Integers,
    add,
    add_scaled,
    apply_transposed,
    cross,
    mat_at,
    matmul,
    put_mat_at,
    put_vec_at,
    scale,
    sub,
    transpose,
    vec_at,
)
from mimc_vins.jit import helper, kernel


class State:
    """One row for each IMU, camera, clone and landmark. Clones are body poses, oldest first, at `clone_times`."""

    def __init__(self, imus: Array, cameras: Array, clones: int, landmarks: int, scales: bool = False) -> None:
        self.imus = imus
        self.rest = np.zeros(at.CLONE_ROW)
        self.cameras = cameras
        self.clones = np.zeros((clones, at.CLONE_ROW))
        self.clone_times = np.zeros(clones)
        self.clone_count = 0
        self.landmarks = np.zeros((landmarks, at.FEATURE_ROW))
        self.tags = np.zeros((landmarks, at.TAG_ROW), np.int64)
        self.landmark_count = 0
        self.covariance = Covariance(len(imus), len(cameras), clones, landmarks, scales)
        self.datum: Array | None = None
        """The doubt in where the body is, while it is kept out of the covariance."""

    @property
    def times(self) -> Array:
        """The times of the clones in use, in the body's clock."""
        return self.clone_times[: self.clone_count]

    @property
    def is_full(self) -> bool:
        return self.clone_count == len(self.clones)

    def update(self, rows: Rows, held: Integers | None = None) -> float:
        """Apply a Kalman update. Returns the rows' squared Mahalanobis distance: infinity if it failed.

        The `held` errors still count as uncertain, but learn nothing: Schmidt's form of the update.
        """
        if not len(rows.residual):
            return 0.0
        before = None if held is None else self.covariance.P[held[:, None], held]
        correction, distance = self.covariance.update(rows)
        if held is not None:
            self.covariance.P[held[:, None], held], correction[held] = before, 0.0
        if distance < math.inf:
            self.correct(correction)
        return distance

    def correct(self, error: Array) -> None:
        """Move the mean by an error vector."""
        _correct(
            self.imus,
            self.rest,
            self.cameras,
            self.clones,
            self.landmarks[: self.landmark_count],
            self.tags,
            error,
            self.covariance.rest_at,
        )

    def forget_first_estimates(self) -> None:
        """Evaluate the next Jacobians at the current estimates, as a plain EKF does."""
        self.imus[:, at.IMU_FIRST_P : at.IMU_FIRST_V + 3] = self.imus[:, at.P : at.IMU_V + 3]
        self.clones[:, at.CLONE_FIRST_P : at.CLONE_RATE] = self.clones[:, at.P : at.P + 3]
        self.rest[at.CLONE_FIRST_P : at.CLONE_RATE] = self.rest[at.P : at.P + 3]

    def marginalise(self, oldest_clone: bool, kept_landmarks: Integers) -> None:
        """Drop every landmark not listed, and the oldest clone if asked. No kept landmark may be anchored in it."""
        self.covariance.marginalise(oldest_clone, kept_landmarks)
        if len(kept_landmarks) < self.landmark_count:
            self.landmark_count = len(kept_landmarks)
            self.landmarks[: self.landmark_count] = self.landmarks[kept_landmarks]
            self.tags[: self.landmark_count] = self.tags[kept_landmarks]
        if oldest_clone:
            self.clones[:-1], self.clone_times[:-1] = self.clones[1:], self.clone_times[1:]
            self.clone_count -= 1
            self.tags[:, at.TAG_ANCHOR] -= 1


@helper
def _move(row: Array, start: int, error: Array, first: int, size: int) -> None:
    """Correct a rotation and the plain values that follow it."""
    put_mat_at(row, start, matmul(so3.exp(vec_at(error, first)), mat_at(row, start)))
    for k in range(3, size):
        row[start + 6 + k] += error[first + k]


@helper
def _carry(landmark: Array, anchor: Array, camera: Array, error: Array) -> None:
    """Move a landmark along with a correction of its camera's mounting and clock."""
    R, lag, centre = mat_at(anchor, at.R), error[at.E_CAMERA_OFFSET], vec_at(landmark, at.FEATURE_CENTRE)
    turn, spin = vec_at(error, at.E_R), scale(apply_transposed(R, vec_at(anchor, at.CLONE_RATE)), lag)
    centre = add(
        add(centre, cross(turn, sub(centre, vec_at(camera, at.P)))), add(vec_at(error, at.E_P), cross(spin, centre))
    )
    put_vec_at(landmark, at.FEATURE_CENTRE, add_scaled(centre, apply_transposed(R, vec_at(anchor, at.CLONE_V)), lag))
    put_mat_at(
        landmark, at.FEATURE_VIEW, matmul(mat_at(landmark, at.FEATURE_VIEW), transpose(so3.exp(add(turn, spin))))
    )


@kernel
def _correct(
    imus: Array,
    rest: Array,
    cameras: Array,
    clones: Array,
    landmarks: Array,
    tags: Integers,
    error: Array,
    rest_at: int,
) -> None:
    first = 0
    for i in range(len(imus)):
        _move(imus[i], at.R, error, first, at.E_MOTION)
        _move(imus[i], at.IMU_MOUNT_R, error, first + at.E_MOUNT_R, at.E_IMU - at.E_MOUNT_R)
        first += at.E_IMU
    for k in range(rest_at - first):
        imus[k // at.E_SCALES, at.IMU_SCALES + k % at.E_SCALES] += error[first + k]
    first = rest_at
    _move(rest, at.R, error, first, at.E_CLONE)
    first += at.E_CLONE
    for i in range(len(landmarks)):
        camera = tags[i, at.TAG_CAMERA]
        _carry(landmarks[i], clones[tags[i, at.TAG_ANCHOR]], cameras[camera], error[first + at.E_CAMERA * camera :])
    for i in range(len(cameras)):
        _move(cameras[i], at.R, error, first, at.E_CAMERA)
        first += at.E_CAMERA
    for i in range(len(clones)):
        _move(clones[i], at.R, error, first, at.E_CLONE)
        first += at.E_CLONE
    for i in range(len(landmarks)):
        for k in range(at.E_LANDMARK):
            landmarks[i, k] += error[first + k]
        first += at.E_LANDMARK
