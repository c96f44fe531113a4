import json
from dataclasses import replace

import calibration_cases as cases
import numpy as np
import pytest

from mimc_vins.calibration.imu_fit import fit_imu
from mimc_vins.calibration.log_reader import best_excited_span
from mimc_vins.calibration.logs import ImuLog
from mimc_vins.calibration.noise import with_noise
from mimc_vins.calibration.observability import unobservable_position
from mimc_vins.errors import InputError, OutputError
from mimc_vins.evaluation.calibration_errors import calibration_errors
from mimc_vins.formats.rigs.kalibr import write_rig
from mimc_vins.formats.rigs.loading import load_rig
from mimc_vins.jobs.calibrate import RigJob, calibrate_recording
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.jobs.run import RunJob, run
from mimc_vins.rig import CONSUMER_NOISE, Imu, Rig


class Notes(JobMonitor):
    def __init__(self):
        self.text = ""

    def note(self, text):
        self.text += text + "\n"


def at_rest(seed, seconds=20, densities=(2e-4, 3e-3)):
    rng, t_ns = np.random.default_rng(seed), np.arange(200 * seconds) * 5_000_000
    readings = rng.normal([0.01, 0, 0, 0, 0, 9.81], np.repeat(densities, 3) * 200**0.5, (len(t_ns), 6))
    return ImuLog("imu0", 0, t_ns, readings)


def test_a_rig_is_found_from_rough_lenses_alone(tmp_path):
    simulation = cases.random_simulation(tmp_path, 2, 1.0, imus=2, cameras=1, duration_s=20, features=50)
    camera = cases.withheld(simulation.true_rig).cameras[0]
    lens = replace(camera.lens, intrinsics=tuple(1.05 * np.array(camera.lens.intrinsics)))
    folder = cases.write_simulation(simulation, tmp_path / "data", Rig((), (replace(camera, lens=lens),)))
    notes = Notes()
    result = calibrate_recording(RigJob(folder), tmp_path / "out", notes)
    written, record = load_rig(tmp_path / "out"), json.loads((tmp_path / "out" / "calibration.json").read_text())
    assert result.complete and not written.unmounted and "Consumer-grade defaults" in notes.text
    for sensor, truth in zip(written.sensors, simulation.true_rig.sensors, strict=True):
        assert np.all(np.array(cases.errors(sensor, truth)) < (0.3, 0.02, 0.001))
    for name, errors in calibration_errors(written, simulation.true_rig).items():
        for kind in ("rotation_rad", "position_m", "time_offset_s"):
            assert np.all(np.abs(errors[kind]) < 4 * np.array(record["sigma"][name][kind]))


def test_real_imus_alone_agree_with_kalibr(shared_data, tmp_path):
    copy = cases.Copy(shared_data / "magpie2-five-imus")
    truths = cases.scramble_imus(copy, np.random.default_rng(0))
    calibrate_recording(RigJob(copy.write(tmp_path / "data")), tmp_path / "out", JobMonitor())
    for imu, truth in zip(load_rig(tmp_path / "out").imus, truths, strict=True):
        assert np.all(np.array(cases.errors(imu, truth)) < (0.3, 0.01, 0.003))


def test_a_car_hides_the_rotation_about_its_vertical(tmp_path):
    simulation = cases.random_simulation(tmp_path, 3, imus=1, cameras=1, duration_s=20, path="car")
    folder = cases.write_simulation(simulation, tmp_path / "data", cases.withheld(simulation.true_rig))
    result = calibrate_recording(RigJob(folder), tmp_path / "out", JobMonitor())
    assert not result.complete and load_rig(tmp_path / "out").unmounted == ["cam0"]
    assert "cam0's rotation about the body's x axis" in result.unobservable[0]
    with pytest.raises(InputError, match="second one"):
        run(RunJob(folder, tmp_path / "run"), JobMonitor())


def test_noise_at_rest_makes_nothing_observable():
    found = fit_imu(at_rest(0, 120), at_rest(1, 120))
    assert found.agrees and not found.observable and np.isfinite(found.covariance).all()
    assert "position" in unobservable_position("imu1", found.covariance[3:6, 3:6])[0]


def test_noise_is_measured_at_rest():
    imu, note = with_noise(Imu("imu0", *CONSUMER_NOISE, noise_known=False), at_rest(2))
    assert (imu.gyro_noise, imu.accel_noise) == pytest.approx((2e-4, 3e-3), rel=0.1)
    assert imu.noise_known and "measured at rest" in note


def test_the_best_excited_span_rotates_about_two_axes():
    log = at_rest(3, 60)
    log.readings[:, 0] += np.sin(3 * log.t)
    log.readings[:, 1] += 0.5 * np.sin(5 * log.t) * (np.abs(log.t - 40) < 5)
    assert best_excited_span(log, 10.0) == pytest.approx((35, 45), abs=1.0)


@pytest.mark.parametrize("samples", [2, 30, 300])
def test_a_scrap_of_data_finds_nothing(recording, tmp_path, samples):
    copy = cases.Copy(recording)
    for imu in copy.rig.imus:
        copy.keep(imu, lambda t: slice(samples))
    copy.rig = cases.withheld(copy.rig)
    result = calibrate_recording(RigJob(copy.write(tmp_path / "data")), tmp_path / "out", JobMonitor())
    assert result.rig.unmounted == ["imu1", "cam0", "cam1"] and result.unobservable


def test_earlier_results_are_kept_unless_forced(recording, tmp_path):
    job = RigJob(recording, sensors=["imu0", "imu1"])
    calibrate_recording(job, tmp_path, JobMonitor())
    with pytest.raises(OutputError, match="--force"):
        calibrate_recording(job, tmp_path, JobMonitor())
    assert calibrate_recording(replace(job, force=True), tmp_path, JobMonitor()).complete


def test_missing_extrinsics_survive_a_round_trip(simulation, tmp_path):
    write_rig(cases.withheld(simulation.true_rig), tmp_path)
    rig = load_rig(tmp_path)
    assert rig.unmounted == ["imu1", "cam0", "cam1"]
    with pytest.raises(InputError, match="mimc calibrate"):
        rig.require_mounted()


def test_a_run_finds_only_what_is_missing(recording, simulation, tmp_path):
    truth, notes = simulation.true_rig, Notes()
    write_rig(truth.updated(cases.withheld(truth).select(["imu1", "cam1"])), tmp_path / "rig")
    summary = run(RunJob(recording, tmp_path / "out", [tmp_path / "rig"]), notes)
    assert "cam1 has no extrinsics" in notes.text and "imu1 has no" in notes.text and "cam0" not in notes.text
    assert summary["errors"]["ate"]["metres"] < 0.05 and "faults" not in summary
    assert cases.errors(load_rig(tmp_path / "out").cameras[1], truth.cameras[1])[0] < 0.5
