"""The `mimc` command."""

from mimc_vins.cli import calibration_commands
from mimc_vins.cli.commands import app, main

calibration_commands.register(app)

__all__ = ["main"]
