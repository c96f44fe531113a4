"""The white noise in an IMU's readings, as the floor of their spectrum."""

import functools

import numpy as np

from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.geometry.small import Array

SPAN = 1.0  # s
FEWEST_SAMPLES = 40  # A slower IMU's bands hold the motion itself.
BANDS = (0.05, 0.1, 0.2, 0.3)  # of the sampling rate. Below them is motion, and above them the IMU's low-pass filter.


def noise_floor(history: ImuHistory, t: float) -> Array | None:
    """The gyro's and the accelerometer's density in their quietest band, just before one of the IMU's own times.

    Motion and vibration can only add to the noise's spectrum. None if there are too few samples to tell.
    """
    times, readings = history.between(t - SPAN, t)
    if len(times) < FEWEST_SAMPLES:
        return None
    window, weights = _weights(len(times) - 1)
    # Differencing first keeps the strong, slow motion from leaking into the bands.
    spectrum = np.fft.rfft(np.diff(readings, axis=0) * window, axis=0)
    power = (weights @ (spectrum.real**2 + spectrum.imag**2)).reshape(-1, 2, 3).mean(axis=2)
    return np.sqrt(power.min(axis=0) * (times[-1] - times[0]) / (len(times) - 1))


@functools.lru_cache(maxsize=64)
def _weights(count: int) -> tuple[Array, Array]:
    """Hann's window for so many differences, and what takes their squared spectrum to a sample's variance by band."""
    window, shares = np.hanning(count + 2)[1:-1], np.fft.rfftfreq(count)
    gains = np.square(window).sum() * np.square(2.0 * np.sin(np.pi * np.maximum(shares, BANDS[0])))
    inside = np.digitize(shares, BANDS) == np.arange(1, len(BANDS))[:, None]
    inside = inside[inside.any(axis=1)]
    return window[:, None], inside / inside.sum(axis=1, keepdims=True) / gains
