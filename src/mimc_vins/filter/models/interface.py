"""How to add a kind of measurement to the filter. tests/filter/test_barometer.py is a whole example."""

from collections.abc import Iterable, Sequence
from typing import Protocol

from mimc_vins.filter.state.blocks import Variable
from mimc_vins.filter.state.rows import Rows
from mimc_vins.filter.state.state import State


class MeasurementModel(Protocol):
    """Every copy of the filter shares the model, so all that it estimates belongs in its variables."""

    @property
    def variables(self) -> Sequence[Variable]: ...

    def rows(self, state: State) -> Iterable[Rows]:
        """Linearise what was measured between the two newest clones. Each item is applied before the next is taken."""
