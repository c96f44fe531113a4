"""The iterated visual update, against the plain one."""

import numpy as np
from simulated import run

from mimc_vins.filter.estimator import Estimator
from mimc_vins.filter.updates import iteration


def test_where_the_model_is_nearly_linear_iterating_changes_nothing(monkeypatch):
    """A second pass that counted the tracks twice, or forgot its offset, would differ by as much as the update."""
    visual_update, shares, new_landmarks = Estimator._visual_update, [], []

    def both_ways(estimator, *arguments):
        twin, before, count = estimator.fork(), estimator.state.imus[0].p.copy(), estimator.state.landmark_count
        for one, iterates in ((twin, True), (estimator, False)):
            monkeypatch.setattr(iteration, "is_worthwhile", lambda _, answer=iterates: answer)
            visual_update(one, *arguments)
        plain, iterated = estimator.state, twin.state
        if plain.times[-1] > 4.0 and plain.landmark_count == iterated.landmark_count:
            sigmas = [np.sqrt(one.covariance.P.diagonal()[: plain.covariance.size]) for one in (plain, iterated)]
            moved = np.linalg.norm(iterated.imus[0].p - plain.imus[0].p) / np.linalg.norm(plain.imus[0].p - before)
            shares.append((moved, np.abs(np.log((sigmas[1] + 1e-12) / (sigmas[0] + 1e-12))).max()))
            for k in range(count, plain.landmark_count):
                gap = iterated.landmarks[k].feature.rho - plain.landmarks[k].feature.rho
                new_landmarks.append(abs(gap) / plain.covariance.sigmas(plain.errors.landmarks[k])[2])

    monkeypatch.setattr(iteration, "LEAST_CHANGE", 0.0)
    monkeypatch.setattr(Estimator, "_visual_update", both_ways)
    run(path="drone", duration_s=10, features=60)
    assert len(shares) > 40 and (np.median(shares, axis=0) < (0.1, 0.01)).all()
    assert len(new_landmarks) > 10 and np.median(new_landmarks) < 0.05
