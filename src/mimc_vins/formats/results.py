"""The results folder of a run."""

import contextlib
import json
import math
from collections.abc import Mapping
from io import FileIO
from pathlib import Path
from typing import Any, Self

import numpy as np

from mimc_vins.errors import OutputError
from mimc_vins.formats.files import prepare_folder, replace_text, writing
from mimc_vins.formats.rigs import kalibr
from mimc_vins.formats.text import columns
from mimc_vins.formats.text.stamps import seconds_text
from mimc_vins.formats.trajectories import COVARIANCE_FILE, TRAJECTORY_FILE
from mimc_vins.geometry.quaternions import q_xyzw
from mimc_vins.measurements import Estimate
from mimc_vins.rig import Rig

SUMMARY_FILE, REPORT_FILE, VIEW_FILE = "summary.json", "report.html", "view.rrd"
_TABLES = (TRAJECTORY_FILE, COVARIANCE_FILE)
_OF_ONE_RUN = (*_TABLES, SUMMARY_FILE, REPORT_FILE, VIEW_FILE)
RESULT_FILES = (*_OF_ONE_RUN, kalibr.CAMERA_FILE, kalibr.IMU_FILE)

_UPPER = np.triu_indices(6)
_POSE = "%s" + " %.9f" * 7 + "\n"
_COVARIANCE = "%s" + ",%.12e" * 21 + "\n"


class ResultWriter:
    """Writes results as a run goes. Whenever it stops, the two tables hold the same poses, in whole lines."""

    def __init__(self, folder: str | Path, force: bool = False) -> None:
        self.folder = Path(folder)
        prepare_folder(self.folder, RESULT_FILES, force)
        with writing(self.folder), contextlib.ExitStack() as stack:
            # An earlier calibration stays until it is replaced, since it may be this run's input.
            for name in _OF_ONE_RUN:
                (self.folder / name).unlink(missing_ok=True)
            self._files = [stack.enter_context(FileIO(self.folder / name, "xb")) for name in _TABLES]
            self._ends = [0, 0]
            self._append("# timestamp tx ty tz qx qy qz qw\n", f"#{columns.COVARIANCES.header}\n")
            self._open = stack.pop_all()

    def add(self, estimate: Estimate) -> None:
        time, upper = seconds_text(int(estimate.t_ns)), estimate.covariance[_UPPER]
        if not all(np.isfinite(part).all() for part in (estimate.R_world_imu, estimate.p_world_imu, upper)):
            raise OutputError(f"The estimate at {time} s is not finite, so the results end before it.")
        pose = (*estimate.p_world_imu.tolist(), *q_xyzw(estimate.R_world_imu))
        with writing(self.folder):
            self._append(_POSE % (time, *pose), _COVARIANCE % (time, *upper.tolist()))

    def write_rig(self, rig: Rig) -> None:
        kalibr.write_rig(rig, self.folder)

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        """NumPy values and paths are converted, and a number that is not finite becomes null."""
        replace_text(self.folder / SUMMARY_FILE, json.dumps(_plain(summary), indent=2, allow_nan=False) + "\n")

    def write_report(self, page: str) -> None:
        replace_text(self.folder / REPORT_FILE, page)

    def close(self) -> None:
        with writing(self.folder):
            self._open.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _append(self, *lines: str) -> None:
        """One line to each table, or none to either if the disk fills or Ctrl-C comes in between."""
        ends = self._ends
        try:
            for file, line in zip(self._files, lines, strict=True):
                rest = line.encode()
                while rest:
                    rest = rest[file.write(rest) :]
        except BaseException:
            for file, end in zip(self._files, ends, strict=True):
                file.truncate(file.seek(end))
            raise
        self._ends = [end + len(line) for end, line in zip(ends, lines, strict=True)]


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
