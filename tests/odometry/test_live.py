"""The threaded odometry. No test depends on how fast it runs: feeding waits for the filter where that matters."""

import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from simulated import run, simulate, true_start

from mimc_vins import Estimate, Image, ImuSamples, InputError, LiveOdometry, Tracks
from mimc_vins.odometry.live import inbox, shedding
from mimc_vins.odometry.live import odometry as live
from mimc_vins.odometry.live.shedding import STRAINED, Shedder

SCENARIO = {"imus": 2, "cameras": 2, "duration_s": 8}


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    monkeypatch.setattr(shedding, "STRAINED", 1e9)
    monkeypatch.setattr(live, "PAUSE", 0.0)


def settle(odometry, blocked=None):
    while (odometry._inbox._waiting or odometry._inbox._working_since) and not (blocked and blocked.is_set()):
        time.sleep(0.0002)


def states_of(**scenario):
    """The live state after each batch of samples, and the truth at those times."""
    simulation, measurements = simulate(**scenario)
    states = []
    with LiveOdometry(simulation.spoiled_rig, start=true_start(simulation)) as odometry:
        for measurement in measurements:
            odometry.feed(measurement)
            if (state := odometry.state) and state not in states[-1:]:
                states.append(state)
            settle(odometry)
    return states, simulation


def test_a_thread_for_each_sensor_gives_the_plain_odometrys_estimates():
    simulation, measurements = simulate(**SCENARIO)
    names, outputs = simulation.spoiled_rig.names, []
    with LiveOdometry(simulation.spoiled_rig) as odometry:
        barrier = threading.Barrier(len(names), lambda: settle(odometry))

        def feed(name):
            own = [(np.max(m.t_ns) - simulation.start_ns, m) for m in measurements if m.sensor == name]
            for tick in range(-1, 45):
                for m in (m for t_ns, m in own if t_ns // 200_000_000 == tick):
                    outputs.extend(odometry.feed(m))
                barrier.wait()

        threads = [threading.Thread(target=feed, args=(name,)) for name in names]
        for action in (threading.Thread.start, threading.Thread.join):
            for thread in threads:
                action(thread)
        outputs += odometry.finish()
    expected = run(from_truth=False, **SCENARIO).estimates
    assert all(isinstance(output, Estimate) for output in outputs)
    outputs.sort(key=lambda estimate: estimate.t_ns)
    np.testing.assert_array_equal([e.p_world_imu for e in outputs], [e.p_world_imu for e in expected])
    assert not odometry.warnings


@pytest.mark.parametrize(
    "faults", [(), ("imu0:silent@3",), ("cam0:silent@3", "cam1:silent@3:5"), ("imu0:nan@3:4", "imu1:silent@6")]
)
def test_the_state_keeps_up_with_the_samples_whichever_sensor_stalls(faults):
    states, simulation = states_of(**SCENARIO, faults=faults)
    t_ns, truth = np.array([state.t_ns for state in states]), simulation.truth()
    assert 0 < np.diff(t_ns).min() <= np.diff(t_ns).max() < 0.11e9
    assert t_ns[0] < simulation.start_ns + 1e9 and t_ns[-1] > truth.t_ns[-1] - 0.06e9

    def true(values):
        return np.array([np.interp(t_ns - t_ns[0], truth.t_ns - t_ns[0], column) for column in values.T]).T

    rotations = Rotation.from_quat(truth.q_xyzw)
    rates = (rotations[:-2].inv() * rotations[2:]).as_rotvec() / ((truth.t_ns[2:] - truth.t_ns[:-2]) * 1e-9)[:, None]
    twists = true(np.c_[rotations.inv().apply(truth.v_world_imu), np.pad(rates, ((1, 1), (0, 0)), "edge")])
    for errors, covariances in (
        (true(truth.p_world_imu) - [s.p_world_imu for s in states], [s.covariance[3:, 3:] for s in states]),
        (twists - [[*s.R_world_imu.T @ s.v_world_imu, *s.w_imu] for s in states], [s.twist_covariance for s in states]),
    ):
        assert np.sqrt(np.mean(errors**2)) < 0.05
        assert np.mean(errors * np.linalg.solve(covariances, errors[..., None])[..., 0]) < 3.0


def test_a_busy_filter_holds_up_neither_feeding_nor_the_state_and_loses_no_sample():
    simulation, measurements = simulate(**SCENARIO | {"duration_s": 12, "camera_rates_hz": 20})
    gate, blocked, half = threading.Event(), threading.Event(), len(measurements) // 2
    with LiveOdometry(simulation.spoiled_rig, start=true_start(simulation)) as odometry:
        for measurement in measurements[:half]:
            odometry.feed(measurement)
            settle(odometry)
        assert odometry.state.status == "tracking"
        odometry.on_step = lambda step: (blocked.set(), gate.wait())
        for measurement in measurements[half:]:
            odometry.feed(measurement)
            settle(odometry, blocked)
        state = odometry.state
        waiting = [one for one in odometry._inbox._waiting if isinstance(one, Tracks)]
        gate.set()
        last = odometry.finish()[-1]
    assert (state.status, state.t_ns > simulation.start_ns + 11.9e9) == ("degraded", True)
    assert len(waiting) <= 2 * inbox.MOST_FRAMES
    assert sorted(odometry.warnings) == [f"cam{k}: frames shed for lack of time" for k in (0, 1)]
    assert last.t_ns > simulation.start_ns + 11.7e9 and last.status != "lost"


@pytest.mark.parametrize("images", [False, True])
def test_it_tracks_on_what_is_left_after_shedding(monkeypatch, images):
    monkeypatch.setattr(Shedder, "steer", lambda self, *_: setattr(self, "level", 1.5))
    scenario = {"cameras": 2, "duration_s": 4, "camera_rates_hz": 15}
    simulation, measurements = simulate(**scenario, **{"images": True, "resolution": (320, 240)} if images else {})
    outputs = []
    with LiveOdometry(simulation.spoiled_rig, start=true_start(simulation)) as odometry:
        for measurement in measurements:
            outputs += odometry.feed(measurement)
            settle(odometry)
        outputs += odometry.finish()
    assert all(isinstance(output, Estimate) for output in outputs)
    true = simulation.truth().state_from(outputs[-1].t_ns)
    assert np.linalg.norm(outputs[-1].p_world_imu - true.p_world_imu) < 0.15
    for shed in odometry.shed.values():
        assert 27 <= shed["frames"] <= 31 and shed["features"] > 0


@pytest.mark.parametrize(("load", "features", "frames"), [(0.8, False, False), (1.6, True, False), (5.0, True, True)])
def test_shedding_meets_the_load_with_features_first_and_frames_evenly(load, features, frames):
    """A model computer, on which a frame costs in proportion to its features, plus a fifth."""
    cameras = ["cam0", "cam1", "cam2"]
    shedder, behind_s, late = Shedder(cameras), 0.0, []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shedding, "STRAINED", STRAINED)
        for n in range(1800):
            for camera in cameras:
                behind_s = max(behind_s - 1 / 90, 0.0)
                shedder.steer(behind_s, 1 / 90)
                if shedder.keeps_frame(camera, n * 33_333_333, True):
                    behind_s += load / 90 * (0.2 + 0.8 * shedder.feature_share)
                    shedder.thinned(Tracks(camera, 0, np.arange(100), np.zeros((100, 2))))
            late.append(behind_s)
    assert max(late) < STRAINED + 0.8 and np.mean(late[900:]) < STRAINED + 0.05
    assert (bool(shedder.features), bool(shedder.frames)) == (features, frames)
    counts = [shedder.frames[camera] for camera in cameras]
    assert max(counts) - min(counts) <= 0.03 * max(counts)
    for _ in range(25):
        shedder.steer(0.0, 1.0)
    assert shedder.feature_share == 1.0


