"""Dead, lying and returning sensors."""

import numpy as np
import pytest
from simulated import degrees_between, feed_all, run, simulate, true_start

from mimc_vins import Estimate, ImuSamples, Odometry, Settings
from mimc_vins.evaluation.alignment import align
from mimc_vins.evaluation.metrics import nees, pose_errors
from mimc_vins.filter.camera_refit import Refit
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.studies.trial import Trial, run_trial

WALK = {"duration_s": 20, "features": 40}


def event_time(result, sensor, kind):
    return next(
        (e.t_ns - result.simulation.start_ns) * 1e-9 for e in result.events if (e.sensor, e.kind) == (sensor, kind)
    )


def errors_of(result):
    pairs = result.pairs
    return pose_errors(pairs, align(pairs.p, pairs.p_true, "none"))


def test_the_base_pair_dies_twice_and_the_output_goes_on_in_imu0s_frame():
    result = run(imus=3, cameras=3, dropouts=("imu0@7", "cam0@7", "imu1@13", "cam1@13"), **WALK)
    assert result.happenings == [
        *(("imu0", "silent"), ("imu1", "base_changed"), ("cam0", "silent")),
        *(("imu1", "silent"), ("imu2", "base_changed"), ("cam1", "silent")),
    ]
    assert np.diff(result.times).max() < 0.25
    assert np.abs(np.diff(errors_of(result)[result.times[result.pairs.indices] > 5, 3:], axis=0)).max() < 0.02
    assert result.error.metres < 0.03
    assert result.error.degrees < 0.3
    assert max(nees(result.pairs, np.array([e.covariance for e in result.estimates]), same_world=True)) < 9
    assert list(dict.fromkeys(e.status for e in result.estimates)) == ["starting", "tracking", "degraded"]


def test_sensors_come_back_or_start_late():
    result = run(imus=2, cameras=2, dropouts=("imu0@8:11", "cam0@8:11", "imu1@0:3", "cam1@0:4"), **WALK)
    for sensor, back in {"imu1": 3, "cam1": 4, "imu0": 11, "cam0": 11}.items():
        assert event_time(result, sensor, "silent") < back < event_time(result, sensor, "rejoined") < back + 2
    assert result.odometry.status == "tracking"
    assert result.error.metres < 0.03


def test_one_imu_and_one_camera_are_enough_from_the_start():
    result = run(from_truth=False, imus=2, cameras=2, dropouts=("imu0@0", "cam0@0"), spoil=False, **WALK)
    assert sorted(result.happenings) == [("cam0", "silent"), ("imu0", "silent")]
    assert result.error.metres < 0.06


def test_a_short_gap_is_bridged_with_extra_noise():
    gap = run(dropouts=("imu0@10:10.2",), **WALK)
    assert gap.events == []
    assert gap.error.metres < 0.05
    blind, both = run(dropouts=("cam0@9",), **WALK), run(dropouts=("cam0@9", "imu0@10:10.2"), **WALK)
    after = np.searchsorted(blind.times, 10.5)
    assert np.trace(both.estimates[after].covariance[:3, :3]) > 10 * np.trace(blind.estimates[after].covariance[:3, :3])
    assert np.all(np.abs(errors_of(both)[after]) < 3 * np.sqrt(both.estimates[after].covariance.diagonal()))


@pytest.mark.parametrize("imus", [2, 3])
@pytest.mark.parametrize("liar", ["imu0", "imu1"])
@pytest.mark.parametrize(
    "lie", ["freeze", "saturate", "nan", "gyro_bias=0.03", "accel_bias=0.5", "clock=-0.05", "knock=4"]
)
def test_a_lying_imu_is_set_aside_before_it_does_harm(imus, liar, lie):
    result = run(imus=imus, faults=f"{liar}:{lie}@12", **WALK)
    assert 11.9 < event_time(result, liar, "faulty") < 13.5
    assert {sensor for sensor, kind in result.happenings if kind in ("faulty", "silent")} == {liar}
    assert result.error.metres < 1.5 * run(**WALK).error.metres


@pytest.mark.parametrize("liar", ["imu0", "imu1"])
@pytest.mark.parametrize("lie", ["clock=0.2", "clock=-3600", "clock=86400", "knock=6", "bias"])
def test_an_imu_that_has_changed_is_recalibrated_and_used_again(liar, lie):
    result = run(imus=2, faults=f"{liar}:{lie}@8", **WALK)
    assert result.happenings[-1] == (liar, "rejoined")
    assert result.odometry.status == "tracking"
    assert result.error.metres < 0.04
    found, true = (rig.select([liar]).imus[0] for rig in (result.odometry.rig, result.simulation.rig_at(20)))
    assert degrees_between(found.T_imu_body, true.T_imu_body) < 0.3
    assert abs(true.time_offset_s) > 1 or abs(found.time_offset_s - true.time_offset_s) < 1e-3


@pytest.mark.parametrize("liar", ["cam0", "cam1"])
@pytest.mark.parametrize("lie", ["freeze", "black", "covered", "mover=1"])
def test_a_lying_camera_is_set_aside_and_comes_back(liar, lie):
    result = run(cameras=2, faults=f"{liar}:{lie}@8:13", **WALK)
    assert 8 < event_time(result, liar, "faulty") < 10.5
    assert {sensor for sensor, _ in result.happenings} == {liar}
    assert result.odometry.status == "tracking"
    assert result.error.metres < 1.5 * run(**WALK).error.metres


