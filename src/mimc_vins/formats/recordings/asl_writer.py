"""Writes measurements as an ASL folder, one at a time."""

import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from mimc_vins.errors import OutputError
from mimc_vins.formats.files import replacing, writing
from mimc_vins.formats.recordings.images import write_png
from mimc_vins.formats.rigs.sensors import NAME
from mimc_vins.formats.trajectories import TRUTH_FOLDERS
from mimc_vins.measurements import Image, ImuSamples, Measurement, Tracks, Trajectory

TRACKS_FILE = "tracks.csv"
_TRUTH_ROWS_AT_ONCE = 10_000


def _labels(name: str, unit: str, axes: str = "xyz") -> str:
    return "".join(f",{name}_{axis} [{unit}]" for axis in axes)


_TIME = "#timestamp [ns]"
_FILES = {
    ImuSamples: ("data.csv", _TIME + _labels("w_RS_S", "rad s^-1") + _labels("a_RS_S", "m s^-2")),
    Tracks: (TRACKS_FILE, f"{_TIME},feature_id,u [px],v [px]"),
    Image: ("data.csv", f"{_TIME},filename"),
}


def write_asl(folder: str | Path, measurements: Iterable[Measurement], truth: Trajectory | None = None) -> None:
    """Write `folder`/mav0. Numbers keep all their digits. Each sensor's measurements should come in time order.

    An existing mav0 is refused, because its other sensors and files would pass for part of the new recording.
    """
    root = Path(folder) / "mav0"
    with writing(root), contextlib.ExitStack() as stack:
        if root.is_dir() and any(root.iterdir()):
            raise OutputError(f"{root}: there is a recording here already. Remove it, or choose another folder.")
        root.mkdir(parents=True, exist_ok=True)
        files: dict[tuple[str, type], TextIO] = {}
        for measurement in measurements:
            key = (measurement.sensor, type(measurement))
            if key not in files:
                name, header = _FILES[type(measurement)]
                files[key] = stack.enter_context(_begin(_sensor_folder(root, measurement) / name, header))
            files[key].write(_store(root, measurement))
        if truth is not None:
            _write_truth(root / TRUTH_FOLDERS[0] / "data.csv", truth)


def write_tracks(path: Path, frames: Iterable[Tracks]) -> int:
    """One camera's tracks, whole or not at all. Returns the number of frames."""
    count = 0
    with replacing(path) as file:
        file.write(_FILES[Tracks][1] + "\n")
        for tracks in frames:
            file.write(_store(path.parent, tracks))
            count += 1
    return count


def _sensor_folder(root: Path, measurement: Measurement) -> Path:
    name, kind = measurement.sensor, "imu" if isinstance(measurement, ImuSamples) else "cam"
    if not (NAME.fullmatch(name) and name.startswith(kind)):
        raise OutputError(f"An ASL folder cannot hold {name!r}. Name it {kind}0, {kind}1 and so on.")
    return root / name


def _begin(path: Path, header: str) -> TextIO:
    path.parent.mkdir(exist_ok=True)
    file = path.open("w", encoding="utf-8", newline="\n")
    file.write(header + "\n")
    return file


def _store(root: Path, measurement: Measurement) -> str:
    """The measurement's lines, once any file that they name is written."""
    if isinstance(measurement, ImuSamples):
        return _lines(measurement.t_ns, measurement.gyro, measurement.accel)
    if isinstance(measurement, Tracks):
        return _lines(np.full(len(measurement.ids), measurement.t_ns), measurement.ids, measurement.uv)
    path = root / measurement.sensor / "data" / f"{measurement.t_ns}.png"
    path.parent.mkdir(exist_ok=True)
    while path.exists():  # A clock that steps back may repeat a stamp.
        path = path.with_stem(f"{path.stem}+")
    write_png(path, measurement.pixels() if callable(measurement.pixels) else measurement.pixels)
    return f"{measurement.t_ns},{path.name}\n"


def _write_truth(path: Path, truth: Trajectory) -> None:
    groups = {
        _TIME: truth.t_ns,
        _labels("p_RS_R", "m"): truth.p_world_imu,
        _labels("q_RS", "", "wxyz"): np.roll(truth.q_xyzw, 1, axis=1),
        _labels("v_RS_R", "m s^-1"): truth.v_world_imu,
        _labels("b_w_RS_S", "rad s^-1"): truth.gyro_bias,
        _labels("b_a_RS_S", "m s^-2"): truth.accel_bias,
    }
    present = {labels: values for labels, values in groups.items() if values is not None}
    with _begin(path, "".join(present)) as file:
        for start in range(0, len(truth.t_ns), _TRUTH_ROWS_AT_ONCE):
            file.write(_lines(*(values[start : start + _TRUTH_ROWS_AT_ONCE] for values in present.values())))


def _lines(*blocks: NDArray[Any]) -> str:
    # As Python objects, stamps stay integers next to the floats.
    cells = np.column_stack([block.astype(object) for block in blocks])
    return (",".join(["%r"] * cells.shape[1]) + "\n") * len(cells) % tuple(cells.flat)
