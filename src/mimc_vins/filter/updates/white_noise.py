"""Measures a track's white noise by the second differences of its residuals over time (method: Pixel noise).

A wrong pose, depth or calibration gives residuals that vary smoothly, and the second difference all but removes those.
So neither a wrong state nor a knocked camera can pass for noise.
"""

from mimc_vins.filter.models.reprojection import Observation
from mimc_vins.filter.updates.feature_rows import RESIDUAL
from mimc_vins.geometry.small import Array
from mimc_vins.jit import helper
from mimc_vins.records import Table

LEAST_OBSERVATIONS = 4


@helper
def measure(rows: Array, observations: Table[Observation], variances: Array) -> None:
    """Fill in the variance, in px², for each camera that has enough observations. It is scaled to be median-unbiased.

    `rows` are the track's, before the null-space projection.
    """
    for camera in range(len(variances)):
        count, total, u, v, du, dv = 0, 0.0, 0.0, 0.0, 0.0, 0.0
        for n in range(len(observations)):
            if observations[n].camera == camera:
                weight = observations[n].weight
                new_u, new_v = rows[2 * n, RESIDUAL] / weight, rows[2 * n + 1, RESIDUAL] / weight
                total += (new_u - u - du) ** 2 + (new_v - v - dv) ** 2 if count > 1 else 0.0
                u, v, du, dv, count = new_u, new_v, new_u - u, new_v - v, count + 1
        if count >= LEAST_OBSERVATIONS:
            # A second difference has the variance 6 σ². They overlap, so their sum has about count - 1 degrees of
            # freedom, and a chi-square's median is (1 - 2 / (9 dof))³ times its mean.
            variances[camera] = total / (12.0 * (count - 2)) / (1.0 - 2.0 / (9.0 * (count - 1))) ** 3