@pytest.mark.parametrize("cameras", [1, 2])
def test_a_knocked_camera_is_recalibrated_and_used_again(cameras):
    result = run(cameras=cameras, faults="cam0:knock=5@8", **WALK)
    assert result.happenings == [("cam0", "faulty"), ("cam0", "rejoined")]
    assert (
        degrees_between(result.odometry.rig.cameras[0].T_cam_body, result.simulation.rig_at(20).cameras[0].T_cam_body)
        < 0.3
    )


@pytest.mark.parametrize("lie", ["freeze", "black"])
def test_lies_are_found_in_images_too(lie):
    result = run(cameras=2, duration_s=7, images=True, resolution=(320, 240), faults=f"cam0:{lie}@3:5.5")
    assert result.happenings == [("cam0", "faulty"), ("cam0", "rejoined")]


def test_blind_it_runs_on_the_imu_with_a_growing_covariance():
    result = run(dropouts=("cam0@10",), **WALK)
    blind = [e for e, t in zip(result.estimates, result.times, strict=True) if t > 11]
    assert result.times[-1] > 19.8
    assert {e.status for e in blind} == {"degraded"}
    variances = [np.trace(e.covariance[3:, 3:]) for e in blind]
    assert np.all(np.diff(variances) > 0)
    assert np.linalg.norm(errors_of(result)[-1, 3:]) < 3.5 * np.sqrt(variances[-1])


def assert_restarts_from_the_last_good_pose(estimates):
    statuses = [e.status for e in estimates]
    lost, again = statuses.index("lost"), len(statuses) - statuses[::-1].index("lost")
    assert estimates[-1].status == "tracking"
    assert np.linalg.norm(estimates[again].p_world_imu - estimates[lost].p_world_imu) < 3
    assert np.trace(estimates[again].covariance) > np.trace(estimates[lost].covariance)
    for e in estimates:
        assert np.isfinite(e.p_world_imu).all()
        assert np.linalg.eigvalsh(e.covariance).min() > 0


def test_when_every_imu_stops_it_says_so_and_starts_again():
    result = run(dropouts=("imu0@8:10",), **WALK)
    assert result.happenings == [("imu0", "silent"), (None, "lost"), ("imu0", "rejoined"), (None, "restarted")]
    assert_restarts_from_the_last_good_pose(result.estimates)


def test_a_pause_of_every_sensor_is_crossed_in_one_go():
    def paused(measurements):
        cut = simulate(**WALK)[0].start_ns + 8 * 10**9
        for m in measurements:
            late = 10**15 * (np.ravel(m.t_ns)[0] > cut)
            yield (
                ImuSamples(m.sensor, m.t_ns + late, m.gyro, m.accel)
                if isinstance(m, ImuSamples)
                else type(m)(m.sensor, m.t_ns + int(late), m.ids, m.uv)
            )

    result = run(edit=paused, **WALK)
    assert (None, "restarted") in result.happenings
    assert len(result.estimates) < 250
    assert result.odometry.status == "tracking"


@pytest.mark.parametrize("damage", ["negative covariance", "NaN", "wrong velocity"])
def test_a_broken_or_diverged_filter_is_caught_and_starts_again(damage):
    simulation, measurements = simulate(cameras=2, **WALK)
    odometry = Odometry(simulation.spoiled_rig, start=true_start(simulation))
    half = len(measurements) // 3
    before = [o for m in measurements[:half] for o in odometry.feed(m) if isinstance(o, Estimate)]
    state = odometry._navigator.estimator.state
    if damage == "wrong velocity":
        state.imus[0].v += 5.0
    else:
        state.covariance.P[:] *= -1.0 if damage == "negative covariance" else np.nan
    after, events = feed_all(odometry, measurements[half:])
    assert [e.kind for e in events if e.sensor is None] == ["lost", "restarted"]
    assert_restarts_from_the_last_good_pose(before + after)


@pytest.mark.parametrize(
    ("path", "count", "seed"), [("walk", 2, 1), ("drone", 3, 2), ("stop-and-go", 2, 3), ("walk", 3, 4)]
)
def test_random_schedules_of_faults(path, count, seed):
    sound = Scenario(path=path, duration_s=40, seed=seed)
    faulty = sound.changed({"imus": count, "cameras": count, "random_faults": 6})
    result, baseline = (run_trial(Trial(scenario=scenario, settings=Settings())) for scenario in (faulty, sound))
    assert not result["diverged"]
    assert len(result["events"]) >= 4
    assert result["ate"]["metres"] < 1.5 * baseline["ate"]["metres"]


@pytest.mark.parametrize(("turn", "delay"), [(0.001, 0.0), (0.0, 0.001), (0.1, 0.0), (0.0, 0.1)])
def test_a_camera_is_taken_back_whichever_part_of_its_fit_is_largest(turn, delay):
    supervisor = run(duration_s=2).odometry._navigator.supervisor
    camera, estimator = supervisor.cameras[0], supervisor.estimator
    supervisor.sensors.take_out("cam0", "faulty", "")
    camera._readmit(
        estimator, Refit(estimator.state.cameras[0].extrinsics, np.r_[turn, np.zeros(5), delay], 1e-6 * np.eye(7))
    )
    assert ("new extrinsics" in supervisor.sensors.events[-1][2]) == (turn + delay > 0.05)


@pytest.mark.parametrize("path", ["walk", "drone", "car", "stop-and-go"])
@pytest.mark.parametrize("noise", [0, 1])
def test_no_false_alarm(path, noise):
    assert run(path=path, imus=3, cameras=2, duration_s=20, imu_noise_scale=noise, pixel_noise=noise).events == []
