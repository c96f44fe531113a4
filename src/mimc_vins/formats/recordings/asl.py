"""ASL folders, as EuRoC and TUM-VI are published: a folder for each sensor, with a csv in it."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path, PureWindowsPath

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.formats.files import require_file
from mimc_vins.formats.recordings.base import Recording, Stream
from mimc_vins.formats.recordings.image_sizes import UsualSize, spread
from mimc_vins.formats.recordings.images import read_image
from mimc_vins.formats.recordings.imu_rows import check_magnitudes, given_units, imu_samples
from mimc_vins.formats.recordings.other_layouts import refuse_known_folder
from mimc_vins.formats.recordings.video import Video, find_video
from mimc_vins.formats.rigs.loading import folders_searched, read_rig
from mimc_vins.formats.rigs.sensors import NAME, in_order
from mimc_vins.formats.text import columns
from mimc_vins.formats.text.tables import Table, stacked
from mimc_vins.formats.text.time_order import Rows, runs
from mimc_vins.formats.trajectories import find_truth, read_truth, truth_parts
from mimc_vins.geometry.small import Pixels
from mimc_vins.measurements import Image, Tracks, Trajectory
from mimc_vins.rig import Rig
from mimc_vins.settings import CameraSettings, ImuSettings, Settings

_KEPT_TRUTH_BYTES = 4_000_000
_PLAIN_NAME = re.compile(r"\w+\.\w+")


class AslRecording(Recording):
    def __init__(self, path: Path, settings: Settings) -> None:
        self._folder, self._settings = path, settings
        self._root = path / "mav0" if (path / "mav0").is_dir() else path
        names = in_order({entry.stem for entry in self._root.iterdir() if NAME.fullmatch(entry.stem)})
        tables = {name: self._open(name) for name in names}
        self._tables = {name: table for name, table in tables.items() if table and not table.is_empty}
        self.tables = [table.path for table in self._tables.values()]
        self._without_data = [name for name in names if name not in self._tables]
        if not self._tables:
            refuse_known_folder(path)
            raise InputError(
                f"{path}: there are no measurements in it. A recording holds imu0/data.csv, and cam0/data.csv or "
                "cam0/tracks.csv, with a row for each measurement, directly or under mav0."
            )
        super().__init__(path, {name: self._stream(name, table) for name, table in self._tables.items()})

    def rig(self) -> Rig:
        rig, self.rig_files = read_rig(self._folder)
        return rig

    def rig_folders(self) -> list[Path]:
        return folders_searched(self._folder)

    def truth(self) -> Trajectory | None:
        file = find_truth(self._folder)
        return read_truth(file) if file else None

    def truth_parts(self) -> Iterator[Trajectory]:
        if file := find_truth(self._folder):
            yield from self._short_truth or truth_parts(file)

    @functools.cached_property
    def _short_truth(self) -> list[Trajectory]:
        """A run reads it for its start, and again for its score."""
        file = find_truth(self._folder)
        return list(truth_parts(file)) if file and require_file(file) < _KEPT_TRUTH_BYTES else []

    @property
    def warnings(self) -> Counter[str]:
        counts = Counter(f"{name}: no data.csv, or no rows in it" for name in self._without_data)
        for name, table in self._tables.items():
            counts.update({f"{name}: {fault}": count for fault, count in table.tolerated.items()})
        return counts + super().warnings

    def _open(self, name: str) -> Table | None:
        folder = self._root / name
        if name.startswith("imu"):
            imu = self._settings.imus.get(name, ImuSettings())
            units, time_unit = given_units(imu), imu.time_unit
            choices = {folder / "data.csv": columns.IMU, self._root / f"{name}.csv": columns.IMU}
        else:
            units, time_unit = {}, self._settings.cameras.get(name, CameraSettings()).time_unit
            filmed = not (folder / "data").is_dir() and find_video(folder)
            images = columns.FRAME_TIMES if filmed else columns.IMAGES
            choices = {folder / "tracks.csv": columns.TRACKS, folder / "data.csv": images}
        units |= {"timestamp": time_unit} if time_unit else {}
        return next((Table(path, layout, units, name) for path, layout in choices.items() if path.exists()), None)

    def _stream(self, sensor: str, table: Table) -> Stream:
        place = f"{table.path}, line"
        if table.layout is columns.IMU:
            given = self._settings.imus.get(sensor, ImuSettings())
            check = functools.partial(check_magnitudes, str(table.path), sensor, table.first_rows(), given)
            return Stream(place, table.raw_chunks, functools.partial(imu_samples, sensor), check=check)
        if table.layout is columns.TRACKS:
            return Stream(place, table.raw_chunks, functools.partial(_tracks, sensor), table.layout.key)
        if table.layout is columns.FRAME_TIMES and (video := find_video(table.path.parent)):
            frames = functools.partial(_frames, sensor, _matching_video(video, table))
            return Stream(place, functools.partial(_numbered, table), frames)
        size = UsualSize(sensor, functools.partial(self._some_images, sensor, table))
        return Stream(place, table.raw_chunks, functools.partial(self._images, sensor, table, size))

    def _some_images(self, sensor: str, table: Table) -> list[Callable[[], Pixels]]:
        names = table.first_rows()["filename"]
        plain = filter(None, map(_within_data, names[spread(len(names))]))
        return [functools.partial(self._read_image, f"{sensor}/data/{name}") for name in plain]

    def _images(self, sensor: str, table: Table, size: UsualSize, rows: Rows) -> Iterator[Image]:
        for line, t_ns, name in rows.tolist():
            if (plain := name if _PLAIN_NAME.fullmatch(name) else _within_data(name)) is None:
                raise table.error(line, f"{name!r} is not a file in {sensor}/data. Give the name alone.")
            relative = f"{sensor}/data/{plain}"
            read = functools.partial(self._read_image, relative)
            yield Image(sensor, t_ns, functools.partial(size.checked, read, f"{self._shown_root}/{relative}"))

    @functools.cached_property
    def _shown_root(self) -> Path:
        """The sensors' parent folder, as errors name it."""
        return self._root

    def _read_image(self, relative: str) -> Pixels:
        return read_image(f"{self._root}/{relative}")


