"""Writes a simulated recording."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mimc_vins.errors import InputError, OutputError
from mimc_vins.formats.files import writing
from mimc_vins.formats.recordings.asl_writer import write_asl
from mimc_vins.formats.rigs.kalibr import CAMERA_FILE, IMU_FILE, write_rig
from mimc_vins.formats.settings_file import split_assignment
from mimc_vins.formats.text.yaml_file import load_yaml
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.measurements import ImuSamples, Measurement
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.simulator import Simulation

TRUE_RIG_FOLDER = "true-rig"


def load_scenario(config: Path | None, flags: Mapping[str, Any], assignments: Sequence[str]) -> Scenario:
    """The defaults, changed by the file, then by the flags that are not None, then by the assignments."""
    scenario = Scenario()
    if config is not None:
        values = load_yaml(config)
        try:
            scenario = scenario.changed(values).located(config.parent)
        except InputError as error:
            raise InputError(f"{config}: {error}") from error
    given = {key: value for key, value in flags.items() if value is not None}
    return scenario.changed(given | dict(map(split_assignment, assignments)))


def write_simulation(scenario: Scenario, out: Path, force: bool, monitor: JobMonitor) -> Simulation:
    """An ASL folder with truth. The perturbed rig is at its top, where `mimc run` finds it."""
    simulation = Simulation(scenario)
    _clear(out, force)
    write_rig(simulation.true_rig, out / TRUE_RIG_FOLDER)
    write_rig(simulation.spoiled_rig, out)

    def monitored() -> Iterator[Measurement]:
        for measurement in simulation.measurements():
            if monitor.stop_asked:
                raise KeyboardInterrupt
            yield measurement
            if not isinstance(measurement, ImuSamples):
                monitor.progress((measurement.t_ns - simulation.start_ns) * 1e-9, simulation.duration_s)

    write_asl(out, monitored(), simulation.truth())
    return simulation


def _clear(out: Path, force: bool) -> None:
    """Even when forced, only an earlier simulation is removed, never a real recording."""
    with writing(out):
        earlier = [name for name in ("mav0", CAMERA_FILE, IMU_FILE, TRUE_RIG_FOLDER) if (out / name).exists()]
        if earlier and TRUE_RIG_FOLDER not in earlier:
            raise OutputError(f"{out}: it holds {', '.join(earlier)}, not of a simulation. Choose another folder.")
        if earlier and not force:
            raise OutputError(f"{out}: it already holds a simulation. Choose another folder, or give --force.")
        if "mav0" in earlier:
            shutil.rmtree(out / "mav0")
