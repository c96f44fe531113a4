"""Clocks that are seconds apart."""

import json
from dataclasses import replace

import calibration_cases as cases
import numpy as np
import pytest

from mimc_vins.calibration.clock_search import far_offsets
from mimc_vins.calibration.logs import ImuLog, Logs
from mimc_vins.formats.rigs.loading import load_rig
from mimc_vins.jobs import clocks
from mimc_vins.jobs.calibrate import RigJob, calibrate_recording
from mimc_vins.jobs.check import check_recording
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.jobs.run import RunJob, run
from mimc_vins.rig import CONSUMER_NOISE, Imu, Rig

SHIFTS_S = {"cam0": 2.55, "imu1": -1.7}


class Notes(JobMonitor):
    def __init__(self):
        self.text = ""

    def note(self, text):
        self.text += text + "\n"


def shifted(recording, folder, extrinsics=True, trimmed=False):
    """If `trimmed`, the streams end together, so that their spans tell nothing."""
    copy = cases.Copy(recording)
    copy.rig = (copy.rig if extrinsics else cases.withheld(copy.rig)).select(["imu0", "imu1", "cam0"])
    del copy.folders["cam1"]
    first_ns, last_ns = copy.imus["imu0"].t_ns[[0, -1]]
    copy.delay(copy.last_imu, SHIFTS_S["imu1"])
    if trimmed:
        copy.keep(copy.last_imu, lambda t: t > 0)

    def edit(rows):
        moved = [[str(int(row[0]) + round(SHIFTS_S["cam0"] * 1e9)), *row[1:]] for row in rows]
        return [row for row in moved if not trimmed or first_ns <= int(row[0]) <= last_ns]

    copy.edits["cam0"] = edit
    return copy.write(folder)


def assert_found(out, notes):
    offsets_s = {sensor.name: sensor.time_offset_s for sensor in load_rig(out).sensors}
    for name, shift_s in SHIFTS_S.items():
        assert offsets_s[name] == pytest.approx(-shift_s, abs=0.003)
        assert notes.text.count(f"{name}'s clock is") == 1


@pytest.mark.parametrize("trimmed", [False, True], ids=["whole", "trimmed"])
@pytest.mark.parametrize("extrinsics", [True, False], ids=["with extrinsics", "without"])
def test_a_run_finds_the_offsets_and_writes_them(recording, tmp_path, extrinsics, trimmed):
    notes = Notes()
    summary = run(RunJob(shifted(recording, tmp_path / "data", extrinsics, trimmed), tmp_path / "out"), notes)
    assert_found(tmp_path / "out", notes)
    assert not {"faulty", "lost"} & {event["kind"] for event in summary["events"]}
    assert ("begins again" in notes.text) == (extrinsics and trimmed)


def test_calibrate_finds_them(recording, tmp_path):
    notes = Notes()
    assert calibrate_recording(RigJob(shifted(recording, tmp_path / "data", False)), tmp_path / "out", notes).complete
    assert_found(tmp_path / "out", notes)
    assert len(json.loads((tmp_path / "out" / "calibration.json").read_text())["notes"]) == 2


def test_check_names_them(recording, tmp_path):
    faults = check_recording(RigJob(shifted(recording, tmp_path)), None, JobMonitor()).faults
    assert [(fault.sensor, fault.kind) for fault in faults] == [("imu1", "time offset"), ("cam0", "time offset")]
    assert "2.55 s off" in faults[1].text


def test_a_clock_that_jumps_is_not_taken_for_an_offset(recording, tmp_path):
    copy, notes = cases.Copy(recording), Notes()
    log = copy.imus["imu1"]
    copy.imus["imu1"] = replace(log, t_ns=log.t_ns - 1_500_000_000 * (log.t > 2.0))
    run(RunJob(copy.write(tmp_path / "data"), tmp_path / "out"), notes)
    assert "clock is" not in notes.text


def test_an_ordinary_run_does_not_search(recording, tmp_path, monkeypatch):
    monkeypatch.delattr(clocks, "with_clocks_found")
    run(RunJob(recording, tmp_path), JobMonitor())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("hz", "found"), [((0.5, 1.0, 1.5), False), ((0.47, 0.83, 1.31), True)])
def test_periodic_motion_gives_no_offset(hz, found, seed):
    rng, t_ns = np.random.default_rng(seed), np.arange(4000) * 5_000_000
    rates = np.sin(2 * np.pi * 1e-9 * t_ns[:, None] * hz + rng.uniform(0, 6, 3))
    rates *= 1.0 + found * 0.5 * np.sin(1e-9 * t_ns[:, None] * (0.3, 0.7, 1.1))
    logs = {
        name: ImuLog(name, 0, t_ns + shift_ns, np.c_[rates, 0 * rates] + rng.normal(0, 0.01, (4000, 6)))
        for name, shift_ns in (("imu0", 0), ("imu1", 3_300_000_000))
    }
    rig = Rig(tuple(Imu(name, *CONSUMER_NOISE) for name in logs), ())
    expected = {"imu1": pytest.approx(-3.3, abs=0.002)} if found else {}
    assert far_offsets(rig, logs, Logs(logs, {}), rig.names) == expected
