"""Tells the unit of a table's stamps from their size and spacing."""

from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise

from mimc_vins.formats.text.stamps import LATEST_NS

UNITS_NS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}

_YEAR_2001_NS = 10**18


def usual_step(stamps: Sequence[Decimal]) -> float | None:
    """The usual step between distinct stamps.

    Using only the middle of the sample excludes stray stamps, and taking the mean evens out bursts.
    """
    middle = sorted(stamps)[len(stamps) // 10 : len(stamps) - len(stamps) // 10]
    steps = sorted(later - earlier for earlier, later in pairwise(middle))
    # The longest may be a pause, or a step of the clock.
    return float(sum(steps[:-1]) / (len(steps) - 1) if len(steps) > 1 else steps[0]) if steps else None


def evident_unit(stamps: Sequence[Decimal], step_s: tuple[float, float], usual: str) -> str | None:
    """Infer the stamps' unit, among those that give a plausible step.

    A unit in which they are a date since 2001 is preferred, then the usual unit, then the only one that is possible.
    """
    step = usual_step(stamps)
    possible = [unit for unit, ns in UNITS_NS.items() if step is None or step_s[0] <= step * ns * 1e-9 <= step_s[1]]
    dated = [unit for unit in possible if stamps and _YEAR_2001_NS < max(stamps) * UNITS_NS[unit] < LATEST_NS]
    if dated or usual in possible:
        return dated[0] if dated else usual
    # Steps of exactly one are more likely a count than a time.
    return possible[0] if len(possible) == 1 and step != 1 else None
