"""Statistics that every run needs."""

import numpy as np

from mimc_vins.geometry.small import Array


def median(values: Array) -> float:
    """Of one or more numbers that are not NaN. NumPy's own imports its masked arrays, which takes 15 ms."""
    middle = [(len(values) - 1) // 2, len(values) // 2]
    return float(np.partition(values, middle)[middle].mean())
