"""The adjustment of whole runs on tracks, where there are no loops."""

import copy

import numpy as np
import pytest
from recorded import mapped, metres, recorded
from simulated import degrees_between

from mimc_vins import Settings, Verdict
from mimc_vins.evaluation.metrics import nees, pair
from mimc_vins.mapping import adjustment
from mimc_vins.mapping.building import FAULT_LEAD, build
from mimc_vins.mapping.findings import with_mapping
from mimc_vins.mapping.mapper import Refusal
from mimc_vins.mapping.problem import BAND
from mimc_vins.measurements import Trajectory

GOOD = Verdict("good", "good", (), (), {})


def test_the_path_and_the_calibration_beat_the_filters_and_the_covariance_holds(tmp_path):
    ratios, consistency = [], []
    for seed in range(3):
        simulation, recorder = recorded(imus=2, cameras=2, duration_s=12, seed=seed)
        result = mapped(recorder, tmp_path)
        ratios.append(metres(result.estimates, simulation) / metres(recorder.estimates, simulation))
        covariances = np.array([one.covariance for one in result.estimates])
        consistency.append(nees(pair(Trajectory.of(result.estimates), simulation.truth()), covariances, False).position)
        for camera, true in zip(result.rig.cameras, simulation.true_rig.cameras, strict=True):
            sigma = np.linalg.norm(result.sigmas[camera.name]["rotation_rad"])
            assert degrees_between(camera.T_cam_body, true.T_cam_body) < min(0.3, 3 * np.degrees(sigma))
    assert np.mean(ratios) < 0.6 and np.mean(consistency) < 8


def test_every_pose_is_refined_and_the_frames_before_the_start_get_one(tmp_path):
    simulation, recorder = recorded(from_truth=False, duration_s=8, features=50)
    result = mapped(recorder, tmp_path)
    times = [one.t_ns for one in result.estimates]
    early = result.estimates[: times.index(recorder.estimates[0].t_ns)]
    assert times[len(early) :] == [one.t_ns for one in recorder.estimates] and np.diff(times).min() > 0
    assert times[0] - simulation.start_ns < 0.25e9 < recorder.estimates[0].t_ns - simulation.start_ns
    assert metres(result.estimates, simulation) < 0.05
    assert np.allclose(result.estimates[len(early)].p_world_imu, recorder.estimates[0].p_world_imu, atol=0.05)
    covariances = np.array([one.covariance for one in result.estimates])
    assert np.linalg.eigvalsh(covariances).min() > 0 and covariances[:, 3, 3].argmin() == 0
    assert nees(pair(Trajectory.of(result.estimates), simulation.truth()), covariances, False).position < 10


@pytest.mark.parametrize("fault", ["imu0:bias=0.3@6", "imu0:silent@5:8", "cam1:knock=5@6", "cam0:freeze@5:8"])
def test_what_the_filter_isolated_is_left_out(fault, tmp_path):
    simulation, recorder = recorded(imus=2, cameras=2, duration_s=12, faults=fault)
    result = mapped(recorder, tmp_path)
    assert recorder.events and len(result.estimates) >= len(recorder.estimates)
    assert metres(result.estimates, simulation) < min(0.03, metres(recorder.estimates, simulation))
    problem, _ = build(recorder, Settings())
    for event in (one for one in recorder.events if one.kind == "faulty"):
        t, sensor = recorder.seconds(event.t_ns), int(event.sensor[-1])
        if event.sensor.startswith("imu"):
            used = problem.keyframes.times[problem.keyframes.imus[:, sensor] >= 0]
        else:
            used = problem.frames.stamps[[problem.cameras[n].sensor == sensor for n in problem.frames.cameras]]
        assert not ((t - 0.9 * FAULT_LEAD < used) & (used < t - 0.1)).any()


def test_a_long_rest_holds_still_and_its_tracks_are_cut_to_the_band(tmp_path):
    simulation, recorder = recorded(path="stop-and-go", duration_s=25, features=40)
    problem, _ = build(recorder, Settings())
    intervals, starts = problem.frames.intervals[problem.observations.frames], problem.landmark_starts()
    firsts = starts[:-1][np.diff(starts) > 0]
    assert BAND // 2 < (np.maximum.reduceat(intervals, firsts) - np.minimum.reduceat(intervals, firsts)).max() < BAND
    assert metres(mapped(recorder, tmp_path).estimates, simulation) < metres(recorder.estimates, simulation)


def test_pieces_that_nothing_joins_are_said_to_be_apart(tmp_path):
    simulation, recorder = recorded(duration_s=14, features=50, faults="imu0:silent@6:7")
    result = mapped(recorder, tmp_path)
    assert [group for _, _, group in result.pieces] == [0, 1]
    assert {one.t_ns for one in recorder.estimates} <= {one.t_ns for one in result.estimates}
    for first_ns, last_ns, _ in result.pieces:
        assert metres([one for one in result.estimates if first_ns <= one.t_ns <= last_ns], simulation) < 0.05
    verdict = with_mapping(GOOD, result)
    assert (verdict.grade, [one.kind for one in verdict.findings]) == ("doubtful", ["pieces_apart"])
    assert [(one.from_ns, one.to_ns) for one in verdict.untrusted] == [result.pieces[1][:2]]


def test_an_adjustment_that_fits_worse_or_has_nothing_to_fit_is_refused(tmp_path, monkeypatch):
    _, recorder = recorded(from_truth=False, duration_s=8, features=50)
    short = copy.copy(recorder)
    short.snapshots = recorder.snapshots[:1]
    assert "too little" in mapped(short, tmp_path).cause

    def astray(*arguments, adjust=adjustment.adjust):
        adjusted = adjust(*arguments)
        adjusted.values.p[::2] += 0.2
        return adjusted

    monkeypatch.setattr(adjustment, "adjust", astray)
    result = mapped(recorder, tmp_path)
    assert isinstance(result, Refusal) and "fit worse" in result.cause
    assert with_mapping(GOOD, result).grade == "doubtful"


def test_an_odometry_that_the_adjustment_moves_far_is_a_finding(tmp_path):
    simulation, recorder = recorded(from_truth=False, duration_s=8, features=50)
    assert not with_mapping(GOOD, mapped(recorder, tmp_path)).findings
    swollen = copy.deepcopy(recorder)
    for snapshot in swollen.snapshots:
        snapshot.body.p *= 1.3
    result = mapped(swollen, tmp_path)
    assert [one.kind for one in with_mapping(GOOD, result).findings] == ["paths_disagree"]
    assert metres(result.estimates, simulation) < 0.05


def test_features_that_last_for_a_frame_or_two_change_nothing(tmp_path):
    """A dark image's noise gives hundreds of those, and their chance matches would bias the path."""
    _, recorder = recorded(from_truth=False, duration_s=8, features=50)
    noisy, rng = copy.copy(recorder), np.random.default_rng(0)

    def cluttered(frame, step):
        ids, uv = -1 - 100 * (step // 2) - np.arange(100), np.random.default_rng(step // 2).uniform(50, 400, (100, 2))
        return frame._replace(ids=np.r_[frame.ids, ids], uv=np.r_[frame.uv, uv + rng.normal(size=uv.shape)])

    noisy.snapshots = [
        one._replace(frames=[*one.frames[:-1], *(cluttered(frame, step) for frame in one.frames[-1:])])
        for step, one in enumerate(recorder.snapshots)
    ]
    paths = [Trajectory.of(mapped(one, tmp_path).estimates).p_world_imu for one in (recorder, noisy)]
    assert np.allclose(*paths, atol=1e-6)
