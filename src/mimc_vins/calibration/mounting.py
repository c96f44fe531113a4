"""Where a fit has found a sensor, and how surely."""

import math
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mimc_vins.geometry.lenses import Lens
from mimc_vins.geometry.se3 import invert, transform
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Camera, Imu

Sensor = TypeVar("Sensor", Imu, Camera)

# A value counts as revealed if its standard deviation is under these: about what the filter can start from.
REVEALED_RAD, REVEALED_M, REVEALED_S = math.radians(2.0), 0.02, 0.01
# The standard deviations of what nothing is known of.
UNKNOWN_RAD, UNKNOWN_M, UNKNOWN_S = 2.0, 1.0, 1.0


@dataclass(frozen=True, eq=False)
class Mounting:
    """A sensor's pose in a frame, and t_frame = t_sensor + offset_s.

    `covariance` is 7x7: the rotation about the frame's axes, the position along them, and the offset.
    """

    T_frame_sensor: Array
    offset_s: float
    covariance: Array
    agrees: bool = True
    """False if no mounting at all makes the sensor's motion that of the reference."""
    misfit: float = math.inf
    """For comparing two fits of one sensor."""
    lens: Lens | None = None
    """A camera's lens, as the fit has moved it."""

    @classmethod
    def unknown(cls) -> "Mounting":
        return cls(np.eye(4), 0.0, np.diag(np.repeat([UNKNOWN_RAD, UNKNOWN_M, UNKNOWN_S], [3, 3, 1]) ** 2))

    @property
    def R(self) -> Array:
        return self.T_frame_sensor[:3, :3]

    @property
    def p(self) -> Array:
        return self.T_frame_sensor[:3, 3]

    @property
    def rotation_sigma(self) -> float:
        """About the worst axis."""
        return math.sqrt(np.linalg.eigvalsh(self.covariance[:3, :3])[-1])

    @property
    def offset_sigma(self) -> float:
        return math.sqrt(self.covariance[6, 6])

    @property
    def revealed(self) -> bool:
        """Whether the rotation and the offset are good enough for the filter."""
        return self.agrees and self.rotation_sigma < REVEALED_RAD and self.offset_sigma < REVEALED_S

    @property
    def sigmas(self) -> dict[str, Any]:
        """Named as `Odometry.calibration_sigmas` names them."""
        values = np.sqrt(np.diag(self.covariance)).tolist()
        return {"rotation_rad": values[:3], "position_m": values[3:6], "time_offset_s": values[6]}

    def hidden_part(self, shift: Array) -> Array:
        """The part of a change of position that lies along directions that the motion did not reveal."""
        variances, axes = np.linalg.eigh(self.covariance[3:6, 3:6])
        hidden = axes[:, variances > REVEALED_M**2]
        return hidden @ hidden.T @ shift

    def in_body(self, reference: Imu) -> "Mounting":
        """From a reference IMU's frame and clock to the body's."""
        T, axes = pose_of(reference), np.eye(7)
        axes[:3, :3] = axes[3:6, 3:6] = T[:3, :3]
        offset_s = self.offset_s + reference.time_offset_s
        covariance = axes @ self.covariance @ axes.T
        return replace(self, T_frame_sensor=T @ self.T_frame_sensor, offset_s=offset_s, covariance=covariance)


def pose_of(sensor: Imu | Camera) -> Array:
    """T_body_sensor."""
    return invert(sensor.T_imu_body if isinstance(sensor, Imu) else sensor.T_cam_body)


def placed(sensor: Sensor, R_body_sensor: Array, p_body_sensor: Array, offset_s: float) -> Sensor:
    T = invert(transform(R_body_sensor, p_body_sensor))
    pose: dict[str, Any] = {"T_imu_body" if isinstance(sensor, Imu) else "T_cam_body": T}
    return replace(sensor, **pose, time_offset_s=offset_s, mounted=True)
