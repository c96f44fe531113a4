"""The frame whose poses a results folder holds, as summary.json records it."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.geometry import frames, quaternions
from mimc_vins.geometry.se3 import invert
from mimc_vins.geometry.small import Array
from mimc_vins.measurements import Trajectory
from mimc_vins.rig import rigid

KEY, BODY = "output_frame", "body"


class OutputFrame(NamedTuple):
    name: str
    T_body_frame: Array
    T_imu0_body: Array
    """As the rig gave it. Ground truth is imu0's, so scoring needs it."""

    def summary_keys(self) -> dict[str, Any]:
        matrices = {"T_body_frame": self.T_body_frame.tolist(), "T_imu0_body": self.T_imu0_body.tolist()}
        return {KEY: {"name": self.name, **matrices}}

    @property
    def T_imu0_frame(self) -> Array:
        return self.T_imu0_body @ self.T_body_frame

    def of_body(self, poses: Trajectory, covariances: Array | None) -> tuple[Trajectory, Array | None]:
        """The body's poses and covariances, from this frame's.

        A run is scored there, because its covariance is relative to the body's first pose.
        """
        moved = None if covariances is None else self.covariances_of_body(poses.q_xyzw, covariances)
        return poses.moved(invert(self.T_body_frame)), moved

    def covariances_of_body(self, q_xyzw: Array, covariances: Array) -> Array:
        R_world_frame = quaternions.rotate(q_xyzw[:, None], np.eye(3)).swapaxes(1, 2)
        return frames.moved_covariance(R_world_frame, covariances, invert(self.T_body_frame))


def read_output_frame(summary_file: Path) -> OutputFrame | None:
    """None if there is no such summary, or it names no frame, as those of release 0.1.0 do not."""
    try:
        keys = json.loads(summary_file.read_bytes())[KEY]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    try:
        return OutputFrame(str(keys["name"]), *(rigid(keys[name], name) for name in OutputFrame._fields[1:]))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{summary_file}: its {KEY} is damaged ({error}). Restore it, or run again.") from error
