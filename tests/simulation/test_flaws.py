"""Each flaw of cheap sensors has its stated size."""

import numpy as np
import pytest
from scipy import signal
from scipy.spatial.transform import Rotation

from mimc_vins import load_rig
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.jobs.simulate import write_simulation
from mimc_vins.measurements import ImuSamples
from mimc_vins.simulation import imu_flaws, inertial
from mimc_vins.simulation.clocks import ticks
from mimc_vins.simulation.features import observations
from mimc_vins.simulation.rigs import true_rig
from mimc_vins.simulation.scenario import PRESETS, Scenario
from mimc_vins.simulation.simulator import Simulation
from mimc_vins.simulation.track_flaws import declared_pixel_noise

EXACT = {"imu_noise_scale": 0, "gyro_bias_sigma": 0, "accel_bias_sigma": 0, "pixel_noise": 0}


def simulated(**keys):
    return Simulation(Scenario(**{"duration_s": 10, "imus": 2} | EXACT | keys))


def sent(simulation, name):
    """A sensor's stamps in seconds from the start, and its readings or pixels."""
    own = [one for one in simulation.measurements() if one.sensor == name]
    t_s = (np.hstack([one.t_ns for one in own]) - simulation.start_ns) * 1e-9
    return t_s, np.vstack([np.hstack([one.gyro, one.accel]) if isinstance(one, ImuSamples) else one.uv for one in own])


def tracks(simulation, camera=0):
    sensor, scenario = simulation.true_rig.cameras[camera], simulation.scenario
    return observations(sensor, simulation.spline, ticks(sensor, simulation.duration_s, scenario), scenario)


def test_keys_override_the_preset_in_any_order():
    cheap = Scenario(sensors="cheap")
    assert {key: getattr(cheap, key) for key in PRESETS["cheap"]} == PRESETS["cheap"]
    own = {"pixel_noise": "1", "outliers": "0"}
    changed = cheap.changed(own)
    assert (changed.pixel_noise, changed.outliers, changed.clock_drift_ppm) == (1, 0, 100)
    assert Scenario().changed(own).changed({"sensors": "cheap"}) == changed
    assert Scenario().changed(own | {"sensors": "cheap"}) == changed
    assert Scenario.model_validate_json(changed.model_dump_json()) == changed
    assert cheap.changed({"track_walk": 2}).changed({"sensors": "ideal"}) == Scenario(track_walk=2)


def test_scale_and_cross_axis_errors():
    keys = {"imu_scale_sigma": 0.012, "imu_cross_axis_sigma": 0.004}
    intrinsics = [imu.intrinsics for imu in true_rig(Scenario(imus=32, **keys)).imus]
    errors = np.array([[one.M_gyro, one.M_accel] for one in intrinsics]) - np.eye(3)
    assert errors[..., np.eye(3, dtype=bool)].std() == pytest.approx(0.012, rel=0.15)
    assert errors[..., np.tri(3, k=-1, dtype=bool)].std() == pytest.approx(0.004, rel=0.15)
    turns = Rotation.from_matrix([one.C_gyro_imu for one in intrinsics]).as_rotvec()
    assert turns.std() == pytest.approx(0.004, rel=0.2)
    expected = sent(simulated(), "imu0")[1] @ intrinsics[0].distortion.T
    np.testing.assert_allclose(sent(simulated(**keys), "imu0")[1], expected, atol=1e-12)


def test_vibration_starts_late_and_the_declared_densities_cover_it():
    simulation = simulated(gyro_vibration=0.05, accel_vibration=2, vibration_from_s=3, declared=True, duration_s=30)
    t_s, values = sent(simulation, "imu0")
    shake = values - sent(simulated(duration_s=30), "imu0")[1]
    assert not shake[t_s <= 3].any()
    np.testing.assert_allclose(shake[t_s > 4].std(axis=0), np.repeat([0.05, 2], 3), rtol=0.1)
    hz, power = signal.welch(shake[t_s > 4], 400, axis=0)
    assert 60 < hz[power[:, 3].argmax()] < 95
    imu, densities = simulation.spoiled_rig.imus[0], np.sqrt(power[(hz > 1) & (hz < 40)].mean(axis=0) / 2)
    np.testing.assert_allclose(densities, np.repeat([imu.gyro_noise, imu.accel_noise], 3), rtol=0.1)


