import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from tracking.scenes import compiled

from mimc_vins.tracking.epipolar import draws, keep_consistent, residual

FOCAL_PX, COUNT, WRONG = 450.0, 150, 30
MOTIONS = {
    "rest": ((0, 0, 0), (0, 0, 0)),
    "rotation": ((0.05, -0.2, 0.1), (0, 0, 0)),
    "creeping": ((0.01, 0, 0), (0.01, 0.005, 0)),
    "sideways": ((0.02, 0.08, -0.03), (0.15, 0.03, 0)),
    "forwards": ((0.02, 0.01, 0), (0.02, 0, 0.3)),
}


def consistent(before, now, rows, R, focal_px, rng):
    kept = np.ones(len(now), bool)
    compiled(keep_consistent)(
        before, now, rows, np.full((3, 3), np.nan) if R is None else R, focal_px, next(draws(rng)), kept
    )
    return kept


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def scene(rng, turn, travel, skew, all_round):
    """Noisy bearings. The first WRONG are 6 to 20 pixels off their epipolar lines."""
    before = unit(rng.normal(size=(COUNT, 3)) if all_round else rng.uniform((-0.8, -0.5, 1), (0.8, 0.5, 1), (COUNT, 3)))
    rows = before[:, 1] / np.ptp(before[:, 1])
    points = Rotation.from_rotvec(turn).apply(before * rng.uniform(1.5, 10, (COUNT, 1))) + travel
    now = unit(Rotation.from_rotvec(np.outer(rows, skew)).apply(points))
    off = unit(np.cross(now, travel if np.any(travel) else rng.normal(size=(COUNT, 3))))
    now[:WRONG] += off[:WRONG] * rng.uniform(6, 20, (WRONG, 1)) * rng.choice([-1, 1], (WRONG, 1)) / FOCAL_PX
    now[:WRONG] += np.cross(now, off)[:WRONG] * rng.uniform(-20, 20, (WRONG, 1)) / FOCAL_PX
    return before, unit(now + rng.normal(0, 0.2 / FOCAL_PX, now.shape)), rows


@pytest.mark.parametrize("motion", MOTIONS)
@pytest.mark.parametrize("case", ["poor gyro", "no gyro", "rolling shutter", "all round"])
def test_wrong_pairs_go_and_right_ones_stay(motion, case):
    rng, (turn, travel), shares = np.random.default_rng(0), MOTIONS[motion], []
    for _ in range(20):
        skew = rng.normal(0, 0.01, 3) * (case == "rolling shutter")
        before, now, rows = scene(rng, turn, travel, skew, case == "all round")
        R = None if case == "no gyro" else Rotation.from_rotvec(rng.normal(turn, 0.012)).as_matrix()
        kept = consistent(before, now, rows, R, FOCAL_PX, rng)
        shares.append((kept[:WRONG].mean(), kept[WRONG:].mean()))
    wrong_kept, right_kept = np.mean(shares, axis=0)
    # With a pixel or two of parallax, a fifth of wrong pairs can pull the fit away from the nearest points.
    assert right_kept > (0.975 if motion == "creeping" else 0.995)
    # With little travel, its direction is free to explain wrong pairs, and a fast turn widens the tolerance.
    assert wrong_kept < (0.05 if np.linalg.norm(travel) > 0.1 else 0.35)


def test_too_few_pairs_are_all_kept():
    rng = np.random.default_rng(0)
    before, now = unit(rng.normal(size=(2, 7, 3)))
    assert consistent(before, now, np.zeros(7), None, FOCAL_PX, rng).all()


@pytest.mark.parametrize("count", [7, 40])
def test_pairs_without_a_bearing_go_and_spoil_no_others(count):
    rng = np.random.default_rng(0)
    before = unit(rng.normal(size=(count, 3)))
    now = before.copy()
    before[1], now[3] = np.nan, np.nan
    assert np.flatnonzero(~consistent(before, now, np.zeros(count), np.eye(3), FOCAL_PX, rng)).tolist() == [1, 3]


def test_identical_bearings_are_all_kept():
    rng = np.random.default_rng(0)
    same = unit(rng.normal(size=(40, 3)))
    assert consistent(same, same, np.zeros(40), np.eye(3), FOCAL_PX, rng).all()


def test_gradients_match_finite_differences():
    rng = np.random.default_rng(0)
    pair, motion = (*unit(rng.normal(size=(2, 3))), 0.3), rng.normal(0, 0.1, (3, 3))
    _, by_t, by_turn = residual(*pair, motion)
    nudges = 1e-6 * np.eye(9).reshape(9, 3, 3)
    numeric = [(residual(*pair, motion + n)[0] - residual(*pair, motion - n)[0]) / 2e-6 for n in nudges]
    np.testing.assert_allclose(np.r_[by_t, by_turn, 0.3 * np.array(by_turn)], numeric, atol=1e-8)
