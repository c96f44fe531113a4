"""The commands `ros` and `track`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from mimc_vins.cli.commands import Assignments, Config, Force, Out, Rigs, Sensors
from mimc_vins.cli.running import names_in
from mimc_vins.errors import InputError

if TYPE_CHECKING:
    from mimc_vins.ros.parameters import Kind

ROS_ARGS = "--ros-args"
ROS_HELP = f"All from {ROS_ARGS} on goes to ROS 2, for remapping, namespaces and parameters."


# The flags that may come as ROS parameters too, and the kind of value that each takes.
_TRACKER_FLAGS: "dict[str, Kind]" = {
    "rig": "paths",
    "config": "path",
    "set": "texts",
    "recording": "path",
    "camera": "text",
}
_NODE_FLAGS: "dict[str, Kind]" = {
    "rig": "paths",
    "out": "path",
    "config": "path",
    "set": "texts",
    "sensors": "names",
    "tracks": "names",
    "frame": "text",
    "child_frame": "text",
    "output_frame": "text",
    "map": "path",
    "map_frame": "text",
    "tf": "switch",
    "force": "switch",
}
_NO_RIG = "The node needs a calibration. Give it with --rig, or as the ROS parameter rig."


class _RosCommand(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        split = args.index(ROS_ARGS) if ROS_ARGS in args else len(args)
        ctx.meta[ROS_ARGS] = args[split:]
        return super().parse_args(ctx, args[:split])


def _require_rig(context: typer.Context, rig: list[Path] | None) -> list[Path] | None:
    if not (rig or context.meta[ROS_ARGS] or context.resilient_parsing):
        context.fail(_NO_RIG)
    return rig


def register(app: typer.Typer) -> None:
    app.command(cls=_RosCommand, epilog=ROS_HELP)(ros)
    app.command(cls=_RosCommand, epilog=ROS_HELP)(track)


def ros(
    context: typer.Context,
    rig: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", callback=_require_rig, help="A calibration file. Several merge."),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to save the calibration.")] = Path("mimc-ros"),
    config: Config = None,
    assignments: Assignments = None,
    sensors: Sensors = "",
    tracks: Annotated[str, typer.Option(metavar="NAMES", help="The cameras that `mimc track --ros` tracks.")] = "",
    frame: Annotated[str, typer.Option(metavar="NAME", help="The fixed frame.")] = "odom",
    child_frame: Annotated[
        str | None, typer.Option(metavar="NAME", help="What to call imu0's frame. Default: imu0.")
    ] = None,
    output_frame: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Whose pose to publish: a sensor, body, or a frame of /tf_static. Default: base_link if /tf_static "
            "connects it to the IMU, or else imu0.",
        ),
    ] = None,
    map: Annotated[
        Path | None, typer.Option("--map", metavar="FILE", help="Localise in this map.mimc, and publish map to odom.")
    ] = None,
    map_frame: Annotated[str, typer.Option(metavar="NAME", help="What to call the map's frame.")] = "map",
    tf: Annotated[bool, typer.Option(help="Publish the transform from the fixed frame.")] = True,
    force: Force = False,
) -> None:
    """Run live as a ROS 2 node, until Ctrl-C."""
    from mimc_vins.cli.console import console_monitor
    from mimc_vins.formats.rigs.loading import read_rig
    from mimc_vins.formats.settings_file import load_settings
    from mimc_vins.ros.runtime import require_ros

    flags: dict[str, Any] = {
        "rig": rig,
        "out": out,
        "config": config,
        "set": assignments,
        "sensors": sensors,
        "tracks": tracks,
    }
    flags |= {"frame": frame, "child_frame": child_frame, "output_frame": output_frame, "tf": tf, "force": force}
    flags |= {"map": map, "map_frame": map_frame}
    flags, changes = _with_parameters(context, "mimc", flags, _NODE_FLAGS)
    if not flags["rig"]:
        raise InputError(_NO_RIG)
    (whole_rig, rig_files), settings = read_rig(*flags["rig"]), load_settings(flags["config"], changes)
    require_ros()
    from mimc_vins.ros.odometry_node import NodeJob, serve
    from mimc_vins.ros.placement import Frames

    job = NodeJob(
        whole_rig,
        settings,
        sensors=names_in(flags["sensors"]),
        tracked=names_in(flags["tracks"]),
        frames=Frames(flags["frame"], flags["child_frame"], flags["tf"], flags["output_frame"], flags["map_frame"]),
        out=flags["out"],
        force=flags["force"],
        ros_args=context.meta[ROS_ARGS],
        inputs=[*flags["rig"], *rig_files, *filter(None, [flags["config"]])],
        flags=flags,
        map=flags["map"],
    )
    with console_monitor("Running") as monitor:
        saved = serve(job, monitor)
    typer.echo(f"The refined calibration is in {job.out}" if saved else "It never tracked, so no calibration is saved.")


def track(
    context: typer.Context,
    recording: Annotated[
        Path | None, typer.Argument(metavar="[RECORDING]", help="With --ros and no recording, the rig's topics.")
    ] = None,
    rig: Rigs = None,
    out: Out = Path("mimc-tracks"),
    config: Config = None,
    assignments: Assignments = None,
    camera: Annotated[str | None, typer.Option(metavar="NAME", help="Default: the first.")] = None,
    over_ros: Annotated[bool, typer.Option("--ros", help="Publish over ROS 2, in place of a file.")] = False,
    force: Force = False,
) -> None:
    """Run one camera's tracker alone. Write tracks.csv, or publish the tracks over ROS 2."""
    from mimc_vins.cli.console import console_monitor
    from mimc_vins.formats.settings_file import load_settings
    from mimc_vins.jobs.track import open_camera, track_to_file
    from mimc_vins.ros.runtime import require_ros

    if context.meta[ROS_ARGS] and not over_ros:
        raise InputError(f"{ROS_ARGS} is of no use without --ros. Add that.")
    flags: dict[str, Any] = {"recording": recording, "rig": rig, "config": config, "set": assignments, "camera": camera}
    flags, changes = _with_parameters(context, f"mimc_{camera or 'cam0'}", flags, _TRACKER_FLAGS)
    if not (flags["recording"] or (over_ros and flags["rig"])):
        raise InputError("There is nothing to track. Give a RECORDING, or --ros and --rig for a live camera.")
    job = open_camera(flags["recording"], flags["rig"] or [], flags["camera"], load_settings(flags["config"], changes))
    with console_monitor("Tracking") as monitor:
        if over_ros:
            require_ros()
            from mimc_vins.ros.tracker_node import publish_tracks

            done, warnings = "Stopped.", publish_tracks(job, context.meta[ROS_ARGS], flags, monitor)
        else:
            count, warnings = track_to_file(job, out, force, monitor)
            done = f"Tracked {count} images of {job.camera}. Results: {out}"
    typer.echo("\n".join([*(f"Warning: {text} ({count} in all)." for text, count in warnings.items()), done]))


def _with_parameters(
    context: typer.Context, node: str, flags: dict[str, Any], kinds: "dict[str, Kind]"
) -> tuple[dict[str, Any], list[str]]:
    """The flags but for --set, and all changes to the settings. The command line overrules the ROS parameters."""
    from mimc_vins.ros.parameters import read_parameters
    from mimc_vins.ros.runtime import require_ros

    if context.meta[ROS_ARGS]:
        require_ros()
    given, assignments, warning = read_parameters(node, context.meta[ROS_ARGS], kinds)
    if warning:
        typer.echo(f"Warning: {warning}", err=True)
    assignments = [*given.pop("set", []), *assignments, *(flags.pop("set") or [])]
    sources = {name: context.get_parameter_source(name) for name in given}
    unset = {name for name, source in sources.items() if not source or source.name != "COMMANDLINE"}
    return flags | {name: given[name] for name in unset}, assignments
