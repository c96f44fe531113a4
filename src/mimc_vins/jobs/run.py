"""The main job: a recording in, a folder of results out."""

import contextlib
import importlib
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from mimc_vins.errors import InputError, MimcError
from mimc_vins.formats.output_frame import OutputFrame
from mimc_vins.formats.results import RESULT_FILES, VIDEO_FILE, ResultWriter
from mimc_vins.formats.trajectories import TRAJECTORY_FILE
from mimc_vins.jobs.destinations import require_place_for_rig
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.jobs.pacing import paced
from mimc_vins.jobs.poses import PoseWriter, find_frame
from mimc_vins.jobs.sinks import OutputSinks
from mimc_vins.jobs.sources import Source, excerpt, open_source
from mimc_vins.jobs.truth import true_start, truth_around
from mimc_vins.jobs.withholding import require_known, withheld
from mimc_vins.measurements import ImuSamples, Tracks, Trajectory
from mimc_vins.odometry.blas_threads import one_blas_thread
from mimc_vins.odometry.live.odometry import LiveOdometry
from mimc_vins.odometry.odometry import Odometry
from mimc_vins.report.history import History
from mimc_vins.report.summary import Record, summarise
from mimc_vins.settings import Settings
from mimc_vins.simulation.silence import Silence

if TYPE_CHECKING:
    from mimc_vins.mapping.recorder import Recorder
    from mimc_vins.report.map_figures import MapSketch


@dataclass(frozen=True)
class RunJob:
    recording: Path
    out: Path
    rigs: Sequence[Path] = ()
    sensors: Sequence[str] = ()
    settings: Settings = field(default_factory=Settings)
    start: Literal["auto", "truth"] = "auto"
    force: bool = False
    failures: Sequence[Silence] = ()
    """Spans in which a sensor's data is withheld."""
    realtime: bool = False
    view: bool = False
    config: Path | None = None
    """The file that the settings came from, which must not be overwritten."""
    from_s: float = 0.0
    to_s: float = math.inf
    output_frame: str | None = None
    """By default the body, which is imu0 unless that has a T_i_b."""
    states: Literal["steps", "imu"] = "steps"
    video: bool = False
    map: Path | None = None
    """A saved map to localise in, or the folder that holds it."""
    refine: "Callable[[Attempt, ResultWriter], Attempt] | None" = None
    """Replaces a whole run's results with better ones. The attempt that it is given has a `recorder`."""


class Attempt(NamedTuple):
    """One pass over the recording."""

    source: Source
    record: Record
    history: History
    truth: Trajectory | None
    """The body's, between --from and --to, and at least around each pose."""
    summary: dict[str, Any]
    frame: OutputFrame
    tracks: Mapping[str, Iterable[Tracks]]
    """Each camera's, if a video is asked for."""
    odometry: Odometry
    recorder: "Recorder | None"
    sketch: "MapSketch | None" = None


def run(job: RunJob, monitor: JobMonitor) -> dict[str, Any]:
    """Returns the summary, with the folder that holds the results under "folder".

    Earlier results are replaced only by a run that reaches the recording's end with poses. However else it ends, what
    it has found so far is kept beside them.
    """
    began = time.perf_counter()
    source = _open(job)
    require_place_for_rig(job.out, RESULT_FILES, job.rigs, source.recording)
    with ResultWriter(
        job.out, job.force, [*source.rig_files, *filter(None, [job.config, _map_file(job, source)])]
    ) as writer:
        if writer.has_earlier:
            monitor.note(f"The results go to {writer.folder}, and replace the earlier ones when the run is done.")
        try:
            attempt = _best_attempt(job, source, writer, monitor, began)
            if job.refine and attempt.record.complete and attempt.record.poses:
                attempt = job.refine(attempt, writer)
            from mimc_vins.report.run_page import run_page

            writer.write_report(run_page(attempt.summary, attempt.history, attempt.truth, attempt.sketch))
            if job.video:
                add_video(job, attempt, writer, monitor)
            if (attempt.record.complete and attempt.record.poses) or not writer.has_earlier:
                writer.publish()
        except BaseException:
            if writer.poses and (writer.folder / TRAJECTORY_FILE).exists():
                monitor.note(f"The run did not finish. Its poses so far are in {writer.folder}.")
            raise
    if writer.folder != job.out:
        monitor.note(f"This run has no whole result, so the earlier results in {job.out} are kept.")
    return attempt.summary | {"folder": str(writer.folder)}


