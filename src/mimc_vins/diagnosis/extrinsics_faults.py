"""Compares a sensor's extrinsics and time offset with those fitted to the motion, and names the likely mistake.

A value is at fault only if its error exceeds the filter's prior. So a rough calibration, which the filter can refine,
passes.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mimc_vins.calibration.algebra import angle_between, log
from mimc_vins.calibration.extrinsics import OBSERVABLE_S, ExtrinsicsFit, pose_of
from mimc_vins.diagnosis.findings import Fault
from mimc_vins.diagnosis.stream_faults import offset_key
from mimc_vins.geometry.se3 import invert, transform
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Camera, Imu, Rig
from mimc_vins.settings import CalibrationSettings

RECALIBRATE = "run `mimc calibrate`"
_CAUTION = 2.0  # The fits' standard deviations leave out errors of the lens and of the IMUs' scales.
_NEAR_AXES = 0.15


class Limits(NamedTuple):
    """Chi-square thresholds. Above `wrong` a value is at fault. Above `suspect` it is if a known mistake fits."""

    wrong: float
    suspect: float


# Chance exceeds the first of each once in 10,000 times, and the second once in 100.
_ONE_VALUE, _THREE_VALUES = Limits(15.1, 6.6), Limits(21.1, 11.3)


class ExtrinsicsCheck:
    """Checks one sensor against the rig's first IMU. `found` is in that IMU's frame and clock."""

    def __init__(self, sensor: Imu | Camera, found: ExtrinsicsFit, rig: Rig, priors: CalibrationSettings) -> None:
        self.sensor, self.found, self.rig, self.reference = sensor, found, rig, rig.imus[0]
        self.key = f"{sensor.name}.{'T_i_b' if isinstance(sensor, Imu) else 'T_cam_imu'}"
        kind = "imu" if isinstance(sensor, Imu) else "camera"
        sigmas = [getattr(priors, f"{kind}_{value}_sigma") for value in ("rotation", "position", "time")]
        self.covariance = _CAUTION**2 * found.covariance + np.diag(np.repeat(sigmas, [3, 3, 1]) ** 2)
        self.given = self._relative(pose_of(sensor))

    def faults(self) -> Iterator[Fault]:
        pose = self._rotation_fault() or self._position_fault()
        time = None if pose and pose.kind == "cameras swapped" else self._time_fault()
        return filter(None, (pose, time))

    def _rotation_fault(self) -> Fault | None:
        others = [camera for camera in self.rig.cameras if camera.mounted and camera is not self.sensor]
        causes = self._mistaken("inverted")
        if isinstance(self.sensor, Camera):
            causes |= {camera.name: self._relative(pose_of(camera)) for camera in others}
        errors = {cause: log(self.found.R @ T[:3, :3].T) for cause, T in ({"": self.given} | causes).items()}
        cause = _cause(errors, self.covariance[:3, :3], _THREE_VALUES)
        if cause is None or cause.startswith("inverted"):
            return self._inverted() if cause else None
        if cause:
            return self._fault(
                "cameras swapped",
                f"Its frames rotate as the rig says {cause}'s should, so the cameras are swapped. "
                "Exchange their folders or topics, or their blocks in the rig.",
            )
        degrees = np.degrees(angle_between(self.found.R, self.given[:3, :3]))
        if axes := axes_text(self.found.R.T @ self.given[:3, :3]):
            text = f"The rotation in {self.key} is {degrees:.0f} degrees off, since axes are flipped: {axes}."
            return self._fault("axis flipped", f"{text} Mend those rows of it, or {RECALIBRATE}.")
        text = f"The rotation in {self.key} is {degrees:.1f} degrees from what the motion shows."
        return self._fault("rotation", f"{text} Remove the transform, so that it is found anew, or {RECALIBRATE}.")

    def _position_fault(self) -> Fault | None:
        if isinstance(self.sensor, Camera) or not self.found.observable:
            return None
        # Inverting a transform leaves its rotation alone if that is a half turn or none.
        poses = {"": self.given} | self._mistaken("negated") | self._mistaken("inverted")
        poses = {cause: T for cause, T in poses.items() if angle_between(T[:3, :3], self.given[:3, :3]) < 0.2}
        errors = {cause: self.found.p - T[:3, 3] for cause, T in poses.items()}
        cause = _cause(errors, self.covariance[3:6, 3:6], _THREE_VALUES)
        if cause is None or cause.startswith("inverted"):
            return self._inverted() if cause else None
        if cause:
            return self._fault(
                "lever-arm sign",
                f"The translation in {self.key} has the wrong sign, as Kalibr wrote it before August 2022. "
                "Negate the first three values of the last column of each such T_i_b.",
            )
        text = f"The position in {self.key} is {100 * np.linalg.norm(errors['']):.0f} cm from what the motion shows."
        return self._fault("position", f"{text} Check that it is in metres, or {RECALIBRATE}.")

    def _time_fault(self) -> Fault | None:
        if self.found.offset_sigma >= OBSERVABLE_S:
            return None
        given_s, found_s = self.sensor.time_offset_s, self.found.offset_s + self.reference.time_offset_s
        errors = {"": np.array([found_s - given_s]), "sign": np.array([found_s + given_s])}
        cause = _cause(errors, self.covariance[6:, 6:], _ONE_VALUE)
        if cause is None:
            return None
        remedy = f"Set {offset_key(self.sensor)} to {found_s:.4f}: Kalibr's sign is t_imu0 = t_sensor + offset."
        if cause:
            return self._fault("time offset sign", f"The time offset of {given_s:.4f} s has the wrong sign. {remedy}")
        return self._fault("time offset", f"The time offset is {1e3 * abs(found_s - given_s):.0f} ms off. {remedy}")

    def _mistaken(self, mistake: str) -> dict[str, Array]:
        """The poses that were meant, if a mistake was made in this transform alone, or in the reference's too."""

        def undone(sensor: Imu | Camera) -> Array:
            T = invert(pose_of(sensor))
            return T if mistake == "inverted" else invert(transform(T[:3, :3], -T[:3, 3]))

        own = undone(self.sensor)
        return {mistake: self._relative(own), f"{mistake} in both": invert(undone(self.reference)) @ own}

    def _relative(self, T_body_sensor: Array) -> Array:
        return self.reference.T_imu_body @ T_body_sensor

    def _inverted(self) -> Fault:
        rename = " or rename it T_imu_cam," if isinstance(self.sensor, Camera) else ""
        return self._fault(
            "inverted",
            f"The transform {self.key} is inverted: it must take imu0's coordinates to the sensor's. "
            f"Invert it,{rename} and mind that a sensor.yaml's T_BS goes the other way.",
        )

    def _fault(self, kind: str, text: str) -> Fault:
        return Fault(self.sensor.name, kind, text)


