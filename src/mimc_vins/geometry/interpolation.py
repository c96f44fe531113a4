"""Polynomials of any order through poses at uneven times, in Lagrange's form."""

from mimc_vins.geometry import so3
from mimc_vins.geometry.small import ZERO, Array, Mat3, add_scaled, mat_at, matmul, transpose
from mimc_vins.jit import helper


@helper
def interval(times: Array, t: float) -> int:
    """The k for which times[k] <= t < times[k + 1], or the nearest such k if t lies outside."""
    low, high = 0, len(times) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if times[middle] <= t:
            low = middle
        else:
            high = middle
    return low


@helper
def first_node(times: Array, t: float, count: int) -> int:
    """The first of the `count` consecutive nodes that have t nearest to their middle."""
    return max(0, min(interval(times, t) - (count - 2) // 2, len(times) - count))


@helper
def lagrange_weights(nodes: Array, t: float, weights: Array) -> None:
    """Fill in the weight that each node's value has in the polynomial's value at t."""
    for k in range(len(nodes)):
        above, below = 1.0, 1.0
        for j in range(len(nodes)):
            if j != k:
                above *= t - nodes[j]
                below *= nodes[k] - nodes[j]
        weights[k] = above / below


@helper
def blend_rotations(rotations: Array, weights: Array) -> Mat3:
    """The polynomial on the manifold: Exp(sum of w_k Log(R_k R_0^T)) R_0, for rotations given as rows of nine.

    Rotating node k by a small world-frame angle rotates the result by w_k times that angle, up to terms of the size of
    the nodes' differences.
    """
    origin = mat_at(rotations[0], 0)
    rotation_vector = ZERO
    for k in range(1, len(rotations)):
        rotation_vector = add_scaled(
            rotation_vector, so3.log(matmul(mat_at(rotations[k], 0), transpose(origin))), weights[k]
        )
    return matmul(so3.exp(rotation_vector), origin)
