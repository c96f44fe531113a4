import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mimc_vins.filter.linalg import row_sums
from mimc_vins.jit import kernel

axpy, put_scaled, reflect, mirror = map(kernel, (row_sums.axpy, row_sums.put_scaled, row_sums.reflect, row_sums.mirror))
add_gram = kernel(row_sums.add_gram)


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


@given(st.integers(8, 45), st.integers(0, 9), st.integers(0, 3))
def test_the_gram_matrix_of_some_columns_is_added_and_nothing_around_it_is_touched(size, count, first):
    rng = np.random.default_rng(size)
    rows, out = rng.normal(size=(count, first + size + count % 2)), rng.normal(size=(47, 47))
    expected, A = out.copy(), rows[:, first : first + size]
    expected[:size, :size] -= 0.7 * A.T @ A
    add_gram(rows, first, size, -0.7, out)
    spoilt = np.tril_indices(size, -1)
    out[spoilt] = expected[spoilt]
    np.testing.assert_allclose(out, expected, atol=1e-12)
