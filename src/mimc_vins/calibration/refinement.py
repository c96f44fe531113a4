"""Passes of the filter over the logs, each starting from the last one's calibration."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mimc_vins.calibration.algebra import angle_between
from mimc_vins.calibration.logs import Logs, Progress
from mimc_vins.calibration.mounting import REVEALED_RAD, Mounting, pose_of
from mimc_vins.measurements import Tracks
from mimc_vins.odometry.odometry import Odometry
from mimc_vins.rig import Rig
from mimc_vins.settings import CalibrationSettings, Settings

MOST_PASSES = 4
UNPLACED_M = 0.2
"""The prior on a position that nothing is known of."""
ROUGH_LENS = {"intrinsics_sigma": 5.0, "distortion_sigma": 0.02, "readout_sigma": 0.02, "camera_time_sigma": 0.015}
_SETTLED_M, _SETTLED_RAD = 0.003, 0.001
# The coarse step is never so far out, so a filter that says otherwise has diverged.
_DIVERGED_M, _DIVERGED_RAD = 5.0, 0.15


class Refined(NamedTuple):
    rig: Rig
    sigmas: dict[str, dict[str, Any]]
    passes: int


def widened(settings: Settings, rig: Rig, mountings: dict[str, Mounting], lenses: bool) -> Settings:
    """Priors as wide as the coarse step leaves things. One that the user has changed is kept."""
    wide = dict(ROUGH_LENS) if lenses else {}
    if found := [mountings[camera.name] for camera in rig.cameras if camera.name in mountings]:
        wide["camera_position_sigma"] = UNPLACED_M
        wide["camera_rotation_sigma"] = 2.0 * min(REVEALED_RAD, max(one.rotation_sigma for one in found))
    if found := [mountings[imu.name] for imu in rig.imus if imu.name in mountings]:
        wide["imu_position_sigma"] = min(UNPLACED_M, 2.0 * _worst_position_sigma(found))
    given, usual = settings.calibration.model_dump(), CalibrationSettings().model_dump()
    return settings.changed({"calibration": {key: wide[key] for key in wide if given[key] == usual[key] < wide[key]}})


def refine(rig: Rig, logs: Logs, settings: Settings, progress: Progress) -> Refined | None:
    """None if the filter cannot track the logs.

    Every pass has the same wide priors, so the data is not counted twice: only the point of linearisation improves.
    """
    result = None
    for done in range(MOST_PASSES):
        with Odometry(rig, settings) as odometry:
            _replay(odometry, logs, rig, done, progress)
        metres, radians = _moved(rig, odometry.rig)
        if odometry.status in ("starting", "lost") or not (metres < _DIVERGED_M and radians < _DIVERGED_RAD):
            break
        rig = odometry.rig
        result = Refined(rig, odometry.calibration_sigmas, done + 1)
        if metres < _SETTLED_M and radians < _SETTLED_RAD:
            break
    return result


def _replay(odometry: Odometry, logs: Logs, rig: Rig, done: int, progress: Progress) -> None:
    frames, fed = sum(len(logs.cameras[camera.name].frames) for camera in rig.cameras), 0
    for measurement in logs.replay(rig):
        odometry.feed(measurement)
        if isinstance(measurement, Tracks):
            fed += 1
            progress((done + fed / frames) / MOST_PASSES)
    odometry.finish()


def _moved(before: Rig, after: Rig) -> tuple[float, float]:
    """The most that any sensor has moved and turned."""
    poses = [(pose_of(a), pose_of(b)) for a, b in zip(before.sensors, after.sensors, strict=True)]
    metres = max(float(np.linalg.norm(A[:3, 3] - B[:3, 3])) for A, B in poses)
    return metres, max(angle_between(A[:3, :3], B[:3, :3]) for A, B in poses)


def _worst_position_sigma(mountings: Iterable[Mounting]) -> float:
    return max(max(mounting.sigmas["position_m"]) for mounting in mountings)
