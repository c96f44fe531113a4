"""Which calibration an update must count as uncertain but leave alone (method: Schmidt updates)."""

import math

from mimc_vins.filter.state.blocks import Block, Clone
from mimc_vins.filter.state.state import State
from mimc_vins.jit import kernel
from mimc_vins.records import Table

LEAST_VIEW_CHANGE = 0.05  # radians over the window, for the images to reveal the cameras' calibration


def unobservable_blocks(state: State, active: list[int], body_imu: int | None, typical_rho: float) -> list[Block]:
    """The blocks about which linearisation errors would now tell more than the measurements do."""
    blocks = []
    if _view_change(state.clones, state.clone_count, typical_rho) < LEAST_VIEW_CHANGE:
        blocks.append(state.errors.all_cameras)
    if body_imu not in active:  # Then nothing tells where the body is among the other sensors.
        blocks.append(state.errors.imus[active[0]].extrinsics)
    return blocks


@kernel
def _view_change(clones: Table[Clone], count: int, rho: float) -> float:
    """Roughly how far features have moved over the window, in radians."""
    # For a small angle, angle² = |R - R_newest|² / 2. A shift moves a feature by rho times its length.
    most, newest = 0.0, clones[count - 1]
    for n in range(count):
        squared = 0.0
        for i in range(3):
            squared += ((clones[n].p[i] - newest.p[i]) * rho) ** 2
            for j in range(3):
                squared += 0.5 * (clones[n].R[i, j] - newest.R[i, j]) ** 2
        most = max(most, squared)
    return math.sqrt(most)