def _within_data(name: str) -> str | None:
    """An image's path from its camera's `data` folder, or None if it leads elsewhere."""
    relative = PureWindowsPath(name)  # Windows's rules know both kinds of slash, and drives.
    if relative.anchor or ".." in relative.parts or "\0" in name:
        return None
    return "/".join(relative.parts[1:] if relative.parts[:1] == ("data",) else relative.parts)


def _tracks(sensor: str, rows: Rows) -> Iterator[Tracks]:
    t_ns, ids, uv = rows["timestamp"], rows["feature_id"], stacked(rows, columns.TRACKS.columns[2:])
    return (Tracks(sensor, t_ns[run.start], ids[run], uv[run]) for run in runs(t_ns))


def _matching_video(path: Path, table: Table) -> Video:
    """Open a video, which must have one frame for each row of the table."""
    stamps_ns = np.concatenate([rows["timestamp"] for rows in table.raw_chunks()])
    return Video(path, table.path, stamps_ns, table.is_cut)


def _numbered(table: Table) -> Iterator[Rows]:
    """The rows, each with the number of its frame as its place."""
    count = 0
    for rows in table.raw_chunks():
        numbered = np.empty(len(rows), [*rows.dtype.descr, ("place", np.int64)])
        numbered[["line", "timestamp"]], numbered["place"] = rows, count + np.arange(len(rows))
        count += len(rows)
        yield numbered


def _frames(sensor: str, video: Video, rows: Rows) -> Iterator[Image]:
    return (Image(sensor, t_ns, functools.partial(video.frame, number)) for _, t_ns, number in rows.tolist())
