import json

import calibration_cases as cases
import pytest
from typer.testing import CliRunner

from mimc_vins.cli.app import app
from mimc_vins.formats.rigs.kalibr import write_rig
from mimc_vins.jobs.calibrate import RigJob
from mimc_vins.jobs.check import check_recording
from mimc_vins.jobs.monitor import JobMonitor


def kinds(folder, *rigs, sensors=()):
    return {fault.kind for fault in check_recording(RigJob(folder, rigs, sensors), None, JobMonitor()).faults}


def with_mistake(source, name, folder):
    copy = cases.Copy(source)
    cases.MISTAKES[name][2](copy)
    return copy.write(folder)


@pytest.mark.parametrize("name", cases.MISTAKES)
def test_an_injected_fault_is_named(recording, tmp_path, name):
    needs, kind, _ = cases.MISTAKES[name]
    sensors = ["imu0", "cam0", "cam1"] if needs == "cam1" else ["imu0", needs or "cam0"]
    if kind == "noise":  # With a camera, a trial decides whether the value matters. test_remedies.py has that.
        sensors = ["imu0"]
    # A frame without features is absent from tracks.csv, and so makes a gap.
    assert kinds(with_mistake(recording, name, tmp_path), sensors=sensors) - (
        {"gap"} if kind == "texture" else set()
    ) == {kind}


def test_a_rough_calibration_is_no_fault(recording, simulation, tmp_path):
    write_rig(simulation.spoiled_rig, tmp_path)
    assert kinds(recording, tmp_path) == set()


@pytest.mark.parametrize("path", ["car", "drone", "stop-and-go"])
def test_other_motions_show_no_fault(tmp_path, path):
    simulation = cases.random_simulation(tmp_path, 100, 1.0, imus=2, cameras=1, duration_s=20, path=path)
    assert kinds(cases.write_simulation(simulation, tmp_path / "data", simulation.spoiled_rig)) == set()


def test_a_constant_velocity_is_too_little_motion(tmp_path):
    assert kinds(cases.straight_line(tmp_path)) == {"motion"}


def test_a_rest_is_no_fault_unless_extrinsics_must_be_found(shared_data, tmp_path):
    source = shared_data / "euroc-v101-still"
    findings = check_recording(RigJob(source), None, JobMonitor())
    assert not findings.faults and "cam0's rotation" in findings.unjudged[0]
    write_rig(cases.withheld(cases.Copy(source).rig), tmp_path)
    assert kinds(source, tmp_path) == {"motion"}


def test_a_swapped_stereo_pair_is_named(shared_data, tmp_path):
    source = shared_data / "peer-sim-corridor-stereo"
    assert kinds(source) == set()
    assert kinds(with_mistake(source, "cameras swapped", tmp_path)) == {"cameras swapped"}


def test_a_flipped_accelerometer_axis_that_stays_level_is_shown_by_the_other_imus(shared_data, tmp_path):
    source = shared_data / "magpie2-five-imus"
    assert kinds(source) == set()
    faults = check_recording(
        RigJob(with_mistake(source, "accelerometer z negated", tmp_path)), None, JobMonitor()
    ).faults
    assert [(fault.sensor, "z axis flipped" in fault.text) for fault in faults] == [("imu1", True)]


def test_the_command_s_status_and_file(recording, tmp_path):
    sound = CliRunner().invoke(app, ["check", str(recording), "--sensors", "imu0,imu1"])
    assert (sound.exit_code, sound.stdout) == (0, "No fault found.\n")
    folder = with_mistake(recording, "accelerometer in g", tmp_path / "data")
    faulty = CliRunner().invoke(app, ["check", str(folder), "--sensors", "imu0", "--out", str(tmp_path)])
    assert faulty.exit_code == 2 and "imu0.accel_unit=g" in faulty.stdout
    assert json.loads((tmp_path / "check.json").read_text())["faults"][0]["kind"] == "accel unit"
    mended = CliRunner().invoke(app, ["check", str(folder), "--sensors", "imu0", "--set", "imu0.accel_unit=g"])
    assert mended.exit_code == 0


def test_a_failed_run_prints_the_likely_cause(recording, tmp_path):
    folder = with_mistake(recording, "gyro in deg/s", tmp_path / "data")
    result = CliRunner().invoke(app, ["run", str(folder), "--sensors", "imu0,cam0", "--out", str(tmp_path / "out")])
    assert result.exit_code == 3 and "Likely cause, in imu0" in result.stdout and "gyro_unit=deg/s" in result.stdout
