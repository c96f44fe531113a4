import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.models.propagation import rotation_between
from mimc_vins.odometry.frontend.gyro_rotation import rotation
from mimc_vins.rig import CONSUMER_NOISE, Imu


@pytest.mark.parametrize(("then", "now"), [(0.013, 0.31), (0.31, 0.013), (0.2, 0.2), (0.0, 0.5), (0.101, 0.102)])
def test_the_rotation_is_the_filters_between_two_cameras(then, now):
    rng, history = np.random.default_rng(0), ImuHistory(Imu("imu0", *CONSUMER_NOISE))
    history.extend(np.arange(51) / 100, rng.normal(0, 2, (51, 6)))
    A, B = Rotation.random(2, rng).as_matrix()
    R = rotation_between(history, min(then, now), max(then, now), np.zeros(3))
    expected = B @ (R.T if then < now else R) @ A.T
    np.testing.assert_allclose(rotation(history, then, A.ravel(), now, B.ravel()), expected, atol=1e-12)
    assert rotation(history, then, A.ravel(), 0.6, B.ravel()) is None
