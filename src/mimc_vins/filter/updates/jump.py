"""Recovers from a jump in the prediction, such as a shock that the IMU measured wrongly (method: Recovery).

When most tracks of every camera fail the gate at once, it is the prediction that is wrong. Extra process noise is then
added to the last step, if a trial shows that one small jump of the body explains the tracks.
"""

import copy

import numpy as np

from mimc_vins.filter.state.blocks import POSE, Block
from mimc_vins.filter.state.rows import chi2_quantile
from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates import slam
from mimc_vins.filter.updates.compression import ROUNDING, compress
from mimc_vins.filter.updates.feature_database import ACCEPTED, REJECTED, Track
from mimc_vins.filter.updates.linearisation import Linearised, TrackResult
from mimc_vins.filter.updates.visual import VisualUpdate
from mimc_vins.jit import kernel
from mimc_vins.records import Table

FEWEST_LANDMARKS = 8
FAILING_SHARE, MENDED_SHARE = 0.3, 0.1  # of the landmarks, which fail before the noise is added, and after
# The jump's standard deviations, in radians, metres and m/s. A larger one is more likely a knock to the camera.
ROTATION, POSITION, VELOCITY = 0.01, 0.01, 0.05


def is_suspected(linearised: Linearised) -> bool:
    """Whether too many landmarks fail, in every camera that has some. They all fitted the step before."""
    return _too_many_fail(linearised.tracks, linearised.results)


@kernel
def _too_many_fail(tracks: Table[Track], results: Table[TrackResult]) -> bool:
    tested = failed = cameras = failing_cameras = 0
    for n in range(len(tracks)):
        if tracks[n].landmark >= 0:
            tested, cameras = tested + 1, cameras | tracks[n].cameras
            if results[n].outcome == REJECTED:
                failed, failing_cameras = failed + 1, failing_cameras | tracks[n].cameras
    return tested >= FEWEST_LANDMARKS and failed >= FAILING_SHARE * tested and failing_cameras == cameras


def explains(state: State, visual: VisualUpdate, active: list[int]) -> bool:
    """Try a jump on a copy. Under its noise any one landmark passes the gate, so all are tested together as well."""
    state = copy.deepcopy(state)
    add_noise(state, active)
    linearised = visual.linearise(state)
    old = linearised.tracks["landmark"] >= 0
    if np.mean(~np.isin(linearised.results["outcome"][old], ACCEPTED)) > MENDED_SHARE:
        return False
    slam.initialise(state, linearised, visual.database)
    rows, _ = compress(state, linearised, ROUNDING)
    return state.update(rows) < chi2_quantile(len(rows.residual), 3.1)


def add_noise(state: State, active: list[int]) -> None:
    """Let the newest clone and all active IMUs jump together."""
    # A rotation φ about the clone, a shift s and a change u of velocity:  θ = φ,  δp = s + φ x (p - p_clone),  δv = u
    errors, pivot = state.errors, state.clones[state.newest].p
    G = np.zeros((errors.size(0), POSE.size + 3))
    G[errors.clones[state.newest].span, : POSE.size] = np.eye(POSE.size)
    for imu in active:
        own = errors.imus[imu]
        G[own.pose.span, : POSE.size], G[own.velocity.span, POSE.size :] = np.eye(POSE.size), np.eye(3)
        G[own.pose.part(POSE.p, 3).span, : POSE.p] = np.cross(state.imus[imu].p - pivot, np.eye(3))
    G *= np.repeat([ROTATION, POSITION, VELOCITY], 3)
    state.covariance.inflate(Block(0, len(G)), G @ G.T)
