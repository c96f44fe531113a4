"""When each sensor measures, how it stamps its measurements, and which of them arrive."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.rig import Camera, Imu
from mimc_vins.simulation.faults import Fault, of_kind
from mimc_vins.simulation.random_streams import stream
from mimc_vins.simulation.scenario import Scenario

_SLOWEST_DRIFT = 0.4  # of the fastest
_CLOSEST_STAMPS_NS = 20_000


class Ticks(NamedTuple):
    """A sensor's measurements, counted from the simulation's start: as it stamps them, and in the body's clock."""

    t_ns: Integers
    t_body_s: Array
    arrives: NDArray[np.bool_]

    def during(self, fault: Fault) -> "Ticks":
        span = fault.span(self.t_body_s)
        return Ticks(self.t_ns[span], self.t_body_s[span], self.arrives[span])


def ticks(sensor: Imu | Camera, duration_s: float, scenario: Scenario, faults: Sequence[Fault] = ()) -> Ticks:
    """Even ticks at a random phase. imu0's first is the start itself, and no image's readout outlasts the path."""
    assert sensor.rate_hz is not None
    phase = 0.0 if sensor.name == "imu0" else stream(scenario.seed, sensor.name, "phase").random()
    end_s = duration_s - (max(sensor.readout_s, 0.0) if isinstance(sensor, Camera) else 0.0)
    wanted_s = np.arange(phase, end_s * sensor.rate_hz + 1e-6) / sensor.rate_hz
    t_ns = np.round((wanted_s - sensor.time_offset_s) * 1e9).astype(np.int64)
    t_body_s = t_ns / 1e9 + sensor.time_offset_s
    lost = scenario.lost_frames if isinstance(sensor, Camera) else scenario.lost_samples
    arrives = stream(scenario.seed, sensor.name, "losses").random(len(t_ns)) >= lost
    for silence in of_kind(faults, "silent"):
        arrives[silence.span(wanted_s)] = False
    return Ticks(_stamps(sensor, t_ns, t_body_s, scenario), t_body_s, arrives)


def drift(sensor: Imu | Camera, scenario: Scenario) -> float:
    """The seconds that the sensor's clock gains on imu0's in a second."""
    if scenario.declared or sensor.name == "imu0":
        return 0.0
    rng = stream(scenario.seed, sensor.name, "drift")
    return 1e-6 * scenario.clock_drift_ppm * rng.uniform(_SLOWEST_DRIFT, 1.0) * float(rng.choice((-1, 1)))


def _stamps(sensor: Imu | Camera, t_ns: Integers, t_body_s: Array, scenario: Scenario) -> Integers:
    """The exact stamps with drift, bursts and jitter. They keep rising."""
    if scenario.declared:
        return t_ns
    t_ns = t_ns + np.round(1e9 * drift(sensor, scenario) * t_body_s).astype(np.int64)
    if isinstance(sensor, Imu) and (burst_ns := round(1e9 * scenario.imu_burst_s)):
        t_ns = (t_ns // burst_ns + 1) * burst_ns
    if scenario.stamp_jitter_s:
        errors_s = stream(scenario.seed, sensor.name, "jitter").normal(0, scenario.stamp_jitter_s, len(t_ns))
        t_ns = np.sort(t_ns + np.round(1e9 * errors_s).astype(np.int64))
    ramp = _CLOSEST_STAMPS_NS * np.arange(len(t_ns))
    return np.maximum.accumulate(t_ns - ramp) + ramp
