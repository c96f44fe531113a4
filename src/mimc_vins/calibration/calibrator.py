"""Calibration from nothing: noise, the coarse step, then the filter."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mimc_vins.calibration import advice, coarse
from mimc_vins.calibration.logs import ImuLog, Logs, Progress, unwatched
from mimc_vins.calibration.mounting import Mounting
from mimc_vins.calibration.noise import with_noise
from mimc_vins.calibration.refinement import ROUGH_LENS, Refined, refine, widened
from mimc_vins.rig import Camera, Rig
from mimc_vins.settings import Settings


class Calibration(NamedTuple):
    rig: Rig
    """A sensor that could not be placed is as it was given."""
    sigmas: dict[str, dict[str, Any]]
    """Of each sensor but the reference, named as `Odometry.calibration_sigmas` names them."""
    unrevealed: list[str]
    passes: int
    complete: bool
    """Whether every sensor's rotation and offset were found, and the filter, if there are cameras, has tracked."""


def with_all_noise(rig: Rig, imus: dict[str, ImuLog]) -> tuple[Rig, list[str]]:
    """The rig with noise values for the IMUs that lack them, and a sentence on each."""
    found = [with_noise(imu, imus[imu.name]) for imu in rig.imus if not imu.noise_known]
    return rig.updated(Rig(tuple(imu for imu, _ in found), ())), [note for _, note in found]


def calibrate(rig: Rig, logs: Logs, settings: Settings, progress: Progress = unwatched) -> Calibration:
    """`rig` must be `coarse.anchored`. Its transforms and offsets count only where the motion reveals nothing."""
    mountings = coarse.find_mountings(rig, logs)
    rig = coarse.mounted(rig, mountings)
    if settings.calibration.intrinsics and settings.calibration.distortion:
        rig = Rig(rig.imus, tuple(_with_better_lens(camera, mountings[camera.name]) for camera in rig.cameras))
    usable = coarse.without(rig, rig.unmounted + [name for name, found in mountings.items() if not found.agrees])
    refined = refine(usable, logs, widened(settings, usable, mountings, True), progress) if usable.cameras else None
    sigmas = {name: found.sigmas for name, found in mountings.items()}
    if refined:
        rig = rig.updated(refined.rig)
        sigmas |= {name: values for name, values in refined.sigmas.items() if name in sigmas}
    unrevealed = [line for name, found in mountings.items() for line in _unrevealed(name, found, refined)]
    untracked = bool(usable.cameras and not refined)
    if untracked:
        unrevealed.append("The filter could not track the recording, so nothing is refined. `mimc check` may say why.")
    complete = all(found.revealed for found in mountings.values()) and not untracked
    return Calibration(rig, sigmas, unrevealed, refined.passes if refined else 0, complete)


def _with_better_lens(camera: Camera, found: Mounting) -> Camera:
    """The coarse lens replaces the given one only if that is too far out for the filter."""
    if not (found.revealed and found.lens):
        return camera
    change = np.subtract(found.lens.intrinsics, camera.lens.intrinsics)
    far = np.abs(change).max() > 2.0 * ROUGH_LENS["intrinsics_sigma"]
    far |= (
        np.abs(np.subtract(found.lens.distortion, camera.lens.distortion)).max() > 2.0 * ROUGH_LENS["distortion_sigma"]
    )
    return replace(camera, lens=found.lens) if far else camera


def _unrevealed(name: str, found: Mounting, refined: Refined | None) -> list[str]:
    covariance = found.covariance[3:6, 3:6]
    if refined and name in refined.rig.names and name.startswith("cam"):
        covariance = np.diag(np.square(refined.sigmas[name]["position_m"]))
    elif not found.revealed:
        return advice.unrevealed_rotation(name, found)
    return advice.unrevealed_rotation(name, found) + advice.unrevealed_position(name, covariance)
