"""As much of a recording's ground truth as a run needs. All of it would be most of a long run's growth in memory."""

from dataclasses import replace

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.geometry.small import Integers
from mimc_vins.jobs.sources import Source
from mimc_vins.measurements import InertialState, Trajectory

_START_ROWS = 1000  # A velocity may have to be fitted to the positions around the start.
_LONGEST_STEP_NS = 100_000_000  # The truth that is left must not seem to have gaps.


def true_start(source: Source) -> InertialState:
    """The first true state from when an IMU runs, and a camera is about to."""
    spans = source.spans_ns
    first_sample = min(spans[imu.name][0] for imu in source.rig.imus)
    first_image = min(spans[camera.name][0] for camera in source.rig.cameras)
    start_ns, parts, later = max(first_sample, first_image - 20_000_000), list[Trajectory](), 0
    for part in source.recording.truth_parts():  # All are read, so that a fault in them is told before the run.
        if later < _START_ROWS:
            parts = [*parts[-1:], part] if part.t_ns[-1] < start_ns else [*parts, part]
            later += int(np.count_nonzero(part.t_ns >= start_ns))
    if not parts:
        raise InputError(f"{source.recording.path}: there is no ground truth to start from. Leave out --start truth.")
    return source.of_body(Trajectory.joined(parts)).state_from(start_ns)


def truth_around(source: Source, t_ns: Integers) -> Trajectory | None:
    """The body's true poses, thinned so that interpolation at these times gives what it would give in all of them."""
    times, parts = np.r_[t_ns, source.span_ns], []
    for part in source.recording.truth_parts():
        kept = np.r_[True, np.diff(part.t_ns // _LONGEST_STEP_NS) > 0]
        inside = times[(part.t_ns[0] <= times) & (times <= part.t_ns[-1])]
        kept[part.t_ns.searchsorted(inside)] = kept[part.t_ns.searchsorted(inside, "right") - 1] = kept[-1] = True
        parts.append(replace(part, v_world_imu=None, gyro_bias=None, accel_bias=None).rows(kept))
    return source.of_body(Trajectory.joined(parts)) if parts else None
