"""Kalibr's camchain and IMU files, read and written in Kalibr's own signs."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mimc_vins.errors import OutputError
from mimc_vins.formats.files import replace_text
from mimc_vins.formats.rigs import body_frame, openvins, sensors
from mimc_vins.formats.rigs.exports import write_exports
from mimc_vins.formats.rigs.lens_keys import lens_keys, read_lens
from mimc_vins.formats.rigs.other_lenses import refuse_other_lens
from mimc_vins.formats.rigs.sensors import NAME, NOISE_KEYS, Sensor
from mimc_vins.formats.text.yaml_file import Section
from mimc_vins.formats.text.yaml_writing import dump_yaml
from mimc_vins.geometry.se3 import invert
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Camera, Imu, ImuIntrinsics, Rig

RIG_FILES = CAMERA_FILE, IMU_FILE = "camchain-imucam.yaml", "imu.yaml"

_CAMERA_KEYS = (
    *("T_cam_imu", "T_imu_cam", "T_cn_cnm1", "timeshift_cam_imu", "line_delay", "rate_hz", "rostopic"),
    *("camera_model", "intrinsics", "distortion_model", "distortion_coeffs", "resolution"),
)
_IMU_KEYS = ("T_i_b", "time_offset", "update_rate", "rostopic", "model", "accelerometers", "gyroscopes")
_IMU_KEYS_AND_NOISE = (*_IMU_KEYS, body_frame.KEY, *openvins.INTRINSICS_KEYS, *NOISE_KEYS.values())
_SCALED_MODELS = ("scale-misalignment", "scale-misalignment-size-effect")
_IMU_MODELS = ("calibrated", *_SCALED_MODELS, "kalibr", "rpng")  # The last two are OpenVINS's.
_MOST_AXIS_OFFSET_M = 0.05
# Other tools' names for timing, whose signs and units differ.
_FOREIGN_TIMING = re.compile(r"time_?(offset|shift).*|td|.*readout.*|rolling_shutter_.*", re.IGNORECASE)


def sensor_blocks(file: Section) -> dict[str, Section]:
    """The file's calibrated sensors by name. A flat IMU file is imu0's, unless it is called imu1.yaml or the like."""
    if any(key in file for key in NOISE_KEYS.values()) and not any(map(NAME.fullmatch, file)):
        return {file.path.stem if re.fullmatch(r"imu[0-9]{1,6}", file.path.stem) else "imu0": file}
    # An IMU needs no values at all.
    bare = {name: Section(file.path, name, file.line_of(name)) for name in file if _is_bare_imu(name, file[name])}
    blocks = {name: block for name, block in file.items() if NAME.fullmatch(name) and isinstance(block, Section)} | bare
    # A settings file has blocks of the same names.
    calibrated = any(key in block for block in (file, *blocks.values()) for key in _CAMERA_KEYS + _IMU_KEYS_AND_NOISE)
    return blocks if calibrated or len(bare) == len(file) else {}


def lacks_imu_pose(file: Section) -> bool:
    """Whether this is a camchain from before the cameras were calibrated against an IMU."""
    blocks = sensor_blocks(file).items()
    return all(name.startswith("cam") and not ({"T_cam_imu", "T_imu_cam"} & block.keys()) for name, block in blocks)


def read_sensors(file: Section) -> list[Sensor]:
    blocks = sensor_blocks(file)
    if not any(block is file for block in blocks.values()):
        sensors.refuse_strays(file, _CAMERA_KEYS + _IMU_KEYS_AND_NOISE, blocks)
    imus: dict[str, Imu] = {}
    cameras: dict[str, Camera] = {}
    for name in sensors.in_order(blocks):
        with blocks[name].locating_errors():
            if name.startswith("imu"):
                imus[name] = _read_imu(name, blocks[name])
            else:
                cameras[name] = _read_camera(name, blocks[name], cameras.get(_previous(name)))
    return [*imus.values(), *cameras.values()]


def write_rig(rig: Rig, folder: str | Path) -> None:
    """Write CAMERA_FILE and IMU_FILE, each if the rig has such sensors, and the exports for other programs."""
    for kind, members in (("imu", rig.imus), ("cam", rig.cameras)):
        for sensor in members:
            if not (NAME.fullmatch(sensor.name) and sensor.name.startswith(kind)):
                raise OutputError(f"Kalibr's files cannot hold {sensor.name!r}. Name it {kind}0, {kind}1 and so on.")
    cameras = {camera.name: replace(camera, T_cam_body=rig.T_cam_imu(camera)) for camera in rig.cameras}
    files = {
        CAMERA_FILE: {name: _camera_block(camera, cameras.get(_previous(name))) for name, camera in cameras.items()},
        IMU_FILE: {imu.name: _imu_block(imu) for imu in rig.imus},
    }
    for name, blocks in files.items():
        if blocks:
            replace_text(Path(folder) / name, dump_yaml(blocks))
    write_exports(rig, Path(folder))


def _is_bare_imu(name: str, value: Any) -> bool:
    return bool(NAME.fullmatch(name)) and name.startswith("imu") and not value


def _previous(camera: str) -> str:
    return f"cam{int(camera[3:]) - 1}"


def _check_keys(block: Section, known: tuple[str, ...], timing: str) -> None:
    block.refuse_misspelt(known)
    for key in block:
        if key not in known and _FOREIGN_TIMING.fullmatch(key):
            raise block.error(key, f"is not Kalibr's key, so its meaning is unknown. Use {timing}.")


def _read_camera(name: str, block: Section, previous: Camera | None) -> Camera:
    refuse_other_lens(block)
    _check_keys(block, _CAMERA_KEYS, "timeshift_cam_imu (t_imu0 = t_cam + shift) or line_delay (seconds a row)")
    width, height = sensors.read_resolution(block)
    T_cam_body = _camera_pose(block, previous)
    return Camera(
        name,
        read_lens(block, "distortion_coeffs"),
        width,
        height,
        np.eye(4) if T_cam_body is None else T_cam_body,
        time_offset_s=block.number("timeshift_cam_imu", 0.0),
        readout_s=block.number("line_delay", 0.0) * height,
        rate_hz=sensors.read_rate(block, "rate_hz"),
        topic=sensors.read_topic(block, "rostopic"),
        mounted=T_cam_body is not None,
    )


def _camera_pose(block: Section, previous: Camera | None) -> Array | None:
    inverse = invert(sensors.read_transform(block, "T_imu_cam")) if "T_imu_cam" in block else None
    if "T_cam_imu" in block:
        T_cam_imu = sensors.read_transform(block, "T_cam_imu")
        if inverse is not None and not np.allclose(T_cam_imu, inverse, atol=1e-3):
            raise block.error("T_imu_cam", "is not the inverse of T_cam_imu. Remove the one that is wrong.")
        return T_cam_imu
    if inverse is not None:
        return inverse
    if "T_cn_cnm1" in block and previous is not None and previous.mounted:
        return sensors.read_transform(block, "T_cn_cnm1") @ previous.T_cam_body
    return None


def _read_imu(name: str, block: Section) -> Imu:
    _check_keys(block, _IMU_KEYS_AND_NOISE, "time_offset (t_imu0 = t_imu + offset)")
    return Imu(
        name,
        *sensors.read_noise(block),
        T_imu_body=sensors.read_transform(block, "T_i_b") if "T_i_b" in block else np.eye(4),
        time_offset_s=block.number("time_offset", 0.0),
        intrinsics=_read_intrinsics(block),
        rate_hz=sensors.read_rate(block, "update_rate"),
        topic=sensors.read_topic(block, "rostopic"),
        mounted=name == "imu0" or "T_i_b" in block,
        noise_known=sensors.has_noise(block),
    )


def _read_intrinsics(block: Section) -> ImuIntrinsics | None:
    model = block.text("model").lower() if block.has("model") else "calibrated"
    if model not in _IMU_MODELS:
        raise block.error("model", f"{model!r} is not supported. Use calibrated or scale-misalignment.")
    converted = openvins.read_intrinsics(block)
    if "accelerometers" not in block and "gyroscopes" not in block:
        if model not in _SCALED_MODELS or any(key in block for key in openvins.INTRINSICS_KEYS):
            return converted
    elif converted:
        raise block.error("model", "has intrinsics in both Kalibr's form and OpenVINS's. Remove one of the two.")
    accel, gyro = block.section("accelerometers"), block.section("gyroscopes")
    _check_size_effect(accel)
    return ImuIntrinsics(accel.matrix("M", 3), gyro.matrix("M", 3), gyro.matrix("C_gyro_i", 3), gyro.matrix("A", 3))


def _check_size_effect(accel: Section) -> None:
    """The filter puts all three axes at the IMU's origin. That is near enough only within one package."""
    for key in ("rx_i", "ry_i", "rz_i"):
        if key in accel and (distance_m := math.hypot(*accel.numbers(key))) > _MOST_AXIS_OFFSET_M:
            raise accel.error(
                key,
                f"puts an axis {distance_m:.3g} m from the IMU's origin, and at most {_MOST_AXIS_OFFSET_M} m can be "
                "neglected. Calibrate with Kalibr's scale-misalignment model.",
            )


