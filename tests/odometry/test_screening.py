import numpy as np
import pytest

from mimc_vins.odometry.frontend.imu_screening import FROZEN, NOT_FINITE, SATURATED, SOUND, Screen


def readings(count=4000):
    t = np.arange(count)[:, None] / 400
    return np.sin(t * np.arange(1, 7)) + np.random.default_rng(0).normal(0, 0.004, (count, 6)) + [0, 0, 0, 0, 0, 9.8]


@pytest.mark.parametrize(
    "sound",
    [
        readings(),
        np.round(np.random.default_rng(1).normal(3, 0.4, (20_000, 6))),
        np.repeat(readings(), 3, axis=0),
        np.tile([0, 0, 0, 0, 0, 9.81], (2000, 1)),
        readings() * [1, 0, 1, 1, 1, 1],
    ],
    ids=["noisy", "coarse", "each sent thrice", "noiseless at rest", "an axis always zero"],
)
def test_sound_readings_pass(sound):
    assert Screen().verdicts(sound) is None


@pytest.mark.parametrize(
    ("columns", "value", "verdict", "within"),
    [(slice(None), 0.3, FROZEN, 3), (2, 0.5, SATURATED, 12), (4, np.nan, NOT_FINITE, 0), (0, 1e30, NOT_FINITE, 0)],
)
def test_false_readings_are_found_at_once_however_they_are_batched(columns, value, verdict, within):
    values, screen = readings(), Screen()
    values[2000:2400, columns] = value
    verdicts = Screen().verdicts(values)
    assert set(verdicts[2000 + within : 2400]) == {verdict}
    assert set(verdicts[:2000]) | set(verdicts[2400:]) == {SOUND}
    batches = [screen.verdicts(batch) for batch in np.split(values, 40)]
    np.testing.assert_array_equal(np.concatenate([np.zeros(100) if b is None else b for b in batches]), verdicts)
