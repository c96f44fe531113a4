import copy

import pytest
from simulated import run


@pytest.fixture(scope="session")
def _tracking():
    # Without noise in the readings, the path has the smooth time derivatives that the Jacobians model.
    scenario = {"path": "drone", "duration_s": 3, "readouts_s": (0.01, 0.02, 0.03), "imu_noise_scale": 0}
    estimator = run(imus=3, cameras=3, **scenario).odometry._navigator.estimator
    estimator.state.imus["noise"] = 1e-7
    return estimator


@pytest.fixture
def estimator(_tracking):
    """A filter of 3 IMUs and 3 rolling-shutter cameras in mid-run, linearising at its current estimates."""
    estimator = copy.deepcopy(_tracking)
    estimator.state.forget_first_estimates()
    return estimator
