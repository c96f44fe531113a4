"""Hamilton quaternions, which only files and messages use."""

import math

from mimc_vins.geometry import so3
from mimc_vins.geometry.small import Array


def q_xyzw(R: Array) -> tuple[float, ...]:
    """Of one rotation. SciPy's conversion costs ten times as much."""
    turn = so3.log(R.tolist())
    angle = math.hypot(*turn)
    ratio = math.sin(0.5 * angle) / angle if angle else 0.5
    return (*(ratio * part for part in turn), math.cos(0.5 * angle))
