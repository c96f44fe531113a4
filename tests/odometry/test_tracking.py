"""Accuracy, consistency and calibration, with every sensor sound."""

import dataclasses

import numpy as np
import pytest
from simulated import Run, feed_all, run, simulate, true_start

from mimc_vins import Lens, Odometry, Rig, Settings, Tracks
from mimc_vins.evaluation.calibration_errors import calibration_errors, typical_errors
from mimc_vins.formats.rigs.kalibr import write_rig
from mimc_vins.rig import ImuIntrinsics
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.studies.trial import Trial, run_trial

RIG = {"imus": 3, "cameras": 3, "readouts_s": (0.010, 0.015, 0.020), "zero_readouts": True}


def own_rig(tmp_path, change, **scenario):
    """The files of a changed built-in rig, for a scenario."""
    write_rig(change(simulate(duration_s=1, **scenario)[0].true_rig), tmp_path)
    return (tmp_path / "camchain-imucam.yaml", tmp_path / "imu.yaml")


@pytest.mark.parametrize("from_truth", [True, False])
def test_three_imus_and_three_cameras_track_and_recover_a_spoiled_calibration(from_truth):
    result = run(from_truth=from_truth, path="drone", duration_s=25, imu_rates_hz=(400, 200, 333), **RIG)
    assert result.error.metres < 0.04
    assert result.error.degrees < 0.3
    assert result.events == []
    assert result.odometry.status == "tracking"
    true_rig = result.simulation.true_rig
    before = typical_errors(calibration_errors(result.simulation.spoiled_rig, true_rig))
    after = typical_errors(calibration_errors(result.odometry.rig, true_rig))
    for kind, share in {"rotation_rad": 0.1, "position_m": 0.5, "time_offset_s": 0.05, "readout_s": 0.05}.items():
        assert after[kind] < share * before[kind], kind
    assert after["intrinsics"] < 0.7 * before["intrinsics"]
    assert after["distortion"] < 0.3 * before["distortion"]


def test_the_covariance_is_honest():
    settings = Settings().changed({"filter.landmarks": 0, "filter.clones": 10, "calibration.readout_sigma": 0.015})
    scenarios = [Scenario(path="walk", duration_s=30, seed=seed, **RIG) for seed in range(6)]
    results = [run_trial(Trial(scenario=scenario, settings=settings)) for scenario in scenarios]
    for part in ("orientation", "position"):
        assert 1.5 < np.mean([result["nees"][part] for result in results]) < 4.5
    assert np.mean([result["within_3_sigma"] for result in results]) > 0.97
    assert max(result["time_offset_error_s"] for result in results) < 5e-4


@pytest.mark.parametrize(
    ("switch", "kind", "sensor"),
    [
        ("imu_pose", "rotation_rad", "imu1"),
        ("imu_time", "time_offset_s", "imu1"),
        ("camera_pose", "position_m", "cam0"),
        ("camera_time", "time_offset_s", "cam0"),
        ("intrinsics", "intrinsics", "cam0"),
        ("distortion", "distortion", "cam0"),
        ("readout", "readout_s", "cam0"),
    ],
)
def test_each_switch_holds_its_own_values(switch, kind, sensor):
    result = run({f"calibration.{switch}": False}, imus=2, duration_s=4, spoil=False)
    errors = calibration_errors(result.odometry.rig, result.simulation.true_rig)
    assert np.abs(errors[sensor].pop(kind)).max() < 1e-12
    assert np.all(np.array(result.odometry.calibration_sigmas[sensor][kind]) == 0)
    assert max(np.abs(error).max() for error in errors[sensor].values()) > 1e-6


@pytest.mark.parametrize(
    "lens",
    [
        Lens("equidistant", (200, 200, 376, 240), (0.003, 0.001, -0.001, 0.0)),
        Lens("ds", (160, 160, 376, 240), (-0.18, 0.52)),
        Lens("eucm", (200, 200, 376, 240), (0.55, 1.05)),
        Lens("omni", (385, 385, 376, 240), (1.05, -0.05, 0.01, 0, 0)),
        Lens("fov", (210, 210, 376, 240), (0.93,)),
    ],
    ids=lambda lens: lens.model,
)
def test_a_lens_past_180_degrees_tracks_and_is_refined(tmp_path, lens):
    assert lens.unproject([[10, 240]])[0, 2] < 0
    files = own_rig(tmp_path, lambda rig: Rig(rig.imus, (dataclasses.replace(rig.cameras[0], lens=lens),)))
    result = run(from_truth=False, rig=files, path="drone", duration_s=20, features=60, distortion_sigma=0.003)
    assert result.error.metres < 0.12
    pixels = np.random.default_rng(0).uniform((150, 40), (600, 440), (200, 2))
    before, after = (
        np.abs(rig.cameras[0].lens.project(lens.unproject(pixels)) - pixels).mean()
        for rig in (result.simulation.spoiled_rig, result.odometry.rig)
    )
    assert after < 0.7 * before


