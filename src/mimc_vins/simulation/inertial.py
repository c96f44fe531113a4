"""What an IMU anywhere on the body reads. Rows hold the gyro's three values, then the accelerometer's."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from mimc_vins.geometry.se3 import invert
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Imu
from mimc_vins.simulation import imu_flaws
from mimc_vins.simulation.random_streams import stream
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.spline import GRAVITY, Motion, Spline


def readings(imu: Imu, spline: Spline, t_s: Array, scenario: Scenario) -> Array:
    """The measured values (n, 6) at the IMU's ticks."""
    # The true time offset already holds the low-pass filter's group delay, so the filter is fed that much ahead.
    sensed_s = t_s + imu_flaws.group_delay_s(imu, scenario)
    motion = spline.motion(sensed_s)
    values = _ideal(imu, motion)
    if scenario.mount_flex and imu.name != "imu0":
        values = _flexed(values, imu, motion, *imu_flaws.flex(imu, sensed_s, scenario))
    if imu.intrinsics is not None:
        values = values @ imu.intrinsics.distortion.T
    sigmas = np.repeat([imu.gyro_noise, imu.accel_noise], 3) * scenario.imu_noise_scale / math.sqrt(_period_s(imu))
    noise = stream(scenario.seed, imu.name, "noise").standard_normal(values.shape)
    values = imu_flaws.low_passed(values + biases(imu, len(values), scenario) + sigmas * noise, imu, scenario)
    if scenario.gyro_vibration or scenario.accel_vibration:
        values += imu_flaws.vibration(imu, t_s, scenario)
    return values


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


def _flexed(values: Array, imu: Imu, motion: Motion, angle: Array, rate: Array, acceleration: Array) -> Array:
    """The ideal values on a mount that turns about the body's origin. Its own motion counts to first order."""
    R_imu_body, p_body_imu = imu.T_imu_body[:3, :3], invert(imu.T_imu_body)[:3, 3]
    omega, shift = motion.omega_body, np.cross(angle, p_body_imu)
    force = values[:, 3:] @ R_imu_body + np.cross(acceleration, p_body_imu) + np.cross(motion.alpha_body, shift)
    force += np.cross(omega, 2 * np.cross(rate, p_body_imu) + np.cross(omega, shift))
    unbend = Rotation.from_rotvec(-angle)
    return np.hstack([unbend.apply(vectors) @ R_imu_body.T for vectors in (omega + rate, force)])


def _period_s(imu: Imu) -> float:
    assert imu.rate_hz is not None
    return 1.0 / imu.rate_hz
