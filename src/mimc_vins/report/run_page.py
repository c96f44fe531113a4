"""The content of report.html."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.evaluation.metrics import pair
from mimc_vins.geometry.small import Array
from mimc_vins.measurements import Trajectory
from mimc_vins.report import page
from mimc_vins.report.figures import Figure, axis, colour
from mimc_vins.report.history import History
from mimc_vins.report.localisation import localisation_section
from mimc_vins.report.map_figures import MapSketch, map_section
from mimc_vins.report.path_figures import SampledPath, error_figure, path_figures
from mimc_vins.report.sensor_figures import WHOLE, calibration_figures, feature_figure, noise_figure, timeline
from mimc_vins.report.summary import shares_truths_world
from mimc_vins.report.text import cause_lines, evaluation_lines, run_lines
from mimc_vins.report.verdict import label_of, untrusted_lines, verdict_line, when

LISTED_EVENTS = 200


def run_page(
    summary: dict[str, Any], history: History, truth: Trajectory | None, sketch: MapSketch | None = None
) -> Iterator[bytes]:
    parts = [*_verdict(summary), *map(page.paragraph, run_lines(summary))]
    if history.poses.items:
        parts += _path(summary, history, truth)
    if summary.get("localisation"):
        parts += localisation_section(summary)
    if sketch:
        parts += map_section(sketch)
    parts += _health(summary, history)
    if history.samples.items:
        parts += _sensors(history, _seconds(history.samples.t_ns, summary))
    return page.page(f"mimc-vins: {summary['recording']}", [*parts, *_time(summary["timing_s"])])


def _verdict(summary: dict[str, Any]) -> Iterator[str]:
    yield page.banner(verdict_line(summary), summary["verdict"])
    if findings := summary["findings"]:
        rows = (
            (
                label_of(one),
                one["sensor"] or WHOLE,
                when(one).replace(" ", "\N{NO-BREAK SPACE}"),
                one["detail"],
                one["remedy"],
            )
            for one in findings
        )
        yield page.table(("finding", "sensor", "when", "what was seen", "remedy"), rows)
    yield from map(page.paragraph, [*cause_lines(summary), *untrusted_lines(summary)])


def _seconds(t_ns: Sequence[int], summary: dict[str, Any]) -> Array:
    return (np.array(t_ns, np.int64) - summary["start_ns"]) * 1e-9


def _path(summary: dict[str, Any], history: History, truth: Trajectory | None) -> Iterator[str]:
    poses, pairs = history.poses.items, None
    if truth is not None:
        with contextlib.suppress(InputError):  # The summary's warnings say why.
            pairs = pair(Trajectory.of(poses), truth)
    p, covariances = np.array([one.p_world_imu for one in poses]), np.array([one.covariance for one in poses])
    untrusted = [(one["from_s"], one["to_s"]) for one in summary["untrusted"]]
    sampled = SampledPath(_seconds(history.poses.t_ns, summary), p, covariances, pairs, untrusted)
    yield page.heading("Path")
    if summary["output_frame"]["name"] not in ("imu0", "body"):
        yield page.paragraph(f"The plots are of the rig's body, and the files of {summary['output_frame']['name']}.")
    yield page.side_by_side(*map(page.plot, path_figures(sampled)))
    yield page.heading("Errors and their bounds" if pairs else "Uncertainty")
    yield page.paragraph(
        "The bands are three standard deviations. Rotations are about the body's axes, positions along the world's. "
        + ("A consistent estimate stays inside them." if pairs else "There is no ground truth to hold against them.")
    )
    yield page.plot(error_figure(sampled, shares_truths_world(summary)))
    if "errors" in summary:
        yield page.paragraph(". ".join(evaluation_lines(summary["errors"])) + ".")


def _health(summary: dict[str, Any], history: History) -> Iterator[str]:
    times, events = _seconds([t_ns for t_ns, _ in history.statuses], summary).tolist(), summary["events"]
    yield page.heading("Sensor health")
    yield page.plot(timeline(summary, [(t, status) for t, (_, status) in zip(times, history.statuses, strict=True)]))
    rows = [(f"{one['t']:.2f}", one["sensor"] or WHOLE, one["kind"], one["detail"]) for one in events[:LISTED_EVENTS]]
    yield page.table(("s", "sensor", "event", "detail"), rows) if rows else page.paragraph("There were no events.")
    if len(events) > len(rows):
        yield page.paragraph(f"{len(events) - len(rows)} later events are in summary.json.")


def _sensors(history: History, t_s: Array) -> Iterator[str]:
    yield page.heading("Features")
    yield page.plot(feature_figure(history, t_s))
    yield page.heading("Noise")
    yield page.paragraph(
        "Each sensor's noise as it was learnt, with the rig's values dotted. Point at a line for its sensor."
    )
    yield page.plot(noise_figure(history, t_s))
    yield page.heading("Calibration")
    yield page.paragraph(
        "Each value's change from the rig file, in a band of three standard deviations. A band that stays wide shows "
        "a value that the motion left unobservable. x, y and z are blue, orange and green."
    )
    for name, figure in calibration_figures(history, t_s).items():
        yield page.heading(name, 3) + page.plot(figure)


def _time(timing_s: dict[str, float]) -> Iterator[str]:
    stages, seconds = list(timing_s), list(timing_s.values())
    bars = {"type": "bar", "orientation": "h", "y": stages, "x": seconds, "text": [f"{s:.2f} s" for s in seconds]}
    layout = {"height": 220, "xaxis": axis("s"), "yaxis": axis("", autorange="reversed")}
    yield page.heading("Time by stage")
    yield page.paragraph("Decoding and tracking are summed over their threads, which run beside the filter.")
    yield page.plot(Figure([bars | {"marker": {"color": colour(0)}}], layout))
