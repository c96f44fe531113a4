import numpy as np
import pytest
from simulated import run

from mimc_vins import ImuSamples, Tracks
from mimc_vins.evaluation.metrics import nees
from mimc_vins.start.still import level


def first_errors(result):
    """The tilt in degrees and the body-frame velocity's error, at the first pose."""
    first = result.estimates[0]
    true = result.simulation.truth().state_from(first.t_ns)
    velocity = first.R_world_imu.T @ first.v_world_imu - true.R_world_imu.T @ true.v_world_imu
    return np.degrees(np.linalg.norm(first.R_world_imu[2] - true.R_world_imu[2])), np.linalg.norm(velocity)


@pytest.mark.parametrize("up", [(0, 0, 1), (0, 0, -1), (1e-7, 0, -1), (3, -4, 0.5), (9, 0, -3)])
def test_level_turns_any_direction_up(up):
    R = level(np.array(up, float))
    np.testing.assert_allclose(R @ up / np.linalg.norm(up), [0, 0, 1], atol=1e-4)
    np.testing.assert_allclose(R @ R.T, np.eye(3), atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_at_rest_it_starts_without_waiting_for_a_jerk(seed):
    result = run(from_truth=False, path="stop-and-go", duration_s=10, seed=seed, gyro_bias_sigma=0.05, features=50)
    tilt, velocity = first_errors(result)
    assert result.times[0] < 1.5
    assert (tilt < 0.5, velocity < 0.02) == (True, True)
    assert result.error.metres < 0.05


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("path", ["walk", "drone"])
def test_in_motion_it_solves_for_velocity_gravity_and_a_large_gyro_bias(path, seed):
    scenario = {"path": path, "seed": seed, "gyro_bias_sigma": 0.05, "depth_range_m": (2, 10), "outliers": 0.005}
    result = run(from_truth=False, duration_s=10, features=60, **scenario)
    tilt, velocity = first_errors(result)
    assert result.times[0] < 3
    assert tilt < 3
    assert velocity < 0.3 * np.linalg.norm(result.estimates[0].v_world_imu)
    assert result.error.metres < 0.15


@pytest.mark.parametrize("sensors", [None, ("imu1", "cam0", "cam1")], ids=["with imu0", "without"])
@pytest.mark.parametrize("path", ["walk", "drone"])
def test_the_covariance_holds_in_the_world_of_the_first_pose(path, sensors):
    scenario = {"path": path, "duration_s": 10, "imus": 2, "cameras": 2, "features": 40, "depth_range_m": (2, 10)}
    results = [run(from_truth=False, sensors=sensors, seed=seed, **scenario) for seed in range(4)]
    scores = [nees(one.pairs, np.array([e.covariance for e in one.estimates]), False) for one in results]
    assert np.mean(scores, axis=0).max() < 6


@pytest.mark.parametrize(
    ("count", "seed"), [(1, 10), (1, 18), (1, 22), (1, 71), (1, 101), (2, 2), (2, 5), (2, 6), (2, 32), (3, 6)]
)
def test_a_cars_scale_is_not_mistaken(count, seed):
    scenario = {"features": 40, "depth_range_m": (2, 10), "outliers": 0.01, "lost_frames": 0.02, "lost_samples": 0.02}
    result = run(
        from_truth=False,
        path="car",
        duration_s=12,
        imus=count,
        cameras=count,
        readouts_s=(0.01, 0.015, 0.02),
        seed=seed,
        **scenario,
    )
    assert first_errors(result)[1] < 0.3 * np.linalg.norm(result.estimates[0].v_world_imu)
    assert result.events == []


def test_a_bend_does_not_delay_a_cars_start():
    scenario = {"features": 40, "depth_range_m": (2, 10), "outliers": 0.01, "lost_frames": 0.02, "lost_samples": 0.02}
    result = run(
        from_truth=False, path="car", duration_s=12, imus=3, cameras=3, readouts_s=(0.01, 0.015, 0.02), **scenario
    )
    assert result.times[0] < 3
    assert first_errors(result)[1] < 0.3 * np.linalg.norm(result.estimates[0].v_world_imu)


def test_it_tries_again_until_the_tracks_make_sense():
    def garbled(measurements):
        rng, until = np.random.default_rng(0), np.ravel(measurements[0].t_ns)[0] + 3 * 10**9
        for m in measurements:
            bad = isinstance(m, Tracks) and m.t_ns < until
            yield Tracks(m.sensor, m.t_ns, m.ids, m.uv + rng.normal(0, 15, m.uv.shape)) if bad else m

    result = run(from_truth=False, edit=garbled, duration_s=12, features=50)
    assert 3.5 < result.times[0] < 6.5
    assert result.error.metres < 0.06


def test_it_does_not_start_on_an_accelerometer_in_the_wrong_unit():
    def in_g(measurements):
        return [
            ImuSamples(m.sensor, m.t_ns, m.gyro, m.accel / 9.81) if isinstance(m, ImuSamples) else m
            for m in measurements
        ]

    result = run(from_truth=False, edit=in_g, path="stop-and-go", duration_s=2.5)
    assert (result.estimates, result.odometry.status) == ([], "starting")
