"""EuRoC's sensor.yaml: one sensor, named by its folder and placed in a body frame that need not be imu0's."""

import os
from pathlib import Path

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.formats.rigs import sensors
from mimc_vins.formats.rigs.lens_keys import read_lens
from mimc_vins.formats.rigs.sensors import NAME, Sensor
from mimc_vins.formats.text.yaml_file import Section, load_yaml
from mimc_vins.geometry.se3 import invert
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Camera, Imu

FILE = "sensor.yaml"
_KALIBR_ONLY = ("timeshift_cam_imu", "time_offset", "line_delay", "T_cam_imu", "T_imu_cam", "T_i_b")


def describes(file: Section) -> bool:
    return "T_BS" in file or "sensor_type" in file


def sensor_name(file: Section) -> str:
    """The name of the file's folder, or of the file itself if it was saved as cam0.yaml."""
    path = _absolute(file.path)
    name = next((name for name in (path.stem.lower(), path.parent.name.lower()) if NAME.fullmatch(name)), None)
    if name is None:
        raise InputError(f"{file.path}: a {FILE} is named by its folder. Keep it in one such as imu0 or cam0.")
    if file.has("sensor_type") and not file.text("sensor_type").lower().startswith(name[:3]):
        raise file.error("sensor_type", f"is {file['sensor_type']!r}, which does not suit {name}. Is it misplaced?")
    return name


def imu0_beside(path: Path) -> Section | None:
    """The description of imu0 in the same recording as another sensor's file."""
    beside = _absolute(path).parent.parent / "imu0" / FILE
    return load_yaml(beside) if beside.is_file() else None


def pose_in_imu0(file: Section, imu0: Section | None) -> Array:
    """T_imu0_sensor. Without imu0's file, the body frame is taken to be imu0's."""
    T_body_sensor = sensors.read_transform(file, "T_BS")
    if imu0 is None or "T_BS" not in imu0:
        return T_body_sensor
    return invert(sensors.read_transform(imu0, "T_BS")) @ T_body_sensor


def read_sensor(file: Section, imu0: Section | None) -> Sensor:
    name = sensor_name(file)
    for key in _KALIBR_ONLY:
        if key in file:
            raise file.error(key, f"has no meaning in a {FILE}. Describe this sensor in a Kalibr file instead.")
    file.refuse_misspelt(("T_BS",))
    mounted, rate_hz = name == "imu0" or "T_BS" in file, sensors.read_rate(file, "rate_hz")
    T_sensor_body = invert(pose_in_imu0(file, imu0)) if "T_BS" in file else np.eye(4)
    with file.locating_errors():
        if name.startswith("imu"):
            noise, known = sensors.read_noise(file), sensors.has_noise(file)
            T_imu_body = np.eye(4) if name == "imu0" else T_sensor_body
            return Imu(name, *noise, T_imu_body, rate_hz=rate_hz, mounted=mounted, noise_known=known)
        lens = read_lens(file, "distortion_coefficients")
        return Camera(name, lens, *sensors.read_resolution(file), T_sensor_body, rate_hz=rate_hz, mounted=mounted)


def _absolute(path: Path) -> Path:
    # Links are not followed: their targets may be named anything.
    return Path(os.path.normpath(path.absolute()))
