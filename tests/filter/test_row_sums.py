import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mimc_vins.filter import row_sums
from mimc_vins.jit import kernel

axpy, put_scaled, reflect, mirror = map(kernel, (row_sums.axpy, row_sums.put_scaled, row_sums.reflect, row_sums.mirror))


@given(st.integers(0, 45))
def test_rows_of_any_length_are_summed_and_nothing_after_them_is_touched(length):
    source, target = np.random.default_rng(length).normal(size=(2, 60))
    expected = np.r_[target[:length] + 0.3 * source[:length], target[length:]]
    axpy(0.3, source, target[:length])
    np.testing.assert_allclose(target, expected)
    expected = np.r_[2 * target[3 : 3 + length], target[length:]]
    put_scaled(2.0, target[3:], target[:length])
    np.testing.assert_array_equal(target, expected)


@given(st.integers(1, 45))
def test_reflecting_and_mirroring_are_numpys(size):
    rng = np.random.default_rng(size)
    rows, normal, P = rng.normal(size=(6, size)), rng.normal(size=5), rng.normal(size=(47, 47))
    expected = np.r_[rows[:5] - 0.4 * np.outer(normal, normal) @ rows[:5], rows[5:]]
    reflect(rows[:5], normal, -0.4)
    np.testing.assert_allclose(rows, expected, atol=1e-12)
    expected = P.copy()
    expected[:size, :size] = np.triu(P[:size, :size]) + np.triu(P[:size, :size], 1).T
    mirror(P, size)
    np.testing.assert_array_equal(P, expected)
