"""The parts of Plotly figures, as plain values. Plotly's own classes take longer to load than a short run takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

Trace = dict[str, Any]
COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#17becf")


class Figure(NamedTuple):
    traces: list[Trace]
    layout: dict[str, Any]


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def numbers(values: ArrayLike, digits: int = 4) -> list[float | None]:
    """Rounded to these digits and at most 22 decimals, to keep the page small. What is not finite leaves a gap."""
    exact = np.asarray(values, np.float64)
    with np.errstate(all="ignore"):
        places = np.clip(digits - 1 - np.floor(np.log10(np.abs(exact))), -22, 22)  # These powers of ten are exact.
        up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)
        rounded = np.rint(exact * up / down) * down / up
    return np.where(np.isfinite(rounded), rounded, np.array(None)).tolist()


def line(x: ArrayLike, y: ArrayLike, name: str, shade: str, digits: int = 4, **style: Any) -> Trace:
    return {
        "x": numbers(x, 7),
        "y": numbers(y, digits),
        "name": name,
        "mode": "lines",
        "line": {"color": shade, **style},
    }


def band(x: ArrayLike, middle: ArrayLike, half_width: ArrayLike, shade: str) -> list[Trace]:
    low, high = (line(x, np.add(middle, np.multiply(sign, half_width)), "", shade, 3, width=0) for sign in (-1, 1))
    quiet = {"hoverinfo": "skip", "showlegend": False}
    return [low | quiet, high | quiet | {"fill": "tonexty", "fillcolor": f"{shade}28"}]


def panels(parts: Sequence[tuple[str, list[Trace]]], columns: int, x_title: str = "s") -> Figure:
    """A grid of plots, each with a title and its traces, that share their x axis."""
    rows = -(-len(parts) // columns)
    grid = {"rows": rows, "columns": columns, "pattern": "independent", "xgap": 0.22, "ygap": 0.25}
    figure = Figure([], {"grid": grid, "showlegend": False, "height": 70 + 190 * rows})
    for n, (title, traces) in enumerate(parts):
        suffix = str(n + 1) if n else ""
        figure.traces.extend(trace | {"xaxis": f"x{suffix}", "yaxis": f"y{suffix}"} for trace in traces)
        figure.layout[f"xaxis{suffix}"] = axis(x_title * (n >= len(parts) - columns)) | ({"matches": "x"} if n else {})
        figure.layout[f"yaxis{suffix}"] = axis(title)
    return figure


def paired(parts: Sequence[tuple[str, list[Trace]]], x_title: str = "s") -> Figure:
    """Two plots from zero up, of the same series, with one legend."""
    listed = [
        (title, [trace | {"legendgroup": str(n), "showlegend": side == 0} for n, trace in enumerate(traces)])
        for side, (title, traces) in enumerate(parts)
    ]
    figure = panels(listed, 2, x_title)
    for name in ("yaxis", "yaxis2"):
        figure.layout[name]["rangemode"] = "tozero"
    return Figure(figure.traces, figure.layout | {"showlegend": True, "height": 340})


def axis(title: str, **more: Any) -> dict[str, Any]:
    return {
        "title": {"text": title, "standoff": 4, "font": {"size": 12}},
        "zeroline": False,
        "automargin": True,
        **more,
    }
