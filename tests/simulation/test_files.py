import numpy as np
import pytest

from mimc_vins.formats.rigs.loading import load_rig
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.jobs.simulate import TRUE_RIG_FOLDER, write_simulation
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.simulator import Simulation


def rig_files(folder):
    return (folder / "camchain-imucam.yaml", folder / "imu.yaml")


def numbers(rig):
    imus = [[*imu.T_imu_body.flat, imu.time_offset_s, imu.rate_hz] for imu in rig.imus]
    return np.hstack(imus + [[*c.T_cam_body.flat, c.time_offset_s, c.readout_s, *c.lens.values] for c in rig.cameras])


@pytest.mark.parametrize("images", [False, True])
def test_the_folder_holds_the_data_and_both_rigs(tmp_path, images):
    simulation = Simulation(Scenario(duration_s=1, imus=2, cameras=2, images=images, resolution="160x120"))
    write_simulation(simulation.scenario, tmp_path, False, JobMonitor())
    np.testing.assert_allclose(numbers(load_rig(*rig_files(tmp_path))), numbers(simulation.spoiled_rig), atol=1e-8)
    true = load_rig(*rig_files(tmp_path / TRUE_RIG_FOLDER))
    np.testing.assert_allclose(numbers(true), numbers(simulation.true_rig), atol=1e-8)
    for name in ("imu0", "state_groundtruth_estimate0"):
        assert len(np.loadtxt(tmp_path / "mav0" / name / "data.csv", delimiter=",")) == 401
    assert (tmp_path / "mav0" / "cam1" / ("data.csv" if images else "tracks.csv")).is_file()


def test_a_users_rig_and_path_are_simulated(tmp_path):
    first = Simulation(Scenario(duration_s=3, imus=2, cameras=2, imu_rates_hz=200, readouts_s=0.01))
    write_simulation(first.scenario, tmp_path, False, JobMonitor())
    truth = first.truth()
    np.savetxt(tmp_path / "path.txt", np.column_stack([truth.t_ns / 1e9, truth.p_world_imu, truth.q_xyzw]), fmt="%.6f")
    second = Simulation(Scenario(rig=rig_files(tmp_path / TRUE_RIG_FOLDER), path=tmp_path / "path.txt"))
    np.testing.assert_allclose(numbers(second.true_rig), numbers(first.true_rig), atol=1e-8)
    assert {m.sensor for m in second.measurements()} == set(first.true_rig.names)
    again = second.truth()
    wanted = first.spline.motion((again.t_ns - first.start_ns) / 1e9).p_world_body
    np.testing.assert_allclose(again.p_world_imu, wanted, atol=3e-3)
