from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation, Slerp

from mimc_vins.geometry.se3 import invert
from mimc_vins.measurements import ImuSamples
from mimc_vins.rig import ImuIntrinsics
from mimc_vins.simulation import inertial
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.simulator import Simulation

EXACT = {"imu_noise_scale": 0, "gyro_bias_sigma": 0, "accel_bias_sigma": 0}


def samples(simulation, name):
    batches = [m for m in simulation.measurements() if isinstance(m, ImuSamples) and m.sensor == name]
    return (np.concatenate([getattr(batch, part) for batch in batches]) for part in ("t_ns", "gyro", "accel"))


@pytest.mark.parametrize("index", range(3))
def test_integrating_any_imu_recovers_the_truth(index):
    simulation = Simulation(Scenario(duration_s=4, imus=3, imu_rates_hz=(400, 1000, 250), **EXACT))
    imu, truth = simulation.true_rig.imus[index], simulation.truth()
    t_ns, gyro, accel = (part[:-1] for part in samples(simulation, imu.name))
    t_s = (t_ns - simulation.start_ns) / 1e9 + imu.time_offset_s
    truth_s, T_body_imu = (truth.t_ns - simulation.start_ns) / 1e9, invert(imu.T_imu_body)
    body = Slerp(truth_s, Rotation.from_quat(truth.q_xyzw))(np.maximum(t_s, 0))
    p_true = np.column_stack([np.interp(t_s, truth_s, x) for x in truth.p_world_imu.T]) + body.apply(T_body_imu[:3, 3])
    R_true = body.as_matrix() @ T_body_imu[:3, :3]

    R = [R_true[0]]
    for turn in Rotation.from_rotvec((gyro[1:] + gyro[:-1]) / 2 * np.diff(t_s)[:, None]).as_matrix():
        R.append(R[-1] @ turn)
    v_body = [np.interp(t_s[0], truth_s, x) for x in truth.v_world_imu.T]
    v = v_body + R[0] @ np.cross(gyro[0], -imu.T_imu_body[:3, 3])
    v = v + cumulative_trapezoid(np.einsum("nij,nj->ni", R, accel) - (0, 0, 9.81), t_s, axis=0, initial=0)
    np.testing.assert_allclose(R, R_true, atol=1e-4)
    np.testing.assert_allclose(p_true[0] + cumulative_trapezoid(v, t_s, axis=0, initial=0), p_true, atol=2e-3)


def test_noise_and_bias_walk_have_the_rigs_densities():
    noisy = Simulation(Scenario(duration_s=30, features=1))
    imu, truth = noisy.true_rig.imus[0], noisy.truth()
    t_ns, *measured = samples(noisy, "imu0")
    _, *exact = samples(Simulation(noisy.scenario.changed(EXACT)), "imu0")
    bias = np.hstack([truth.gyro_bias, truth.accel_bias])
    white = (np.hstack(measured) - np.hstack(exact) - bias) / np.repeat([imu.gyro_noise, imu.accel_noise], 3) / 20
    np.testing.assert_array_equal(t_ns, truth.t_ns)
    np.testing.assert_allclose(white.std(axis=0), 1, rtol=0.03)
    np.testing.assert_allclose(white.mean(axis=0), 0, atol=0.04)
    walk = np.diff(bias, axis=0).std(axis=0) * 20
    np.testing.assert_allclose(walk, np.repeat([imu.gyro_walk, imu.accel_walk], 3), rtol=0.03)


def test_switch_on_biases_have_the_given_spread():
    imu = Simulation(Scenario(duration_s=1)).true_rig.imus[0]
    first = [inertial.biases(imu, 1, Scenario(seed=seed, accel_bias_sigma=0.2))[0] for seed in range(300)]
    np.testing.assert_allclose(np.std(first, axis=0), np.repeat([0.01, 0.2], 3), rtol=0.15)


def test_intrinsics_follow_kalibrs_model():
    simulation = Simulation(Scenario(duration_s=1, **EXACT))
    M_accel, M_gyro, A = np.random.default_rng(0).normal(0, 0.05, (3, 3, 3)) + np.array([1, 1, 0])[
        :, None, None
    ] * np.eye(3)
    C = Rotation.from_rotvec([0.02, -0.03, 0.01]).as_matrix()
    imu, rest = simulation.true_rig.imus[0], (simulation.spline, np.array([0.4]), simulation.scenario)
    w, a = inertial.readings(imu, *rest).reshape(2, 3)
    bent = inertial.readings(replace(imu, intrinsics=ImuIntrinsics(M_accel, M_gyro, C, A)), *rest)
    np.testing.assert_allclose(bent.reshape(2, 3), [M_gyro @ C @ w + A @ C @ a, M_accel @ a])
