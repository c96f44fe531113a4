"""The visual update: which tracks to use now, and which landmarks to keep."""

import bisect
import math

import numpy as np

from mimc_vins.filter import feature, landmarks
from mimc_vins.filter import layout as at
from mimc_vins.filter import tracks as table
from mimc_vins.filter.compression import compress
from mimc_vins.filter.covariance import Rows
from mimc_vins.filter.frame_poses import frame_poses
from mimc_vins.filter.inputs import Frame, ImuHistory
from mimc_vins.filter.linearisation import Linearised, linearise
from mimc_vins.filter.selection import Budget, choose, take_stock
from mimc_vins.filter.state import State
from mimc_vins.filter.tracks import TrackTable
from mimc_vins.geometry.small import Integers
from mimc_vins.jit import kernel
from mimc_vins.settings import FilterSettings

# A frame this near to the window's ends, in seconds, counts as inside: updates move the time offsets a little.
TOLERANCE = 0.002
LEAST_RHO = 0.02  # 1/m, for the scene's typical depth
RIPE = 0.9  # s that a track must last to become a landmark
MOST_STRIKES, MOST_UNSEEN = 2, 3  # steps in a row that a landmark may fail the gate, or go unseen
# A rig that hovers or turns on the spot gives neither parallax nor rest. After this many steps with nothing to hold
# it, some tracks become landmarks at the scene's typical depth.
MOST_IDLE, ASSUMED_LANDMARKS = 5, 15


class VisualUpdate:
    def __init__(self, groups: Integers, settings: FilterSettings) -> None:
        self.settings = settings
        self.observations = TrackTable(groups)
        self.typical_rho = 0.3
        """The scene's inverse depth, in 1/m, as recent features give it."""
        self.outcomes = np.zeros((len(groups), 4), np.int64)
        """How many of each camera's tracks had each outcome in the last step."""
        self.misfit = 0.0
        """The last step's chi-square beyond its freedoms, for what its rows no longer hold."""
        self.idle = 0
        """Steps since vision last held the pose."""

    def rows(self, state: State, frames: list[Frame], base: int, history: ImuHistory) -> Rows:
        """Take in new frames, add landmarks, and linearise the tracks whose time has come."""
        observations, free = self.observations, len(state.landmarks) - state.landmark_count
        observations.add(frames)
        poses = frame_poses(state, base, history, observations.frame_cameras, observations.frame_stamps, self.settings)
        edge = state.clone_times[1] - TOLERANCE if state.is_full else -math.inf
        expiring, ripe = (bisect.bisect_left(poses.times, t) for t in (edge, max(edge, state.times[-1] - RIPE)))
        assumed = min(free, ASSUMED_LANDMARKS) if self.idle >= MOST_IDLE else 0
        tracks = observations.summarise(expiring, state.tags[: state.landmark_count])
        tracks, wanted = choose(tracks, observations.keys, Budget(self.settings.window_features, free, assumed, ripe))

        rules = feature.Rules(self.typical_rho, self.typical_rho, 1.0, free)
        result = linearise(state, observations, tracks, wanted, poses, rules)
        promoted = self._take_stock(state, result, tracks, wanted)
        if promoted:
            landmarks.initialise(state, result.outcomes, tracks, result.features, result.own_rows, observations)
        rows, unexplained = compress(state, result.gram, result.own_rows, tracks, result.outcomes)
        self.misfit += unexplained
        return rows

    def forget(self, state: State, camera: int) -> None:
        """Make no more use of what a camera has seen."""
        observations = self.observations
        observations.spent |= observations.frame_cameras[observations.keys[:, table.FRAME]] == camera
        state.tags[(state.tags[:, at.TAG_CAMERAS] >> camera) & 1 == 1, at.TAG_STRIKES] = MOST_STRIKES

    def marginalise(self, state: State) -> None:
        """Drop the landmarks that are lost or keep failing, and the oldest clone if the window is full."""
        kept = _worth_keeping(state.tags, state.landmark_count)
        if state.is_full and len(kept):
            landmarks.leave_oldest_clone(state, kept)
        state.marginalise(state.is_full, kept)

    def _take_stock(self, state: State, result: Linearised, tracks: Integers, wanted: Integers) -> int:
        """Returns how many tracks are to become landmarks."""
        self.misfit, measured, rhos = take_stock(
            tracks, wanted, result.outcomes, result.features, state.tags, self.outcomes
        )
        counts = [sum(column) for column in zip(*self.outcomes.tolist(), strict=True)]
        if counts[feature.USED] + counts[feature.PROMOTED] >= max(1, 0.2 * counts[feature.FLAT]):
            self.idle = 0
        elif counts[feature.FLAT]:
            self.idle += 1
        self.typical_rho += (max(rhos, LEAST_RHO * measured) - measured * self.typical_rho) / (measured + 30)
        return counts[feature.PROMOTED]


@kernel
def _worth_keeping(tags: Integers, count: int) -> Integers:
    kept, total = np.empty(count, np.int64), 0
    for index in range(count):
        kept[total] = index
        total += tags[index, at.TAG_STRIKES] < MOST_STRIKES and tags[index, at.TAG_UNSEEN] < MOST_UNSEEN
    return kept[:total]
