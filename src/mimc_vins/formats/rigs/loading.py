"""Finds calibration files, tells their formats apart, and merges them into one rig."""

import contextlib
import os
import re
from pathlib import Path
from typing import NamedTuple

from mimc_vins.errors import InputError
from mimc_vins.formats.files import open_text, reading
from mimc_vins.formats.rigs import basalt, body_frame, euroc, kalibr, mins, orb_slam3, vins_fusion
from mimc_vins.formats.rigs.other_lenses import refuse_other_lens
from mimc_vins.formats.rigs.sensors import NAME, NOISE_KEYS, Sensor, in_order
from mimc_vins.formats.text.yaml_file import Section, load_yaml
from mimc_vins.rig import Camera, Imu, Rig
from mimc_vins.settings import CameraSettings, ImuSettings, Settings

_WANTED = "Kalibr's camchain-imucam.yaml and imu.yaml, or a sensor.yaml in each sensor's folder"
_SUFFIXES = (".yaml", ".yml", ".json")
# A MINS file has blocks that look like Kalibr's, so it must be asked first.
_FORMATS = (basalt, mins, kalibr)
# These are read only when named. People keep them beside a recording's own calibration, which they must not displace.
_CONFIGURATIONS = (vins_fusion, orb_slam3)
# OpenVINS's and MINS's main files name the ones that hold the rig.
_POINTERS = ("relative_config_imu", "relative_config_imucam", "config_imu", "config_camera")
_SENSOR_SETTINGS = {*ImuSettings.names(), *CameraSettings.names()} - {"topic"}
_CALIBRATION_NAME = re.compile(r"cam|imu|calib", re.IGNORECASE)


class LoadedRig(NamedTuple):
    rig: Rig
    files: list[Path]
    """Every file that was read for it."""


def load_rig(*paths: str | Path) -> Rig:
    """The rig that calibration files, or folders holding them, describe.

    A later file replaces an earlier one's sensor of the same name. The body frame is imu0's, unless imu0's
    T_i_b says otherwise.
    """
    return read_rig(*paths).rig


def read_rig(*paths: str | Path) -> LoadedRig:
    """As `load_rig`, with the names of the files."""
    if not paths:
        raise InputError(f"No calibration was given. Give {_WANTED}.")
    return _merged([file for path in paths for file in _load(Path(path))])


def is_calibration(file: Section) -> bool:
    """Whether the file is one for --rig."""
    described = any(kind.describes(file) for kind in (euroc, *_CONFIGURATIONS))
    return described or any(map(file.has, _POINTERS)) or bool(_sensor_names(file))


def folders_searched(path: Path) -> list[Path]:
    """The folders in which a new calibration file would change the rig of an ASL folder."""
    top = _top(path)
    with reading(path), contextlib.suppress(InputError):  # A file that cannot be read still ends the search.
        if not _own_files(top):
            return [*_own_folders(top), top.resolve().parent]
    return _own_folders(top)


def rig_among(*folders: Path) -> LoadedRig | None:
    """The rig in the first of the folders that holds calibration files."""
    for folder in folders:
        with reading(folder):
            if files := _rig_files(folder):
                return _merged(files)
    return None


def _merged(read: list[Section]) -> LoadedRig:
    files = [file for file in read if _sensor_names(file) or not _pointers(file)]
    bodies = [body for file in files if euroc.describes(file) and (body := euroc.imu0_beside(file.path))]
    imu0 = next((file for file in reversed(files) if euroc.describes(file) and euroc.sensor_name(file) == "imu0"), None)
    described = [(sensor, file) for file in files for sensor in _read_sensors(file, imu0)]
    found, sources = {one.name: one for one, _ in described}, {one.name: file for one, file in described}
    ordered = [found[name] for name in in_order(found)]
    rig = Rig(
        tuple(sensor for sensor in ordered if isinstance(sensor, Imu)),
        tuple(sensor for sensor in ordered if isinstance(sensor, Camera)),
    )
    imu0_block = kalibr.sensor_blocks(sources["imu0"]).get("imu0") if "imu0" in sources else None
    rig = body_frame.with_cameras_on_body(rig, sources, imu0_block)
    paths = [file.path for file in read + bodies]
    paths += [path for file in files if vins_fusion.describes(file) for path in vins_fusion.lens_files(file)]
    return LoadedRig(rig, list(dict.fromkeys(map(_absolute, paths))))


def _absolute(path: Path) -> Path:
    return Path(os.path.realpath(path.parent)) / path.name


def _pointers(file: Section) -> list[Path]:
    return [file.path.parent / file.text(key) for key in _POINTERS if file.has(key)]


