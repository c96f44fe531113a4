"""The errors of a sound but cheap camera's tracks. ids are (frames, features), and pixels (frames, features, 2)."""

import math
from collections.abc import Sequence

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.rig import Camera
from mimc_vins.simulation.random_streams import stream
from mimc_vins.simulation.scenario import Scenario

_CHANGE_PERIODS_S = (20.0, 40.0)
_TYPICAL_AGE_S = 1.0  # of an observation's track


def pixel_noise(camera: Camera, t_s: Array, scenario: Scenario) -> Array:
    """The standard deviation of the camera's white pixel noise at each time."""
    rng = stream(scenario.seed, camera.name, "noise change")
    swing = np.sin(2 * np.pi * (t_s / rng.uniform(*_CHANGE_PERIODS_S) + rng.random()))
    return _mean_noise(camera, scenario) * (1 + scenario.pixel_noise_change * swing)


def declared_pixel_noise(cameras: Sequence[Camera], scenario: Scenario) -> float:
    """The one value for `filter.pixel_noise`: the root mean square error over the cameras and over time."""
    white = np.mean([_mean_noise(camera, scenario) ** 2 for camera in cameras])
    return math.sqrt(white * (1 + scenario.pixel_noise_change**2 / 2) + scenario.track_walk**2 * _TYPICAL_AGE_S)


def track_walks(camera: Camera, ids: Integers, t_s: Array, scenario: Scenario) -> Array:
    """Each track's random walk, which is zero in its first frame."""
    steps = stream(scenario.seed, camera.name, "track walk").standard_normal((*ids.shape, 2))
    walks = np.cumsum(steps * np.sqrt(np.diff(t_s, prepend=t_s[:1]))[:, None, None], axis=0)
    begins = np.diff(ids, axis=0, prepend=ids[:1]) != 0
    firsts = np.maximum.accumulate(np.where(begins, np.arange(len(ids))[:, None], 0), axis=0)
    return scenario.track_walk * (walks - np.take_along_axis(walks, firsts[..., None], axis=0))


def _mean_noise(camera: Camera, scenario: Scenario) -> float:
    draw = stream(scenario.seed, camera.name, "noise level").uniform(-1, 1)
    return scenario.pixel_noise * (1 + scenario.pixel_noise_spread * draw)
