"""What an IMU anywhere on the body reads. Rows hold the gyro's three values, then the accelerometer's."""

import math

import numpy as np

from mimc_vins.geometry.se3 import invert
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Imu
from mimc_vins.simulation.random_streams import stream
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.spline import GRAVITY, Motion


def readings(imu: Imu, motion: Motion, scenario: Scenario) -> Array:
    """The measured values (n, 6), given the motion at each of the IMU's ticks."""
    values = _ideal(imu, motion)
    if imu.intrinsics is not None:
        values = values @ imu.intrinsics.distortion.T
    sigmas = np.repeat([imu.gyro_noise, imu.accel_noise], 3) * scenario.imu_noise_scale / math.sqrt(_period_s(imu))
    noise = stream(scenario.seed, imu.name, "noise").standard_normal(values.shape)
    return values + biases(imu, len(values), scenario) + sigmas * noise


def biases(imu: Imu, count: int, scenario: Scenario) -> Array:
    """The true biases (count, 6) at the IMU's ticks."""
    steps = stream(scenario.seed, imu.name, "bias").standard_normal((count, 6))
    steps[:1] *= np.repeat([scenario.gyro_bias_sigma, scenario.accel_bias_sigma], 3)
    steps[1:] *= np.repeat([imu.gyro_walk, imu.accel_walk], 3) * scenario.imu_noise_scale * math.sqrt(_period_s(imu))
    return np.cumsum(steps, axis=0)


def _ideal(imu: Imu, motion: Motion) -> Array:
    """The angular velocity and specific force in the IMU's frame."""
    R_imu_body, p_body_imu = imu.T_imu_body[:3, :3], invert(imu.T_imu_body)[:3, 3]
    omega = motion.omega_body
    force = np.einsum("nji,nj->ni", motion.R_world_body, motion.a_world_body + np.array([0, 0, GRAVITY]))
    force += np.cross(motion.alpha_body, p_body_imu) + np.cross(omega, np.cross(omega, p_body_imu))
    return np.hstack([omega @ R_imu_body.T, force @ R_imu_body.T])


def _period_s(imu: Imu) -> float:
    assert imu.rate_hz is not None
    return 1.0 / imu.rate_hz
