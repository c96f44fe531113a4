"""When each sensor measures, and which of its measurements arrive."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.rig import Camera, Imu
from mimc_vins.simulation.faults import Fault, of_kind
from mimc_vins.simulation.random_streams import stream
from mimc_vins.simulation.scenario import Scenario


class Ticks(NamedTuple):
    """A sensor's measurements, counted from the simulation's start: in its own clock, and in the body's."""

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
    return Ticks(t_ns, t_body_s, arrives)
