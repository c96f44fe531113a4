"""What makes a sound but cheap IMU differ from an ideal one. Rows hold the gyro's values, then the accelerometer's."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from mimc_vins.geometry.small import Array
from mimc_vins.rig import Imu, ImuIntrinsics
from mimc_vins.simulation.random_streams import stream
from mimc_vins.simulation.scenario import Scenario

_ROTORS = 4
_ROTOR_HZ = (65.0, 90.0)
_ROTOR_SWING_HZ = 1.5
_ROTOR_SWING_RATES = (0.5, 1.2)  # rad/s
_SPIN_UP_S = 1.0
_BROADBAND = 0.3  # of the vibration's root mean square
_FLEX_MODES = 4
_FLEX_HZ = (0.1, 2.0)
_HIGHEST_CUTOFF = 0.45  # of the IMU's rate


def with_scale_errors(imu: Imu, scenario: Scenario) -> Imu:
    """The IMU with random errors on top of its intrinsics. As in Kalibr, the accelerometer defines its frame."""
    if not (scenario.imu_scale_sigma or scenario.imu_cross_axis_sigma):
        return imu
    rng = stream(scenario.seed, imu.name, "intrinsics")
    sigmas = scenario.imu_scale_sigma * np.eye(3) + scenario.imu_cross_axis_sigma * np.tri(3, k=-1)
    accel, gyro = np.eye(3) + sigmas * rng.standard_normal((2, 3, 3))
    turn = Rotation.from_rotvec(rng.normal(0, scenario.imu_cross_axis_sigma, 3)).as_matrix()
    own = imu.intrinsics or ImuIntrinsics(np.eye(3), np.eye(3), np.eye(3), np.zeros((3, 3)))
    return replace(
        imu, intrinsics=ImuIntrinsics(accel @ own.M_accel, gyro @ own.M_gyro, turn @ own.C_gyro_imu, own.A_gyro_accel)
    )


def with_true_noise(imu: Imu, scenario: Scenario) -> Imu:
    """The IMU with the densities of its readings. Only the vibration's broadband part counts: tones integrate away."""
    assert imu.rate_hz is not None
    scale, share = scenario.imu_noise_scale, _BROADBAND / math.sqrt(imu.rate_hz)
    true = {
        "gyro_noise": math.hypot(scale * imu.gyro_noise, share * scenario.gyro_vibration),
        "accel_noise": math.hypot(scale * imu.accel_noise, share * scenario.accel_vibration),
        "gyro_walk": scale * imu.gyro_walk,
        "accel_walk": scale * imu.accel_walk,
    }
    # A rig cannot state a density of zero.
    stated: dict[str, Any] = {name: density for name, density in true.items() if density}
    return replace(imu, noise_known=True, **stated)


def vibration(imu: Imu, t_s: Array, scenario: Scenario) -> Array:
    """The rotors' tones, whose frequencies all IMUs share, and broadband noise: (n, 6)."""
    rotors, own = stream(scenario.seed, "body", "rotors"), stream(scenario.seed, imu.name, "vibration")
    tones = np.zeros((len(t_s), 6))
    for _ in range(_ROTORS):
        hz, rate, phase = rotors.uniform(*_ROTOR_HZ), rotors.uniform(*_ROTOR_SWING_RATES), rotors.uniform(0, 2 * np.pi)
        turns = hz * t_s + _ROTOR_SWING_HZ / rate * np.sin(rate * t_s + phase)
        tones += np.sin(2 * np.pi * (turns[:, None] + own.random(6)))
    unit = math.sqrt((1 - _BROADBAND**2) * 2 / _ROTORS) * tones + _BROADBAND * own.standard_normal(tones.shape)
    running = np.clip((t_s - scenario.vibration_from_s) / _SPIN_UP_S, 0, 1)
    return unit * running[:, None] * np.repeat([scenario.gyro_vibration, scenario.accel_vibration], 3)


def flex(imu: Imu, t_s: Array, scenario: Scenario) -> tuple[Array, Array, Array]:
    """The rotation vector (n, 3) by which the IMU's mount is bent, in the body frame, and its two derivatives."""
    rng = stream(scenario.seed, imu.name, "flex")
    rates = 2 * np.pi * np.exp(rng.uniform(math.log(_FLEX_HZ[0]), math.log(_FLEX_HZ[1]), (3, _FLEX_MODES)))
    phases = rates * t_s[:, None, None] + rng.uniform(0, 2 * np.pi, rates.shape)
    amplitude = scenario.mount_flex * math.sqrt(2 / _FLEX_MODES)
    sines, cosines = amplitude * np.sin(phases), amplitude * np.cos(phases)
    return sines.sum(axis=2), (rates * cosines).sum(axis=2), -(rates**2 * sines).sum(axis=2)


def cutoff_hz(imu: Imu, scenario: Scenario) -> float:
    """The cutoff of the IMU's low-pass filter, or zero if it has none."""
    assert imu.rate_hz is not None
    drawn = scenario.imu_low_pass_hz * stream(scenario.seed, imu.name, "low-pass").uniform(0.5, 1.0)
    return min(drawn, _HIGHEST_CUTOFF * imu.rate_hz)


def low_passed(values: Array, imu: Imu, scenario: Scenario) -> Array:
    """The values after a second-order Butterworth filter that has settled on the first of them."""
    if not (scenario.imu_low_pass_hz and len(values)):
        return values
    from scipy import signal  # It is slow to import.

    b, a = signal.butter(2, cutoff_hz(imu, scenario), fs=imu.rate_hz)
    return signal.lfilter(b, a, values, axis=0, zi=np.outer(signal.lfilter_zi(b, a), values[0]))[0]


def group_delay_s(imu: Imu, scenario: Scenario) -> float:
    """How long the low-pass filter delays slow motion."""
    if not scenario.imu_low_pass_hz:
        return 0.0
    assert imu.rate_hz is not None
    return 1 / (math.sqrt(2) * imu.rate_hz * math.tan(math.pi * cutoff_hz(imu, scenario) / imu.rate_hz))


def delay_s(imu: Imu, scenario: Scenario) -> float:
    """How long after a motion the IMU stamps it, the low-pass filter's group delay included."""
    return scenario.imu_delay_s * stream(scenario.seed, imu.name, "delay").random() + group_delay_s(imu, scenario)
