"""Yaw and position must stay unobservable through everything that the filter does."""

import dataclasses

import numpy as np
import pytest
from simulated import feed_all, simulate, true_start

from mimc_vins import Odometry, Rig, Settings
from mimc_vins.filter import layout as at
from mimc_vins.filter.estimator import Estimator
from mimc_vins.filter.state import State

SPARE_IMUS = 4


def observability_spectrum(monkeypatch, fej, **scenario):
    """The singular values, rising, of every row that the filter used, as a function of its first errors.

    Copies of the first errors are hidden in the room of IMUs that send nothing. The filter keeps their covariance
    with the current errors, which is its own transition matrix times the prior.
    """
    simulation, measurements = simulate(imus=3, cameras=3, readouts_s=(0.01, 0.015, 0.02), **scenario)
    rig = simulation.spoiled_rig
    spares = [dataclasses.replace(rig.imus[0], name=f"spare{n}") for n in range(SPARE_IMUS)]
    stacked, copies, priors = [], [], []
    start, update = Estimator.start, State.update

    def start_with_copies(estimator, first, frames, _):
        start(estimator, first, frames, [first.imu])
        covariance = estimator.state.covariance
        covariance.reset(covariance.imu(3), np.zeros(SPARE_IMUS * at.E_IMU))
        originals = np.flatnonzero(covariance.P.diagonal()[: covariance.clones_at])
        originals = originals[(originals < covariance.rest_at) | (originals >= covariance.cameras_at)]
        copies.extend(covariance.imu(3) + np.arange(len(originals)))
        priors.append(covariance.P[np.ix_(originals, originals)])
        J = np.eye(covariance.clones_at)[originals]
        covariance.assign(copies[0], J, 0, np.zeros((len(J), len(J))))

    def recorded_update(state, rows, held):
        transition = state.covariance.P[:, copies]
        H = rows.H @ transition[rows.first : rows.first + rows.H.shape[1]]
        for k in np.flatnonzero(rows.tail_at >= 0):
            H[k] += rows.tail[k] @ transition[rows.tail_at[k] : rows.tail_at[k] + 3]
        stacked.append(H)
        return update(state, rows, held)

    monkeypatch.setattr(Estimator, "start", start_with_copies)
    monkeypatch.setattr(State, "update", recorded_update)
    settings = Settings().changed({"filter.fej": fej, "filter.landmarks": 15})
    odometry = Odometry(Rig((*rig.imus, *spares), rig.cameras), settings, true_start(simulation))
    feed_all(odometry, measurements)
    assert len(copies) == 15 + 2 * 7 + 3 * 16
    assert odometry._navigator.estimator.state.landmark_count > 0
    return np.linalg.svd(np.vstack(stacked) / np.sqrt(priors[0].diagonal()), compute_uv=False)[::-1]


@pytest.mark.parametrize(
    "scenario",
    [
        {"path": "drone", "duration_s": 5},
        {"path": "stop-and-go", "duration_s": 14},
        {"path": "drone", "duration_s": 6, "dropouts": ("imu0@2",)},
    ],
    ids=["moving", "with rests", "with a new base"],
)
def test_exactly_four_directions_stay_unobservable(monkeypatch, scenario):
    spectrum = observability_spectrum(monkeypatch, True, **scenario)
    assert spectrum[3] < 1e-6
    assert spectrum[4] > 1e-2


def test_without_first_estimates_yaw_leaks(monkeypatch):
    spectrum = observability_spectrum(monkeypatch, False, path="drone", duration_s=5)
    assert spectrum[2] < 1e-6
    assert spectrum[3] > 1e-3
