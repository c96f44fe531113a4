"""The banded sum of long tracks, against their null-space projection."""

import numpy as np
import pytest
from simulated import run

from mimc_vins.filter.updates import visual
from mimc_vins.filter.updates.feature_database import MSCKF, NEW_LANDMARK, USED


@pytest.mark.parametrize("order", [1, 3])
def test_both_ways_give_one_gram_matrix(order, monkeypatch):
    """A new landmark's rows are always projected, and those that are free of it are an MSCKF feature's."""
    linearise, banded_tracks = visual.linearise, []

    def both_ways(state, database, tracks, poses, options):
        long = tracks[(tracks["use"] == MSCKF) & (tracks["count"] > 6)]
        candidates, used = long.copy(), database.entries["used"].copy()
        candidates["use"], roomy = NEW_LANDMARK, options._replace(free_landmarks=len(long))
        own = linearise(state, database, candidates, poses, roomy).results["outcome"] >= USED
        banded, projected = (linearise(state, database, one[own], poses, roomy) for one in (long, candidates))
        scales = np.sqrt(projected.gram.diagonal()) + 1e-3
        np.testing.assert_allclose((banded.gram - projected.gram) / np.outer(scales, scales), 0.0, atol=1e-5)
        banded_tracks.append(np.count_nonzero(banded.results["dof"] == 0))
        database.entries["used"] = used
        return linearise(state, database, tracks, poses, options)

    monkeypatch.setattr(visual, "linearise", both_ways)
    settings = {"filter.interpolation_order": order}
    run(settings=settings, path="drone", cameras=3, duration_s=4, features=60, readouts_s=0.02)
    assert sum(banded_tracks) > 100
