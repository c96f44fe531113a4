import numpy as np
import pytest

from mimc_vins.jit import kernel
from mimc_vins.jit.lanes import (
    at_most,
    convert,
    every_other,
    gather_pairs,
    higher,
    highest,
    lane_numbers,
    load,
    load_first,
    lower,
    root,
    store,
    store_first,
    total,
    transposed,
)


@kernel
def on_floats(a, b, out):
    x, y = load(a, 1, 8), load(b, 0, 8)
    results = (2 - x * y + x / 3, lower(x, y), higher(x, 0.1), at_most(x, y), root(x * x))
    for k in range(len(results)):
        store(out, 8 * k, results[k])
    return total(y), highest(y)


@kernel
def on_bytes(data, places, out):
    x = load(data, 3, 16)
    store(out, 0, convert(every_other(x + 200), np.int32))
    store(out, 8, convert(every_other(convert(x, np.uint16) << 1 | 1) >> 1 & 254, np.int32))
    store(out, 16, convert(gather_pairs(data, load(places, 0, 8)), np.int32))
    store(out, 24, convert(convert(load(places, 0, 8) - 9, np.float32) * 0.3, np.int32))
    return highest(x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_floats_behave_as_numpys(dtype):
    a, y = np.random.default_rng(0).normal(size=(2, 9)).astype(dtype)
    a[4], out = np.nan, np.zeros((5, 8), dtype)
    sums = on_floats(a, y, out)
    x, y = a[1:], y[:8]
    np.testing.assert_allclose(out, [2 - x * y + x / 3, np.fmin(x, y), np.fmax(x, 0.1), x <= y, abs(x)], rtol=1e-6)
    np.testing.assert_allclose(sums, (y.sum(), y.max()), rtol=1e-6)


def test_integers_behave_as_numpys():
    rng, out = np.random.default_rng(0), np.zeros((4, 8), np.int32)
    data, places = rng.integers(256, size=20, dtype=np.uint8), rng.integers(19, size=8, dtype=np.int32)
    assert on_bytes(data, places, out) == data[3:19].max()
    x, pairs = data[3:19:2], data[places] + 256 * data[places + 1].astype(int)
    np.testing.assert_array_equal(out, [x + np.uint8(200), x & 254, pairs, np.trunc((places - 9) * 0.3)])


@kernel
def on_first_lanes(data, wanted, loaded, stored):
    store(loaded, 0, load_first(data, 1, 8, wanted))
    store_first(stored, 0, lane_numbers(8), wanted)


@pytest.mark.parametrize("wanted", [0, 3, 8, 11])
def test_only_the_first_lanes_are_loaded_and_stored(wanted):
    data, loaded, stored = np.arange(1.0, 10.0), np.full(8, -1.0), np.full(8, -1.0)
    on_first_lanes(data, wanted, loaded, stored)
    first = np.arange(8) < wanted
    np.testing.assert_array_equal([loaded, stored], [np.where(first, data[1:], 0), np.where(first, range(8), -1)])


@kernel
def transpose(A, out):
    columns = transposed((load(A, 0, 4), load(A, 4, 4), load(A, 8, 4), load(A, 12, 4)))
    for k in range(4):
        store(out, 4 * k, columns[k])


def test_rows_are_transposed():
    A, out = np.arange(16.0).reshape(4, 4), np.zeros((4, 4))
    transpose(A, out)
    np.testing.assert_array_equal(out, A.T)
