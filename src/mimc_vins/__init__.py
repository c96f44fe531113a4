"""Visual-inertial odometry for any number of unsynchronised, roughly calibrated cameras and IMUs."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mimc_vins.errors import InputError, MimcError, OutputError
    from mimc_vins.formats.recordings.opening import open_recording
    from mimc_vins.formats.rigs.loading import load_rig
    from mimc_vins.geometry.lenses import Lens
    from mimc_vins.measurements import (
        Estimate,
        Event,
        Finding,
        Image,
        ImuSamples,
        InertialState,
        LiveState,
        Stretch,
        Tracks,
        Verdict,
    )
    from mimc_vins.odometry.live.odometry import LiveOdometry
    from mimc_vins.odometry.odometry import Odometry
    from mimc_vins.rig import Camera, Imu, Rig
    from mimc_vins.settings.models import Settings

__all__ = [
    "Camera",
    "Estimate",
    "Event",
    "Finding",
    "Image",
    "Imu",
    "ImuSamples",
    "InertialState",
    "InputError",
    "Lens",
    "LiveOdometry",
    "LiveState",
    "MimcError",
    "Odometry",
    "OutputError",
    "Rig",
    "Settings",
    "Stretch",
    "Tracks",
    "Verdict",
    "load_rig",
    "open_recording",
]

# Names are imported on first use, so that `mimc --help` need not load NumPy.
_MODULES = {
    "errors": ("InputError", "MimcError", "OutputError"),
    "formats.recordings.opening": ("open_recording",),
    "formats.rigs.loading": ("load_rig",),
    "geometry.lenses": ("Lens",),
    "measurements": (
        *("Estimate", "Event", "Finding", "Image", "ImuSamples", "InertialState", "LiveState", "Stretch", "Tracks"),
        "Verdict",
    ),
    "odometry.live.odometry": ("LiveOdometry",),
    "odometry.odometry": ("Odometry",),
    "rig": ("Camera", "Imu", "Rig"),
    "settings.models": ("Settings",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
