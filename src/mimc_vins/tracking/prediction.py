"""Where a rotation of the camera takes pixels, and how it deforms the patches around them."""

import numpy as np

from mimc_vins.geometry.lenses import Lens
from mimc_vins.geometry.small import Array
from mimc_vins.tracking.features import UPRIGHT

_PROBES_PX = np.array([[[0.0, 0.0]], [[1.0, 0.0]], [[0.0, 1.0]]])


def predict(
    lens: Lens, uv: Array, R_now_before: Array | None, lens_now: Lens | None = None
) -> tuple[Array, Array, Array]:
    """The pixels' bearings before, their places now, and the local warps, (n, 4). NaN where they leave the lens."""
    if R_now_before is None:
        return lens.unproject(uv), uv.copy(), np.tile(UPRIGHT, (len(uv), 1))
    bearings = lens.unproject(uv + _PROBES_PX)
    moved = (lens_now or lens).project(bearings @ R_now_before.T).reshape(3, -1, 2)
    warps = np.ascontiguousarray((moved[1:] - moved[0]).transpose(1, 2, 0)).reshape(-1, 4)
    return bearings[: len(uv)], moved[0], warps
