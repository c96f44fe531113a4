"""A slow random walk of each camera's rotation on the rig (method: Camera wander).

Poor tracks have errors that many of them share for seconds, and those look like a camera that has turned a little.
Taken as rigid, a stereo pair would turn half a pixel of that into the scale of a distant scene.
"""

from mimc_vins.filter.state.blocks import EXTRINSICS
from mimc_vins.filter.state.state import State

WANDER_VARIANCE = 3e-4**2 / 8.0  # rad²/s, for each unit by which the pixel noise's inflation is over 1


def propagate_camera_rotations(state: State, dt: float) -> None:
    """For the cameras whose rotation is estimated, unless their errors have proved to be white."""
    P, noise = state.covariance.P, state.cameras["noise"]
    if (excess := max(noise["inflation"].tolist()) - 1.0) <= 0.0:
        return
    for errors, heavy_tails in zip(state.errors.cameras, noise["heavy_tails"].tolist(), strict=True):
        first = errors.extrinsics.first + EXTRINSICS.R
        if heavy_tails and P.item(first, first) > 0.0:
            for k in range(first, first + 3):
                P[k, k] = P.item(k, k) + WANDER_VARIANCE * excess * dt
