"""Recognises rest in the images, and holds the pose meanwhile: the zero-velocity update."""

import math
from collections import deque

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter.covariance import Rows, chi_square_limit, dense_rows
from mimc_vins.filter.inputs import Frame
from mimc_vins.filter.state import State

SPAN = 0.5  # s between the two images compared
LEAST_FEATURES = 6
STILL = 1.0  # px of coherent motion over the span
LEAST_SLACK = 0.1  # px
FASTEST = 0.1  # m/s, beyond the velocity's own uncertainty
GATE = 3.1  # normal deviations: 99.9 %


def coherent_motion(before: Frame, after: Frame) -> float | None:
    """How far the features have moved together, in pixels. None if too few are in both images.

    An affine flow is fitted, so that the tracks' own noise mostly averages out.
    """
    _, i, j = np.intersect1d(before.ids, after.ids, return_indices=True)
    if len(i) < LEAST_FEATURES:
        return None
    flow = after.uv[j] - before.uv[i]
    lengths = np.hypot(flow[:, 0], flow[:, 1])
    typical = float(np.median(lengths))
    near = lengths <= 3.0 * typical
    basis = np.linalg.qr(np.column_stack([np.ones(near.sum()), before.uv[i[near]]]))[0]
    return math.sqrt(np.square(basis.T @ flow[near]).sum() / near.sum())


class Standstill:
    def __init__(self, cameras: int) -> None:
        self._recent: list[deque[Frame]] = [deque() for _ in range(cameras)]

    def rows(self, state: State, frames: list[Frame], base: int, typical_rho: float) -> Rows | None:
        """Rows that hold two recent clones together, if every camera that can tell shows rest and the IMU agrees."""
        for frame in frames:
            recent = self._recent[frame.camera]
            recent.append(frame)
            while len(recent) > 2 and recent[1].stamp <= frame.stamp - SPAN:
                recent.popleft()
        velocity, first = state.imus[base, at.IMU_V : at.IMU_V + 3], state.covariance.imu(base) + at.E_V
        spread = math.sqrt(max(state.covariance.block(first, 3).trace(), 0.0))
        if state.clone_count < 3 or math.sqrt(velocity @ velocity) > FASTEST + 3.0 * spread:
            return None
        angle = self._angle_moved(state, {frame.camera for frame in frames})
        if angle is None:
            return None
        rows = held_rows(state, angle, angle / typical_rho)
        return rows if state.covariance.distance(rows) < chi_square_limit(at.E_CLONE, GATE) else None

    def _angle_moved(self, state: State, cameras: set[int]) -> float | None:
        angles = []
        for camera in sorted(cameras):
            before, after = self._recent[camera][0], self._recent[camera][-1]
            pixels = coherent_motion(before, after) if after.stamp - before.stamp > 0.9 * SPAN else None
            if pixels is not None:
                if pixels > STILL:
                    return None
                angles.append(max(pixels, LEAST_SLACK) / state.cameras[camera, at.CAMERA_LENS])
        return max(angles, default=None)


def held_rows(state: State, rotation_sigma: float, position_sigma: float) -> Rows:
    """No motion between the two clones before the newest. A motion that has just begun may not show in images yet."""
    index = state.clone_count - 3
    older, newer = state.clones[index], state.clones[index + 1]
    turn = older[: at.P].reshape(3, 3) @ newer[: at.P].reshape(3, 3).T
    residual = np.empty(at.E_CLONE)
    residual[at.E_R : at.E_P] = 0.5 * (turn - turn.T)[(2, 0, 1), (1, 2, 0)]
    residual[at.E_P :] = (older - newer)[at.P : at.P + 3]
    H = np.hstack([-np.eye(at.E_CLONE), np.eye(at.E_CLONE)])
    H[at.E_P :, at.E_R : at.E_P] = np.cross(np.eye(3), (newer - older)[at.CLONE_FIRST_P :])
    weights = np.repeat([1.0 / rotation_sigma, 1.0 / position_sigma], 3)
    return dense_rows(weights * residual, weights[:, None] * H, state.covariance.clone(index))