def axes_text(M: Array) -> str | None:
    """In words, a matrix that only reverses and exchanges axes. None for any other, and for the identity."""
    whole = np.rint(M)
    if np.abs(M - whole).max() > _NEAR_AXES:
        return None
    moved = [(row, column) for row, column in np.argwhere(whole) if row != column or whole[row, column] < 0]
    parts = [f"{'xyz'[row]} is {'-' * int(whole[row, column] < 0)}{'xyz'[column]}" for row, column in moved]
    return " and ".join(parts) or None


def _cause(errors: Mapping[str, Array], covariance: Array, limits: Limits) -> str | None:
    """Choose among hypotheses, given the error that each would leave. The key "" stands for the value as given.

    Returns None if the given value is acceptable, the name of a mistake that explains its error, or "" if none does.
    """
    distances = {cause: float(error @ np.linalg.solve(covariance, error)) for cause, error in errors.items()}
    given = distances.pop("")
    fitting = {cause: left for cause, left in distances.items() if left < min(0.1 * given, limits.wrong)}
    if given > limits.suspect and fitting:
        # Causes that fit almost equally cannot be told apart, and the likelier comes first.
        return next(cause for cause, left in fitting.items() if left < min(fitting.values()) + 1.0)
    return "" if given > limits.wrong else None
