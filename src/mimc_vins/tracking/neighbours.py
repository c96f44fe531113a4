"""What features do about the features near them."""

import math

import numpy as np

from mimc_vins.geometry.small import Array
from mimc_vins.jit import helper
from mimc_vins.tracking.patches import Flags


@helper
def borrow_flow(uv: Array, flow: Array, known: Flags) -> None:
    """Give each feature whose flow is not known that of the nearest one whose flow is, if there is any."""
    for i in range(len(uv)):
        nearest = math.inf
        for j in range(0 if known[i] else len(uv)):
            du, dv = uv[j, 0] - uv[i, 0], uv[j, 1] - uv[i, 1]
            if known[j] and du * du + dv * dv < nearest:
                nearest, flow[i, 0], flow[i, 1] = du * du + dv * dv, flow[j, 0], flow[j, 1]


@helper
def thin_out(uv: Array, gap_px: float, kept: Flags) -> None:
    """Of two kept features closer than the gap, drop the later."""
    us, vs, count = np.empty(len(uv)), np.empty(len(uv)), 0  # The kept ones, so that the inner loop vectorises.
    for i in range(len(uv)):
        u, v, clashes = uv[i, 0], uv[i, 1], 0
        for j in range(count):
            clashes += (us[j] - u) * (us[j] - u) + (vs[j] - v) * (vs[j] - v) < gap_px * gap_px
        kept[i] &= clashes == 0
        us[count], vs[count] = u, v
        count += kept[i]
