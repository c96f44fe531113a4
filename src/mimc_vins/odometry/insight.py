"""A look inside the filter after one of its steps, for reports and viewers."""

import numpy as np

from mimc_vins.filter import feature
from mimc_vins.filter import layout as at
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.measurements import Tracks
from mimc_vins.odometry.health.supervisor import Supervisor

FARTHEST = 200.0  # m. A landmark beyond it is a direction more than a place.


class Step:
    """Valid only during the callback that it is given to. Each part is worked out when it is asked for."""

    def __init__(self, t_ns: int, supervisor: Supervisor) -> None:
        self.t_ns, self._supervisor = t_ns, supervisor

    @property
    def tracks(self) -> list[Tracks]:
        """Every frame that the step was handed, whether or not its camera was trusted."""
        sequencer = self._supervisor.sequencer
        return [
            Tracks(sequencer.cameras[frame.camera].name, sequencer.nanoseconds(frame.stamp), frame.ids, frame.uv)
            for frame in self._supervisor.frames
        ]

    @property
    def seen(self) -> list[tuple[str, int]]:
        """Each of those frames' camera and number of features."""
        return [(self._supervisor.cameras[frame.camera].name, len(frame.ids)) for frame in self._supervisor.frames]

    @property
    def used(self) -> dict[str, int]:
        """How many of each camera's tracks updated the state."""
        counts = self._supervisor.estimator.visual.outcomes.tolist()
        return {
            camera.name: own[feature.USED] + own[feature.PROMOTED]
            for camera, own in zip(self._supervisor.cameras, counts, strict=True)
        }

    def landmarks(self) -> tuple[Integers, Array]:
        """The feature ids (n,) and world positions (n, 3) of the landmarks in the state."""
        state = self._supervisor.estimator.state
        near = np.flatnonzero(state.landmarks[: state.landmark_count, at.FEATURE_RHO] > 1.0 / FARTHEST)
        rows, anchors = state.landmarks[near], state.clones[state.tags[near, at.TAG_ANCHOR]]
        rays = np.c_[rows[:, : at.FEATURE_RHO], np.ones(len(rows))] / rows[:, at.FEATURE_RHO, None]
        views = rows[:, at.FEATURE_VIEW : at.FEATURE_CENTRE].reshape(-1, 3, 3)
        p_anchor = rows[:, at.FEATURE_CENTRE :] + np.einsum("nki,nk->ni", views, rays)
        turned = np.einsum("nij,nj->ni", anchors[:, : at.P].reshape(-1, 3, 3), p_anchor)
        return state.tags[near, at.TAG_ID], anchors[:, at.P : at.P + 3] + turned
