"""Opens a recording of any supported kind."""

from pathlib import Path

from mimc_vins.errors import InputError
from mimc_vins.formats.asl import AslRecording
from mimc_vins.formats.files import reading
from mimc_vins.formats.source import Recording
from mimc_vins.settings import Settings

__all__ = ["Recording", "open_recording"]

_BAGS = (".bag", ".mcap", ".db3")


def open_recording(path: str | Path, settings: Settings | None = None) -> Recording:
    """The recording in an ASL folder, with or without the mav0 level. `settings` may name the IMUs' units."""
    path = Path(path)
    with reading(path):
        path.stat()
        if path.suffix.lower() in _BAGS or (path.is_dir() and any(path.glob("*.db3"))):
            raise InputError(f"{path}: bags are not supported. Export it as an ASL folder.")
        if path.is_dir():
            return AslRecording(path, settings or Settings())
    remedy = "Unpack it, and give" if path.suffix.lower() in (".zip", ".tar", ".gz", ".tgz") else "Give"
    raise InputError(f"{path}: a recording is a folder, not a file. {remedy} the folder that holds mav0 or imu0.")
