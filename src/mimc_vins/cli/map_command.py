"""The command `map`."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

from mimc_vins.cli import commands
from mimc_vins.cli.running import conclude, run_job

Colmap = Annotated[bool, typer.Option("--colmap", help="Also write a COLMAP model, with undistorted images.")]


def register(app: typer.Typer) -> None:
    """Typer reads the options from the signature, which is that of `run` with one more."""
    options = dict(inspect.signature(commands.run).parameters)
    options["out"] = options["out"].replace(default=Path("mimc-map"))
    colmap = inspect.Parameter("colmap", inspect.Parameter.POSITIONAL_OR_KEYWORD, default=False, annotation=Colmap)
    vars(make_map)["__signature__"] = inspect.Signature([*options.values(), colmap])
    app.command("map")(make_map)


def make_map(**options: Any) -> None:
    """Run, then close loops and refine the whole path by bundle adjustment. Saves a map to localise in."""
    asked = run_job(options)
    from mimc_vins.cli.console import console_monitor
    from mimc_vins.jobs.mapping import make

    with console_monitor("Tracking", runs_filter=True) as monitor:
        summary = make(asked, options["colmap"], monitor)
    conclude(summary)
