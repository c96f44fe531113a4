"""The results folder of a run."""

import contextlib
import json
import math
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from io import FileIO
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from typing_extensions import Self

from mimc_vins.errors import OutputError
from mimc_vins.formats.files import open_text, replace_bytes, replace_text, writing
from mimc_vins.formats.output_folder import OutputFolder, is_same
from mimc_vins.formats.rigs import kalibr
from mimc_vins.formats.rigs.exports import EXPORT_FOLDER
from mimc_vins.formats.text import columns
from mimc_vins.formats.text.stamps import seconds_text
from mimc_vins.formats.trajectories import COVARIANCE_FILE, TRAJECTORY_FILE
from mimc_vins.geometry.quaternions import q_xyzw, unit
from mimc_vins.geometry.small import Array
from mimc_vins.measurements import Estimate, Trajectory
from mimc_vins.rig import Rig

SUMMARY_FILE, REPORT_FILE, VIEW_FILE = "summary.json", "report.html", "view.rrd"
SIGMA_FILE = "calibration.json"
STATES_FILE, VIDEO_FILE = "states.csv", "video.mp4"
ODOMETRY_FILE, POINTS_FILE, MAP_FILE, COLMAP_FOLDER = "odometry.txt", "map.ply", "map.mimc", "colmap"
_EXTRAS = (REPORT_FILE, VIEW_FILE, VIDEO_FILE, ODOMETRY_FILE, POINTS_FILE, MAP_FILE, COLMAP_FOLDER)
_TABLES = (TRAJECTORY_FILE, COVARIANCE_FILE, STATES_FILE)
# The last of each is the sign that a folder is whole.
RESULT_FILES = (*_TABLES, *kalibr.RIG_FILES, EXPORT_FOLDER, *_EXTRAS, SUMMARY_FILE)
CALIBRATION_FILES = (*kalibr.RIG_FILES, EXPORT_FOLDER, SIGMA_FILE)

_UPPER, _NO_BIAS = np.triu_indices(6), np.zeros(3)
_LINES_AT_ONCE = 500
_POSE = "%s" + " %.9f" * 7 + "\n"
_COVARIANCE = "%s" + ",%.12e" * 21 + "\n"
_STATE = "%d" + ",%.9f" * 16 + "\n"
_STATE_COLUMNS = (
    *(("p_RS_R", "xyz", "m"), ("q_RS", "wxyz", ""), ("v_RS_R", "xyz", "m s^-1")),
    *(("b_w_RS_S", "xyz", "rad s^-1"), ("b_a_RS_S", "xyz", "m s^-2")),
)
_STATES_HEADER = "#timestamp [ns]" + "".join(
    f",{name}_{axis} [{unit}]" for name, axes, unit in _STATE_COLUMNS for axis in axes
)


def has_foreign_colmap(out: Path) -> bool:
    """Whether the COLMAP folder is more than an earlier map's. The name is a common one, and people work in it."""
    folder = out / COLMAP_FOLDER
    with writing(out):
        if not folder.is_dir():
            return folder.exists()
        own = {"images", "sparse", "sparse/0", *(f"sparse/0/{name}.txt" for name in ("cameras", "images", "points3D"))}
        found = {
            path.relative_to(folder).as_posix() for pattern in ("*", "sparse/**/*") for path in folder.glob(pattern)
        }
        return not ((out / POINTS_FILE).exists() and found <= own)


