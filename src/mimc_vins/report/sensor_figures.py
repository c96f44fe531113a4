"""Each sensor's health, calibration and features over a run."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from mimc_vins.evaluation.calibration_errors import calibration_errors
from mimc_vins.geometry.small import Array
from mimc_vins.report.figures import Figure, Trace, axis, band, colour, line, paired, panels
from mimc_vins.report.history import History
from mimc_vins.report.page import label
from mimc_vins.rig import Camera, Imu

WHOLE, VERDICT = "odometry", "path"
MOST_EVENTS = 2000
STATES = {
    "in use": "#2ca02c",
    "starting": "#9ecae1",
    "degraded": "#f2b134",
    "silent": "#999999",
    "faulty": "#d62728",
    "lost": "#222222",
    "trusted": "#a1d99b",
    "not to be trusted": "#f08080",
}
KINDS = {
    "rotation_rad": ("rotation, °", np.degrees(1.0), "xyz"),
    "position_m": ("position, mm", 1e3, "xyz"),
    "time_offset_s": ("time offset, ms", 1e3, ["offset"]),
    "readout_s": ("readout, ms", 1e3, ["readout"]),
    "intrinsics": ("intrinsics, px", 1.0, ["fu", "fv", "cu", "cv"]),
    "distortion": ("distortion", 1.0, [f"coefficient {n}" for n in range(1, 10)]),
}


def timeline(summary: dict[str, Any], statuses: list[tuple[float, str]]) -> Figure:
    """A bar for the odometry's status and for each sensor's state, with a mark at each event."""
    events, first = summary["events"][:MOST_EVENTS], summary["from_s"]
    changes = {WHOLE: [(first, "starting"), *((t, "in use" if one == "tracking" else one) for t, one in statuses)]}
    changes |= {name: [(first, "in use")] for name in summary["sensors"]}
    for event in events:
        if event["sensor"] and event["kind"] != "base_changed":
            changes[event["sensor"]].append((event["t"], "in use" if event["kind"] == "rejoined" else event["kind"]))
    end = summary["to_s"] if summary["complete"] else summary["last_pose_s"] or first
    changes = {VERDICT: [(summary["first_pose_s"], "trusted")] if summary["poses"] else []} | changes
    for one in summary["untrusted"]:
        changes[VERDICT] += [(one["from_s"], "not to be trusted"), (one["to_s"], "trusted")]
    spans = [
        (label(name), state, begin, until - begin)
        for name, own in changes.items()
        for (begin, state), (until, _) in pairwise([*own, (end, "")])
        if until > begin
    ]
    traces: list[Trace] = []
    for state, shade in STATES.items():
        if chosen := [span for span in spans if span[1] == state]:
            names, _, begins, lengths = zip(*chosen, strict=True)
            style = {"type": "bar", "orientation": "h", "marker": {"color": shade}, "hoverinfo": "name"}
            traces.append({"y": names, "base": begins, "x": lengths, "name": state} | style)
    marks = {
        "x": [event["t"] for event in events],
        "y": [label(event["sensor"] or WHOLE) for event in events],
        "hovertext": [label(f"{event['kind']}. {event['detail']}") for event in events],
        "marker": {"symbol": "diamond", "color": "white", "size": 9, "line": {"color": "black", "width": 1}},
    }
    rows = axis("", type="category", categoryarray=[label(name) for name in reversed(changes)])
    layout = {"barmode": "overlay", "xaxis": axis("s"), "yaxis": rows, "height": 120 + 28 * len(changes)}
    return Figure([*traces, marks | {"name": "event", "mode": "markers"}], layout)


def calibration_figures(history: History, t_s: Array) -> dict[str, Figure]:
    """For each sensor, every estimated value's change from the rig file, within three standard deviations."""
    samples = history.samples.items
    changes = [calibration_errors(history.first_rig, sample.calibration(history.first_rig)) for sample in samples]
    figures = {}
    for name, kinds in changes[0].items():
        parts = []
        for kind in kinds:
            title, unit, names = KINDS[kind]
            values = unit * np.array([change[name][kind] for change in changes])
            sigmas = unit * np.array([np.atleast_1d(sample.sigmas[name][kind]) for sample in samples])
            if sigmas.any():
                columns = list(enumerate(zip(values.T, sigmas.T, strict=True)))
                traces = [edge for n, (value, sigma) in columns for edge in band(t_s, value, 3.0 * sigma, colour(n))]
                parts.append((title, traces + [line(t_s, value, names[n], colour(n)) for n, (value, _) in columns]))
        if parts:
            figures[name] = panels(parts, 3)
    return figures


def feature_figure(history: History, t_s: Array) -> Figure:
    cameras, samples = [camera.name for camera in history.first_rig.cameras], history.samples.items
    seen, used = (
        [line(t_s, [own[name] for own in counts], label(name), colour(n)) for n, name in enumerate(cameras)]
        for counts in ([one.seen for one in samples], [one.used for one in samples])
    )
    return paired([("features a frame", seen), ("tracks used a step", used)])


def noise_figure(history: History, t_s: Array) -> Figure:
    """Each sensor's noise as it was learnt. The IMUs' stated values are dotted."""
    rig, samples, parts = history.first_rig, history.samples.items, []
    kinds: list[tuple[str, str, float, Sequence[Imu | Camera]]] = [
        ("gyro_noise", "gyro, mrad/s/√Hz", 1e3, rig.imus),
        ("accel_noise", "accelerometer, mm/s²/√Hz", 1e3, rig.imus),
        ("pixel_noise", "pixels", 1.0, rig.cameras),
    ]
    for key, title, unit, sensors in kinds:
        traces = []
        for n, sensor in enumerate(sensors):
            traces.append(
                line(t_s, [unit * one.learnt[sensor.name][key] for one in samples], label(sensor.name), colour(n))
            )
            if hasattr(sensor, key):
                traces.append(line(t_s[[0, -1]], [unit * getattr(sensor, key)] * 2, "stated", colour(n), dash="dot"))
        parts.append((title, traces))
    figure = panels(parts, 3)
    for name in ("yaxis", "yaxis2", "yaxis3"):
        figure.layout[name]["rangemode"] = "tozero"
    return figure
