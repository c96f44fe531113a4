"""The visual update: which tracks to use now, and which landmarks to keep."""

import numpy as np

from mimc_vins.filter import feature, landmarks
from mimc_vins.filter import layout as at
from mimc_vins.filter import tracks as table
from mimc_vins.filter.compression import compress
from mimc_vins.filter.covariance import Rows
from mimc_vins.filter.frame_poses import frame_poses
from mimc_vins.filter.inputs import Frame, ImuHistory
from mimc_vins.filter.linearisation import Linearised, linearise
from mimc_vins.filter.state import State
from mimc_vins.filter.tracks import TrackTable
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.settings import FilterSettings

# A frame this near to the window's ends, in seconds, counts as inside: updates move the time offsets a little.
TOLERANCE = 0.002
LEAST_SIGHTINGS = 3
RIPE = 0.9  # s that a track must last to become a landmark
MOST_STRIKES, MOST_UNSEEN = 2, 3  # steps in a row that a landmark may fail the gate, or go unseen
# A rig that hovers or turns on the spot gives neither parallax nor rest. After this many steps with nothing to hold
# it, some tracks become landmarks at the scene's typical depth.
MOST_IDLE, ASSUMED_LANDMARKS = 5, 15


class VisualUpdate:
    def __init__(self, cameras: int, settings: FilterSettings) -> None:
        self.settings = settings
        self.observations = TrackTable(cameras)
        self.typical_rho = 0.3
        """The scene's inverse depth, in 1/m, as recent features give it."""
        self.counts = np.zeros(4, np.int64)
        """How many tracks have had each outcome."""
        self.idle = 0
        """Steps since vision last held the pose."""

    def rows(self, state: State, frames: list[Frame], base: int, history: ImuHistory) -> Rows:
        """Take in new frames, add landmarks, and linearise the tracks whose time has come."""
        observations = self.observations
        observations.add(frames)
        cameras, stamps = observations.frame_cameras, observations.frame_stamps
        times = stamps + (state.cameras[:, at.CAMERA_OFFSET] + 0.5 * state.cameras[:, at.CAMERA_READOUT])[cameras]
        expiring = int(np.count_nonzero(times < state.clone_times[1] - TOLERANCE)) if state.is_full else 0
        tracks, wanted = self._choose(
            state, observations.summarise(expiring, state.tags[: state.landmark_count]), times
        )

        poses = frame_poses(state, base, history, cameras, stamps, self.settings)
        rules = feature.Rules(self.typical_rho, self.typical_rho, 1.0, len(state.landmarks) - state.landmark_count)
        result = linearise(state, observations, tracks, wanted, poses, rules)
        self._take_stock(result, wanted)

        known = np.flatnonzero(wanted == feature.LANDMARK)
        good, indices = result.outcomes[known] == feature.USED, tracks[known, table.LANDMARK]
        state.tags[:, at.TAG_UNSEEN] += 1
        state.tags[indices, at.TAG_UNSEEN] = 0
        state.tags[indices, at.TAG_STRIKES] = np.where(good, 0, state.tags[indices, at.TAG_STRIKES] + 1)
        new = np.flatnonzero(result.outcomes == feature.PROMOTED)
        if len(new):
            keys = observations.keys[tracks[new, table.FIRST], : table.FRAME]
            landmarks.initialise(state, result.features[new], result.own_rows[new], keys)
        return compress(state, result.gram, result.own_rows, known[good], indices[good])

    def marginalise(self, state: State) -> None:
        """Drop the landmarks that are lost or keep failing, and the oldest clone if the window is full."""
        tags = state.tags[: state.landmark_count]
        kept = np.flatnonzero((tags[:, at.TAG_STRIKES] < MOST_STRIKES) & (tags[:, at.TAG_UNSEEN] < MOST_UNSEEN))
        if state.is_full:
            landmarks.leave_oldest_clone(state, kept)
        state.marginalise(state.is_full, kept)

    def _choose(self, state: State, tracks: Integers, times: Array) -> tuple[Integers, Integers]:
        """The tracks to use, grouped by camera, and what is wanted of each."""
        count, alive, expiring = tracks[:, table.COUNT], tracks[:, table.ALIVE] > 0, tracks[:, table.EXPIRING] > 0
        known = tracks[:, table.LANDMARK] >= 0
        usable = ~known & (count >= LEAST_SIGHTINGS)
        wanted = np.where(known, feature.LANDMARK, -1)
        due = np.flatnonzero(usable & (expiring | ~alive))
        if len(due) > self.settings.window_features:
            due = due[np.argsort(-count[due], kind="stable")[: self.settings.window_features]]
        wanted[due] = feature.WINDOW
        if free := len(state.landmarks) - state.landmark_count:
            age = state.times[-1] - times[self.observations.keys[tracks[:, table.FIRST], table.FRAME]]
            ripe = np.flatnonzero(usable & alive & (expiring | (age > RIPE)))
            wanted[evenly(ripe, free)] = feature.PROMOTE
            if self.idle >= MOST_IDLE:
                wanted[evenly(ripe, min(free, ASSUMED_LANDMARKS))] = feature.ASSUME
        chosen = np.flatnonzero(wanted >= 0)
        chosen = chosen[np.argsort(tracks[chosen, table.CAMERAS], kind="stable")]
        return tracks[chosen], wanted[chosen]

    def _take_stock(self, result: Linearised, wanted: Integers) -> None:
        counts = np.bincount(result.outcomes, minlength=4)
        self.counts += counts
        if counts[feature.USED] + counts[feature.PROMOTED] >= max(1, 0.2 * counts[feature.FLAT]):
            self.idle = 0
        elif counts[feature.FLAT]:
            self.idle += 1
        measured = result.features[(result.outcomes >= feature.USED) & (wanted <= feature.PROMOTE), at.FEATURE_RHO]
        if len(measured):
            self.typical_rho += (max(measured.mean(), 0.02) - self.typical_rho) * len(measured) / (len(measured) + 30)


def evenly(indices: Integers, most: int) -> Integers:
    """At most so many of the indices, spread over all of them, and so over the cameras."""
    return indices if len(indices) <= most else indices[np.arange(most) * len(indices) // most]
