"""Whether a new filter is still settling from a calibration that was far off (method: Pixel noise)."""

import numpy as np

from mimc_vins.filter.state.state import State

FAR = 3.0  # standard deviations of the prior
SETTLING = 6.0  # s from the start


class Settling:
    """A time offset that is far from the rig's spoils the first linearisations, and the whole state with them."""

    def __init__(self, state: State) -> None:
        """From a new state, which holds the rig's values and their priors."""
        self._given = state.cameras["extrinsics"]["time_offset"].copy()
        self._limits = FAR * np.sqrt(state.covariance.P.diagonal()[state.errors.time_offsets[len(state.imus) :]])
        self._until: float | None = None

    def is_early(self, state: State) -> bool:
        self._until = self._until or state.t + SETTLING
        return state.t < self._until

    def is_settling(self, state: State) -> bool:
        return self.is_early(state) and bool(
            (np.abs(state.cameras["extrinsics"]["time_offset"] - self._given) > self._limits).any()
        )