def test_each_imu_has_its_own_delay_and_the_true_offsets_hold_it():
    keys = {"imu_delay_s": 0.005, "imu_low_pass_hz": 60, "spoil": False}
    late, prompt = simulated(**keys), simulated()
    delays_s = [imu_flaws.delay_s(imu, late.scenario) for imu in late.true_rig.imus]
    assert delays_s[0] != delays_s[1] and all(0.0035 < delay < 0.013 for delay in delays_s)
    for name, delay_s in (("imu0", 0), ("imu1", delays_s[1] - delays_s[0]), ("cam0", -delays_s[0])):
        (t_s, values), (prompt_s, prompt_values) = sent(late, name), sent(prompt, name)
        np.testing.assert_allclose(t_s - prompt_s, delay_s, atol=1e-8)
        assert np.abs(values - prompt_values)[20:, :3].mean() < 1e-4
    assert late.spoiled_rig.imus[1].time_offset_s == prompt.true_rig.imus[1].time_offset_s


def test_the_low_pass_filter_halves_the_power_at_its_cutoff():
    keys = {"imu_noise_scale": 100, "duration_s": 30}
    simulation = simulated(imu_low_pass_hz=80, **keys)
    cutoff_hz = imu_flaws.cutoff_hz(simulation.true_rig.imus[0], simulation.scenario)
    (hz, filtered), (_, plain) = (
        signal.welch(sent(s, "imu0")[1], 400, axis=0) for s in (simulation, simulated(**keys))
    )
    assert 40 <= cutoff_hz <= 80
    assert np.interp(cutoff_hz, hz, (filtered / plain).mean(axis=1)) == pytest.approx(0.5, abs=0.03)


def test_a_flexing_mount_reads_the_derivatives_of_its_own_pose():
    simulation, h = simulated(mount_flex=0.002), 1e-4
    imu, scenario = simulation.true_rig.imus[1], simulation.scenario
    assert imu_flaws.flex(imu, np.arange(0, 500, 0.05), scenario)[0].std() == pytest.approx(0.002, rel=0.1)
    assert (sent(simulation, "imu0")[1] == sent(simulated(), "imu0")[1]).all()
    t_s, T_body_imu = 3.33 + h * np.arange(-1, 2), np.linalg.inv(imu.T_imu_body)
    motion = simulation.spline.motion(t_s)
    bent = motion.R_world_body @ Rotation.from_rotvec(imu_flaws.flex(imu, t_s, scenario)[0]).as_matrix()
    R, p = bent @ T_body_imu[:3, :3], motion.p_world_body + bent @ T_body_imu[:3, 3]
    omega = Rotation.from_matrix(R[0].T @ R[2]).as_rotvec() / (2 * h)
    force = R[1].T @ ((p[0] - 2 * p[1] + p[2]) / h**2 + [0, 0, 9.81])
    np.testing.assert_allclose(inertial.readings(imu, simulation.spline, t_s, scenario)[1], [*omega, *force], atol=1e-4)


def test_clocks_drift_against_imu0():
    drifting, steady = simulated(clock_drift_ppm=100), simulated()
    assert (sent(drifting, "imu0")[0] == sent(steady, "imu0")[0]).all()
    for now, before in zip(drifting.rig_at(10).sensors[1:], steady.true_rig.sensors[1:], strict=True):
        t_s = sent(steady, now.name)[0]
        rate = np.polyfit(t_s, sent(drifting, now.name)[0] - t_s, 1)[0]
        assert 40e-6 <= abs(rate) <= 100e-6
        assert now.time_offset_s == pytest.approx(before.time_offset_s - 10 * rate, abs=1e-8)


