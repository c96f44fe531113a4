import pytest
from calibration import cases


@pytest.fixture(scope="session")
def simulation(tmp_path_factory):
    return cases.random_simulation(tmp_path_factory.mktemp("rig"), 1, 0.0, imus=2, cameras=2, duration_s=12)


@pytest.fixture(scope="session")
def recording(simulation, tmp_path_factory):
    """A sound recording of 2 IMUs and 2 cameras, with its true rig."""
    return cases.write_simulation(simulation, tmp_path_factory.mktemp("recording"), simulation.true_rig)
