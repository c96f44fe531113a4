"""Stamps that jitter or come in bursts are respaced, and stamps that are true are left alone."""

import time

import numpy as np
import pytest
from simulated import feed_all, run, simulate, true_start

from mimc_vins import ImuSamples, LiveOdometry, Odometry, Tracks
from mimc_vins.filter.inputs import Frame
from mimc_vins.odometry.timing.respacing import FrameRespacer, sample_respacer

MS, EPOCH_NS = 1_000_000, 1_700_000_000 * 10**9
SCENARIO = {"imus": 1, "cameras": 2, "duration_s": 10, "camera_rates_hz": 20}


def readings_at(t_ns, size=1.0):
    t = (t_ns - EPOCH_NS)[:, None] * 1e-9
    return size * np.sin(t * np.arange(3, 9) + np.arange(6)) + np.random.default_rng(0).normal(0, 0.002, (len(t), 6))


def even(seconds=20, period_ms=5.0):
    return EPOCH_NS + np.rint(np.arange(0, 1e3 * seconds, period_ms) * MS).astype(np.int64)


def in_bursts(t_ns, poll_ms=32):
    poll = (t_ns - t_ns[0]) // (poll_ms * MS) + 1
    return t_ns[0] + poll * poll_ms * MS + (np.arange(len(poll)) - np.searchsorted(poll, poll)) * 50_000


def jittered(t_ns, sigma_ms=0.7, seed=1):
    return np.sort(t_ns + np.rint(np.random.default_rng(seed).normal(0, sigma_ms * MS, len(t_ns))).astype(np.int64))


def late(t_ns):
    return t_ns + np.random.default_rng(2).integers(0, 4 * MS, len(t_ns))


def rms_ms(errors_ns):
    return np.sqrt(np.mean(np.square(errors_ns / MS)))


def drifting(t_ns):
    """A rate that wanders by 100 ppm."""
    return t_ns + np.rint(1e-4 * 5e9 * np.sin((t_ns - EPOCH_NS) / 5e9)).astype(np.int64)


TIMES = {
    "steady": even(),
    "drifting": drifting(even(60)),
    "with drops": even()[np.random.default_rng(3).random(4000) > 0.01],
    "with a gap": np.r_[even()[:1500], even()[1700:] + 2 * MS],
    "slowing": np.r_[even(10), even(20, 10.0) + 10_000 * MS],
    "quickening": np.r_[even(10, 10.0), even(10, 6.0) + 10_000 * MS],
}


@pytest.mark.parametrize("name", TIMES)
@pytest.mark.parametrize(("flaw", "offset_ms"), [(in_bursts, 0), (jittered, 0), (late, 2)])
def test_noisy_stamps_are_brought_near_the_true_times(name, flaw, offset_ms):
    true_ns = TIMES[name]
    stamps = flaw(true_ns)
    result = sample_respacer().respaced(stamps, readings_at(true_ns))
    before, after = ((one - true_ns - offset_ms * MS)[200:] for one in (stamps, result))
    assert (np.diff(result) > 0).all()
    assert rms_ms(after) < (0.25 if name in ("steady", "drifting") else 0.45) * rms_ms(before)


@pytest.mark.parametrize("name", TIMES)
def test_even_stamps_pass_unchanged(name):
    respacer, stamps = sample_respacer(), TIMES[name]
    np.testing.assert_array_equal(respacer.respaced(stamps, readings_at(stamps)), stamps)
    assert respacer.moved == 0


@pytest.mark.parametrize("size", [1.0, 0.0], ids=["moving", "at rest"])
@pytest.mark.parametrize("seed", range(3))
def test_an_imu_that_samples_unevenly_keeps_its_stamps(seed, size):
    stamps = jittered(even(), seed=seed)
    np.testing.assert_array_equal(sample_respacer().respaced(stamps, readings_at(stamps, size)), stamps)


def test_an_imu_that_samples_in_bursts_gets_its_stamps_back():
    stamps = in_bursts(even())
    np.testing.assert_array_equal(sample_respacer().respaced(stamps, readings_at(stamps))[200:], stamps[200:])


@pytest.mark.parametrize("flaw", [in_bursts, jittered])
def test_batching_changes_nothing_and_no_stamp_moves_back_beyond_the_reach(flaw):
    true_ns = TIMES["quickening"]
    stamps, readings, respacer, singly = flaw(true_ns), readings_at(true_ns), sample_respacer(), []
    readings[700] = np.nan
    for n in range(len(stamps)):
        earliest = stamps[n] - respacer.reach_ns
        singly += respacer.respaced(stamps[n : n + 1], readings[n : n + 1]).tolist()
        assert singly[-1] >= earliest
    np.testing.assert_array_equal(singly, sample_respacer().respaced(stamps, readings))


