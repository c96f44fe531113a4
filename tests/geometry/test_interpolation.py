import numpy as np
import pytest
from differences import numerical_jacobian
from scipy.spatial.transform import Rotation

from mimc_vins.geometry.interpolation import blend_rotations, first_node, lagrange_weights


def weights_at(nodes, t):
    weights = np.empty(len(nodes))
    lagrange_weights(nodes, t, weights)
    return weights


@pytest.mark.parametrize("order", [1, 2, 3, 5, 7])
def test_a_polynomial_on_the_manifold_is_reproduced(order):
    rng = np.random.default_rng(order)
    nodes = np.r_[0, np.cumsum(rng.uniform(0.05, 0.15, order))]
    coefficients, origin = rng.normal(size=(order, 3)), Rotation.random(random_state=rng)

    def rotation(t):
        return (Rotation.from_rotvec(t ** np.arange(1, order + 1) @ coefficients) * origin).as_matrix()

    t = 0.37 * nodes[-1]
    rotations = np.array([rotation(node).ravel() for node in nodes])
    np.testing.assert_allclose(blend_rotations(rotations, weights_at(nodes, t)), rotation(t), atol=1e-10)


@pytest.mark.parametrize("order", [1, 3, 5])
def test_the_weights_are_the_jacobian_for_nearby_rotations(order):
    rng = np.random.default_rng(order)
    nodes = Rotation.from_rotvec(rng.normal(0, 1e-4, (order + 1, 3))) * Rotation.random(random_state=rng)
    weights = weights_at(np.arange(order + 1.0), 0.4 * order)

    def blended(error):
        moved = Rotation.from_rotvec(error.reshape(-1, 3)) * nodes
        return (
            Rotation.from_matrix(blend_rotations(moved.as_matrix().reshape(-1, 9), weights)) * nodes[0].inv()
        ).as_rotvec()

    np.testing.assert_allclose(numerical_jacobian(blended, 3 * order + 3), np.kron(weights, np.eye(3)), atol=3e-4)


@pytest.mark.parametrize(("t", "count", "first"), [(4.5, 2, 4), (4.5, 4, 3), (4.5, 6, 2), (-1, 4, 0), (9.2, 4, 6)])
def test_nodes_are_centred_on_the_time_where_they_can_be(t, count, first):
    assert first_node(np.arange(10.0), t, count) == first
