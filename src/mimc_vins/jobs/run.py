"""The main job: a recording in, a folder of results out."""

import contextlib
import importlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from mimc_vins.errors import InputError
from mimc_vins.formats.results import ResultWriter
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.jobs.pacing import paced
from mimc_vins.jobs.sinks import OutputSinks
from mimc_vins.jobs.sources import Source, open_source
from mimc_vins.jobs.withholding import require_known, withheld
from mimc_vins.measurements import ImuSamples, InertialState, Trajectory
from mimc_vins.odometry.blas_threads import one_blas_thread
from mimc_vins.odometry.live.odometry import LiveOdometry
from mimc_vins.odometry.odometry import Odometry
from mimc_vins.report.summary import Record, summarise
from mimc_vins.settings import Settings
from mimc_vins.simulation.silence import Silence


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


def run(job: RunJob, monitor: JobMonitor) -> dict[str, Any]:
    """Returns the summary. However the run ends, what it has found so far is written, whole."""
    began = time.perf_counter()
    source, settings = _opened(job, monitor)
    return _run(job, source, settings, monitor, began, may_repeat=not (job.realtime or job.view))


def _run(
    job: RunJob, source: Source, settings: Settings, monitor: JobMonitor, began: float, may_repeat: bool
) -> dict[str, Any]:
    truth = _needed_truth(source) if job.start == "truth" else None
    start = _true_start(source, truth) if truth else None
    for note in source.notes:
        monitor.note(note)
    record = Record(job.recording, source.span_ns, job.start)
    odometry = (LiveOdometry if job.realtime else Odometry)(source.rig, settings, start)
    with odometry, ResultWriter(job.out, job.force) as writer:
        sinks = OutputSinks(odometry, writer, record, monitor, job.view)
        try:
            with contextlib.nullcontext() if job.realtime else one_blas_thread:  # once, and not at each step
                record.complete = _replay(job, source, odometry, sinks, monitor)
        finally:
            odometry.close()
            sinks.close()
            record.wall_s = time.perf_counter() - began
            record.warnings = source.recording.warnings + odometry.warnings
            record.shed = odometry.shed if isinstance(odometry, LiveOdometry) else None
            writer.write_rig(source.whole_rig.updated(odometry.rig))
            truth = truth or _optional_truth(source, monitor)
            summary = summarise(record, odometry, truth, job.out)
            writer.write_summary(summary)
    failed = not record.poses or any(event.kind == "lost" for event in record.events)
    # A sensor that was readmitted for good has the right clock, and the search takes seconds.
    last_events = {event.sensor: event.kind for event in record.events if event.kind in ("faulty", "rejoined")}
    blamed = {sensor for sensor, kind in last_events.items() if kind == "faulty"}
    suspects = [name for name in source.rig.names if failed or name in blamed]
    # The odometry has undone any jump of a clock, and the stamps after it would pass for an offset.
    may_repeat &= not any("clock jumped" in event.detail for event in record.events)
    if may_repeat and record.complete and (found := _with_clocks(source._replace(notes=[]), suspects, job, monitor)):
        monitor.note("The sensors' clocks do not agree, so the run begins again.")
        return _run(replace(job, force=True), found, settings, monitor, began, may_repeat=False)
    if record.complete and failed:
        from mimc_vins.jobs.check import likely_causes

        monitor.note("Looking for the cause.")
        summary["faults"] = likely_causes(source, job.settings, monitor)
        writer.write_summary(summary)
    from mimc_vins.report.run_page import run_page

    writer.write_report(run_page(summary, sinks.history, truth))
    return summary


def _opened(job: RunJob, monitor: JobMonitor) -> tuple[Source, Settings]:
    """What few runs need is imported only when they do, so that the first pose comes sooner."""
    if job.view:
        importlib.import_module("mimc_vins.report.viewer")  # Without Rerun, refuse before anything is overwritten.
    source = open_source(job.recording, job.rigs, job.sensors, job.settings)
    require_known(job.failures, source.rig.names)
    source = _with_clocks(source, source.shifted, job, monitor) or source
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


def _replay(job: RunJob, source: Source, odometry: Odometry, sinks: OutputSinks, monitor: JobMonitor) -> bool:
    """Feed the recording to the odometry. False if the monitor stopped it."""
    first_ns, last_ns = source.span_ns
    measurements = source.recording.measurements(source.rig.names, source.offsets_s)
    measurements = withheld(measurements, job.failures, first_ns, source.offsets_s)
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


def _needed_truth(source: Source) -> Trajectory:
    if truth := source.recording.truth():
        return truth
    raise InputError(f"{source.recording.path}: there is no ground truth to start from. Leave out --start truth.")


def _optional_truth(source: Source, monitor: JobMonitor) -> Trajectory | None:
    """A run that does not start from the truth is not held up by a fault in it."""
    try:
        return source.recording.truth()
    except InputError as error:
        monitor.note(f"The errors are not scored. {error}")
        return None


def _true_start(source: Source, truth: Trajectory) -> InertialState:
    """The first true state from when an IMU runs, and a camera is about to."""
    spans = source.spans_ns
    first_sample = min(spans[imu.name][0] for imu in source.rig.imus)
    first_image = min(spans[camera.name][0] for camera in source.rig.cameras)
    return truth.state_from(max(first_sample, first_image - 20_000_000))
