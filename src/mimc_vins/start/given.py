"""A start from a state that the caller knows."""

import numpy as np

from mimc_vins.filter.estimator import Start
from mimc_vins.filter.inputs import Inputs
from mimc_vins.filter.state.blocks import EXTRINSICS, MOTION, Motion
from mimc_vins.filter.state.calibration import imu_priors
from mimc_vins.geometry.se3 import invert
from mimc_vins.measurements import InertialState
from mimc_vins.rig import Rig
from mimc_vins.settings import Settings

# How far a given state is trusted: about what a motion-capture system's truth is worth.
ROTATION_SIGMA, POSITION_SIGMA, VELOCITY_SIGMA, GYRO_BIAS_SIGMA, ACCEL_BIAS_SIGMA = 2e-3, 1e-3, 0.01, 1e-3, 0.02


def is_rough(start: Start) -> bool:
    """Whether its gyro's bias is unknown, as it always is for an IMU other than imu0."""
    return start.covariance[MOTION.gyro_bias, MOTION.gyro_bias] > (2.0 * GYRO_BIAS_SIGMA) ** 2


def start_from(known: InertialState, t: float, base: int, rig: Rig, settings: Settings, inputs: Inputs) -> Start:
    """Carry imu0's state at the body time t over to the base IMU, which is usually imu0 itself."""
    imu = rig.imus[base]
    T_body_imu = invert(imu.T_imu_body)
    R = known.R_world_imu @ T_body_imu[:3, :3]
    arm = known.R_world_imu @ T_body_imu[:3, 3]
    rate = R @ inputs.imus[base].between(t - imu.time_offset_s, t - imu.time_offset_s)[1][0, :3]
    motion = [R, known.p_world_imu + arm, known.v_world_imu + np.cross(rate, arm)]
    rotation, position = imu_priors(imu, settings.calibration)[[EXTRINSICS.R, EXTRINSICS.p]]
    sigmas = [ROTATION_SIGMA + rotation, POSITION_SIGMA + position, VELOCITY_SIGMA + 5.0 * position]
    for bias, sigma, prior in (
        (known.gyro_bias, GYRO_BIAS_SIGMA, settings.filter.gyro_bias_sigma),
        (known.accel_bias, ACCEL_BIAS_SIGMA, settings.filter.accel_bias_sigma),
    ):
        applies = bias is not None and imu.name == "imu0"
        motion.append(bias if bias is not None and applies else np.zeros(3))
        sigmas.append(sigma if applies else prior)
    return Start(t, base, Motion(*motion), np.diag(np.repeat(sigmas, 3) ** 2))
