from importlib import metadata

import numpy as np

from mimc_vins.geometry.statistics import median
from mimc_vins.report.figures import numbers
from mimc_vins.report.versions import PACKAGES, versions


def test_plotted_numbers_are_rounded_to_their_digits():
    rng = np.random.default_rng(0)
    values = rng.normal(size=2000) * 10.0 ** rng.integers(-11, 15, 2000)
    for digits in (3, 4, 7):
        assert numbers(values, digits) == [float(f"{x:.{digits}g}") for x in values]
    assert numbers([0.0, np.nan, np.inf, 1000.0, 1e-300, 1e300])[:5] == [0.0, None, None, 1000.0, 0.0]


def test_the_median_is_numpys():
    for count in range(1, 9):
        values = np.random.default_rng(count).normal(size=count)
        assert median(values) == np.median(values)


def test_the_versions_are_the_installers():
    assert {name: metadata.version(name) for name in PACKAGES}.items() <= versions().items()
