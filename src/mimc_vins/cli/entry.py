"""Where the process begins and ends."""

import gc
import os
import sys
from typing import Any

from mimc_vins.cli.plain_run import run_options
from mimc_vins.cli.running import BAD_INPUT, INTERRUPTED, run_recording
from mimc_vins.errors import MimcError


def command() -> None:
    """The process's entry point, which may tune the interpreter as a library may not."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # More would only be started, and spin.
    gc.set_threshold(300_000)  # The libraries' objects need not be searched over and over as they load.
    try:
        main()
    finally:
        gc.freeze()  # Nor need they be searched on the way out.


def main() -> None:
    try:
        if options := run_options(sys.argv[1:]):
            _run(options)
        else:
            from mimc_vins.cli.app import app

            app()
    except MimcError as error:
        import typer

        typer.echo(f"Error: {error}", err=True)
        sys.exit(BAD_INPUT)


def _run(options: dict[str, Any]) -> None:
    """It ends as a command does under Typer."""
    try:
        run_recording(options)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would complain as it exits
        sys.exit(1)
    sys.exit(0)
