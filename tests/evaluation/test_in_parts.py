"""A run holds neither its whole truth nor all its covariances, and must still score as if it did."""

from unittest import mock

import numpy as np
import pytest

from mimc_vins.evaluation import metrics
from mimc_vins.evaluation.metrics import evaluate
from mimc_vins.formats import results
from mimc_vins.formats.recordings import asl
from mimc_vins.formats.text import tables
from mimc_vins.formats.trajectories import read_covariances, read_trajectory
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.jobs.run import RunJob, run
from mimc_vins.jobs.simulate import write_simulation
from mimc_vins.jobs.sources import excerpt, open_source
from mimc_vins.jobs.truth import true_start, truth_around
from mimc_vins.settings import Settings
from mimc_vins.simulation.scenario import Scenario


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts") / "recording"
    write_simulation(Scenario(imus=1, cameras=1, duration_s=12), folder, False, JobMonitor())
    (truth,) = folder.rglob("state_groundtruth_estimate0/data.csv")
    lines = truth.read_text().splitlines()
    del lines[len(lines) * 7 // 12 : len(lines) * 8 // 12]  # a second's gap
    truth.write_text("".join(",".join(line.split(",")[:8]) + "\n" for line in lines))  # The velocity must be fitted.
    return folder


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(tables, "CHUNK_CHARACTERS", 5000)
    monkeypatch.setattr(tables, "_SAMPLE_CHARACTERS", 2500)
    monkeypatch.setattr(results, "_LINES_AT_ONCE", 7)
    monkeypatch.setattr(asl, "_KEPT_TRUTH_BYTES", 0)


@pytest.mark.parametrize("span_s", [(0.0, np.inf), (4.013, 9.5)])
def test_the_score_is_that_of_the_whole_files(recording, tmp_path, span_s):
    with mock.patch.object(metrics, "_BLOCK_ROWS", 11):
        summary = run(RunJob(recording, tmp_path, start="truth", from_s=span_s[0], to_s=span_s[1]), JobMonitor())
    source = excerpt(open_source(recording, [], [], Settings()), *span_s)
    estimate, whole = read_trajectory(tmp_path), source.truth()
    assert len(list(source.recording.truth_parts())) > 10
    assert len(truth_around(source, estimate.t_ns).t_ns) < len(whole.t_ns) / 2
    expected = evaluate(estimate, whole, read_covariances(tmp_path / "covariance.csv")[1], same_world=True)
    assert 20 < expected["poses"] < summary["poses"]
    for key, value in expected.items():
        assert summary["errors"][key] == (value if key in ("rpe", "alignment") else pytest.approx(value, rel=1e-12)), (
            key
        )


@pytest.mark.parametrize("from_s", [0.0, 3.02, 7.3, 11.0])
def test_the_start_is_that_of_the_whole_truth(recording, from_s):
    source = excerpt(open_source(recording, [], [], Settings()), from_s, np.inf)
    start = true_start(source)
    expected = source.truth().state_from(max(source.spans_ns["imu0"][0], source.spans_ns["cam0"][0] - 20_000_000))
    assert start.t_ns == expected.t_ns
    np.testing.assert_allclose(start.v_world_imu, expected.v_world_imu, rtol=1e-9)
