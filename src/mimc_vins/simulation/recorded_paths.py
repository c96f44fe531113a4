"""A spline along the poses of a trajectory file."""

import numpy as np
from scipy.interpolate import Akima1DInterpolator
from scipy.spatial.transform import Rotation, Slerp

from mimc_vins.errors import InputError
from mimc_vins.geometry.small import Array
from mimc_vins.measurements import Trajectory
from mimc_vins.simulation.spline import Spline

# Closer knots would turn a file's position noise into large accelerations.
_LEAST_SPACING_S = 0.05
_MOST_ACCELERATION = 200.0  # m/s^2
_END_S = 1.0


def recorded_path(poses: Trajectory, source: str, duration_s: float | None) -> tuple[Spline, int]:
    """The spline whose control poses are the trajectory, evenly resampled, and the stamp of its time zero."""
    t_s = (poses.t_ns - poses.t_ns[:1]) * 1e-9
    if len(t_s) < 8 or t_s[-1] < 1.0:
        raise InputError(f"{source}: {len(t_s)} poses make too short a path. Give at least 8 poses and 1 s.")
    spacing_s = max(round(float(np.median(np.diff(t_s))), 3), _LEAST_SPACING_S)
    end_s = t_s[-1] if duration_s is None else min(t_s[-1], duration_s + 4 * spacing_s + 2 * _END_S)
    _refuse_gaps(t_s[: np.searchsorted(t_s, end_s) + 1], spacing_s, source)
    knot_s = np.minimum(spacing_s * np.arange(int(end_s / spacing_s + 1e-3) + 1), t_s[-1])
    p_world_body = Akima1DInterpolator(t_s, poses.p_world_imu, method="makima")(knot_s)
    kept = _between_jumps(p_world_body, spacing_s, source)
    R_world_body = Slerp(t_s, Rotation.from_quat(poses.q_xyzw))(knot_s[kept]).as_matrix()
    return Spline(spacing_s, p_world_body[kept], R_world_body), int(poses.t_ns[0]) + round(knot_s[kept][1] * 1e9)


def _refuse_gaps(t_s: Array, spacing_s: float, source: str) -> None:
    gaps = np.flatnonzero(np.diff(t_s) > max(1.0, 5 * spacing_s))
    if len(gaps):
        raise InputError(
            f"{source}: there is no pose from {t_s[gaps[0]]:.2f} s to {t_s[gaps[0] + 1]:.2f} s after the first. "
            "Cut the file there, or set duration_s to end some seconds earlier."
        )


def _between_jumps(p_world_body: Array, spacing_s: float, source: str) -> slice:
    """The knots to keep. An estimator's first or last poses are often wild, so a jump there is cut off."""
    count, end = len(p_world_body), round(_END_S / spacing_s)
    acceleration = np.linalg.norm(np.diff(p_world_body, 2, axis=0), axis=1) / spacing_s**2
    jumps = 1 + np.flatnonzero(acceleration > _MOST_ACCELERATION)
    # Resampling smears a jump over the neighbouring knots, so those go too.
    first = jumps[jumps <= end].max(initial=-2) + 2
    stop = jumps[jumps >= count - 1 - end].min(initial=count + 1) - 1
    inner = jumps[(first <= jumps) & (jumps < stop)]
    if len(inner) or stop - first < 4:
        at_s = (inner if len(inner) else jumps)[0] * spacing_s
        raise InputError(
            f"{source}: the position jumps {at_s:.2f} s after the first pose, at over {_MOST_ACCELERATION:.0f} m/s^2. "
            "Give a continuous path in metres, or set duration_s to end some seconds earlier."
        )
    return slice(first, stop)