def _load(path: Path) -> list[Section]:
    with reading(path):
        if not path.is_dir():
            file = load_yaml(path)
            return [file, *map(load_yaml, _pointers(file))]
        top = _top(path)
        files = _own_files(top)
        # A folder of results or of calibrations has no business with its neighbours' files.
        if not files and ((top / "mav0").is_dir() or any(NAME.fullmatch(entry.stem) for entry in top.iterdir())):
            files = _rig_files(top.resolve().parent)
        if not any(euroc.describes(file) or _names_a_camera(file) for file in files):
            for file in _yaml_files(*_own_folders(top)):
                for block in _camera_blocks(file):
                    refuse_other_lens(block)
                if not files and (tool := next((kind.TOOL for kind in _CONFIGURATIONS if kind.describes(file)), None)):
                    raise InputError(f"{path}: {tool}'s files are read only when named. Give --rig {file.path}.")
    if not files:
        raise InputError(f"{path}: there is no calibration in or beside it. Add {_WANTED}, or name files with --rig.")
    return files


def _top(path: Path) -> Path:
    return path.resolve().parent if path.resolve().name == "mav0" else path


def _own_folders(top: Path) -> list[Path]:
    return [top, top / "mav0", top / "dso"]


def _own_files(top: Path) -> list[Section]:
    return _euroc_files(top) + _rig_files(*_own_folders(top))


def _euroc_files(folder: Path) -> list[Section]:
    root = folder / "mav0" if (folder / "mav0").is_dir() else folder
    return [load_yaml(path) for path in sorted(root.glob(f"*/{euroc.FILE}")) if NAME.fullmatch(path.parent.name)]


def _yaml_files(*folders: Path) -> list[Section]:
    paths = [path for folder in folders for path in sorted(folder.glob("[!.]*")) if path.suffix.lower() in _SUFFIXES]
    return [file for path in paths if (file := _try_load(path))]


def _rig_files(*folders: Path) -> list[Section]:
    """The calibration files among whatever else the folders hold."""
    files = [file for file in _yaml_files(*folders) if _sensor_names(file)]
    # Kalibr leaves its camera-only result next to the full one.
    complete = [file for file in files if not (kalibr.sensor_blocks(file) and kalibr.lacks_imu_pose(file))]
    if any(map(_names_a_camera, complete)):
        files = complete
    sources: dict[str, Path] = {}
    for file in files:
        for name in _sensor_names(file):
            if sources.setdefault(name, file.path) != file.path:
                raise InputError(f"{sources[name]} and {file.path} both describe {name}. Choose the files with --rig.")
    return files


def _names_a_camera(file: Section) -> bool:
    return any(name.startswith("cam") for name in _sensor_names(file))


def _sensor_names(file: Section) -> list[str]:
    return next((list(blocks) for kind in _FORMATS if (blocks := kind.sensor_blocks(file))), [])


def _try_load(path: Path) -> Section | None:
    try:
        if path.suffix.lower() == ".json":
            with open_text(path) as file:
                if "value0" not in file.read(1000):
                    return None
        return load_yaml(path)
    except InputError:
        if _CALIBRATION_NAME.search(path.name):
            raise
        return None


def _read_sensors(file: Section, imu0: Section | None) -> list[Sensor]:
    if euroc.describes(file):
        return [euroc.read_sensor(file, euroc.imu0_beside(file.path) or imu0)]
    for kind in _FORMATS:
        if kind.sensor_blocks(file):
            return kind.read_sensors(file)
    for tool in _CONFIGURATIONS:
        if tool.describes(file):
            return tool.read_sensors(file)
    if vins_fusion.is_lens_file(file):
        advice = "is only a lens of VINS-Fusion's, so give the file whose cam0_calib names it."
        try:
            refuse_other_lens(file)
        except InputError as error:
            raise InputError(f"{error} As it is, this {advice}") from error
        raise InputError(f"{file.path}: this {advice}")
    for block in _camera_blocks(file) or [file]:
        refuse_other_lens(block)
    if _holds_settings(file):
        raise InputError(f"{file.path}: this holds settings, not a calibration. Give it with --config, not --rig.")
    if name := next(filter(NAME.fullmatch, file), None):
        needed = "camera_model, intrinsics, distortion_model, distortion_coeffs and resolution"
        needed = needed if name.startswith("cam") else f"{', '.join(NOISE_KEYS.values())}, or nothing at all"
        raise file.error(name, f"has none of Kalibr's keys. Indent these below it: {needed}.")
    raise InputError(f"{file.path}: no sensor is described, as under `cam0:` or `imu0:`. Give {_WANTED}.")


def _camera_blocks(file: Section) -> list[Section]:
    blocks = (block for name, block in file.items() if NAME.fullmatch(name) and name.startswith("cam"))
    return [block for block in blocks if isinstance(block, Section)]


def _holds_settings(file: Section) -> bool:
    groups = {key.partition(".")[0] for key in file}
    keys = {key for block in file.values() if isinstance(block, Section) for key in block}
    keys |= {key.partition(".")[2] for key in file}
    return bool(groups & {*Settings.names()} - {"imus", "cameras"} or keys & _SENSOR_SETTINGS)
