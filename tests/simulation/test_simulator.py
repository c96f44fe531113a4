import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from mimc_vins.measurements import ImuSamples
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.simulator import Simulation


def data(simulation, *names):
    return [pickle.dumps(m) for m in simulation.measurements() if m.sensor in names]


def seconds(simulation, name):
    stamps = np.hstack([m.t_ns for m in simulation.measurements() if m.sensor == name])
    return (stamps - simulation.start_ns) / 1e9


def test_measurements_come_in_order_at_each_sensors_rate():
    simulation = Simulation(Scenario(duration_s=3, imus=2, cameras=3, imu_rates_hz=(400, 170)))
    measurements = list(simulation.measurements())
    assert (np.diff([np.max(m.t_ns) for m in measurements]) >= 0).all()
    assert max(np.ptp(m.t_ns) for m in measurements if isinstance(m, ImuSamples)) < 50e6
    for sensor in simulation.true_rig.imus + simulation.true_rig.cameras:
        t_s = seconds(simulation, sensor.name) + sensor.time_offset_s
        np.testing.assert_allclose(np.diff(t_s), 1 / sensor.rate_hz, atol=2e-9)
        assert 0 <= t_s[0] < 1 / sensor.rate_hz
        assert 3 - 1 / sensor.rate_hz < t_s[-1] <= 3


def test_the_seed_decides_the_data_and_other_sensors_do_not():
    scenario = Scenario(duration_s=2, imus=2, cameras=2, outliers=0.1, lost_frames=0.1, lost_samples=0.1)
    small, large = Simulation(scenario), Simulation(scenario.changed({"imus": 4, "cameras": 5}))
    names = small.true_rig.names
    assert data(small, *names) == data(small, *names) == data(large, *names)
    assert pickle.dumps(small.spoiled_rig) == pickle.dumps(large.spoiled_rig.select(names))
    assert not set(data(small, *names)) & set(data(Simulation(scenario.changed({"seed": 1})), *names))


@pytest.mark.parametrize("rate_hz", [100, 333, 400])
def test_the_truth_can_be_interpolated(rate_hz):
    simulation = Simulation(Scenario(duration_s=10, imu_rates_hz=rate_hz))
    truth = simulation.truth()
    t_s = (truth.t_ns - simulation.start_ns) / 1e9
    middles = (t_s[1:] + t_s[:-1]) / 2
    exact = simulation.spline.motion(middles)
    assert np.isin(seconds(simulation, "imu0"), t_s).all()
    np.testing.assert_allclose((truth.p_world_imu[1:] + truth.p_world_imu[:-1]) / 2, exact.p_world_body, atol=1e-5)
    errors = Slerp(t_s, Rotation.from_quat(truth.q_xyzw))(middles).inv() * Rotation.from_matrix(exact.R_world_body)
    assert np.degrees(errors.magnitude()).max() < 5e-4


def test_random_losses_take_their_share_and_leave_the_rest_alone():
    whole = Simulation(Scenario(duration_s=20, camera_rates_hz=30))
    lossy = Simulation(whole.scenario.changed({"lost_frames": 0.2, "lost_samples": 0.05}))
    assert len(seconds(lossy, "cam0")) == pytest.approx(0.8 * 600, abs=30)
    assert len(seconds(lossy, "imu0")) == pytest.approx(0.95 * 8000, abs=60)
    assert set(data(lossy, "cam0")) < set(data(whole, "cam0"))


def test_dropouts_silence_only_their_spans():
    simulation = Simulation(Scenario(duration_s=4, imus=2, cameras=2, dropouts="imu0@1:2,imu0@3,imu1@0,cam1@0"))
    assert {m.sensor for m in simulation.measurements()} == {"imu0", "cam0"}
    assert np.histogram(seconds(simulation, "imu0"), range(5))[0].tolist() == [400, 0, 400, 0]
    assert len(simulation.truth().t_ns) == 1601
