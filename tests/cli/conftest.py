import sys

import pytest

from mimc_vins.cli import main


@pytest.fixture
def mimc(monkeypatch, capsys):
    """Run the command in this process. Returns its status, standard output and standard error."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["mimc", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit:
            main()
        return (exit.value.code or 0, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def recording(tmp_path_factory):
    from mimc_vins.jobs.monitor import JobMonitor
    from mimc_vins.jobs.simulate import write_simulation
    from mimc_vins.simulation.scenario import Scenario

    folder = tmp_path_factory.mktemp("recording")
    write_simulation(Scenario(imus=2, cameras=2, duration_s=12, features=40), folder, False, JobMonitor())
    return folder
