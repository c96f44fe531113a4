"""The multi-IMU update, by the rigid-body constraint, and how an IMU joins (method: Multi-IMU constraint)."""

from typing import NamedTuple

import numpy as np

from mimc_vins.filter.models.rigid_body import constraint, constraint_noise
from mimc_vins.filter.state.blocks import EXTRINSICS, IMU, MOTION, POSE, Clone, Imu, Motion
from mimc_vins.filter.state.rows import Jacobians, Rows
from mimc_vins.filter.state.state import State, set_motion
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import kernel
from mimc_vins.records import Table

JOINING_VELOCITY_SIGMA = 0.2  # m/s
JOINING_NOISE_SCALE, JOINING_FLEX = 5.0, 1e-3  # The constraint is loose until its noise has been learnt.


class Joining(NamedTuple):
    """A joining IMU's first state. Its motion's errors are Σ J δblock plus independent noise."""

    imu: Imu
    jacobians: Jacobians
    noise: Array


def constraint_rows(state: State, auxiliary: list[int]) -> Rows:
    """Six rows for each auxiliary IMU: the body's pose according to it must be the newest clone."""
    errors, indices = state.errors, np.array(auxiliary, np.int64)
    residual, by_imus, by_clone = _whitened_constraints(
        state.imus, indices, state.clones, state.newest, state.t, state.covariance.P, errors.columns.imus
    )
    jacobians = {errors.imus[index].all: J for index, J in zip(auxiliary, by_imus, strict=True)}
    return Rows(residual, {**jacobians, errors.clones[state.newest]: by_clone})


def joining(state: State, index: int, base_index: int, bias_sigmas: Array) -> Joining:
    """Clone an IMU's motion from the newest clone, through its uncertain extrinsics, with all cross-covariances."""
    imu, base, body, t = state.imus[index].copied(), state.imus[base_index], state.clones[state.newest], state.t
    # R = R_b R_e,   p = p_b + R_b p_e,   v = v_base + ω x (p - p_base)
    p = body.p + body.R @ imu.extrinsics.p
    v = base.v + np.cross(base.rate, p - base.p)
    set_motion(imu, Motion(body.R @ imu.extrinsics.R, p, v, imu.biases.gyro, imu.biases.accel), t)
    imu.rate, imu.acceleration = base.rate, base.acceleration
    imu.constraint_noise_scale, imu.flex = JOINING_NOISE_SCALE, JOINING_FLEX

    # The pose's errors are those that meet the constraint exactly:  0 = H_pose δpose + H_e δextrinsics + δclone
    _, H = constraint(imu, body, t)
    solved = np.zeros((MOTION.size, EXTRINSICS.size + POSE.size))
    solved[: POSE.size] = -np.linalg.solve(H[:, : POSE.size], np.hstack([H[:, IMU.extrinsic_R :], np.eye(POSE.size)]))
    # δv = δv_base - [v - v_base] θ_base, with v_base at its first estimate (FEJ)
    by_base, velocity = np.zeros((MOTION.size, MOTION.size)), slice(MOTION.v, MOTION.gyro_bias)
    by_base[velocity, velocity], by_base[velocity, : MOTION.p] = np.eye(3), np.cross(v - base.fej_v, np.eye(3))
    jacobians = {
        state.errors.imus[base_index].motion: by_base,
        state.errors.imus[index].extrinsics: solved[:, : EXTRINSICS.size],
        state.errors.clones[state.newest]: solved[:, EXTRINSICS.size :],
    }
    noise = np.diag(np.r_[np.zeros(POSE.size), np.full(3, JOINING_VELOCITY_SIGMA), bias_sigmas] ** 2)
    return Joining(imu, jacobians, noise)


@kernel
def _whitened_constraints(
    imus: Table[Imu], auxiliary: Integers, clones: Table[Clone], newest: int, t: float, P: Array, columns: Integers
) -> tuple[Array, Array, Array]:
    count = POSE.size * len(auxiliary)
    residual, by_imus = np.empty(count), np.zeros((len(auxiliary), count, IMU.size))
    by_clone = np.zeros((count, POSE.size))
    for n, index in enumerate(auxiliary):
        own, J = constraint(imus[index], clones[newest], t)
        rotation_sigma, position_sigma = constraint_noise(imus[index], P[columns[index] :, columns[index] :])
        for k in range(POSE.size):
            row, weight = POSE.size * n + k, 1.0 / (rotation_sigma if k < POSE.p else position_sigma)
            residual[row], by_clone[row, k] = own[k] * weight, weight
            for column in range(IMU.size):
                by_imus[n, row, column] = J[k, column] * weight
    return residual, by_imus, by_clone
