"""The commands `calibrate` and `check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mimc_vins.cli.commands import (
    Assignments,
    Config,
    Force,
    Out,
    Recording,
    Rigs,
    Sensors,
)
from mimc_vins.cli.running import BAD_INPUT, NOT_TRACKING, names_in

if TYPE_CHECKING:
    from mimc_vins.jobs.calibrate import RigJob


def register(app: typer.Typer) -> None:
    app.command()(calibrate)
    app.command()(check)


def calibrate(
    recording: Recording,
    rig: Rigs = None,
    out: Out = Path("mimc-calibration"),
    config: Config = None,
    assignments: Assignments = None,
    sensors: Sensors = "",
    force: Force = False,
) -> None:
    """Find every sensor's rotation, position and time offset from the motion. Only rough lenses are needed."""
    from mimc_vins.cli.console import console_monitor
    from mimc_vins.jobs.calibrate import calibrate_recording
    from mimc_vins.report.calibration_text import calibration_lines

    with console_monitor("Calibrating", runs_filter=True) as monitor:
        result = calibrate_recording(_job(recording, rig, config, assignments, sensors, force), out, monitor)
    typer.echo("\n".join([*calibration_lines(result), f"Results: {out}"]))
    if not result.complete:
        raise typer.Exit(NOT_TRACKING)


def check(
    recording: Recording,
    rig: Rigs = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Also write the findings there, as JSON.")] = None,
    config: Config = None,
    assignments: Assignments = None,
    sensors: Sensors = "",
    force: Force = False,
) -> None:
    """Say what is wrong with a recording or its rig, and how to mend it."""
    from mimc_vins.cli.console import console_monitor
    from mimc_vins.jobs.check import check_recording
    from mimc_vins.report.calibration_text import check_lines

    with console_monitor("Checking") as monitor:
        findings = check_recording(_job(recording, rig, config, assignments, sensors, force), out, monitor)
    typer.echo("\n".join(check_lines(findings)))
    if findings.faults:
        raise typer.Exit(BAD_INPUT)


def _job(recording: Path, rigs: Rigs, config: Config, assignments: Assignments, sensors: str, force: bool) -> "RigJob":
    from mimc_vins.formats.settings_file import load_settings
    from mimc_vins.jobs.calibrate import RigJob

    return RigJob(recording, rigs or [], names_in(sensors), load_settings(config, assignments or []), force, config)
