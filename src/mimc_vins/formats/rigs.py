"""Finds calibration files, tells their formats apart, and merges them into one rig."""

import re
from pathlib import Path

from mimc_vins.errors import InputError
from mimc_vins.formats import euroc, kalibr
from mimc_vins.formats.files import reading
from mimc_vins.formats.sensors import NAME, Sensor, in_order
from mimc_vins.formats.yaml_file import Section, load_yaml
from mimc_vins.rig import Camera, Imu, Rig

_WANTED = "Kalibr's camchain-imucam.yaml and imu.yaml, or a sensor.yaml in each sensor's folder"
_YAML = (".yaml", ".yml")
_CALIBRATION_NAME = re.compile(r"cam|imu|calib", re.IGNORECASE)


def load_rig(*paths: str | Path) -> Rig:
    """The rig that Kalibr files, sensor.yaml files or folders holding them describe.

    A later file replaces an earlier one's sensor of the same name. The body frame is imu0's.
    """
    if not paths:
        raise InputError(f"No calibration was given. Give {_WANTED}.")
    files = [file for path in paths for file in _load(Path(path))]
    imu0 = next((file for file in reversed(files) if euroc.describes(file) and euroc.sensor_name(file) == "imu0"), None)
    found = {sensor.name: sensor for file in files for sensor in _read_sensors(file, imu0)}
    ordered = [found[name] for name in in_order(found)]
    return Rig(
        tuple(sensor for sensor in ordered if isinstance(sensor, Imu)),
        tuple(sensor for sensor in ordered if isinstance(sensor, Camera)),
    )


def _load(path: Path) -> list[Section]:
    with reading(path):
        if not path.is_dir():
            return [load_yaml(path)]
        above = path.resolve().parent
        top = above if path.resolve().name == "mav0" else path
        files = _euroc_files(top) + _kalibr_files(top, top / "mav0", top / "dso")
        # A folder of results or of calibrations has no business with its neighbours' files.
        if not files and ((top / "mav0").is_dir() or any(NAME.fullmatch(entry.stem) for entry in top.iterdir())):
            files = _kalibr_files(top.resolve().parent)
    if not files:
        raise InputError(f"{path}: there is no calibration in or beside it. Add {_WANTED}, or name files with --rig.")
    return files


def _euroc_files(folder: Path) -> list[Section]:
    root = folder / "mav0" if (folder / "mav0").is_dir() else folder
    return [load_yaml(path) for path in sorted(root.glob(f"*/{euroc.FILE}")) if NAME.fullmatch(path.parent.name)]


def _kalibr_files(*folders: Path) -> list[Section]:
    """The Kalibr files among whatever else the folders hold."""
    paths = [path for folder in folders for path in sorted(folder.glob("[!.]*")) if path.suffix.lower() in _YAML]
    files = [file for path in paths if (file := _try_load(path)) and kalibr.sensor_blocks(file)]
    # Kalibr leaves its camera-only result next to the full one.
    complete = [file for file in files if not kalibr.lacks_imu_pose(file)]
    if any(name.startswith("cam") for file in complete for name in kalibr.sensor_blocks(file)):
        files = complete
    sources: dict[str, Path] = {}
    for file in files:
        for name in kalibr.sensor_blocks(file):
            if sources.setdefault(name, file.path) != file.path:
                raise InputError(f"{sources[name]} and {file.path} both describe {name}. Choose the files with --rig.")
    return files


def _try_load(path: Path) -> Section | None:
    try:
        return load_yaml(path)
    except InputError:
        if _CALIBRATION_NAME.search(path.name):
            raise
        return None


def _read_sensors(file: Section, imu0: Section | None) -> list[Sensor]:
    if euroc.describes(file):
        return [euroc.read_sensor(file, euroc.imu0_beside(file.path) or imu0)]
    if kalibr.sensor_blocks(file):
        return kalibr.read_sensors(file)
    if "value0" in file:
        raise InputError(f"{file.path}: Basalt's calibration format is not supported. Give {_WANTED}.")
    raise InputError(f"{file.path}: no sensor is described, as under `cam0:` or `imu0:`. Give {_WANTED}.")
