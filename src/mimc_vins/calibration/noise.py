"""Estimates an IMU's white-noise densities from its own samples."""

from dataclasses import replace

import numpy as np
from scipy import signal

from mimc_vins.calibration.logs import ImuLog
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Imu

_CELL_S, _CELLS = 0.1, 10
_SHORTEST_REST_S = 2
_RESTING = np.repeat([0.006, 0.06], 3)  # rad/s and m/s^2: how much the cells of one second may vary
_LEAST = (1e-6, 1e-5)
_BANDS = (0.025, 0.05, 0.1, 0.2, 0.3)  # of the sampling rate. Above them, the sensor's own filter hides the noise.
_SEGMENT = 128


def rests(log: ImuLog) -> Array:
    """For each second in which the IMU is at rest, the mean readings over each tenth of it: (n, 10, 6)."""
    starts = log.t[0] + np.unique((log.t - log.t[0]) // 1.0)
    starts = starts[log.covers(starts, starts + 1.0)]
    means = log.means(starts[:, None] + _CELL_S * np.arange(_CELLS + 1))
    return means[(means.std(axis=1) < _RESTING).all(axis=1)]


def noise_at_rest(log: ImuLog) -> Array | None:
    """The gyro's and the accelerometer's density, by the Allan deviation at 0.1 s. None without two seconds of rest."""
    means = rests(log)
    if len(means) < _SHORTEST_REST_S:
        return None
    variances = 0.5 * np.square(np.diff(means, axis=1)).reshape(len(means), -1, 2, 3).mean(axis=(1, 3))
    # The median keeps out the seconds in which the rig was touched.
    densities = np.sqrt(np.median(variances, axis=0) * _CELL_S)
    return densities if (densities > _LEAST).all() else None


def noise_floor(log: ImuLog) -> Array | None:
    """The two densities in the quietest band of the quietest moments. Motion and vibration can only raise them."""
    if len(log.t_ns) < 2 * _SEGMENT:
        return None
    shares, _, power = signal.spectrogram(log.readings.T, window="hann", nperseg=_SEGMENT, detrend="linear")
    band = np.digitize(shares, _BANDS)
    bands = np.array([power[:, band == k].mean(axis=1) for k in range(1, len(_BANDS))])
    quiet = np.quantile(bands.reshape(len(bands), 2, 3, -1).mean(axis=2), 0.05, axis=2).min(axis=0)
    return np.sqrt(0.5 * quiet * log.period_s)


def with_noise(imu: Imu, log: ImuLog) -> tuple[Imu, str]:
    """Fill in an IMU's unknown noise values. Also returns a sentence that says where they came from."""
    found = noise_at_rest(log.corrected(imu))
    imu = replace(imu, noise_known=True)
    if found is None:
        source = "and there is no rest to measure them in. Consumer-grade defaults are used"
    else:
        imu = replace(imu, gyro_noise=float(found[0]), accel_noise=float(found[1]))
        source = "so its densities were measured at rest. The random walks are consumer-grade defaults"
    return imu, (
        f"{imu.name} has no noise values, {source}: gyro {imu.gyro_noise:.2g} with walk {imu.gyro_walk:.2g}, "
        f"accelerometer {imu.accel_noise:.2g} with walk {imu.accel_walk:.2g}."
    )
