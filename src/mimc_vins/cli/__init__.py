"""The `mimc` command."""

from mimc_vins.cli.entry import command, main

__all__ = ["command", "main"]
