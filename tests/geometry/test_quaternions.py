import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation, Slerp

from mimc_vins.geometry import quaternions

ANGLES = np.array([0.0, 1e-13, 1e-6, 0.3, 1.0, 2.8, np.pi - 1e-6])
seeds = st.integers(0, 2**31)


def rotations(rng):
    """One by each angle, and their quaternions with either sign."""
    axes = rng.normal(size=(len(ANGLES), 3))
    turns = Rotation.from_rotvec(axes * (ANGLES / np.linalg.norm(axes, axis=1))[:, None])
    return turns, turns.as_quat() * rng.choice([-1.0, 1.0], (len(ANGLES), 1))


def assert_same(q, expected):
    np.testing.assert_allclose(np.linalg.norm(q, axis=-1), 1.0, atol=1e-12)
    assert np.max((Rotation.from_quat(q) * expected.inv()).magnitude()) < 1e-9


@given(seeds)
def test_conversions_are_scipys(seed):
    turns, q = rotations(np.random.default_rng(seed))
    np.testing.assert_allclose(quaternions.log(q), turns.as_rotvec(), atol=1e-12)
    np.testing.assert_allclose([quaternions.matrix(1.01 * one) for one in q], turns.as_matrix(), atol=1e-12)
    assert_same([quaternions.q_xyzw(R) for R in turns.as_matrix()], turns)


@given(seeds)
def test_products_and_rotated_vectors_are_scipys(seed):
    rng = np.random.default_rng(seed)
    (a, q_a), (b, q_b), vectors = rotations(rng), rotations(rng), rng.normal(size=(len(ANGLES), 3))
    assert_same(quaternions.product(q_a, quaternions.inverse(q_b[::-1])), a * b[::-1].inv())
    assert_same(quaternions.product(q_a[4], q_b), a[4] * b)
    np.testing.assert_allclose(quaternions.rotate(q_a, vectors), a.apply(vectors), atol=1e-12)
    np.testing.assert_allclose(quaternions.rotate(q_a, vectors[0]), a.apply(vectors[0]), atol=1e-12)


@given(seeds, st.floats(0, 1))
def test_interpolation_takes_the_short_way_whatever_the_signs(seed, share):
    rng = np.random.default_rng(seed)
    begin, (_, q_turns) = Rotation.from_quat(rng.normal(size=4)), rotations(rng)
    for q_end in quaternions.product(begin.as_quat(), q_turns):
        expected = Slerp([0, 1], Rotation.from_quat([begin.as_quat(), q_end]))(share)
        assert_same(quaternions.between(begin.as_quat(), q_end, np.array(share)), expected)
