"""Static initialisation: gravity gives the tilt, and the mean rate the gyro's bias."""

import numpy as np

from mimc_vins.filter.estimator import Start
from mimc_vins.filter.inputs import Frame
from mimc_vins.filter.state.blocks import Motion
from mimc_vins.filter.state.gauge import first_sigmas
from mimc_vins.filter.updates.disparity import disparity
from mimc_vins.filter.updates.zupt import SPAN, STILL
from mimc_vins.geometry.small import Array
from mimc_vins.settings import FilterSettings

TILT_SIGMA, VELOCITY_SIGMA, GYRO_BIAS_SIGMA = 0.03, 0.05, 0.01


def level(up: Array) -> Array:
    """The smallest rotation that takes a direction to the world's z."""
    x, y, z = up / np.linalg.norm(up)
    if z < -1.0 + 1e-9:
        return np.diag([1.0, -1.0, -1.0])
    K = np.array([[0.0, 0.0, -x], [0.0, 0.0, -y], [x, y, 0.0]])
    return np.eye(3) + K + K @ K / (1.0 + z)


def looks_still(frames: list[list[Frame]], pixel_noise: float) -> bool:
    """Whether every camera that can tell shows rest. The middle image exposes a motion that came back."""
    disparities = [
        disparity(own[0], later, pixel_noise)
        for own in frames
        if own and own[-1].stamp - own[0].stamp > 0.7 * SPAN
        for later in (own[len(own) // 2], own[-1])
    ]
    told = [one.significant for one in disparities if one is not None]
    return bool(told) and max(told) <= STILL


def start_at_rest(t: float, imu: int, readings: Array, settings: FilterSettings) -> Start | None:
    """The state at t, from readings taken at rest. None if they are not those of rest."""
    rate, force = np.split(readings.mean(axis=0), 2)
    excess = float(np.linalg.norm(force)) - settings.gravity
    if abs(excess) > 0.5 + 5.0 * settings.accel_bias_sigma or np.abs(rate).max() > 5.0 * settings.gyro_bias_sigma:
        return None
    R = level(force)
    motion = Motion(R, np.zeros(3), np.zeros(3), rate, excess * R[2])
    sigmas = first_sigmas(TILT_SIGMA, VELOCITY_SIGMA, GYRO_BIAS_SIGMA, settings.accel_bias_sigma)
    return Start(t, imu, motion, np.diag(sigmas**2))