def _camera_block(camera: Camera, previous: Camera | None) -> dict[str, Any]:
    previous = previous if camera.mounted and previous and previous.mounted else None
    return _without_blanks(
        T_cam_imu=camera.T_cam_body.tolist() if camera.mounted else None,
        T_cn_cnm1=previous and (camera.T_cam_body @ invert(previous.T_cam_body)).tolist(),
        **lens_keys(camera.lens),
        line_delay=float(camera.readout_s / camera.height) or None,
        rate_hz=camera.rate_hz and float(camera.rate_hz),
        resolution=[int(camera.width), int(camera.height)],
        rostopic=camera.topic,
        timeshift_cam_imu=float(camera.time_offset_s),
    )


def _imu_block(imu: Imu) -> dict[str, Any]:
    scales = imu.intrinsics
    return _without_blanks(
        T_i_b=imu.T_imu_body.tolist() if imu.mounted else None,
        **{body_frame.KEY: body_frame.origin_of_cameras(imu)},
        **{key: float(getattr(imu, field)) for field, key in NOISE_KEYS.items() if imu.noise_known},
        accelerometers=scales and {"M": scales.M_accel.tolist()},
        gyroscopes=scales
        and {"A": scales.A_gyro_accel.tolist(), "C_gyro_i": scales.C_gyro_imu.tolist(), "M": scales.M_gyro.tolist()},
        model="scale-misalignment" if scales else "calibrated",
        rostopic=imu.topic,
        time_offset=float(imu.time_offset_s),
        update_rate=imu.rate_hz and float(imu.rate_hz),
    )


def _without_blanks(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}
