import numpy as np
import pytest
from differences import numerical_jacobian

from mimc_vins.calibration import epipolar, lens_parameters
from mimc_vins.calibration.algebra import exp, log
from mimc_vins.calibration.camera_fit import State, predicted_rotations
from mimc_vins.calibration.gyro_integration import IntegratedGyro
from mimc_vins.calibration.imu_fit import RigidPair
from mimc_vins.calibration.logs import ImuLog
from mimc_vins.calibration.pairs import Pairs
from mimc_vins.geometry.lenses import Lens

R = exp(np.array([0.4, -1.1, 0.7]))


def smooth_log(seed, count=2000):
    rng, t_ns = np.random.default_rng(seed), np.arange(count) * 2_500_000
    return ImuLog("imu0", 0, t_ns, np.sin(t_ns[:, None] * 1e-9 * rng.uniform(2, 6, 6) + rng.uniform(0, 6, 6)))


@pytest.mark.parametrize("count", [2, 3, 8, 13])
def test_the_attitude_is_the_product_of_the_steps(count):
    samples, expected = smooth_log(0, count), np.eye(3)
    for rate in 0.5 * (samples.gyro[1:] + samples.gyro[:-1]):
        expected = expected @ exp(rate * 0.0025)
    np.testing.assert_allclose(IntegratedGyro(samples).at(samples.t[-1:])[0][0], expected, atol=1e-12)


def test_a_bias_is_taken_off_as_if_from_the_samples():
    samples, bias, spans = smooth_log(0), np.array([0.02, -0.03, 0.01]), np.array([[1.0, 1.4]])
    biased = ImuLog("imu0", 0, samples.t_ns, samples.readings + np.r_[bias, 0, 0, 0])
    expected = IntegratedGyro(samples).rotations(spans, np.zeros(3)).R
    np.testing.assert_allclose(IntegratedGyro(biased).rotations(spans, bias).R, expected, atol=1e-5)


def test_predicted_rotations():
    attitude, spans = IntegratedGyro(smooth_log(1)), np.array([[0.5011, 0.9011], [2.0007, 2.3007]])
    state = State(R, 0.1, np.zeros(3))
    rotations, J = predicted_rotations(attitude, spans, state)
    expected = numerical_jacobian(
        lambda e: log(predicted_rotations(attitude, spans, state.moved(e))[0] @ rotations.mT).ravel(), 7
    )
    np.testing.assert_allclose(J.reshape(-1, 7), expected, atol=1e-6)


@pytest.mark.parametrize("which", range(3))
def test_sampson_errors(which):
    rng = np.random.default_rng(2)
    first, rotated, translation = (rng.normal(size=shape) for shape in ((1, 5, 3), (1, 5, 3), (1, 3)))
    values = [v / np.linalg.norm(v, axis=-1, keepdims=True) for v in (first, rotated, translation)]
    expected = numerical_jacobian(
        lambda e: epipolar.residuals(*(v + e * (k == which) for k, v in enumerate(values)))[0][0], 3
    )
    np.testing.assert_allclose(epipolar.residuals(*values)[1 + which][0], expected, atol=1e-7)


def test_the_normal_equations_lead_back_to_the_true_rotation_and_lens():
    rng, lens = np.random.default_rng(3), Lens("radtan", (450, 450, 376, 240), (-0.2, 0.05, 0, 0))
    points, rotation = rng.uniform((-2, -1, 3), (2, 1, 9), (40, 3)), exp(np.array([0.05, 0.1, -0.2]))
    uv = np.array([[lens.project(points), lens.project((points - (0.5, 0.1, 0.2)) @ rotation)]])
    error = np.r_[np.full(3, 1e-6), 1e-4 * lens_parameters.priors(lens)]
    wrong = lens_parameters.moved(lens, error[3:])
    pairs = Pairs.of(np.array([[0.0, 1.0]]), uv, wrong)
    found = epipolar.normal_equations(pairs, (exp(error[:3]) @ rotation)[None], np.ones((1, 40)), wrong)
    np.testing.assert_allclose(found.information[0] @ error, found.gradients[0], rtol=0.01)


def test_rigid_pair():
    pair, p = RigidPair(smooth_log(4), smooth_log(5), 0.0), np.array([0.1, -0.2, 0.05])
    # The step spans a whole sample, since the samples are joined by straight lines.
    expected = numerical_jacobian(
        lambda e: pair.linearised(exp(e[:3]) @ R, p + e[3:6], e[6])[0][pair.usable].ravel(), 7, step=0.0025
    )
    J = pair.linearised(R, p, 0.0)[1][pair.usable].reshape(-1, 7)
    np.testing.assert_allclose(J[:, :6], expected[:, :6], atol=1e-5)
    np.testing.assert_allclose(J[:, 6], expected[:, 6], atol=0.002 * np.abs(expected[:, 6]).max())
