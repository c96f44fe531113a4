import numpy as np
import pytest
from evo.core import metrics as evo
from evo.core.trajectory import PoseTrajectory3D
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mimc_vins.errors import InputError
from mimc_vins.evaluation import metrics
from mimc_vins.measurements import Trajectory

T_NS = 1_700_000_000 * 10**9 + np.arange(600) * 100_000_000
T = np.arange(600) * 0.1
TRUTH = Trajectory(
    T_NS, np.c_[8 * np.sin(0.2 * T), T, np.cos(T)], Rotation.from_rotvec(np.sin(np.outer(T, [0.3, 0.5, 0.2]))).as_quat()
)


def moved(trajectory, turn=(0, 0, 0), shift=(0, 0, 0), scale=1.0):
    R = Rotation.from_rotvec(turn)
    q = (R * Rotation.from_quat(trajectory.q_xyzw)).as_quat()
    return Trajectory(trajectory.t_ns, scale * R.apply(trajectory.p_world_imu) + shift, q)


def disturbed(errors):
    """The truth less errors: body-frame rotation, then world position."""
    R = Rotation.from_quat(TRUTH.q_xyzw) * Rotation.from_rotvec(-errors[:, :3])
    return Trajectory(T_NS, TRUTH.p_world_imu - errors[:, 3:], R.as_quat())


DRIFTING = moved(
    disturbed(np.cumsum(np.random.default_rng(0).normal(0, 0.004, (600, 6)), axis=0)), (0.1, 0, 1), (3, 1, 2), 1.05
)


def for_evo(trajectory):
    return PoseTrajectory3D(trajectory.p_world_imu, np.roll(trajectory.q_xyzw, 1, axis=1), T)


def evo_figure(metric, estimate, statistic):
    metric.process_data((for_evo(TRUTH), estimate))
    return metric.get_statistic(statistic)


RELATIONS = (evo.PoseRelation.rotation_angle_deg, evo.PoseRelation.translation_part)


@pytest.mark.parametrize("method", ["none", "se3", "sim3"])
def test_ate_is_evos(method):
    estimate = for_evo(DRIFTING)
    if method != "none":
        estimate.align(for_evo(TRUTH), correct_scale=method == "sim3")
    expected = [evo_figure(evo.APE(relation), estimate, evo.StatisticsType.rmse) for relation in RELATIONS]
    assert metrics.absolute_error(metrics.pair(DRIFTING, TRUTH), method) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("length", [8, 48])
def test_rpe_is_evos(length):
    options = {"delta": length, "delta_unit": evo.Unit.meters, "all_pairs": True, "pairs_from_reference": True}
    expected = [evo_figure(evo.RPE(one, **options), for_evo(DRIFTING), evo.StatisticsType.mean) for one in RELATIONS]
    assert metrics.relative_error(metrics.pair(DRIFTING, TRUTH), length) == pytest.approx(expected, rel=1e-8)


@given(st.floats(-3, 3), st.tuples(*[st.floats(-50, 50)] * 3))
def test_position_and_yaw_alignment_undoes_those_and_nothing_else(yaw, shift):
    assert max(metrics.absolute_error(metrics.pair(moved(TRUTH, (0, 0, yaw), shift), TRUTH))) < 1e-8
    assert metrics.absolute_error(metrics.pair(moved(TRUTH, (0.02, 0, 0), shift), TRUTH)).degrees > 1


def test_nees_is_three_for_errors_drawn_from_the_covariance():
    sigmas = np.array([0.001, 0.004, 0.002, 0.1, 0.01, 0.03])
    errors = np.random.default_rng(0).normal(0, sigmas, (600, 6))
    errors[0] = 0
    covariances = np.tile(np.diag(sigmas**2), (600, 1, 1))
    assert metrics.nees(metrics.pair(disturbed(errors), TRUTH), covariances, True) == pytest.approx((3, 3), rel=0.1)
    elsewhere = moved(disturbed(errors), (0, 0, np.pi / 2), (5, 6, 7))
    turned = covariances[:, [0, 1, 2, 4, 3, 5]][:, :, [0, 1, 2, 4, 3, 5]]
    assert metrics.nees(metrics.pair(elsewhere, TRUTH), turned, False) == pytest.approx((3, 3), rel=0.1)


def part(trajectory, which):
    return Trajectory(trajectory.t_ns[which], trajectory.p_world_imu[which], trajectory.q_xyzw[which])


def test_a_late_start_and_a_gap_are_not_covered():
    figures = metrics.evaluate(part(TRUTH, np.r_[100:300, 400:600]), TRUTH, None, True)
    assert figures["coverage"] == pytest.approx(398 / 599)
    assert (figures["poses"], figures["nees"]) == (400, None)


def test_no_pose_is_scored_inside_a_gap_of_the_truth():
    assert len(metrics.pair(TRUTH, part(TRUTH, np.r_[0:300, 400:600])).indices) == 500


def test_a_short_path_has_no_rpe_and_other_clocks_are_refused():
    assert metrics.evaluate(part(TRUTH, slice(20)), TRUTH, None, True)["rpe"] == {}
    with pytest.raises(InputError, match="same clock"):
        metrics.pair(Trajectory(T_NS + 10**12, TRUTH.p_world_imu, TRUTH.q_xyzw), TRUTH)


def test_at_rest_the_yaw_is_aligned_by_the_orientations():
    rng, t_ns = np.random.default_rng(0), np.arange(50) * 10**8
    truth, estimate = (
        Trajectory(t_ns, rng.normal(0, 1e-3, (50, 3)), np.tile(Rotation.from_euler("z", yaw).as_quat(), (50, 1)))
        for yaw in (0.0, 2.0)
    )
    ate = metrics.evaluate(estimate, truth)["ate"]
    assert (ate["degrees"] < 1e-6, ate["metres"] < 0.003) == (True, True)
