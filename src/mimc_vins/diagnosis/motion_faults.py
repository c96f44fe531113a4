"""Faults that show when the sensors' motions are compared."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mimc_vins.calibration import observability
from mimc_vins.calibration.camera_fit import CameraMotion
from mimc_vins.calibration.extrinsics import ExtrinsicsFit, pose_of
from mimc_vins.calibration.imu_fit import fit_imu
from mimc_vins.calibration.logs import ImuLog, Logs
from mimc_vins.calibration.noise import rests
from mimc_vins.diagnosis import imu_faults, stereo_faults
from mimc_vins.diagnosis.extrinsics_faults import ExtrinsicsCheck, axes_text
from mimc_vins.diagnosis.findings import Fault, Findings
from mimc_vins.diagnosis.stream_faults import offset_key
from mimc_vins.measurements import Image, Tracks
from mimc_vins.rig import Camera, Imu, Rig
from mimc_vins.settings import Settings

_DRIFTING = 0.03  # rad/s of flow in the images
_SHORTEST_S = 1.0
_CLEARLY_BETTER = 0.7


class Comparison:
    """Compares each sensor of a rig with the first IMU, and adds what it finds to `findings`."""

    def __init__(self, rig: Rig, logs: Logs, settings: Settings, findings: Findings) -> None:
        self.rig, self.settings, self.findings, self.reference = rig, settings, findings, rig.imus[0]
        self.imus = {imu.name: logs.imus[imu.name].corrected(imu) for imu in rig.imus}
        self.camera_motions = {camera.name: CameraMotion(logs.cameras[camera.name], camera) for camera in rig.cameras}
        self.found: dict[str, ExtrinsicsFit] = {}

    def run(self, frames: Mapping[str, Sequence[Image | Tracks]]) -> None:
        self._check_units()
        self._check_excitation()
        # Cameras come first: only they can tell that the reference gyro is the one at fault.
        for sensor in sorted(self.rig.sensors[1:], key=lambda sensor: isinstance(sensor, Imu)):
            if not (self._is_unusable(self.reference.name) or self._is_unusable(sensor.name)):
                self._compare(sensor)
        self._check_accelerometers()
        sound = [camera for camera in self.rig.cameras if camera.mounted and not self._is_blamed(camera.name)]
        self.findings.faults += stereo_faults.swap_faults([self._view(camera, frames[camera.name]) for camera in sound])

    def _check_units(self) -> None:
        rates = [imu_faults.usual_length(motion.rates) for motion in self.camera_motions.values() if motion.enough]
        gyros = [imu_faults.usual_length(log.gyro) for log in self.imus.values()]
        independent_rate = max(rates) if rates else min(gyros)
        for log in self.imus.values():
            self.findings.faults += imu_faults.degree_faults(log, independent_rate)

    def _check_excitation(self) -> None:
        """Initialisation needs rest, or motion that varies. At a constant velocity, the scale is unobservable."""
        log, seen = self.imus[self.reference.name], [motion.flow for motion in self.camera_motions.values()]
        seconds = log.t[-1] - log.t[0]
        if seconds < _SHORTEST_S:
            text = f"There is too little motion: the data lasts {seconds:.2f} s. Record ten seconds or more."
            self.findings.faults.append(Fault(log.name, "motion", text))
        elif len(rests(log)) >= max(1, int(seconds)) and any(np.quantile(flow, 0.1) > _DRIFTING for flow in seen):
            text = (
                "There is too little motion: the images move, but the readings never change, so nothing tells the "
                "scale. Begin at rest, or speed up, slow down and turn."
            )
            self.findings.faults.append(Fault(log.name, "motion", text))

    def _check_accelerometers(self) -> None:
        """An axis that stays level never sees gravity, so only another IMU can show that it is flipped."""
        name, others = self.reference.name, [imu.name for imu in self.rig.imus if imu.name in self.found]
        others = [other for other in others if self.found[other].observable and not self._is_unusable(other)]
        flips = {
            one: imu_faults.flipped_accelerometer(self.imus[name], self.imus[one], self.found[one]) for one in others
        }
        outvoted = len(others) > 1 and all(flips.values())
        for other, axes in list(flips.items())[: 1 if outvoted else None]:
            if axes:
                blamed, compared, axis = (name, other, axes[0]) if outvoted else (other, name, axes[1])
                alternative = "" if len(others) > 1 else f", unless the fault is in {name}'s"
                text = f"Its accelerometer agrees with {compared}'s only with its {axis} axis flipped."
                self.findings.faults.append(Fault(blamed, "axis flipped", f"{text} Mend that sign{alternative}."))

    def _compare(self, sensor: Imu | Camera) -> None:
        found = self.found[sensor.name] = self._fit(sensor, mirrored=False)
        mirror = self._fit(sensor, mirrored=True)
        if mirror.observable and mirror.residual_rms < _CLEARLY_BETTER * found.residual_rms:
            self.findings.faults.append(self._left_handed(sensor, mirror))
        elif not found.agrees:
            self.findings.faults.append(self._disagreement(sensor))
        elif sensor.mounted:
            self.findings.faults += ExtrinsicsCheck(sensor, found, self.rig, self.settings.calibration).faults()
            self.findings.unjudged += observability.unobservable_rotation(sensor.name, found)
        elif found.observable:
            self.findings.unjudged.append(f"{sensor.name} has no extrinsics. The motion is enough to find them.")
        else:
            why = " ".join(observability.unobservable_rotation(sensor.name, found))
            text = f"It has no extrinsics, and there is too little motion to find them. {why}"
            self.findings.faults.append(Fault(sensor.name, "motion", text))

    def _fit(self, sensor: Imu | Camera, mirrored: bool) -> ExtrinsicsFit:
        """Fit a sensor's extrinsics, with all three of the gyro's axes reversed if `mirrored`.

        Every left-handed frame is a rotation of that one, so a single mirrored fit covers them all.
        """

        def signed(log: ImuLog) -> ImuLog:
            return replace(log, readings=log.readings * np.repeat([-1.0, 1.0], 3)) if mirrored else log

        reference, given_s = self.imus[self.reference.name], sensor.time_offset_s - self.reference.time_offset_s
        if isinstance(sensor, Camera):
            return self.camera_motions[sensor.name].fit(signed(reference), given_s, retry=not mirrored)
        return fit_imu(reference, signed(self.imus[sensor.name]), given_s)

    def _disagreement(self, sensor: Imu | Camera) -> Fault:
        lens = f" and {sensor.name}.intrinsics" if isinstance(sensor, Camera) else ""
        return Fault(
            sensor.name,
            "disagrees",
            f"No rotation and no time offset make its rates match {self.reference.name}'s. Check "
            f"that both are on one body and from one recording, then {offset_key(sensor)}, the gyros' units{lens}.",
        )

    def _left_handed(self, sensor: Imu | Camera, mirror: ExtrinsicsFit) -> Fault:
        name = self.reference.name
        R_given = (self.reference.T_imu_body @ pose_of(sensor))[:3, :3]
        if isinstance(sensor, Camera):
            blamed, axes, alternative = name, axes_text(-mirror.R @ R_given.T), f"{sensor.name}'s images are mirrored"
        else:
            blamed, axes, alternative = sensor.name, axes_text(-mirror.R.T @ R_given), f"the fault is in {name}'s gyro"
        return Fault(
            blamed,
            "axis flipped",
            f"The gyro has an axis flipped, which makes its frame left-handed{f': {axes}' if axes else ''}. "
            f"Mend the sign or the order of its columns, unless {alternative}.",
        )

    def _view(self, camera: Camera, frames: Sequence[Image | Tracks]) -> stereo_faults.View:
        found, prior = self.found.get(camera.name), self.settings.calibration.camera_rotation_sigma
        if found and found.observable and found.rotation_sigma < prior:
            camera = replace(camera, lens=found.lens or camera.lens)
            return stereo_faults.View(camera, frames, found.in_body(self.reference).R, found.rotation_sigma)
        return stereo_faults.View(camera, frames, pose_of(camera)[:3, :3], prior)

    def _is_unusable(self, name: str) -> bool:
        return self._is_blamed(name, ("gyro unit", "axis flipped", "texture"))

    def _is_blamed(self, name: str, kinds: Sequence[str] = ()) -> bool:
        return any(fault.sensor == name and (not kinds or fault.kind in kinds) for fault in self.findings.faults)
