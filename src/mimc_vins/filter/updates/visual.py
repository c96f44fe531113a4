"""The visual update: collects the cameras' tracks, and linearises those that are due as MSCKF or SLAM features."""

import bisect
import math

import numpy as np

from mimc_vins.filter.inputs import Frame, ImuHistory
from mimc_vins.filter.models.interpolation import frame_poses
from mimc_vins.filter.state.blocks import FEATURE
from mimc_vins.filter.state.rows import chi2_quantile
from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates.feature_database import (
    INITIALISED,
    LOW_PARALLAX,
    MSCKF,
    NEW_LANDMARK,
    OUTCOMES,
    REJECTED,
    USED,
    FeatureDatabase,
    Track,
)
from mimc_vins.filter.updates.linearisation import Linearised, TrackResult, linearise
from mimc_vins.filter.updates.msckf import FeatureOptions
from mimc_vins.filter.updates.selection import Budget, choose
from mimc_vins.geometry.small import Integers
from mimc_vins.jit import kernel
from mimc_vins.records import Table
from mimc_vins.settings import FilterSettings

# A frame this near to the window's ends, in seconds, counts as inside: updates move the time offsets a little.
TOLERANCE = 0.002
LEAST_RHO = 0.02  # 1/m, for the scene's typical depth
RHO_MEMORY = 30  # features
LANDMARK_AGE = 0.9  # s that a track must last to become a landmark
# If each track has a place among the landmarks, it need not prove that it lasts. But with white noise, a depth from so
# short a track is too rough to linearise about.
EARLY_AGE = 0.45  # s
# A rig that hovers or turns on the spot gives neither parallax nor a ZUPT. After this many steps without either, so
# many tracks become landmarks with a prior at the scene's typical depth.
MOST_IDLE_STEPS, LANDMARKS_WITH_PRIOR = 5, 15


class VisualUpdate:
    def __init__(self, groups: Integers, settings: FilterSettings) -> None:
        self.settings = settings
        self.database = FeatureDatabase(groups)
        self.typical_rho = 0.3
        """The scene's inverse depth, in 1/m, as recent features give it."""
        self.outcomes = np.zeros((len(groups), len(OUTCOMES)), np.int64)
        """How many of each camera's tracks had each outcome in the last step."""
        self.excess_chi2 = 0.0
        """For the last step: what rejected tracks are charged, less the degrees of freedom of all that were tested."""
        self.idle_steps = 0
        """Steps since the tracks or a ZUPT last constrained the pose."""

    def choose(self, state: State, frames: list[Frame], base: int, history: ImuHistory) -> None:
        """Take in new frames, and choose the tracks that are due."""
        database, free = self.database, len(state.landmarks) - state.landmark_count
        database.add(frames)
        self.follow_mean(state, base, history)
        # Frames before the second clone leave with the oldest. Tracks that began in old frames may become landmarks.
        expiry = state.clone_times.item(1) - TOLERANCE if state.is_full else -math.inf
        times = self._poses.frames["t"].tolist()
        expiring = bisect.bisect_left(times, expiry)
        with_prior = min(free, LANDMARKS_WITH_PRIOR) if self.idle_steps >= MOST_IDLE_STEPS else 0
        tracks = database.tracks(expiring, state.landmarks[: state.landmark_count])
        is_early = state.has_heavy_tails and sum(tracks["alive"].tolist()) <= len(state.landmarks)
        old = bisect.bisect_left(times, state.t - (EARLY_AGE if is_early else LANDMARK_AGE), lo=expiring)
        self._tracks = choose(tracks, database.entries, Budget(self.settings.window_features, free, with_prior, old))
        self._options, self._may_be_redone = FeatureOptions(self.typical_rho, self.typical_rho, 1.0, free), False

    def linearise(self, state: State) -> Linearised:
        """The chosen tracks. It may be called again, after the covariance or the mean has changed."""
        if self._may_be_redone:
            self.database.entries["used"] = False
        self._may_be_redone = True
        return linearise(state, self.database, self._tracks, self._poses, self._options)

    def keep_accepted(self, linearised: Linearised) -> None:
        """Choose only the tracks that have passed the gate. The others stay as that has left them."""
        self._tracks, self._may_be_redone = linearised.tracks[linearised.results["outcome"] >= USED], False

    def follow_mean(self, state: State, base: int, history: ImuHistory) -> None:
        """Interpolate the frames' poses again, after the mean has moved."""
        database = self.database
        self._poses = frame_poses(state, base, history, database.frame_cameras, database.frame_stamps, self.settings)

    def accepted(self, camera: int) -> int:
        """How many of a camera's tracks passed the gate in the last step."""
        return self.outcomes.item(camera, USED) + self.outcomes.item(camera, INITIALISED)

    def rejected(self, camera: int) -> int:
        return self.outcomes.item(camera, REJECTED)

    def take_stock(self, linearised: Linearised) -> None:
        """Note how the step's tracks fared."""
        self.excess_chi2, measured, rho_sum = _count_outcomes(linearised.tracks, linearised.results, self.outcomes)
        counts = [sum(column) for column in zip(*self.outcomes.tolist(), strict=True)]
        if counts[USED] + counts[INITIALISED] >= max(1, 0.2 * counts[LOW_PARALLAX]):
            self.idle_steps = 0
        elif counts[LOW_PARALLAX]:
            self.idle_steps += 1
        # The mean of the new inverse depths and of RHO_MEMORY times the old mean.
        self.typical_rho += (max(rho_sum, LEAST_RHO * measured) - measured * self.typical_rho) / (measured + RHO_MEMORY)


@kernel
def _count_outcomes(tracks: Table[Track], results: Table[TrackResult], counts: Integers) -> tuple[float, int, float]:
    """Count them by camera. Returns the excess chi-square, how many depths were measured, and their inverses' sum."""
    excess, measured, rho_sum = 0.0, 0, 0.0
    for camera in range(len(counts)):
        for outcome in range(counts.shape[1]):
            counts[camera, outcome] = 0
    for n in range(len(tracks)):
        track, outcome = tracks[n], results[n].outcome
        dof = 2 * track.count - (0 if track.landmark >= 0 else FEATURE.size)
        if outcome == REJECTED:
            excess += chi2_quantile(dof, 3.0) - dof
        elif outcome != LOW_PARALLAX:
            excess -= dof
            if track.use in (MSCKF, NEW_LANDMARK):
                measured, rho_sum = measured + 1, rho_sum + results[n].feature.rho
        for camera in range(len(counts)):
            counts[camera, outcome] += (track.cameras >> camera) & 1
    return excess, measured, rho_sum
