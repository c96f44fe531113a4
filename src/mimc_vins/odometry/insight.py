"""A look inside the filter after one of its steps, for reports and viewers."""

import functools
from collections.abc import Callable

import numpy as np

from mimc_vins.filter.state.calibration import refined_rig
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.measurements import Tracks
from mimc_vins.odometry.health.supervisor import Supervisor
from mimc_vins.records import copied
from mimc_vins.rig import Rig

FARTHEST = 200.0  # m. A landmark beyond it is a direction more than a place.


class Step:
    """Valid only during the callback that it is given to. Each part is worked out when it is asked for."""

    def __init__(self, t_ns: int, supervisor: Supervisor) -> None:
        self.t_ns, self.supervisor = t_ns, supervisor

    @property
    def tracks(self) -> list[Tracks]:
        """Every frame that the step was handed, whether or not its camera was trusted."""
        sequencer = self.supervisor.sequencer
        return [
            Tracks(sequencer.cameras[frame.camera].name, sequencer.nanoseconds(frame.stamp), frame.ids, frame.uv)
            for frame in self.supervisor.frames
        ]

    @property
    def seen(self) -> list[tuple[str, int]]:
        """Each of those frames' camera and number of features."""
        return [(self.supervisor.cameras[frame.camera].name, len(frame.ids)) for frame in self.supervisor.frames]

    @property
    def used(self) -> dict[str, int]:
        """How many of each camera's tracks updated the state."""
        visual = self.supervisor.estimator.visual
        return {camera.name: visual.accepted(camera.index) for camera in self.supervisor.cameras}

    def calibration(self) -> Callable[[Rig], Rig]:
        """Gives a rig the calibration as it is now. That is slow, and may be left until after the callback."""
        state = self.supervisor.estimator.state
        return functools.partial(refined_rig, imus=copied(state.imus), cameras=copied(state.cameras))

    def landmarks(self) -> tuple[Integers, Array]:
        """The feature ids (n,) and world positions (n, 3) of the landmarks in the state."""
        state = self.supervisor.estimator.state
        landmarks = state.landmarks[: state.landmark_count]
        landmarks = landmarks[np.flatnonzero(landmarks["feature"]["rho"] > 1.0 / FARTHEST)]
        features, anchors = landmarks["feature"], state.clones[landmarks["anchor_clone"]]
        rays = np.c_[features["alpha"], features["beta"], np.ones(len(features))] / features["rho"][:, None]
        p_anchor = features["origin"] + np.einsum("nki,nk->ni", features["axes"], rays)
        return landmarks["id"].copy(), anchors["p"] + np.einsum("nij,nj->ni", anchors["R"], p_anchor)
