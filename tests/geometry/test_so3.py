import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mimc_vins.geometry import se3, small, so3

vectors = st.tuples(*[st.floats(-1.8, 1.8)] * 3)
directions = vectors.filter(lambda v: np.linalg.norm(v) > 1e-3).map(lambda v: np.array(v) / np.linalg.norm(v))


@given(vectors, st.sampled_from([1.0, 1e-2, 5e-3, 1e-9]))
def test_exp_is_scipys(v, size):
    v = tuple(size * np.array(v))
    np.testing.assert_allclose(so3.exp(v), Rotation.from_rotvec(v).as_matrix(), atol=1e-14)


@given(directions, st.sampled_from([0.0, 1e-13, 1e-6, 1.0, 2.8, np.pi - 1e-9]))
def test_log_undoes_exp_up_to_a_half_turn(axis, angle):
    np.testing.assert_allclose(so3.log(so3.exp(tuple(angle * axis))), angle * axis, atol=1e-12)


@given(directions)
def test_looking_along_is_a_rotation_that_ends_in_the_direction(direction):
    R = np.array(so3.looking_along(tuple(3 * direction)))
    np.testing.assert_allclose(R @ R.T, np.eye(3), atol=1e-12)
    np.testing.assert_allclose([np.linalg.det(R), *R[2]], [1, *direction], atol=1e-12)


@given(vectors, vectors, vectors)
def test_small_matrices_are_numpys(a, b, c):
    A, B = small.mat_add_scaled(so3.exp(a), small.outer(b, c), 0.05), small.skew(b)
    np.testing.assert_allclose(small.matmul(A, B), np.array(A) @ np.array(B), atol=1e-12)
    np.testing.assert_allclose(small.inverse(A), np.linalg.inv(A), atol=1e-10)
    np.testing.assert_allclose(small.apply(B, c), np.cross(b, c), atol=1e-12)


@given(vectors, vectors)
def test_a_transform_times_its_inverse_is_the_identity(turn, shift):
    T = se3.transform(so3.exp(turn), shift)
    np.testing.assert_allclose(T @ se3.invert(T), np.eye(4), atol=1e-12)
