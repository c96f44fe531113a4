"""Passes a run's outputs to each of their consumers: the files, the summary, the report, the console and the viewer."""

import contextlib
from collections.abc import Iterable
from typing import TYPE_CHECKING

from mimc_vins.formats.results import VIEW_FILE, ResultWriter
from mimc_vins.formats.spool import Spool
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.jobs.poses import PoseWriter
from mimc_vins.measurements import Estimate, Event, Measurement, SampleEstimate, Tracks
from mimc_vins.odometry.insight import Step
from mimc_vins.odometry.live.odometry import LiveOdometry
from mimc_vins.odometry.odometry import Odometry
from mimc_vins.report.history import History
from mimc_vins.report.summary import Record

if TYPE_CHECKING:
    from mimc_vins.jobs.localising import Localising
    from mimc_vins.mapping.recorder import Recorder
    from mimc_vins.report.viewer import Viewer

BATCH = 32  # A pose takes half as long again alone, since the filter has by then emptied the processor's caches.


class OutputSinks:
    def __init__(
        self,
        odometry: Odometry,
        writer: ResultWriter,
        poses: PoseWriter,
        record: Record,
        monitor: JobMonitor,
        view: bool,
    ) -> None:
        self.history = History(odometry)
        self.tracks: dict[str, Spool[Tracks]] = {}
        """For the video, each camera's tracks."""
        self.localising: Localising | None = None
        """With a map, the poses go to their writer through it."""
        self.recorder: Recorder | None = None
        self._writer, self._poses, self._record, self._monitor = writer, poses, record, monitor
        self._viewer = self._opened_viewer() if view else None
        self._may_batch = not (view or isinstance(odometry, LiveOdometry))
        self._waiting: list[Estimate | Event] = []
        odometry.on_step = self._step

    def keep_tracks(self, cameras: Iterable[str]) -> None:
        self.tracks = {name: Spool() for name in cameras}

    def tapped(self, measurement: Measurement) -> Measurement:
        if self.localising:
            self.localising.localiser.see(measurement)
        return self._viewer.tapped(measurement) if self._viewer else measurement

    def take(self, outputs: list[Estimate | Event]) -> None:
        """Poses may wait for `flush`. The first does not, and nor does an event."""
        if not outputs:
            return
        self._waiting += outputs
        may_wait = self._may_batch and self._record.poses and not (self.localising or self.recorder)
        if not may_wait or len(self._waiting) >= BATCH or any(isinstance(output, Event) for output in outputs):
            self.flush()

    def flush(self) -> None:
        outputs, self._waiting = self._waiting, []
        with self._writer.batch() if self._may_batch else contextlib.nullcontext():
            self._pass_on(outputs)

    def _pass_on(self, outputs: list[Estimate | Event]) -> None:
        for output in outputs:
            if self.recorder:
                self.recorder.add(output)
            found = self.localising.take(output) if self.localising else None
            if isinstance(output, Estimate) and not self.localising:
                self._poses.add(output)
            if isinstance(output, SampleEstimate):
                continue
            if isinstance(output, Event):
                self._monitor.event(output, self._record.seconds(output.t_ns))
            else:
                self.history.add(output)
            self._record.add(output)
            if self._viewer:
                self._viewer.add(output)
            if found:
                self.take([found])

    def close(self) -> None:
        if self.localising:
            self.localising.localiser.close()
        if self._viewer:
            self._viewer.close()

    def _step(self, step: Step) -> None:
        self.history.step(step)
        if self.localising:
            self.localising.localiser.step(step)
        if self.recorder:
            self.recorder.step(step)
        for tracks in step.tracks if self.tracks else ():
            self.tracks[tracks.sensor].add(tracks)
        if self._viewer:
            self._viewer.step(step)

    def _opened_viewer(self) -> "Viewer":
        from mimc_vins.report.viewer import Viewer, has_screen

        file = None if has_screen() else self._writer.folder / VIEW_FILE
        if file:
            self._monitor.note(
                f"There is no screen, so the view goes to {VIEW_FILE}. Open it with the `rerun` command."
            )
        return Viewer(self.history.first_rig, self._record.span_ns[0], file)
