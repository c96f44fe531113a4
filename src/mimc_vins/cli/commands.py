"""The commands and their arguments. Each imports its job only when it runs, which keeps --help quick."""

import enum
from pathlib import Path
from typing import Annotated

import typer

from mimc_vins.cli.running import INTERRUPTED, conclude, run_recording

app = typer.Typer(
    add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False, name="mimc"
)


class Choice(str, enum.Enum):  # noqa: UP042, RUF100  # Python 3.10 has no StrEnum.
    """One of an option's values."""


class Start(Choice):
    auto = "auto"
    truth = "truth"


class States(Choice):
    steps = "steps"
    imu = "imu"


class Alignment(Choice):
    none = "none"
    posyaw = "posyaw"
    se3 = "se3"
    sim3 = "sim3"


Recording = Annotated[Path, typer.Argument(metavar="RECORDING", help="An ASL folder or its zip, or a ROS bag or MCAP.")]
Rigs = Annotated[
    list[Path] | None,
    typer.Option("--rig", metavar="FILE", help="A calibration file. Several merge. Default: the recording's own."),
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Force = Annotated[bool, typer.Option("--force", help="Replace earlier results, once there are new ones.")]
Config = Annotated[Path | None, typer.Option(metavar="FILE", help="A YAML file of keys and values.")]
Assignments = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one of those keys.")]
Sensors = Annotated[str, typer.Option(metavar="NAMES", help="Use only these, as in imu0,cam0.")]
View = Annotated[bool, typer.Option("--view", help="Show the run in Rerun, or save view.rrd if there is no screen.")]
StartFrom = Annotated[Start, typer.Option("--start", help="Find the first state, or take it from the ground truth.")]
Failures = Annotated[
    list[str] | None,
    typer.Option("--fail", metavar="NAME@FROM[:TO]", help="Withhold a sensor's data, in seconds from the start."),
]
Realtime = Annotated[bool, typer.Option("--realtime", help="Replay at the true pace, shedding if need be.")]
From = Annotated[
    float, typer.Option("--from", metavar="S", show_default=False, help="Begin this many seconds into the recording.")
]
To = Annotated[float | None, typer.Option("--to", metavar="S", help="End this many seconds into the recording.")]
OutputFrame = Annotated[
    str | None,
    typer.Option("--output-frame", metavar="NAME", help="Whose poses to write: a sensor, body, or a /tf_static frame."),
]
StatesAt = Annotated[States, typer.Option("--states", help="A row of states.csv for each step, or each IMU sample.")]
Video = Annotated[bool, typer.Option("--video", help="Write video.mp4, with the tracks beside the path.")]
Map = Annotated[
    Path | None, typer.Option("--map", metavar="FILE", help="Localise in this map.mimc, and give poses in its frame.")
]


def _version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        typer.echo(f"mimc-vins {metadata.version('mimc-vins')}")
        raise typer.Exit


@app.callback()
def mimc(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Visual-inertial odometry for any number of unsynchronised, roughly calibrated cameras and IMUs."""


@app.command()
def run(
    recording: Recording,
    rig: Rigs = None,
    out: Out = Path("mimc-out"),
    config: Config = None,
    assignments: Assignments = None,
    sensors: Sensors = "",
    start: StartFrom = Start.auto,
    fail: Failures = None,
    realtime: Realtime = False,
    view: View = False,
    from_s: From = 0.0,
    to_s: To = None,
    output_frame: OutputFrame = None,
    states: StatesAt = States.steps,
    video: Video = False,
    saved_map: Map = None,
    force: Force = False,
) -> None:
    """Estimate a recording's trajectory, and refine its calibration."""
    run_recording(locals())


@app.command()
def demo(out: Out = Path("mimc-demo"), view: View = False, force: Force = False) -> None:
    """Render a rig of 3 IMUs and 3 rolling-shutter cameras, and track it from a perturbed calibration."""
    from mimc_vins.cli.console import console_monitor
    from mimc_vins.jobs.demo import run_demo

    with console_monitor("Demo", runs_filter=True) as monitor:
        summary, lines = run_demo(out, force, monitor, view=view)
    conclude(summary, lines)


@app.command()
def simulate(
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]", help="The same as --out.")] = None,
    out: Out = Path("mimc-sim"),
    path: Annotated[
        str | None, typer.Option(help="walk, drone, car, stop-and-go, take-off, drive-off, or a TUM file.")
    ] = None,
    rig: Annotated[list[Path] | None, typer.Option(metavar="FILE", help="Your own rig's calibration.")] = None,
    imus: Annotated[int | None, typer.Option(help="IMUs in the built-in rig.")] = None,
    cameras: Annotated[int | None, typer.Option(help="Cameras in the built-in rig.")] = None,
    duration: Annotated[float | None, typer.Option(help="Seconds to simulate.")] = None,
    seed: Annotated[int | None, typer.Option(help="Seed of everything random.")] = None,
    images: Annotated[bool, typer.Option("--images", help="Render images in place of tracks.")] = False,
    config: Config = None,
    assignments: Assignments = None,
    force: Force = False,
) -> None:
    """Write a simulated recording with its truth, its true rig and a perturbed one."""
    from mimc_vins.cli.console import console_monitor
    from mimc_vins.jobs.simulate import load_scenario, write_simulation

    flags = {"path": path, "rig": rig, "imus": imus, "cameras": cameras, "duration_s": duration, "seed": seed}
    scenario, out = load_scenario(config, flags | {"images": images or None}, assignments or []), folder or out
    with console_monitor("Simulating") as monitor:
        simulation = write_simulation(scenario, out, force, monitor, config)
    typer.echo(f"Wrote {simulation.duration_s:.1f} s of {', '.join(simulation.true_rig.names)} to {out}")


@app.command("eval")
def evaluate(
    estimate: Annotated[Path, typer.Argument(metavar="ESTIMATE", help="A results folder, or a TUM file.")],
    truth: Annotated[Path, typer.Argument(metavar="TRUTH", help="A recording, an ASL csv or a TUM file.")],
    align: Annotated[Alignment, typer.Option(help="How the estimate is laid over the truth.")] = Alignment.posyaw,
    covariance: Annotated[Path | None, typer.Option(metavar="FILE", help="For NEES. Default: the run's own.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    as_is: Annotated[
        bool, typer.Option("--as-is", help="The truth is of the run's output frame, not of imu0.")
    ] = False,
) -> None:
    """Score a trajectory: ATE, RPE, NEES and coverage."""
    import json

    from mimc_vins.jobs.evaluate import evaluate_files
    from mimc_vins.report.text import evaluation_lines

    errors = evaluate_files(estimate, truth, covariance, align.value, as_is)
    typer.echo(json.dumps(errors, indent=2) if as_json else "\n".join(evaluation_lines(errors)))


@app.command()
def study(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The study's YAML file.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: mimc-studies/ and the file's name.")] = None,
    runs: Annotated[int | None, typer.Option(min=1, help="Runs a cell, in place of the file's number.")] = None,
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes. Default: one a core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
) -> None:
    """Run a Monte-Carlo study, or resume it, and write its tables and plots."""
    from mimc_vins.cli.console import console_monitor
    from mimc_vins.jobs.study import run_study

    out = out or Path("mimc-studies") / file.stem
    with console_monitor("Study") as monitor:
        tables, complete = run_study(file, out, monitor, runs, jobs, scheduler)
    typer.echo(f"{tables}\nResults: {out}")
    if not complete:
        typer.echo("Stopped early. The same command resumes it.")
        raise typer.Exit(INTERRUPTED)
