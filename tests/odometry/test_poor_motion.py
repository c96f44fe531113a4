"""Rest, creep, hover and steady motion."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from simulated import path_file, run

from mimc_vins.evaluation.calibration_errors import calibration_errors, typical_errors
from mimc_vins.filter.updates.zupt import ZuptDetector


@pytest.mark.parametrize("landmarks", [0, 50])
@pytest.mark.parametrize("lively_s", [0, 8])
def test_a_minute_at_rest_adds_no_drift(tmp_path, lively_s, landmarks):
    result = run({"filter.landmarks": landmarks}, False, path=path_file(tmp_path, lively_s + 62, lively_s), features=60)
    still = [e for e, t in zip(result.estimates, result.times, strict=True) if t > lively_s + 2]
    p = np.array([e.p_world_imu for e in still])
    assert np.linalg.norm(p[-50:].mean(axis=0) - p[:50].mean(axis=0)) < 0.005
    assert np.linalg.norm(p - p[0], axis=1).max() < 0.015
    assert np.degrees(Rotation.from_matrix(still[0].R_world_imu.T @ still[-1].R_world_imu).magnitude()) < 0.2
    assert result.events == []


@pytest.mark.parametrize("velocity", [(0, 0.02, 0), (0.1, 0, 0), (1, 0, 0)], ids=str)
def test_slow_or_steady_motion_is_not_mistaken_for_rest(tmp_path, monkeypatch, velocity):
    decide, held = ZuptDetector.decide, []
    monkeypatch.setattr(ZuptDetector, "decide", lambda *arguments: held.append(decide(*arguments)) or held[-1])
    result = run(path=path_file(tmp_path, 30, 8, velocity), features=60)
    steady = result.times > 10
    travelled = np.ptp([e.p_world_imu for e in np.array(result.estimates)[steady]], axis=0).max()
    assert travelled == pytest.approx(20 * max(velocity), rel=0.05)
    assert sum(one.rows is not None for one in held) < 0.05 * len(held)


@pytest.mark.parametrize("motion", ["hover", "car"])
def test_what_the_motion_cannot_reveal_does_not_wander(tmp_path, motion):
    path = path_file(tmp_path, 40, 0, tremor=0.01) if motion == "hover" else "car"
    result = run(path=path, duration_s=40, imus=2, cameras=2, features=50)
    true_rig = result.simulation.true_rig
    before = typical_errors(calibration_errors(result.simulation.spoiled_rig, true_rig))
    after = typical_errors(calibration_errors(result.odometry.rig, true_rig))
    for kind in before:
        assert after[kind] < 1.15 * before[kind], kind
    assert result.error.metres < (0.03 if motion == "hover" else 1.0)
    assert result.events == []
