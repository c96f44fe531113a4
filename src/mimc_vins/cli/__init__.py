"""The `mimc` command."""

from mimc_vins.cli import calibration_commands, live_commands
from mimc_vins.cli.commands import app, command, main

calibration_commands.register(app)
live_commands.register(app)

__all__ = ["command", "main"]
