import json
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

from mimc_vins import Rig, load_rig
from mimc_vins.formats.rigs.kalibr import write_rig
from mimc_vins.formats.trajectories import read_covariances, read_trajectory


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def assert_whole(folder):
    summary, trajectory = summary_in(folder), read_trajectory(folder / "trajectory.txt")
    t_ns, covariances = read_covariances(folder / "covariance.csv")
    np.testing.assert_array_equal(t_ns, trajectory.t_ns)
    assert summary["poses"] == len(t_ns) > 0
    assert np.linalg.eigvalsh(covariances).min() > 0
    assert load_rig(folder).names == ["imu0", "imu1", "cam0", "cam1"]
    return summary


def test_a_run_writes_everything_and_its_calibration_serves_the_next(mimc, recording, tmp_path):
    status, out, _ = mimc("run", recording, "--out", tmp_path / "first")
    assert (status, out.splitlines()[-1]) == (0, "Verdict: good. Nothing in the data speaks against the path.")
    summary = assert_whole(tmp_path / "first")
    assert (summary["format"], summary["events"], summary["settings"]["filter.fej"]) == (1, [], True)
    assert (summary["verdict"], summary["findings"], summary["untrusted"]) == ("good", [], [])
    assert summary["errors"]["ate"]["metres"] < 0.05
    assert 0 < summary["calibration"]["cam1"]["sigma"]["time_offset_s"] < 0.002
    assert {"tracking", "start", "filter", "wall"} <= set(summary["timing_s"])
    rigs = [part for name in ("imu.yaml", "camchain-imucam.yaml") for part in ("--rig", tmp_path / "first" / name)]
    assert mimc("run", recording, "--out", tmp_path / "second", *rigs)[0] == 0
    assert summary_in(tmp_path / "second")["errors"]["ate"]["metres"] < 0.05


def test_the_truth_is_read_only_when_asked(mimc, recording, tmp_path):
    without = shutil.copytree(recording, tmp_path / "without", ignore=shutil.ignore_patterns("state_*"))
    assert mimc("run", recording, "--out", tmp_path / "a")[0] == mimc("run", without, "--out", tmp_path / "b")[0] == 0
    assert (tmp_path / "a/trajectory.txt").read_text() == (tmp_path / "b/trajectory.txt").read_text()
    assert summary_in(tmp_path / "a")["evidence"] == summary_in(tmp_path / "b")["evidence"]
    assert "errors" not in summary_in(tmp_path / "b")
    status, _, error = mimc("run", without, "--out", tmp_path / "c", "--start", "truth")
    assert (status, "no ground truth" in error) == (2, True)


def test_sensors_settings_and_start_can_be_chosen(mimc, recording, tmp_path):
    (tmp_path / "config.yaml").write_text("filter:\n  landmarks: 5\n  clones: 9\n")
    options = ("--sensors", "imu0,cam1", "--start", "truth", "--config", tmp_path / "config.yaml")
    assert mimc("run", recording, "--out", tmp_path, *options, "--set", "filter.clones=8")[0] == 0
    summary = assert_whole(tmp_path)
    assert (summary["sensors"], summary["first_pose_s"] < 0.2) == (["imu0", "cam1"], True)
    assert (summary["settings"]["filter.landmarks"], summary["settings"]["filter.clones"]) == (5, 8)


def test_withheld_data_gives_events_on_the_console_and_in_the_summary(mimc, recording, tmp_path):
    status, _, error = mimc("run", recording, "--out", tmp_path, "--fail", "imu0@5", "--fail", "cam0@4:7")
    events = {(event["sensor"], event["kind"]): event["t"] for event in summary_in(tmp_path)["events"]}
    expected = {("cam0", "silent"): 4.5, ("imu0", "silent"): 5, ("imu1", "base_changed"): 5, ("cam0", "rejoined"): 7.6}
    assert (status, events) == (0, pytest.approx(expected, abs=0.25))
    assert "imu1: base_changed" in error


@pytest.mark.parametrize(("failure", "verdict"), [("imu0@6", "failed (ended lost)"), ("cam0@0.3", "(never started)")])
def test_status_3_if_it_ends_lost_or_never_starts(mimc, recording, tmp_path, failure, verdict):
    status, out, _ = mimc("run", recording, "--out", tmp_path, "--sensors", "imu0,cam0", "--fail", failure)
    assert (status, verdict in out.splitlines()[-1]) == (3, True)
    assert "nan" not in (tmp_path / "trajectory.txt").read_text()


