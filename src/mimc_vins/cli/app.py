"""All the commands, as one Typer application."""

from mimc_vins.cli import calibration_commands, compile_command, info_command, live_commands, map_command
from mimc_vins.cli.commands import app

map_command.register(app)
calibration_commands.register(app)
info_command.register(app)
live_commands.register(app)
compile_command.register(app)

__all__ = ["app"]
