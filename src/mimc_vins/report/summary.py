"""The content of summary.json."""

from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mimc_vins.errors import InputError
from mimc_vins.formats.output_frame import OutputFrame
from mimc_vins.formats.results import written_covariances, written_poses
from mimc_vins.formats.rigs.lens_keys import lens_keys
from mimc_vins.measurements import Estimate, Event, Trajectory, Verdict
from mimc_vins.odometry.odometry import Odometry
from mimc_vins.odometry.verdict.remarks import against_given_rig
from mimc_vins.report.verdict import verdict_keys
from mimc_vins.report.versions import versions
from mimc_vins.rig import Rig

FORMAT = 1


@dataclass
class Record:
    """What is noted while a run goes."""

    recording: Path
    span_ns: tuple[int, int]
    """Of the whole recording."""
    used_ns: tuple[int, int]
    """The part of it between --from and --to."""
    start: str
    given_rig: Rig
    """As its files have it, before anything that it lacked was found."""
    rig_files: Sequence[Path] = ()
    complete: bool = False
    wall_s: float = 0.0
    poses: int = 0
    first_pose_s: float | None = None
    last_pose_s: float | None = None
    times_ns: "array[int]" = field(default_factory=lambda: array("q"))
    """Those of the poses."""
    events: list[Event] = field(default_factory=list)
    warnings: Counter[str] = field(default_factory=Counter)
    shed: dict[str, dict[str, int]] | None = None
    """None unless the run was at the true pace."""
    localisation: dict[str, Any] | None = None
    """None unless the run had a map."""
    judged: Callable[[Verdict], Verdict] = lambda verdict: verdict
    """Adds to the odometry's verdict."""

    def seconds(self, t_ns: int) -> float:
        """A time as seconds from the recording's start."""
        return (t_ns - self.span_ns[0]) / 1e9

    def add(self, output: Estimate | Event) -> None:
        if isinstance(output, Event):
            self.events.append(output)
        elif output.status != "lost":
            self.poses += 1
            self.times_ns.append(output.t_ns)
            self.last_pose_s = self.seconds(output.t_ns)
            if self.first_pose_s is None:
                self.first_pose_s = self.last_pose_s


def summarise(
    record: Record, odometry: Odometry, truth: Trajectory | None, out: Path, frame: OutputFrame
) -> dict[str, Any]:
    """The summary of a run whose trajectory has been written to `out`, as poses of `frame`. The truth is the body's."""
    verdict = record.judged(against_given_rig(odometry.verdict, record.given_rig, odometry.rig))
    summary = {
        "format": FORMAT,
        "versions": versions(),
        "recording": str(record.recording),
        "rig_files": [str(file) for file in record.rig_files],
        "sensors": odometry.rig.names,
        "start": record.start,
        "status": odometry.status,
        "complete": record.complete,
        **verdict_keys(verdict, record.span_ns[0]),
        "start_ns": record.span_ns[0],
        "duration_s": record.seconds(record.span_ns[1]),
        "from_s": record.seconds(record.used_ns[0]),
        "to_s": record.seconds(record.used_ns[1]),
        **frame.summary_keys(),
        "poses": record.poses,
        "first_pose_s": record.first_pose_s,
        "last_pose_s": record.last_pose_s,
        "events": [
            {"t": record.seconds(event.t_ns), "sensor": event.sensor, "kind": event.kind, "detail": event.detail}
            for event in record.events
        ],
        "warnings": dict(record.warnings),
        "shed": record.shed,
        "localisation": record.localisation,
        "calibration": calibration_keys(odometry.rig, odometry.calibration_sigmas, record.given_rig),
        "learnt": odometry.learnt,
        "timing_s": odometry.timing_s | {"wall": record.wall_s},
        "settings": odometry.settings.flat(),
    }
    add_errors(summary, truth, out, frame)
    return summary


def add_errors(summary: dict[str, Any], truth: Trajectory | None, out: Path, frame: OutputFrame) -> None:
    """Score the trajectory that is in `out`."""
    if truth is not None and summary["poses"] > 1:
        from mimc_vins.evaluation.metrics import evaluate

        estimate = frame.of_body(written := written_poses(out), None)[0]
        covariances = (frame.covariances_of_body(written.q_xyzw[rows], P) for rows, P in written_covariances(out))
        try:
            summary["errors"] = evaluate(estimate, truth, covariances, same_world=shares_truths_world(summary))
        except InputError as error:
            summary["warnings"][f"The errors are not scored. {error}"] = 1


def shares_truths_world(summary: dict[str, Any]) -> bool:
    """Whether the poses and the truth have one world. In a map, the truth has been laid over the poses."""
    found = summary.get("localisation")
    return summary["start"] == "truth" or bool(found and found["fixes"])


def calibration_keys(rig: Rig, sigmas: dict[str, dict[str, Any]], given: Rig) -> dict[str, Any]:
    """Each sensor's values, under Kalibr's names and in its signs, with their standard deviations."""
    values: dict[str, dict[str, Any]] = {
        imu.name: {"T_i_b": imu.T_imu_body.tolist(), "time_offset": imu.time_offset_s} for imu in rig.imus
    }
    for camera in rig.cameras:
        values[camera.name] = {
            "T_cam_imu": given.updated(rig).T_cam_imu(camera).tolist(),
            "timeshift_cam_imu": camera.time_offset_s,
            "readout_s": camera.readout_s,
            **lens_keys(camera.lens),
        }
    return {name: values[name] | {"sigma": _as_kalibr(own, values[name])} for name, own in sigmas.items()}


def _as_kalibr(sigmas: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """The lens's standard deviations in the order of its values, where xi and the like lead the intrinsics."""
    if "intrinsics" not in values:
        return sigmas
    leading, distortion = len(values["intrinsics"]) - 4, sigmas["distortion"]
    return sigmas | {"intrinsics": distortion[:leading] + sigmas["intrinsics"], "distortion": distortion[leading:]}
