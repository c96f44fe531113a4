"""The visual update: which tracks to use now, and which landmarks to keep."""

import numpy as np

from mimc_vins.filter import feature, landmarks
from mimc_vins.filter import layout as at
from mimc_vins.filter import tracks as table
from mimc_vins.filter.compression import compress
from mimc_vins.filter.covariance import Rows, chi_square_limit
from mimc_vins.filter.frame_poses import frame_poses
from mimc_vins.filter.inputs import Frame, ImuHistory
from mimc_vins.filter.linearisation import Linearised, linearise
from mimc_vins.filter.state import State
from mimc_vins.filter.tracks import TrackTable
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import kernel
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
        self._take_stock(result, tracks, wanted)

        known = np.flatnonzero(wanted == feature.LANDMARK)
        good, indices = result.outcomes[known] == feature.USED, tracks[known, table.LANDMARK]
        state.tags[:, at.TAG_UNSEEN] += 1
        state.tags[indices, at.TAG_UNSEEN] = 0
        state.tags[indices, at.TAG_CAMERAS] |= tracks[known, table.CAMERAS]
        state.tags[indices, at.TAG_STRIKES] = np.where(good, 0, state.tags[indices, at.TAG_STRIKES] + 1)
        new = np.flatnonzero(result.outcomes == feature.PROMOTED)
        if len(new):
            firsts, tags = observations.keys[tracks[new, table.FIRST]], np.zeros((len(new), at.TAG_ROW), np.int64)
            tags[:, : at.TAG_ANCHOR], tags[:, at.TAG_ANCHOR] = firsts[:, : table.FRAME], state.clone_count - 1
            tags[:, at.TAG_CAMERA], tags[:, at.TAG_CAMERAS] = (
                cameras[firsts[:, table.FRAME]],
                tracks[new, table.CAMERAS],
            )
            landmarks.initialise(state, result.features[new], result.own_rows[new], tags)
        rows = compress(state, result.gram, result.own_rows, known[good], indices[good])
        compressed = rows.residual[rows.tail_at < 0]
        self.misfit += result.gram[0, 0] - compressed @ compressed
        return rows

    def forget(self, state: State, camera: int) -> None:
        """Make no more use of what a camera has seen."""
        observations = self.observations
        observations.spent |= observations.frame_cameras[observations.keys[:, table.FRAME]] == camera
        state.tags[(state.tags[:, at.TAG_CAMERAS] >> camera) & 1 == 1, at.TAG_STRIKES] = MOST_STRIKES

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

    def _take_stock(self, result: Linearised, tracks: Integers, wanted: Integers) -> None:
        self.misfit = _tally(tracks, wanted, result.outcomes, self.outcomes)
        counts = self.outcomes.sum(axis=0).tolist()
        if counts[feature.USED] + counts[feature.PROMOTED] >= max(1, 0.2 * counts[feature.FLAT]):
            self.idle = 0
        elif counts[feature.FLAT]:
            self.idle += 1
        measured = result.features[(result.outcomes >= feature.USED) & (wanted <= feature.PROMOTE), at.FEATURE_RHO]
        if len(measured):
            self.typical_rho += (max(measured.mean(), 0.02) - self.typical_rho) * len(measured) / (len(measured) + 30)


@kernel
def _tally(tracks: Integers, wanted: Integers, outcomes: Integers, counts: Integers) -> float:
    """Count the outcomes by camera. Returns what the rejected tracks exceed their freedoms by, less the others'."""
    misfit = 0.0
    for camera in range(len(counts)):
        for outcome in range(counts.shape[1]):
            counts[camera, outcome] = 0
    for n in range(len(tracks)):
        freedoms = 2 * tracks[n, table.COUNT] - (0 if wanted[n] == feature.LANDMARK else at.E_LANDMARK)
        if outcomes[n] == feature.REJECTED:
            misfit += chi_square_limit(freedoms, 3.0) - freedoms
        elif outcomes[n] != feature.FLAT:
            misfit -= freedoms
        for camera in range(len(counts)):
            counts[camera, outcomes[n]] += (tracks[n, table.CAMERAS] >> camera) & 1
    return misfit


def evenly(indices: Integers, most: int) -> Integers:
    """At most so many of the indices, spread over all of them, and so over the cameras."""
    return indices if len(indices) <= most else indices[np.arange(most) * len(indices) // most]