def respaced_frames(stamps_ns, true_ns, size=100.0):
    rng, respacer, ids = np.random.default_rng(0), FrameRespacer(), np.arange(50)
    frames = (
        Frame(0, (stamp - EPOCH_NS) * 1e-9, ids, size * np.sin((t - EPOCH_NS) * 1e-9 * np.array([2, 3])) + noise)
        for stamp, t, noise in zip(stamps_ns, true_ns, rng.normal(0, 0.5, (len(true_ns), 50, 2)), strict=True)
    )
    return EPOCH_NS + np.array([round(respacer.respaced(frame).stamp * 1e9) for frame in frames])


def test_frames_that_jitter_are_respaced_though_some_are_dropped():
    true_ns = even(20, 1e3 / 30)[np.random.default_rng(0).random(600) > 0.05]
    assert rms_ms((respaced_frames(jittered(true_ns, 3.0), true_ns) - true_ns)[100:]) < 1.0


@pytest.mark.parametrize("size", [100.0, 0.0], ids=["moving", "at rest"])
@pytest.mark.parametrize(
    "stamps",
    [jittered(even(20, 50.0), 4.0), EPOCH_NS + np.cumsum(np.random.default_rng(0).integers(30 * MS, 70 * MS, 400))],
    ids=["triggered by software", "variable rate"],
)
def test_frames_that_are_taken_unevenly_keep_their_stamps(stamps, size):
    np.testing.assert_array_equal(respaced_frames(stamps, stamps, size), stamps)


def restamped(imu=None, camera_ms=0.0, every=1):
    """An edit that gives single samples, with flawed stamps."""

    def edit(measurements):
        batches, rng = [m for m in measurements if isinstance(m, ImuSamples)], np.random.default_rng(0)
        t_ns, gyro, accel = (np.concatenate([getattr(m, key) for m in batches]) for key in ("t_ns", "gyro", "accel"))
        samples = list(zip(imu(t_ns) if imu else t_ns, gyro, accel, strict=True))[::every]
        frames = [
            Tracks(m.sensor, m.t_ns + round(rng.normal(0, camera_ms * MS)), m.ids, m.uv)
            for m in measurements
            if isinstance(m, Tracks)
        ]
        return sorted([*(ImuSamples("imu0", *one) for one in samples), *frames], key=lambda m: np.min(m.t_ns))

    return edit


@pytest.mark.parametrize(
    ("edit", "warned"),
    [
        (restamped(in_bursts), ["imu0: stamps were respaced evenly because they came in bursts"]),
        (restamped(lambda t_ns: jittered(t_ns, 0.2)), ["imu0: stamps were respaced evenly because they jittered"]),
        (restamped(camera_ms=3), [f"cam{n}: stamps were respaced evenly because they jittered" for n in (0, 1)]),
    ],
    ids=["bursts", "IMU jitter", "camera jitter"],
)
def test_the_odometry_is_as_good_as_with_true_stamps_in_any_order_of_delivery(edit, warned):
    result, rng = run(edit=edit, **SCENARIO), np.random.default_rng(0)
    assert (result.events, list(result.odometry.warnings)) == ([], warned)
    assert result.error.metres < 1.5 * run(**SCENARIO).error.metres
    assert (np.diff(result.times) > 0).all()
    shuffled = run(edit=lambda all: sorted(edit(all), key=lambda m: np.min(m.t_ns) + rng.uniform(0, 2e8)), **SCENARIO)
    np.testing.assert_array_equal(*([e.p_world_imu for e in one.estimates] for one in (result, shuffled)))


def test_the_state_at_imu_rate_is_respaced_too():
    simulation, measurements = simulate(**SCENARIO)
    with LiveOdometry(simulation.true_rig, start=true_start(simulation)) as odometry:
        stamps = []
        for m in restamped(in_bursts)(measurements)[:1500]:
            odometry.feed(m)
            if isinstance(m, Tracks):
                time.sleep(0.01)
            elif state := odometry.state:
                stamps.append(state.t_ns)
    period_ns = 1e9 / simulation.true_rig.imus[0].rate_hz
    assert np.median(np.diff(stamps)) == pytest.approx(period_ns, rel=0.05)


@pytest.mark.parametrize(("hz", "warned"), [(25, True), (50, False)])
def test_a_slow_imu_is_warned_of(hz, warned):
    simulation, measurements = simulate(**SCENARIO)
    odometry = Odometry(simulation.true_rig, start=true_start(simulation))
    feed_all(odometry, restamped(every=round(simulation.true_rig.imus[0].rate_hz / hz))(measurements))
    assert [text.startswith(f"imu0: samples came at only {hz} Hz") for text in odometry.warnings] == [True] * warned
