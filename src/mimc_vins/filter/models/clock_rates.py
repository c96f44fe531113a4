"""Each sensor's clock runs at its own rate, so its time offset drifts (method: Clock rates)."""

import numpy as np

from mimc_vins.filter.state.blocks import Variable, columns_of
from mimc_vins.filter.state.state import State
from mimc_vins.rig import Rig
from mimc_vins.settings import CalibrationSettings

CLOCK_RATES = "clock rates"
RATE_SIGMA = 1e-4  # s/s: two cheap crystals


def clock_rates(rig: Rig, settings: CalibrationSettings) -> Variable:
    """The rate of each sensor's time offset: the IMUs', then the cameras'. An offset that is fixed has none."""
    free = [settings.imu_time and imu.name != "imu0" for imu in rig.imus] + [settings.camera_time] * len(rig.cameras)
    return Variable(CLOCK_RATES, np.zeros(len(free)), RATE_SIGMA * np.array(free), np.zeros(len(free)))


def propagate_offsets(state: State, dt: float) -> None:
    # τ <- τ + rate dt,   δτ <- δτ + δrate dt
    moved, imus = dt * state.variables[CLOCK_RATES], len(state.imus)
    state.imus["extrinsics"]["time_offset"] += moved[:imus]
    state.cameras["extrinsics"]["time_offset"] += moved[imus:]
    state.covariance.integrate(state.errors.time_offsets, columns_of(state.errors.variables[CLOCK_RATES]), dt)