def add_video(job: RunJob, attempt: Attempt, writer: ResultWriter, monitor: JobMonitor) -> None:
    """A video that cannot be made must not cost a finished run."""
    if monitor.stop_asked:
        monitor.note("There is no video, as the run was stopped.")
        return
    from mimc_vins.jobs.video import write_video
    from mimc_vins.report.video_frames import Painter

    painter = Painter(attempt.source.rig.cameras, attempt.summary, attempt.history, attempt.truth)
    try:
        write_video(writer.folder / VIDEO_FILE, attempt.source, painter, attempt.tracks, job.failures, monitor)
    except (MimcError, KeyboardInterrupt) as error:
        monitor.note(f"There is no video. {str(error) or 'It was stopped.'}")


def _best_attempt(job: RunJob, given: Source, writer: ResultWriter, monitor: JobMonitor, began: float) -> Attempt:
    """The first attempt, or a second if the first shows a clock to be far off. If it failed, the cause is sought."""
    source, settings = _completed(given, job, monitor)
    attempt = _attempt(job, source, given, settings, writer, monitor, began)
    found = None
    with contextlib.suppress(KeyboardInterrupt):  # A search that is stopped must not cost a finished run.
        if attempt.record.complete and not (job.realtime or job.view):
            found = _with_clocks(source._replace(notes=[]), _suspects(attempt), job, monitor)
    if found and not monitor.stop_asked:
        monitor.note("The sensors' clocks do not agree, so the run begins again.")
        writer.restart()
        attempt = _attempt(job, _excerpt(found, job), given, settings, writer, monitor, began)
    if attempt.record.complete and _failed(attempt) and not monitor.stop_asked:
        from mimc_vins.jobs.check import likely_causes

        monitor.note("Looking for the cause.")
        summary = attempt.summary
        lost_at_s = next((one["t"] - summary["from_s"] for one in summary["events"] if one["kind"] == "lost"), None)
        with contextlib.suppress(KeyboardInterrupt):
            attempt.summary["faults"] = likely_causes(attempt.source, job.settings, monitor, lost_at_s)
        writer.write_summary(attempt.summary)
    return attempt


def _attempt(
    job: RunJob,
    source: Source,
    given: Source,
    settings: Settings,
    writer: ResultWriter,
    monitor: JobMonitor,
    began: float,
) -> Attempt:
    """Track the recording, and write the poses, the calibration and the summary, however that ends."""
    start = true_start(source) if job.start == "truth" else None
    for note in source.notes:
        monitor.note(note)
    record = Record(job.recording, source.whole_span_ns, source.span_ns, job.start, given.whole_rig, source.rig_files)
    poses = PoseWriter(writer, find_frame(source, job.output_frame), job.states == "imu")
    with (LiveOdometry if job.realtime else Odometry)(source.rig, settings, start) as odometry:
        if job.states == "imu":
            odometry.add_estimates_at_samples()
        sinks = OutputSinks(odometry, writer, poses, record, monitor, job.view)
        if job.video:
            sinks.keep_tracks(camera.name for camera in source.rig.cameras)
        if job.map:
            from mimc_vins.jobs.localising import Localising

            sinks.localising = Localising(job.map, odometry, poses, job.realtime)
        if job.refine:
            from mimc_vins.mapping.recorder import Recorder

            sinks.recorder = Recorder(source.rig)
        ended_in_order = False
        try:
            with contextlib.nullcontext() if job.realtime else one_blas_thread:  # once, and not at each step
                record.complete = _replay(job, source, record.span_ns[0], odometry, sinks, monitor)
            if sinks.localising:
                sinks.localising.finish(sinks.history)
            poses.refine(odometry.rig)
            ended_in_order = True
        finally:
            odometry.close()
            sinks.close()
            if ended_in_order or writer.poses:  # A run that is refused before its first pose leaves nothing.
                record.poses = writer.poses  # An interrupt can come between writing a pose and counting it.
                record.wall_s = time.perf_counter() - began
                record.warnings = source.recording.warnings + odometry.warnings
                record.shed = odometry.shed if isinstance(odometry, LiveOdometry) else None
                writer.write_rig(source.whole_rig.updated(odometry.rig))
                truth = _optional_truth(job, source, record, monitor)
                if sinks.localising:
                    sinks.localising.add_to(record)
                    truth = sinks.localising.laid_over(truth, sinks.history)
                summary = summarise(record, odometry, truth, writer.folder, poses.frame)
                writer.write_summary(summary)
    return Attempt(source, record, sinks.history, truth, summary, poses.frame, sinks.tracks, odometry, sinks.recorder)