def scaled(rig):
    M_accel, M_gyro = np.diag([1.02, 0.99, 1.01]), np.array([[0.98, 0, 0], [0.01, 1.015, 0], [0, -0.01, 1.02]])
    return Rig(
        (dataclasses.replace(rig.imus[0], intrinsics=ImuIntrinsics(M_accel, M_gyro, np.eye(3), np.zeros((3, 3)))),),
        rig.cameras,
    )


def test_imu_intrinsics_are_applied_or_estimated(tmp_path):
    scenario = {"rig": own_rig(tmp_path, scaled), "path": "drone", "duration_s": 30, "features": 60}
    applied = run(**scenario)
    simulation, measurements = simulate(**scenario)
    rig = Rig((dataclasses.replace(simulation.spoiled_rig.imus[0], intrinsics=None),), simulation.spoiled_rig.cameras)
    results = []
    for sigma in (1e-7, 0.02):  # The first holds them fixed.
        changes = {"calibration.imu_intrinsics": True, "calibration.imu_intrinsics_sigma": sigma}
        odometry = Odometry(rig, Settings().changed(changes), true_start(simulation))
        results.append(Run(simulation, odometry, *feed_all(odometry, measurements)))
    assert max(applied.error.metres, results[1].error.metres) < 0.4 * results[0].error.metres
    found, true = (one.imus[0].intrinsics.distortion for one in (results[1].odometry.rig, simulation.true_rig))
    np.testing.assert_allclose(found[:3], true[:3], atol=0.005)


def test_outliers_do_little_harm():
    assert run(duration_s=20, features=50, outliers=0.05).error.metres < 0.05


@pytest.mark.parametrize("order", [1, 5])
def test_fast_cameras_between_slow_clones(order):
    result = run({"filter.interpolation_order": order}, cameras=2, camera_rates_hz=(5, 27), duration_s=15)
    assert result.error.metres < 0.03


def test_any_imu_can_be_the_base_and_the_output_is_still_imu0s():
    """Doubt in where imu0 is must cost next to nothing, since it changes no measurement."""
    scenario = {
        "from_truth": False,
        "sensors": ["imu1", "cam1"],
        "imus": 2,
        "cameras": 2,
        "duration_s": 15,
        "spoil": False,
    }
    result = run(seed=1, **scenario)
    known = run({"calibration.imu_pose": False, "calibration.imu_time": False}, seed=1, **scenario)
    assert result.error.metres < 1.2 * known.error.metres < 0.06
    assert result.error.degrees < 0.5
    assert result.odometry.calibration_sigmas["imu1"]["rotation_rad"] == pytest.approx([0.017] * 3)
    assert np.sqrt(result.estimates[-1].covariance.diagonal()[:3]).min() > 0.017


@pytest.mark.parametrize(("pair", "seed"), [(2, 7), (2, 8), (0, 6)])
def test_a_given_start_without_biases_survives_a_slow_beginning(shared_data, pair, seed):
    scenario = {"path": str(shared_data / "trajectories/tum.txt"), "imus": 3, "cameras": 3, "duration_s": 15}
    simulation, measurements = simulate(readouts_s=(0.01,), seed=seed, **scenario)
    rig = simulation.spoiled_rig.select([f"imu{pair}", f"cam{pair}"])
    odometry = Odometry(rig, start=dataclasses.replace(true_start(simulation), gyro_bias=None, accel_bias=None))
    result = Run(simulation, odometry, *feed_all(odometry, [one for one in measurements if one.sensor in rig.names]))
    assert (result.events, result.error.metres < 0.07) == ([], True)


def test_an_imu0_that_starts_late_settles_where_the_body_is():
    result = run(imus=2, cameras=2, duration_s=16, dropouts=("imu0@0:4",))
    assert typical_errors(calibration_errors(result.odometry.rig, result.simulation.true_rig))["rotation_rad"] < 0.003
    np.testing.assert_array_equal(result.odometry.rig.imus[0].T_imu_body, np.eye(4))


def test_independently_numbered_ids_in_overlapping_cameras_are_not_one_point(tmp_path):
    def stereo(rig):
        T = rig.cameras[0].T_cam_body.copy()
        T[0, 3] -= 0.1
        return Rig(rig.imus, (rig.cameras[0], dataclasses.replace(rig.cameras[0], name="cam1", T_cam_body=T)))

    def colliding(measurements):
        return [Tracks(m.sensor, m.t_ns, m.ids // 32, m.uv) if isinstance(m, Tracks) else m for m in measurements]

    result = run(rig=own_rig(tmp_path, stereo), camera_rates_hz=20, duration_s=10, edit=colliding)
    assert result.odometry._navigator.inputs.groups.tolist() == [0, 1]
    assert result.error.metres < 0.03
    assert result.events == []
