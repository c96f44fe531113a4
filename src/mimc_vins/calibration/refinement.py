"""Refines a calibration by running the filter over the logs several times, each from the previous result."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mimc_vins.calibration.algebra import angle_between
from mimc_vins.calibration.extrinsics import OBSERVABLE_RAD, ExtrinsicsFit, pose_of
from mimc_vins.calibration.logs import Logs, Progress
from mimc_vins.measurements import Tracks
from mimc_vins.odometry.odometry import Odometry
from mimc_vins.rig import Rig
from mimc_vins.settings import CalibrationSettings, Settings

MOST_PASSES = 4
UNKNOWN_POSITION_M = 0.2
"""The prior standard deviation of a position that is completely unknown."""
ROUGH_LENS = {"intrinsics_sigma": 5.0, "distortion_sigma": 0.02, "readout_sigma": 0.02, "camera_time_sigma": 0.015}
_SETTLED_M, _SETTLED_RAD = 0.003, 0.001
# The coarse step is never so far out, so a filter that says otherwise has diverged.
_DIVERGED_M, _DIVERGED_RAD = 5.0, 0.15


class Refined(NamedTuple):
    rig: Rig
    sigmas: dict[str, dict[str, Any]]
    passes: int


def widened(settings: Settings, rig: Rig, fits: dict[str, ExtrinsicsFit], lenses: bool) -> Settings:
    """Widen the calibration priors to the coarse step's uncertainty. A prior that the user has set is kept."""
    wide = dict(ROUGH_LENS) if lenses else {}
    if found := [fits[camera.name] for camera in rig.cameras if camera.name in fits]:
        wide["camera_position_sigma"] = UNKNOWN_POSITION_M
        wide["camera_rotation_sigma"] = 2.0 * min(OBSERVABLE_RAD, max(one.rotation_sigma for one in found))
    if found := [fits[imu.name] for imu in rig.imus if imu.name in fits]:
        wide["imu_position_sigma"] = min(UNKNOWN_POSITION_M, 2.0 * _worst_position_sigma(found))
    given, usual = settings.calibration.by_name(), CalibrationSettings().by_name()
    return settings.changed({"calibration": {key: wide[key] for key in wide if given[key] == usual[key] < wide[key]}})


def refine(rig: Rig, logs: Logs, settings: Settings, progress: Progress) -> Refined | None:
    """The refined calibration, or None if the filter cannot track the logs.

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
    """The largest change of any sensor's position, in metres, and of any rotation, in radians."""
    poses = [(pose_of(a), pose_of(b)) for a, b in zip(before.sensors, after.sensors, strict=True)]
    metres = max(float(np.linalg.norm(A[:3, 3] - B[:3, 3])) for A, B in poses)
    return metres, max(angle_between(A[:3, :3], B[:3, :3]) for A, B in poses)


def _worst_position_sigma(fits: Iterable[ExtrinsicsFit]) -> float:
    return max(max(fit.sigmas["position_m"]) for fit in fits)