def test_a_doubtful_run_gives_status_0_with_its_findings_and_stretches(mimc, recording, tmp_path):
    status, out, _ = mimc("run", recording, "--out", tmp_path, "--sensors", "imu0,cam0", "--fail", "imu0@6:6.5")
    summary = summary_in(tmp_path)
    finding, [stretch] = summary["findings"][0], summary["untrusted"]
    assert (status, summary["verdict"], finding["sensor"], finding["kind"]) == (0, "doubtful", None, "restarts")
    assert stretch["from_s"] == pytest.approx(6, abs=0.2) and f"{stretch['to_s']:.1f} s." in out
    assert finding["detail"] in out and finding["remedy"] in out


def test_what_is_found_before_the_run_is_a_finding_too(mimc, recording, tmp_path):
    rig = load_rig(recording)
    late, unmounted = rig.cameras
    cameras = replace(late, time_offset_s=late.time_offset_s + 1.5), replace(unmounted, mounted=False)
    write_rig(Rig(rig.imus, cameras), tmp_path / "rig")
    assert mimc("run", recording, "--out", tmp_path / "out", "--rig", tmp_path / "rig")[0] == 0
    found = {(one["sensor"], one["kind"]) for one in summary_in(tmp_path / "out")["findings"]}
    assert found >= {("cam0", "time_offset_replaced"), ("cam1", "extrinsics_found")}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--set", "filter.landmark=3"], "Did you mean filter.landmarks"),
        (["--set", "filter.clones=many"], "filter.clones cannot be 'many'"),
        (["--set", "cam5.mask=a.png"], "not in the rig"),
        (["--sensors", "imu0,cam3"], "no sensor 'cam3'"),
        (["--sensors", "imu0,imu1"], "needs an IMU and a camera"),
        (["--rig", "missing.yaml"], "missing.yaml"),
        (["--fail", "cam0"], "NAME@FROM"),
        (["--fail", "cam9@1"], "not in use"),
        (["--start", "never"], "Invalid value"),
    ],
)
def test_bad_usage_gives_status_2_and_writes_nothing(mimc, recording, tmp_path, options, message):
    status, _, error = mimc("run", recording, "--out", tmp_path / "out", *options)
    assert (status, message in error, (tmp_path / "out").exists()) == (2, True, False)


def test_earlier_results_are_kept_unless_forced(mimc, recording, tmp_path):
    (tmp_path / "trajectory.txt").write_text("precious")
    status, _, error = mimc("run", recording, "--out", tmp_path)
    assert (status, "--force" in error, (tmp_path / "trajectory.txt").read_text()) == (2, True, "precious")
    assert mimc("run", recording, "--out", tmp_path, "--force")[0] == 0


def test_ctrl_c_leaves_whole_outputs(mimc, tmp_path):
    assert mimc("simulate", tmp_path / "long", "--imus", 2, "--cameras", 2, "--duration", 300)[0] == 0
    command = [sys.executable, "-m", "mimc_vins", "run", tmp_path / "long", "--out", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        while process.poll() is None and sum(file.stat().st_size for file in tmp_path.glob("trajectory.txt")) < 2000:
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        output = process.communicate()[0]
    assert (process.returncode, "Stopped early" in output, "Traceback" in output) == (130, True, False)
    assert not assert_whole(tmp_path)["complete"]


def test_help_loads_nothing_heavy():
    code = "import sys, mimc_vins.cli.app; print(*{'numpy', 'numba', 'pydantic'}.intersection(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""


def test_a_warm_run_with_its_score_and_report_loads_no_slow_package(mimc, recording, tmp_path):
    arguments = ["run", recording, "--out", tmp_path, "--force", "--start", "truth"]
    assert mimc(*arguments)[0] == 0
    command = [sys.executable, "-X", "importtime", "-m", "mimc_vins", *arguments]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr.split()
    assert "mimc_vins.evaluation.metrics" in imports
    slow = {"numba", "cv2", "plotly", "rich", "rosbags", "scipy.linalg", "scipy.spatial", "scipy.special"}
    slow |= set() if sys.platform == "win32" else {"typer", "pydantic"}
    assert not slow.intersection(imports)