class ResultWriter:
    """Writes a run's results into `folder`, beside the earlier ones in `out`, until `publish` replaces those.

    Whenever it stops, the tables hold the same poses, in whole lines. Results that are not published stay in
    `folder`, unless there is neither a pose nor a summary.
    """

    def __init__(self, out: str | Path, force: bool = False, inputs: Iterable[Path] = ()) -> None:
        self.out, self._holds = Path(out), False
        self._held: list[tuple[str, str, str]] = []
        names = [name for name in RESULT_FILES if name != COLMAP_FOLDER or not has_foreign_colmap(self.out)]
        with writing(self.out), contextlib.ExitStack() as stack:
            self._output = stack.enter_context(OutputFolder(self.out, names, force, inputs, keeps_unfinished=True))
            self.folder, self.has_earlier, self.poses = self._output.staging, bool(self._output.earlier), 0
            stack.callback(self._withdraw)
            self._tables = stack.enter_context(contextlib.ExitStack())
            self._files = [self._tables.enter_context(FileIO(self.folder / name, "xb")) for name in _TABLES]
            self.restart()
            # With nothing to protect, the tables are also in their final place, for programs that follow them.
            with contextlib.suppress(OSError):  # Not every file system has hard links.
                for name in () if self.has_earlier else _TABLES:
                    (self.out / name).hardlink_to(self.folder / name)
            self._open = stack.pop_all()

    def restart(self) -> None:
        """Discard what this run has written so far."""
        with writing(self.folder):
            self._remove(name for name in reversed(RESULT_FILES) if name not in _TABLES)
            self._ends, self.poses = [0] * len(_TABLES), 0
            self._cut_to(self._ends)
            self._append(
                "# timestamp tx ty tz qx qy qz qw\n", f"#{columns.COVARIANCES.header}\n", f"{_STATES_HEADER}\n"
            )

    def add(self, estimate: Estimate, with_state: bool = True) -> None:
        time, upper = seconds_text(int(estimate.t_ns)), estimate.covariance[_UPPER]
        pose, state = _pose_and_state(estimate)
        self._add(_POSE % (time, *pose), _COVARIANCE % (time, *upper.tolist()), state * with_state)

    def add_state(self, estimate: Estimate) -> None:
        """A row of states.csv alone."""
        self._add("", "", _pose_and_state(estimate)[1])

    @contextlib.contextmanager
    def batch(self) -> Iterator[None]:
        """Write what is added inside at once, however the block ends. Each write hands the GIL to another thread."""
        self._holds = True
        try:
            yield
        finally:
            self._holds = False
            self._flush()

    def write_rig(self, rig: Rig) -> None:
        kalibr.write_rig(rig, self.folder)

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        """NumPy values and paths are converted, and a number that is not finite becomes null."""
        replace_text(self.folder / SUMMARY_FILE, json.dumps(_plain(summary), indent=2, allow_nan=False) + "\n")

    def write_report(self, page: Iterable[bytes]) -> None:
        replace_bytes(self.folder / REPORT_FILE, page)

    def publish(self) -> None:
        """Replace the earlier results with this run's. After that, `folder` is `out`."""
        with writing(self.folder):
            self._tables.close()
            self._unlink_live_tables()
        self._output.publish()
        self.folder = self.out

    def close(self) -> None:
        with writing(self.folder):
            self._open.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _add(self, pose: str, covariance: str, state: str) -> None:
        self._held.append((pose, covariance, state))
        if not self._holds:
            self._flush()

    def _flush(self) -> None:
        held, self._held = self._held, []
        if held:
            with writing(self.folder):
                self._append(*map("".join, zip(*held, strict=True)), poses=sum(bool(pose) for pose, _, _ in held))

    def _append(self, *lines: str, poses: int = 0) -> None:
        """Lines to each table, or none to any if the disk fills or Ctrl-C comes in between."""
        ends, count = self._ends, self.poses
        try:
            for file, line in zip(self._files, lines, strict=True):
                rest = line.encode()
                while rest:
                    rest = rest[file.write(rest) :]
            self._ends = [end + len(line) for end, line in zip(ends, lines, strict=True)]
            self.poses += poses
        except BaseException:
            self._ends, self.poses = ends, count
            self._cut_to(ends)
            raise

    def _cut_to(self, ends: Sequence[int]) -> None:
        for file, end in zip(self._files, ends, strict=True):
            file.truncate(file.seek(end))

    def _withdraw(self) -> None:
        """Leave `out` as it was found, unless the results have moved there."""
        staging = self._output.staging
        self._unlink_live_tables()
        if not (self.poses or (staging / SUMMARY_FILE).exists()):
            self._remove(RESULT_FILES)

    def _unlink_live_tables(self) -> None:
        for name in _TABLES:
            if is_same(self.out / name, self._output.staging / name):
                (self.out / name).unlink()

    def _remove(self, names: Iterable[str]) -> None:
        for name in names:
            if (path := self._output.staging / name).is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)


def written_poses(folder: Path) -> Trajectory:
    """What a `ResultWriter` has put into the folder. It takes a fifth of the time of a reader for anyone's files."""
    parts = []
    for lines in _written_lines(folder / TRAJECTORY_FILE):
        t_ns = np.array([int(line.partition(" ")[0].replace(".", "")) for line in lines], np.int64)
        values = np.loadtxt(lines, ndmin=2)
        parts.append(Trajectory(t_ns, values[:, 1:4], unit(values[:, 4:])))
    return Trajectory.joined(parts)


def written_covariances(folder: Path) -> Iterator[tuple[slice, Array]]:
    """Those poses' covariances, some at a time, with their places among the poses."""
    for k, lines in enumerate(_written_lines(folder / COVARIANCE_FILE)):
        matrices, upper = np.empty((len(lines), 6, 6)), np.loadtxt(lines, delimiter=",", ndmin=2)[:, 1:]
        matrices[:, _UPPER[0], _UPPER[1]] = matrices[:, _UPPER[1], _UPPER[0]] = upper
        yield slice(k * _LINES_AT_ONCE, k * _LINES_AT_ONCE + len(lines)), matrices


def _written_lines(table: Path) -> Iterator[list[str]]:
    with open_text(table) as file:
        file.readline()
        while lines := list(islice(file, _LINES_AT_ONCE)):
            yield lines


def _pose_and_state(estimate: Estimate) -> tuple[tuple[float, ...], str]:
    """The position and quaternion of a TUM file, and the line of states.csv. A bias that is not known is zero."""
    biases = (_NO_BIAS if bias is None else bias for bias in (estimate.gyro_bias, estimate.accel_bias))
    parts = (estimate.p_world_imu, estimate.v_world_imu, *biases, estimate.R_world_imu, estimate.covariance)
    values = np.concatenate(parts, axis=None)
    if not np.isfinite(values).all():
        time = seconds_text(int(estimate.t_ns))
        raise OutputError(f"The estimate at {time} s is not finite, so the results end before it.")
    (x, y, z, *rest), q = values[:12].tolist(), q_xyzw(estimate.R_world_imu)
    return (x, y, z, *q), _STATE % (estimate.t_ns, x, y, z, q[3], *q[:3], *rest)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
