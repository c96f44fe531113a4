import json

import pytest

from mimc_vins import load_rig, open_recording
from mimc_vins.jobs.demo import SCENARIO, run_demo
from mimc_vins.jobs.monitor import JobMonitor


def test_eval_gives_the_runs_own_figures(mimc, recording, tmp_path):
    mimc("run", recording, "--out", tmp_path, "--start", "truth")
    status, out, _ = mimc("eval", tmp_path, recording, "--json")
    assert (status, json.loads(out)) == (0, json.loads((tmp_path / "summary.json").read_text())["errors"])
    status, out, _ = mimc("eval", tmp_path / "trajectory.txt", recording, "--align", "sim3")
    assert status == 0
    assert all(word in out for word in ("covering", "ATE (sim3)", "RPE  8 m", "NEES"))
    assert mimc("eval", tmp_path / "missing.txt", recording)[0] == 2


def test_a_users_own_rig_is_simulated(mimc, recording, tmp_path):
    assert mimc("simulate", "--out", tmp_path, "--rig", recording / "true-rig", "--set", "duration_s=2")[0] == 0
    assert open_recording(tmp_path).sensors == ["imu0", "imu1", "cam0", "cam1"]
    assert load_rig(tmp_path / "true-rig").cameras[1].lens == load_rig(recording / "true-rig").cameras[1].lens
    assert load_rig(tmp_path).cameras[1].lens != load_rig(tmp_path / "true-rig").cameras[1].lens


def test_simulate_overwrites_only_a_simulation_and_only_when_forced(mimc, tmp_path):
    arguments = ("simulate", tmp_path, "--duration", 1)
    assert [mimc(*arguments)[0], mimc(*arguments)[0], mimc(*arguments, "--force")[0]] == [0, 2, 0]
    (tmp_path / "true-rig").rename(tmp_path / "other")
    assert mimc(*arguments, "--force")[0] == 2
    assert (tmp_path / "mav0/imu0/data.csv").exists()


@pytest.mark.parametrize("option", [("--set", "camera=2"), ("--path", "wlak"), ("--cameras", "0")])
def test_a_bad_scenario_gives_status_2(mimc, tmp_path, option):
    status, _, error = mimc("simulate", tmp_path, *option)
    assert (status, error.startswith("Error: "), list(tmp_path.iterdir())) == (2, True, [])


def test_study_prints_its_tables(mimc, tmp_path):
    (tmp_path / "a.yaml").write_text("scenario: {duration_s: 3}")
    status, out, _ = mimc("study", tmp_path / "a.yaml", "--out", tmp_path, "--runs", 2, "--jobs", 1)
    assert (status, "| 0 of 2 |" in out) == (0, True)


def test_the_demo_survives_its_base_pair_and_improves_the_calibration(tmp_path):
    small = SCENARIO.changed({"resolution": "320x240", "duration_s": 10, "dropouts": "imu0@6,cam0@7"})
    summary, lines = run_demo(tmp_path, False, JobMonitor(), small)
    assert [event["kind"] for event in summary["events"]] == ["silent", "base_changed", "silent"]
    assert summary["errors"]["ate"]["metres"] < 0.05
    before, _, after = next(line for line in lines if "rotation" in line).split()[1:4]
    assert float(after) < 0.3 * float(before)