def test_errors_reach_the_caller():
    simulation, measurements = simulate(duration_s=3)
    with LiveOdometry(simulation.true_rig) as odometry:
        assert odometry.state is None
        with pytest.raises(InputError, match="no sensor 'imu7'"):
            odometry.feed(ImuSamples("imu7", 0, (0, 0, 0), (0, 0, 0)))
        with pytest.raises(InputError, match="40x50"):
            for m in measurements:
                odometry.feed(m if isinstance(m, ImuSamples) else Image("cam0", m.t_ns, np.zeros((50, 40), np.uint8)))
            odometry.finish()
    with pytest.raises(InputError):
        odometry.feed(measurements[0])


REHEARSED = """
import gc, simulated, mimc_vins
from mimc_vins.jit.kernels import Kernel
def loaded():
    return {(k.function.__name__, s) for k in gc.get_objects() if isinstance(k, Kernel)
            for s in k.signatures if ".simulation." not in k.function.__module__}
simulation, measurements = simulated.simulate(imus=2, cameras=2, duration_s=4, images=True, resolution=(320, 240))
mimc_vins.LiveOdometry(simulation.spoiled_rig).close()
before = loaded()
assert simulated.feed_all(mimc_vins.Odometry(simulation.spoiled_rig), measurements)[0]
from mimc_vins.formats.recordings.images import decode_image, encode_png
decode_image(encode_png(simulated.np.zeros((32, 32), "u1")), "a.png")
assert len(before) > 20 and loaded() == before, loaded() - before
"""


def test_no_kernel_is_left_to_load_once_it_runs(request):
    subprocess.run([sys.executable, "-c", REHEARSED], cwd=request.config.rootpath / "tests", check=True)


def test_the_overview_never_waits_for_a_busy_filter(monkeypatch):
    simulation, measurements = simulate(**SCENARIO | {"duration_s": 2})
    entered, may_go = threading.Event(), threading.Event()
    with LiveOdometry(simulation.spoiled_rig, start=true_start(simulation)) as odometry:
        first, process = odometry.overview(), odometry._process
        monkeypatch.setattr(odometry, "_process", lambda batch: (entered.set(), may_go.wait(300), process(batch)))
        for measurement in measurements:
            odometry.feed(measurement)
        entered.wait()
        during, behind_s = odometry.overview(), odometry.behind_s
        may_go.set()
        settle(odometry)
        assert during is first and behind_s > odometry.behind_s == 0.0
        assert not np.array_equal(odometry.overview().rig.cameras[0].T_cam_body, first.rig.cameras[0].T_cam_body)
