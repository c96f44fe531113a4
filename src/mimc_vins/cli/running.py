"""From the options of `run` to its job, and from its summary to the last lines and the exit status."""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mimc_vins.jobs.run import RunJob

BAD_INPUT, NOT_TRACKING, INTERRUPTED = 2, 3, 130


def names_in(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def run_recording(options: Mapping[str, Any]) -> None:
    asked = run_job(options)
    from mimc_vins.cli.console import console_monitor
    from mimc_vins.jobs import run as job

    with console_monitor("Tracking", runs_filter=True) as monitor:
        summary = job.run(asked, monitor)
    conclude(summary)


def run_job(options: Mapping[str, Any]) -> "RunJob":
    """The job for the options of `run`, by the names of its parameters. Other commands take the same."""
    from mimc_vins.formats.settings_file import load_settings
    from mimc_vins.jobs.run import RunJob
    from mimc_vins.simulation.silence import Silence

    unchanged = ("recording", "out", "config", "force", "realtime", "view", "from_s", "output_frame", "video")
    return RunJob(
        **{name: options[name] for name in unchanged},
        rigs=options["rig"] or [],
        sensors=names_in(options["sensors"]),
        settings=load_settings(options["config"], options["assignments"] or []),
        start=_text(options["start"]),
        failures=[Silence.parse(text) for text in options["fail"] or []],
        to_s=math.inf if options["to_s"] is None else options["to_s"],
        states=_text(options["states"]),
        map=options.get("saved_map"),
    )


def conclude(summary: dict[str, Any], more: Sequence[str] = ()) -> None:
    from mimc_vins.report.text import cause_lines, run_lines
    from mimc_vins.report.verdict import finding_lines, untrusted_lines, verdict_line

    lines = [*run_lines(summary), *more, *finding_lines(summary), *cause_lines(summary), *untrusted_lines(summary)]
    _echo("\n".join([*lines, f"Results: {summary['folder']}. Open report.html there.", verdict_line(summary)]))
    if not summary["complete"]:
        sys.exit(INTERRUPTED)
    if summary["verdict"] == "failed":
        sys.exit(NOT_TRACKING)


def _text(choice: Any) -> Any:
    """Typer gives a member of an Enum."""
    return getattr(choice, "value", choice)


def _echo(text: str) -> None:
    """Typer is imported only for what needs its care: escape codes, encodings, or a process with no output."""
    if sys.stdout and text.isascii() and "\x1b" not in text:
        sys.stdout.write(f"{text}\n")
        sys.stdout.flush()
    else:
        import typer

        typer.echo(text)
