"""Trajectories and their covariances: TUM text files, the ground truth of ASL folders, and other tools' exports."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.formats.files import reading
from mimc_vins.formats.rigs import euroc
from mimc_vins.formats.text import columns, kitti_poses, kitti_raw
from mimc_vins.formats.text.exporters import PX4
from mimc_vins.formats.text.tables import Table, delimiter_of, first_lines, stacked
from mimc_vins.formats.text.time_order import Rows
from mimc_vins.formats.text.yaml_file import load_yaml
from mimc_vins.geometry import quaternions
from mimc_vins.geometry.se3 import invert
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.measurements import Trajectory

TRUTH_FOLDERS = ("state_groundtruth_estimate0", "mocap0")
TRAJECTORY_FILE, COVARIANCE_FILE = "trajectory.txt", "covariance.csv"

# Only the decimals tell ORB-SLAM3's nanoseconds from those of EuRoC's layout, whose quaternion has another order.
_ORB_SLAM3_STAMP = re.compile(r"\s*\d{11,}\.\d{6}\s")
_Q_ENU_NED = np.array([0.5**0.5, 0.5**0.5, 0.0, 0.0])


def read_trajectory(path: str | Path) -> Trajectory:
    """The poses in a TUM text file or an ASL csv, a recording's ground truth, or a results folder's trajectory."""
    path = Path(path)
    with reading(path):
        if not path.is_dir():
            return _read_poses(path)
        if truth := find_truth(path):
            return read_truth(truth)
        if kitti_raw.is_drive(path):
            return kitti_raw.oxts_trajectory(kitti_raw.read_oxts(kitti_raw.oxts_folder(path)))
        if (path / TRAJECTORY_FILE).exists():
            return _read_poses(path / TRAJECTORY_FILE)
    raise InputError(f"{path}: it holds neither {TRUTH_FOLDERS[0]}/data.csv nor {TRAJECTORY_FILE}. Name the file.")


def read_covariances(path: str | Path) -> tuple[Integers, Array]:
    """The times (n,) and matrices (n, 6, 6) in a covariance.csv."""
    table = Table(Path(path), columns.COVARIANCES)
    rows = _finite(table, table.all_rows())
    upper, matrices = np.triu_indices(6), np.empty((len(rows), 6, 6))
    matrices[:, upper[0], upper[1]] = matrices[:, upper[1], upper[0]] = stacked(rows, table.layout.columns[1:])
    return rows["timestamp"].copy(), matrices


def find_truth(recording: Path) -> Path | None:
    files = (root / name / "data.csv" for root in (recording / "mav0", recording) for name in TRUTH_FOLDERS)
    with reading(recording):
        return next((file for file in files if file.exists()), None)


def read_truth(file: Path) -> Trajectory:
    """A recording's truth as imu0's poses. A sensor.yaml next to it may say that it is another frame's."""
    return Trajectory.joined(list(truth_parts(file)))


def truth_parts(file: Path) -> Iterator[Trajectory]:
    """The same, in stretches of a few thousand poses."""
    description, T_sensor_imu = file.with_name(euroc.FILE), np.eye(4)
    if description.is_file() and "T_BS" in (sensor := load_yaml(description)):
        T_sensor_imu = invert(euroc.pose_in_imu0(sensor, euroc.imu0_beside(description)))
    is_imu = np.allclose(T_sensor_imu, np.eye(4), atol=1e-9)
    return (part if is_imu else _moved(part, T_sensor_imu) for part in _pose_parts(file))


def _moved(trajectory: Trajectory, T_sensor_imu: Array) -> Trajectory:
    # The velocity is another point's, and the biases' frame is not stated.
    return Trajectory(
        trajectory.t_ns,
        trajectory.p_world_imu + quaternions.rotate(trajectory.q_xyzw, T_sensor_imu[:3, 3]),
        quaternions.product(trajectory.q_xyzw, np.array(quaternions.q_xyzw(T_sensor_imu[:3, :3]))),
    )


def _read_poses(path: Path) -> Trajectory:
    return Trajectory.joined(list(_pose_parts(path)))


def _pose_parts(path: Path) -> Iterator[Trajectory]:
    if kitti_poses.describes(path):
        yield kitti_poses.read_poses(path)
        return
    table, is_empty = Table(path, _layout(path)), True
    for rows in filter(len, table.chunks()):
        is_empty = False
        yield _poses(table, _finite(table, rows))
    if is_empty:
        raise InputError(f"{path}: there are no poses in it. Each row needs {table.layout.header}.")


def _poses(table: Table, rows: Rows) -> Trajectory:
    q_xyzw = stacked(rows, columns.TUM_POSES.columns[4:])
    lengths = np.linalg.norm(q_xyzw.clip(-1e9, 1e9), axis=1)
    if len(bad := np.flatnonzero(np.abs(lengths - 1.0) > 0.02)):
        raise table.error(
            rows["line"][bad[0]],
            f"the quaternion's length is {lengths[bad[0]]:.3g}, not 1. The columns should be {table.layout.header}.",
        )
    v, gyro_bias, accel_bias = (
        stacked(rows, group) if group[0].name in (rows.dtype.names or ()) else None
        for group in columns.ASL_POSES.optional
    )
    p = stacked(rows, columns.TUM_POSES.columns[1:4])
    q_xyzw = q_xyzw / lengths[:, None]
    if table.exporter == PX4:  # Its world has z down. Its body keeps the axes of its IMU's samples.
        p = p[:, [1, 0, 2]] * (1.0, 1.0, -1.0)
        q_xyzw = quaternions.product(_Q_ENU_NED, q_xyzw)
    return Trajectory(rows["timestamp"].copy(), p, q_xyzw, v, gyro_bias, accel_bias)


def _layout(path: Path) -> columns.Layout:
    delimiter = delimiter_of(path)
    if delimiter == "," or (delimiter is not None and path.suffix.lower() == ".csv"):
        return columns.ASL_POSES
    in_ns = any(map(_ORB_SLAM3_STAMP.match, first_lines(path)))
    return replace(columns.TUM_POSES, time_unit="ns") if in_ns else columns.TUM_POSES


def _finite(table: Table, rows: Rows) -> Rows:
    for name in rows.dtype.names or ():
        if len(bad := np.flatnonzero(~np.isfinite(rows[name]))):
            raise table.error(rows["line"][bad[0]], f"the {name} is {rows[name][bad[0]]}. Mend or remove the line.")
    return rows
