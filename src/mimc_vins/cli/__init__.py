"""The `mimc` command."""

from mimc_vins.cli.commands import main

__all__ = ["main"]
