"""What every measurement model hands to the estimator: a residual, and its Jacobians by block."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mimc_vins.filter.state.blocks import Block
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper

Jacobians = Mapping[Block, Array]


class LandmarkJacobians(NamedTuple):
    """The sparse part of visual rows. Row k has the Jacobian J[k] by the landmark indices[k], or by none if -1."""

    J: Array
    indices: Integers


class Rows(NamedTuple):
    """A whitened measurement: residual = measured - predicted = Σ J δblock + noise of unit variance (paper, eq. 15).

    The rows are rejected if their chi-square is not under `gate`.
    """

    residual: Array
    jacobians: Jacobians
    gate: float = math.inf
    landmarks: LandmarkJacobians | None = None
    weak_gradient: Array | None = None
    """H^T r, by all errors, of further rows that correct the mean, but are too weak to matter to the covariance."""

    @classmethod
    def whitened(cls, residual: Array, jacobians: Jacobians, sigmas: Array, gate: float = math.inf) -> "Rows":
        """From a residual whose values have independent noise, with these standard deviations."""
        weights = 1.0 / sigmas
        return cls(weights * residual, {block: weights[:, None] * J for block, J in jacobians.items()}, gate)


def dense(jacobians: Jacobians) -> tuple[Array, Block]:
    """One Jacobian by all errors from the first of the blocks to the last, and the block of those errors."""
    if len(jacobians) == 1:
        ((block, J),) = jacobians.items()
        return J, block
    first, stop = min(block.first for block in jacobians), max(block.stop for block in jacobians)
    H = np.zeros((len(next(iter(jacobians.values()))), stop - first))
    for block, J in jacobians.items():
        H[:, block.first - first : block.stop - first] += J
    return H, Block(first, stop - first)


@helper
def chi2_quantile(dof: int, z: float) -> float:
    """The chi-square quantile with the probability of z normal deviations, by Wilson and Hilferty's approximation."""
    spread = 2.0 / (9.0 * dof)
    return dof * (1.0 - spread + z * math.sqrt(spread)) ** 3
