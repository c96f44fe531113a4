"""Each sensor's clock runs at its own rate, so its time offset drifts (method: Clock rates)."""

import numpy as np

from mimc_vins.filter.state.blocks import Camera, Imu, Variable
from mimc_vins.filter.state.covariance import integrate
from mimc_vins.filter.state.state import State
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import kernel
from mimc_vins.records import Table
from mimc_vins.rig import Rig
from mimc_vins.settings import CalibrationSettings

CLOCK_RATES = "clock rates"
RATE_SIGMA = 1e-4  # s/s: two cheap crystals


def clock_rates(rig: Rig, settings: CalibrationSettings) -> Variable:
    """The rate of each sensor's time offset: the IMUs', then the cameras'. An offset that is fixed has none."""
    free = [settings.imu_time and imu.name != "imu0" for imu in rig.imus] + [settings.camera_time] * len(rig.cameras)
    return Variable(CLOCK_RATES, np.zeros(len(free)), RATE_SIGMA * np.array(free), np.zeros(len(free)))


def propagate_offsets(state: State, dt: float) -> None:
    covariance, errors = state.covariance, state.errors
    rates, first = state.variables[CLOCK_RATES], errors.variables[CLOCK_RATES].first
    _drift(state.imus, state.cameras, rates, covariance.P, covariance.size, errors.time_offsets, first, dt)


@kernel
def _drift(
    imus: Table[Imu],
    cameras: Table[Camera],
    rates: Array,
    P: Array,
    size: int,
    offsets: Integers,
    first: int,
    dt: float,
) -> None:
    # τ <- τ + rate dt,   δτ <- δτ + δrate dt
    for k in range(len(rates)):
        extrinsics = imus[k].extrinsics if k < len(imus) else cameras[k - len(imus)].extrinsics
        extrinsics.time_offset += dt * rates[k]
        if P[first + k, first + k] > 0.0:
            integrate(P, size, offsets[k], first + k, dt)
