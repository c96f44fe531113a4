"""The visual update: which tracks to use now, and which landmarks to keep."""

import numpy as np

from mimc_vins.filter import landmarks
from mimc_vins.filter import layout as at
from mimc_vins.filter import linearisation as lin
from mimc_vins.filter import tracks as table
from mimc_vins.filter.compression import compress
from mimc_vins.filter.covariance import Rows
from mimc_vins.filter.frame_poses import frame_poses
from mimc_vins.filter.inputs import Frame, ImuHistory
from mimc_vins.filter.state import State
from mimc_vins.filter.tracks import TrackTable
from mimc_vins.geometry.small import Integers
from mimc_vins.settings import FilterSettings

# A frame this near to the window's ends, in seconds, counts as inside: updates move the time offsets a little.
TOLERANCE = 0.002
LEAST_SIGHTINGS = 3
MOST_STRIKES = 2
MOST_UNSEEN = 3
# With fewer landmarks than this, long tracks become landmarks even without parallax. They then hold a hovering rig.
FEW_LANDMARKS = 12
MATURE = 0.9


class VisualUpdate:
    def __init__(self, cameras: int, settings: FilterSettings) -> None:
        self.settings = settings
        self.observations = TrackTable(cameras)
        self.typical_rho = 0.3
        """The scene's inverse depth, in 1/m, as recent features give it."""
        self.counts = np.zeros(4, np.int64)
        """How many tracks have had each outcome."""

    def rows(self, state: State, frames: list[Frame], base: int, history: ImuHistory) -> Rows:
        """Take in new frames, add landmarks, and linearise the tracks whose time has come."""
        settings, observations = self.settings, self.observations
        observations.add(frames)
        cameras, stamps = observations.frame_cameras, observations.frame_stamps
        shifts = state.cameras[:, at.CAMERA_OFFSET] + 0.5 * state.cameras[:, at.CAMERA_READOUT]
        times = stamps + shifts[cameras]
        expiring = np.count_nonzero(times < state.clone_times[1] - TOLERANCE) if state.is_full else 0
        tags = state.tags[: state.landmark_count]
        tracks = observations.summarise(int(expiring), tags)
        tracks, wanted = self._choose(state, tracks, times)

        poses = frame_poses(state, base, history, cameras, stamps, settings)
        rules = lin.Rules(self.typical_rho, self.typical_rho, 1.0, len(state.landmarks) - state.landmark_count)
        result = lin.linearise(state, observations, tracks, wanted, poses, rules)
        self.counts += np.bincount(result.outcomes, minlength=4)

        known = np.flatnonzero(wanted == lin.LANDMARK)
        good, indices = result.outcomes[known] == lin.USED, tracks[known, table.LANDMARK]
        tags[:, at.TAG_UNSEEN] += 1
        tags[indices, at.TAG_UNSEEN] = 0
        tags[indices, at.TAG_STRIKES] = np.where(good, 0, tags[indices, at.TAG_STRIKES] + 1)
        new = np.flatnonzero(result.outcomes == lin.PROMOTED)
        if len(new):
            keys = observations.keys[tracks[new, table.FIRST], : table.FRAME]
            landmarks.initialise(state, result.features[new], result.own_rows[new], keys)
        measured = result.features[(result.outcomes >= lin.USED) & (wanted <= lin.PROMOTE), at.FEATURE_RHO]
        if len(measured):
            self.typical_rho += (max(measured.mean(), 0.02) - self.typical_rho) * len(measured) / (len(measured) + 30)
        return compress(state, result.gram, result.own_rows, known[good], indices[good])

    def marginalise(self, state: State) -> None:
        """Drop the landmarks that are lost or keep failing, and the oldest clone if the window is full."""
        tags = state.tags[: state.landmark_count]
        kept = np.flatnonzero((tags[:, at.TAG_STRIKES] < MOST_STRIKES) & (tags[:, at.TAG_UNSEEN] < MOST_UNSEEN))
        if state.is_full:
            landmarks.leave_oldest_clone(state, kept)
        state.marginalise(state.is_full, kept)

    def _choose(self, state: State, tracks: Integers, times) -> tuple[Integers, Integers]:
        """The tracks to use, grouped by camera, and what is wanted of each."""
        count, alive, expiring = tracks[:, table.COUNT], tracks[:, table.ALIVE] > 0, tracks[:, table.EXPIRING] > 0
        known = tracks[:, table.LANDMARK] >= 0
        usable = ~known & (count >= LEAST_SIGHTINGS)
        wanted = np.where(known, lin.LANDMARK, -1)
        due = np.flatnonzero(usable & (expiring | ~alive))
        if len(due) > self.settings.window_features:
            due = due[np.argsort(-count[due], kind="stable")[: self.settings.window_features]]
        wanted[due] = lin.WINDOW
        free = len(state.landmarks) - state.landmark_count
        if free:
            age = state.times[-1] - times[self.observations.keys[tracks[:, table.FIRST], table.FRAME]]
            ripe = np.flatnonzero(usable & alive & (expiring | (age > MATURE)))
            if len(ripe) > free:
                ripe = ripe[np.linspace(0, len(ripe) - 1, free).astype(np.int64)]
            wanted[ripe] = lin.PROMOTE
            needed = min(FEW_LANDMARKS, len(state.landmarks)) - state.landmark_count
            if needed > 0:
                wanted[ripe[expiring[ripe]]] = lin.ASSUME
        chosen = np.flatnonzero(wanted >= 0)
        chosen = chosen[np.argsort(tracks[chosen, table.CAMERAS], kind="stable")]
        return tracks[chosen], wanted[chosen]
