import re
import shlex
import subprocess
import sys

import accuracy
import compare
import pytest

from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.jobs.simulate import write_simulation
from mimc_vins.simulation.scenario import Scenario

PEER = """
import sys, numpy as np
rows = np.loadtxt(sys.argv[1], delimiter=",")
np.savetxt(sys.argv[2], np.c_[rows[:, 0] * 1e-9, rows[:, [1, 2, 3, 5, 6, 7, 4]]], "%.6f")
print("seconds 1000")
"""


def test_an_outside_command_is_timed_and_scored(tmp_path, capsys):
    write_simulation(Scenario(duration_s=4), tmp_path, False, JobMonitor())
    command = shlex.join(
        [sys.executable, "-c", PEER, str(tmp_path / "mav0/state_groundtruth_estimate0/data.csv"), "{out}"]
    )
    compare.main([str(tmp_path), "--preload", "--rounds=1", f"--peer=the truth={command}"])
    ours, theirs = (line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:4])
    assert (ours[0], ours[3]) == ("| mimc-vins", "1.00 (1.00 to 1.00) |")
    assert theirs[:3] == ["| the truth", "0.000 / 0.0000", "1000.00"]

    compare.main([str(tmp_path), "--rounds=1", f"--peer=the truth={command}"])
    whole, theirs = (line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:4])
    assert len(whole) == 6
    assert float(whole[1].split()[-1]) == pytest.approx(float(ours[1].split()[-1]), rel=0.2)
    assert theirs[2] != "1000.00"


def test_the_accuracy_table_has_what_is_there_and_names_what_is_missing(tmp_path, capsys, monkeypatch):
    write_simulation(Scenario(duration_s=6, features=50), tmp_path / "v102", False, JobMonitor())
    monkeypatch.setenv("MIMC_DATA", str(tmp_path / "nowhere"))
    assert accuracy.main([f"--films={tmp_path}", "--starts=2", "--noise-factor=2", "--set=filter.landmarks=10"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert sum("is skipped" in line for line in lines) == len(accuracy.RECORDINGS) + len(accuracy.FILMS) - 1
    name, metres, *_, events, _, sqrtvins = next(line for line in lines if line.startswith("| v102")).split(" | ")
    median, least, most = map(float, re.findall(r"[\d.]+", metres))
    assert least < median < most < 0.3
    assert (name, events, sqrtvins) == ("| v102", "none", "0.081 |")


def test_the_accuracy_benchmark_runs_in_several_processes(tmp_path):
    write_simulation(Scenario(duration_s=3), tmp_path / "sim", False, JobMonitor())
    command = [sys.executable, accuracy.__file__, str(tmp_path / "sim"), "--only=sim", "--starts=2", "--jobs=2"]
    assert "| sim | 0." in subprocess.run(command, capture_output=True, text=True, check=True).stdout
