import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mimc_vins.simulation.spline import Spline, pose_at


@pytest.fixture(scope="module")
def spline():
    rng = np.random.default_rng(0)
    return Spline(0.2, rng.normal(size=(12, 3)), Rotation.from_rotvec(rng.normal(0, 0.7, (12, 3))).as_matrix())


def test_derivatives_match_finite_differences(spline):
    t, h = np.random.default_rng(1).uniform(0.01, spline.duration_s - 0.01, 200), 1e-6
    before, now, after = (spline.motion(t + shift) for shift in (-h, 0, h))
    turn = Rotation.from_matrix(before.R_world_body.mT @ after.R_world_body).as_rotvec()
    np.testing.assert_allclose(now.omega_body, turn / (2 * h), atol=1e-6)
    np.testing.assert_allclose(now.alpha_body, (after.omega_body - before.omega_body) / (2 * h), atol=1e-5)
    np.testing.assert_allclose(now.v_world_body, (after.p_world_body - before.p_world_body) / (2 * h), atol=1e-6)
    np.testing.assert_allclose(now.a_world_body, (after.v_world_body - before.v_world_body) / (2 * h), atol=1e-5)


def test_is_twice_continuous_at_the_knots(spline):
    knot_s = spline.spacing_s * np.arange(10)
    for before, after in zip(spline.motion(knot_s - 1e-9), spline.motion(knot_s + 1e-9), strict=True):
        np.testing.assert_allclose(before, after, atol=1e-5)


def test_kernels_get_the_same_pose(spline):
    R, p = pose_at(spline.knots, spline.spacing_s, 0.73)
    np.testing.assert_allclose(R, spline.motion(0.73).R_world_body[0], atol=1e-12)
    np.testing.assert_allclose(p, spline.motion(0.73).p_world_body[0], atol=1e-12)