@pytest.mark.parametrize("name", ["imu0", "imu1", "cam0"])
def test_stamps_jitter_and_keep_rising(name):
    t_s = sent(simulated(stamp_jitter_s=0.001, duration_s=30), name)[0]
    assert (np.diff(t_s) > 0).all()
    assert (t_s - sent(simulated(duration_s=30), name)[0]).std() == pytest.approx(0.001, rel=0.12)


def test_imu_stamps_come_in_bursts():
    t_s = sent(simulated(imu_burst_s=0.02), "imu1")[0]
    steps, late = np.diff(t_s), t_s - sent(simulated(), "imu1")[0]
    assert (steps > 0).all() and np.mean(steps < 1e-4) == pytest.approx(7 / 8, abs=0.01)
    assert late.min() > 0 and late.max() <= 0.02 + 1e-9


def test_pixel_noise_differs_by_camera_and_changes_with_time():
    keys = {"cameras": 4, "features": 200, "duration_s": 40, "camera_rates_hz": 5}
    noisy, exact = simulated(pixel_noise=2, pixel_noise_spread=0.25, pixel_noise_change=0.4, **keys), simulated(**keys)
    sigmas = np.array([(tracks(noisy, n).uv - tracks(exact, n).uv)[:190].reshape(19, -1).std(axis=1) for n in range(4)])
    most, least = sigmas.max(axis=1), sigmas.min(axis=1)
    levels = (most + least) / 2
    assert levels.min() > 1.45 and levels.max() < 2.55 and np.ptp(levels) > 0.1
    np.testing.assert_allclose((most - least) / 2 / levels, 0.4, atol=0.04)
    declared = declared_pixel_noise(noisy.true_rig.cameras, noisy.scenario)
    assert declared == pytest.approx(np.sqrt(np.mean(sigmas**2)), rel=0.06)


def test_a_tracks_error_walks_from_zero():
    ids, uv = tracks(simulated(track_walk=0.5, features=100))
    errors, goes_on = uv - tracks(simulated(features=100)).uv, ids[1:] == ids[:-1]
    assert not errors[0].any() and not errors[1:][~goes_on].any()
    assert np.diff(errors, axis=0)[goes_on].std() == pytest.approx(0.5 * np.sqrt(0.1), rel=0.03)
    assert errors[10][ids[10] == ids[0]].std() == pytest.approx(0.5, rel=0.25)


def test_stuck_features_stay_put():
    ids, uv = tracks(simulated(stuck_features=0.2))
    assert np.count_nonzero((ids == ids[0]).all(axis=0) & (uv == uv[0]).all(axis=(0, 2))) == 5
    assert all(len(set(frame)) == 25 for frame in ids.tolist())


def test_declaring_changes_only_the_stamps_and_the_stated_calibration():
    scenario = Scenario(sensors="cheap", imus=2, duration_s=7, imu_burst_s=0.01)
    hidden, declared = Simulation(scenario), Simulation(scenario.changed({"declared": True}))
    for name in hidden.true_rig.names:
        (_, values), (t_s, declared_values) = sent(hidden, name), sent(declared, name)
        assert (values == declared_values).all() and np.ptp(np.diff(t_s)) < 3e-9
    imus = (rig.imus for rig in (hidden.spoiled_rig, declared.spoiled_rig, hidden.true_rig))
    for unaware, aware, true in zip(*imus, strict=True):
        assert unaware.intrinsics is None and (aware.intrinsics.distortion == true.intrinsics.distortion).all()
        assert aware.accel_noise > 3 * unaware.accel_noise and aware.gyro_walk == 3 * unaware.gyro_walk
        assert (aware.T_imu_body == unaware.T_imu_body).all()


def test_the_true_rig_on_disk_holds_the_intrinsics(tmp_path):
    simulation = write_simulation(Scenario(sensors="cheap", imus=2, duration_s=1), tmp_path, False, JobMonitor())
    for read, true in zip(load_rig(tmp_path / "true-rig").imus, simulation.true_rig.imus, strict=True):
        np.testing.assert_allclose(read.intrinsics.distortion, true.intrinsics.distortion, atol=1e-9)
    assert all(imu.intrinsics is None for imu in load_rig(tmp_path).imus)
