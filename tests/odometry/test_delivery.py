"""The result depends on the measurements, not on how they arrive."""

import numpy as np
import pytest
from simulated import run, simulate

from mimc_vins import Image, ImuSamples, InputError, Odometry, Rig, Tracks

SCENARIO = {"imus": 2, "cameras": 2, "duration_s": 8, "from_truth": False}
FAULTY = SCENARIO | {
    "duration_s": 14,
    "faults": ("imu0:silent@3:6", "cam0:silent@4:7", "imu1:nan@11", "cam1:silent@0:2"),
}


def first_stamp(measurement):
    return int(np.ravel(measurement.t_ns)[0])


def singly(measurements):
    for m in measurements:
        if isinstance(m, ImuSamples):
            yield from (ImuSamples(m.sensor, *sample) for sample in zip(m.t_ns, m.gyro, m.accel, strict=True))
        else:
            yield m


def delayed(seed, most_s):
    """Each measurement is late by its own random time, so even one sensor's are swapped."""
    rng = np.random.default_rng(seed)
    return lambda measurements: sorted(measurements, key=lambda m: first_stamp(m) + rng.uniform(0, most_s * 1e9))


def assert_same(result, expected):
    assert result.events == expected.events
    assert [e.t_ns for e in result.estimates] == [e.t_ns for e in expected.estimates]
    np.testing.assert_array_equal(
        [e.p_world_imu for e in result.estimates], [e.p_world_imu for e in expected.estimates]
    )


@pytest.mark.parametrize("scenario", [SCENARIO, FAULTY], ids=["sound", "faulty"])
@pytest.mark.parametrize(
    "edit",
    [
        delayed(0, 0.25),
        lambda measurements: delayed(1, 0.1)(singly(measurements)),
        lambda measurements: sorted(measurements, key=lambda m: first_stamp(m) + 4e8 * (m.sensor == "cam0")),
        lambda measurements: sorted(measurements, key=lambda m: first_stamp(m) + 4e8 * (m.sensor == "imu0")),
    ],
    ids=["shuffled", "shuffled singly", "slow camera", "slow IMU"],
)
def test_the_order_of_delivery_changes_nothing(scenario, edit):
    assert_same(run(edit=edit, **scenario), run(**scenario))


def test_with_a_long_delay_whole_sensors_may_come_one_after_another():
    by_sensor = run({"timing.max_delay_s": 60}, edit=lambda all: sorted(all, key=lambda m: m.sensor), **SCENARIO)
    assert_same(by_sensor, run(**SCENARIO))


def test_repeated_measurements_are_counted_and_change_nothing():
    result = run(
        edit=lambda measurements: [m for m in measurements for _ in range(1 + (m.sensor == "cam1"))], **SCENARIO
    )
    assert_same(result, run(**SCENARIO))
    assert list(result.odometry.warnings) == ["cam1: measurements left out because they had a repeated stamp"]


def test_what_comes_too_late_is_counted():
    def one_late(measurements):
        index = next(n for n, m in enumerate(measurements) if n > 100 and m.sensor == "cam0")
        return [*measurements[:index], *measurements[index + 1 :], measurements[index]]

    result = run(edit=one_late, **SCENARIO)
    assert sum(result.odometry.warnings.values()) <= 1
    assert result.error.metres < 0.03


@pytest.mark.parametrize("by_s", [1e6, -1e6])
def test_a_stray_stamp_upsets_nothing(by_s):
    def stray(measurements):
        index = next(n for n, m in enumerate(measurements) if n > 200 and m.sensor == "imu0")
        m = measurements[index]
        t_ns = m.t_ns + round(by_s * 1e9) * (np.arange(len(m.t_ns)) == 5)
        return [*measurements[:index], ImuSamples("imu0", t_ns, m.gyro, m.accel), *measurements[index + 1 :]]

    result = run(edit=stray, **SCENARIO)
    assert result.odometry.warnings == {"imu0: measurements left out because their stamps were stray": 1}
    assert (result.events, result.odometry.status) == ([], "tracking")
    assert result.error.metres < 0.03


def test_pixels_that_are_not_finite_are_left_out():
    def spoiled(measurements):
        return [
            Tracks(m.sensor, m.t_ns, m.ids, np.where(m.ids[:, None] % 5, m.uv, np.nan)) if isinstance(m, Tracks) else m
            for m in measurements
        ]

    result = run(edit=spoiled, **SCENARIO)
    assert result.error.metres < 0.03
    assert all("not finite" in text for text in result.odometry.warnings)
    assert len(result.odometry.warnings) == 2


def test_images_give_the_same_result_every_time_and_an_unreadable_one_is_skipped():
    def unreadable():
        raise InputError("9.png: not an image.")

    def spoiled(measurements):
        index = next(n for n, m in enumerate(measurements) if n > 90 and m.sensor == "cam1")
        return [*measurements[:index], Image("cam1", measurements[index].t_ns, unreadable), *measurements[index + 1 :]]

    scenario = {"cameras": 2, "duration_s": 4, "images": True, "resolution": (320, 240), "camera_rates_hz": 15}
    result = run(edit=spoiled, **scenario)
    assert_same(run(edit=lambda measurements: delayed(0, 0.2)(spoiled(measurements)), **scenario), result)
    assert result.error.metres < 0.03
    assert ["9.png" in text for text in result.odometry.warnings] == [True]


@pytest.mark.parametrize(
    ("measurement", "message"),
    [
        (ImuSamples("imu7", 0, (0, 0, 0), (0, 0, 0)), "no sensor 'imu7'"),
        (Tracks("imu0", 0, [], []), "not a sensor that gives Tracks"),
        (ImuSamples("cam0", 0, (0, 0, 0), (0, 0, 0)), "not a sensor that gives ImuSamples"),
        (np.zeros(3), "no measurement"),
    ],
)
def test_a_wrong_measurement_is_refused(measurement, message):
    with pytest.raises(InputError, match=message):
        Odometry(simulate(duration_s=1)[0].true_rig).feed(measurement)


def test_misuse_is_refused():
    simulation, measurements = simulate(duration_s=1)
    with pytest.raises(InputError, match="one IMU and one camera"):
        Odometry(Rig(simulation.true_rig.imus, ()))
    with pytest.raises(InputError, match="integers"):
        ImuSamples("imu0", 1.5e18, (0, 0, 0), (0, 0, 0))
    with pytest.raises(InputError, match="shape"):
        Tracks("cam0", 0, [1, 2], [[1, 2]])
    odometry = Odometry(simulation.true_rig)
    assert odometry.finish() == []
    with pytest.raises(InputError, match="finished"):
        odometry.feed(measurements[0])
