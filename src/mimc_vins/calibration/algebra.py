"""Batched rotation algebra, and the covariance estimate that the camera and IMU fits share."""

import numpy as np
from scipy.spatial.transform import Rotation

from mimc_vins.geometry.small import Array

_BLOCKS = 12


def skew(vectors: Array) -> Array:
    """The matrices (..., 3, 3) that take the cross product with vectors (..., 3)."""
    return np.cross(np.eye(3), vectors[..., None, :])


def exp(rotation_vectors: Array) -> Array:
    return Rotation.from_rotvec(rotation_vectors).as_matrix()


def log(R: Array) -> Array:
    return Rotation.from_matrix(R).as_rotvec()


def angle_between(A: Array, B: Array) -> float:
    return float(np.linalg.norm(log(A @ B.T)))


def nearest_rotation(products: Array) -> Array:
    """For sums (..., 3, 3) of a b^T, the rotations that best take each b to its a."""
    U, _, Vt = np.linalg.svd(products)
    U[..., 2] *= np.linalg.det(U @ Vt)[..., None]
    return U @ Vt


def sandwich_covariance(
    information: Array, prior_sigmas: Array, gradients: Array, noise_information: Array | None = None
) -> Array:
    """The covariance of a fit whose residuals are correlated in time and contain model errors.

    `gradients` (n, k) holds the gradient of each term of the cost, in time order. Their scatter between long blocks
    gives the sandwich estimate. That is added to the white-noise covariance, which is the only valid one along
    directions that the data does not constrain. `noise_information` is the part of `information` that comes only from
    noise in the Jacobians, and is discounted.
    """
    # With W = (information + prior)^-1, and g_b the summed gradient of each of the B blocks:
    # P = W + W (sum of g_b g_b^T) W B / (B - 1)
    white = np.linalg.inv(information + np.diag(prior_sigmas**-2.0))
    sums = np.array([block.sum(axis=0) for block in np.array_split(gradients, _BLOCKS)])
    scatter = white @ sums.T @ sums @ white * _BLOCKS / (_BLOCKS - 1)
    if noise_information is None:
        return white + scatter
    scales = np.outer(prior_sigmas, prior_sigmas)
    values, vectors = np.linalg.eigh((information - 2.0 * noise_information) * scales)
    return (vectors / (1.0 + np.maximum(values, 0.0))) @ vectors.T * scales + scatter
