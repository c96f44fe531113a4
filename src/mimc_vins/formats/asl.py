"""ASL folders, as EuRoC and TUM-VI are published: a folder for each sensor, with a csv in it."""

import functools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.formats import columns
from mimc_vins.formats.images import read_image
from mimc_vins.formats.rigs import load_rig
from mimc_vins.formats.sensors import NAME, in_order
from mimc_vins.formats.source import Recording, imu_batches, runs
from mimc_vins.formats.tables import Table, stacked
from mimc_vins.formats.trajectories import find_truth, read_truth
from mimc_vins.geometry.small import Array
from mimc_vins.measurements import Image, ImuSamples, Measurement, Tracks, Trajectory
from mimc_vins.rig import Rig
from mimc_vins.settings import ImuSettings, Settings

_GYRO, _ACCEL = columns.IMU.columns[1:4], columns.IMU.columns[4:7]
_FASTEST_GYRO = 70.0  # rad/s, the widest range that MEMS gyros have


class AslRecording(Recording):
    def __init__(self, path: Path, settings: Settings) -> None:
        root = path / "mav0" if (path / "mav0").is_dir() else path
        names = in_order({entry.stem for entry in root.iterdir() if NAME.fullmatch(entry.stem)})
        self._units = {name: settings.imus.get(name, ImuSettings()) for name in names}
        tables = {name: self._open(root, name) for name in names}
        self._tables = {name: table for name, table in tables.items() if table and not table.is_empty}
        self._without_data = [name for name in names if name not in self._tables]
        if not self._tables:
            raise InputError(
                f"{path}: there are no measurements in it. A recording holds imu0/data.csv, and cam0/data.csv or "
                "cam0/tracks.csv, with a row for each measurement, directly or under mav0."
            )
        super().__init__(path, {name: table.span_ns() for name, table in self._tables.items()})

    def rig(self) -> Rig:
        return load_rig(self.path)

    def truth(self) -> Trajectory | None:
        file = find_truth(self.path)
        return read_truth(file) if file else None

    @property
    def warnings(self) -> Counter[str]:
        counts = Counter(f"{name}: no data.csv, or no rows in it" for name in self._without_data)
        for name, table in self._tables.items():
            counts.update({f"{name}: {fault}": count for fault, count in table.survived.items()})
        return counts

    def _open(self, root: Path, name: str) -> Table | None:
        folder = root / name
        if name.startswith("cam"):
            for file, layout in (("tracks.csv", columns.TRACKS), ("data.csv", columns.IMAGES)):
                if (folder / file).exists():
                    return Table(folder / file, layout)
            return None
        given = self._units[name]
        groups = ((_GYRO, given.gyro_unit), (_ACCEL, given.accel_unit))
        units = {column.name: unit for group, unit in groups if unit for column in group}
        paths = (path for path in (folder / "data.csv", root / f"{name}.csv") if path.exists())
        return next((Table(path, columns.IMU, units) for path in paths), None)

    def _stream(self, sensor: str) -> Iterator[Measurement]:
        table = self._tables[sensor]
        if table.layout is columns.IMU:
            return _samples(sensor, table, self._units[sensor])
        return _tracks(sensor, table) if table.layout is columns.TRACKS else _images(sensor, table)


def _samples(sensor: str, table: Table, given: ImuSettings) -> Iterator[ImuSamples]:
    _check_magnitudes(sensor, table, given)
    for rows in table.chunks():
        yield from imu_batches(sensor, rows["timestamp"], stacked(rows, _GYRO), stacked(rows, _ACCEL))


def _check_magnitudes(sensor: str, table: Table, given: ImuSettings) -> None:
    """Gravity is always there to be seen, so it gives away a wrong unit or order. A setting is believed."""
    rows = table.first_rows()
    gyro, accel = _usual_length(stacked(rows, _GYRO)), _usual_length(stacked(rows, _ACCEL))
    if given.accel_unit is None and 8.0 < gyro < 12.0 and accel < 4.0:
        raise InputError(
            f"{table.path}: the gyro reads {gyro:.2f} and the accelerometer {accel:.2f}, so they look swapped. "
            "Name the columns in the header: timestamp,a_x,a_y,a_z,w_x,w_y,w_z."
        )
    if given.accel_unit is None and 0.8 < accel < 1.25:
        raise InputError(
            f"{table.path}: the accelerometer reads {accel:.2f} at the start, not 9.81. "
            f"The values look like g; set {sensor}.accel_unit=g."
        )
    if given.accel_unit is None and 80.0 < accel < 120.0:
        raise InputError(
            f"{table.path}: the accelerometer reads {accel:.1f} m/s^2 at the start, not 9.81. "
            f"If the header wrongly says g, set {sensor}.accel_unit=m/s^2."
        )
    if given.gyro_unit is None and gyro > _FASTEST_GYRO:
        raise InputError(
            f"{table.path}: the gyro reads {gyro:.0f} rad/s at the start. "
            f"The values look like deg/s; set {sensor}.gyro_unit=deg/s."
        )


def _usual_length(vectors: Array) -> float:
    usable = vectors[(np.abs(vectors) < 1e9).all(axis=1)]
    return float(np.median(np.linalg.norm(usable, axis=1))) if len(usable) else np.nan


def _tracks(sensor: str, table: Table) -> Iterator[Tracks]:
    for rows in table.chunks():
        t_ns, ids, uv = rows["timestamp"], rows["feature_id"], stacked(rows, columns.TRACKS.columns[2:])
        for run in runs(t_ns):
            yield Tracks(sensor, t_ns[run.start], ids[run], uv[run])


def _images(sensor: str, table: Table) -> Iterator[Image]:
    for line, t_ns, name in (row for rows in table.chunks() for row in rows.tolist()):
        # Windows's rules know both kinds of slash, and drives.
        relative = PureWindowsPath(name)
        if relative.anchor or ".." in relative.parts or "\0" in name:
            raise table.error(line, f"{name!r} is not a file in {sensor}/data. Give the name alone.")
        parts = relative.parts[1:] if relative.parts[:1] == ("data",) else relative.parts
        yield Image(sensor, t_ns, functools.partial(read_image, table.path.parent.joinpath("data", *parts)))