def _failed(attempt: Attempt) -> bool:
    """Whether the odometry did. Not being found in a map says nothing against the rig."""
    failed = {finding["kind"] for finding in attempt.summary["findings"] if finding["grade"] == "failed"}
    return bool(failed - {"never_localised"}) or any(event.kind == "lost" for event in attempt.record.events)


def _suspects(attempt: Attempt) -> list[str]:
    """The sensors whose clocks may be far off. One that was readmitted for good has the right clock."""
    record = attempt.record
    last_events = {event.sensor: event.kind for event in record.events if event.kind in ("faulty", "rejoined")}
    return [name for name in attempt.source.rig.names if _failed(attempt) or last_events.get(name) == "faulty"]


def _opened(job: RunJob, monitor: JobMonitor) -> tuple[Source, Settings]:
    """The source and the settings with which the job would begin."""
    return _completed(_open(job), job, monitor)


def _open(job: RunJob) -> Source:
    if job.view:
        importlib.import_module("mimc_vins.report.viewer")  # Without Rerun, refuse at once.
    source = open_source(job.recording, job.rigs, job.sensors, job.settings)
    require_known(job.failures, source.rig.names)
    if not source.shifted:  # What is wrong is refused before anything is written or sought.
        _excerpt(source, job)
    if job.output_frame not in source.rig.unmounted:
        find_frame(source, job.output_frame)
    return source


def _map_file(job: RunJob, source: Source) -> Path | None:
    if not job.map:
        return None
    from mimc_vins.jobs.localising import require_usable

    return require_usable(job.map, source)


def _excerpt(source: Source, job: RunJob) -> Source:
    return excerpt(source, job.from_s, job.to_s)


def _completed(source: Source, job: RunJob, monitor: JobMonitor) -> tuple[Source, Settings]:
    """Find what the rig lacks. What few runs need is imported only when they do, so the first pose comes sooner."""
    source = _excerpt(_with_clocks(source, source.shifted, job, monitor) or source, job)
    if not source.rig.unmounted and all(imu.noise_known for imu in source.rig.imus):
        return source, job.settings
    from mimc_vins.jobs.calibrate import complete_rig

    return complete_rig(source, job.settings, monitor)


def _with_clocks(source: Source, suspects: list[str], job: RunJob, monitor: JobMonitor) -> Source | None:
    """The source with other time offsets, if a suspect's clock proves to be far off."""
    if not suspects:
        return None
    from mimc_vins.jobs.calibrate import stage_progress
    from mimc_vins.jobs.clocks import with_clocks_found

    try:
        return with_clocks_found(source, suspects, job.settings, stage_progress(monitor, 0.0, 1.0))
    except InputError:  # The odometry skips and reports what cannot be read.
        return None


def _replay(
    job: RunJob, source: Source, start_ns: int, odometry: Odometry, sinks: OutputSinks, monitor: JobMonitor
) -> bool:
    """Feed the recording to the odometry. False if the monitor stopped it."""
    first_ns, last_ns = source.span_ns
    measurements = source.recording.measurements(source.rig.names, source.offsets_s)
    measurements = withheld(measurements, job.failures, start_ns, source.offsets_s)
    try:
        for measurement in paced(measurements, source.offsets_s, monitor) if job.realtime else measurements:
            if monitor.stop_asked:
                break
            sinks.take(odometry.feed(sinks.tapped(measurement)))
            if not isinstance(measurement, ImuSamples):
                monitor.progress(measurement.t_ns - first_ns, last_ns - first_ns)
        if monitor.stop_asked:
            return False
        sinks.take(odometry.finish())
        return True
    finally:
        sinks.flush()


def _optional_truth(job: RunJob, source: Source, record: Record, monitor: JobMonitor) -> Trajectory | None:
    """A finished run is not lost to a fault in it. A refined path may have other times than the odometry's."""
    try:
        return source.truth() if job.refine else truth_around(source, np.array(record.times_ns))
    except InputError as error:
        monitor.note(f"The errors are not scored. {error}")
        return None
