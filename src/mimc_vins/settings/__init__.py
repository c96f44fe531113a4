"""Every setting, in small typed groups. The defaults are meant to serve every recording.

A group with its defaults is a plain object. One that is given values is an instance of its subclass in `models`, which
pydantic checks. So a run that changes nothing does not import pydantic, which would be a fifth of its start-up.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

# Load shedding in a live run never leaves a camera fewer features than this.
FEWEST_SHED_TO = 20


class Limits:
    """The range of a number, in the keywords of pydantic's `Field`."""

    def __init__(self, **limits: float) -> None:
        self._limits = limits

    def __get_pydantic_core_schema__(self, number: type, schema_of: Any) -> Any:
        return schema_of(number) | self._limits


Positive = Annotated[float, Limits(gt=0, lt=1e6, allow_inf_nan=False)]


class Group:
    def __new__(cls, **values: Any) -> Any:
        return super().__new__(cls._model() if values and cls.__module__ == __name__ else cls)

    def __init__(self, **values: Any) -> None:
        """Only the model's own takes values."""

    @classmethod
    def names(cls) -> list[str]:
        groups = (base for base in reversed(cls.__mro__) if base.__module__ == __name__)
        return [name for group in groups for name in group.__annotations__]

    def by_name(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.names()}

    @classmethod
    def _model(cls) -> Any:
        from mimc_vins.settings import models

        return getattr(models, cls.__name__)

    if not TYPE_CHECKING:  # These are for the defaults alone. A model has pydantic's, which come first.

        def __getattr__(self, name):
            if not name.startswith("model_"):
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return getattr(self._model()(), name)

        def __setattr__(self, name, value):
            setattr(self._model()(), name, value)  # which refuses it

        def __eq__(self, other):
            return type(other) is type(self) or self._model()() == other

        def __hash__(self):
            return hash(self._model()())

        def __repr__(self):
            return repr(self._model()())


class FilterSettings(Group):
    clones: Annotated[int, Limits(ge=4, le=100)] = 11
    """Past poses kept in the window."""
    clone_rate_hz: Annotated[float, Limits(ge=1, le=1000)] = 12.0
    """The most clones a second. Images between clones are still used, through interpolation."""
    interpolation_order: Annotated[int, Limits(ge=1, le=11)] = 3
    """Degree of the polynomial between clones."""
    landmarks: Annotated[int, Limits(ge=0, le=500)] = 50
    """The most SLAM landmarks, which are long-lived features kept in the state."""
    window_features: Annotated[int, Limits(ge=1, le=10_000)] = 200
    """The most MSCKF features in one update, over all cameras. The longest tracks are chosen."""
    pixel_noise: Positive = 1.0
    """The least standard deviation of a feature's position, in pixels. More is learnt from the data."""
    learn_noise: bool = True
    """Learn the pixels' and the IMUs' noise. Switched off, `pixel_noise` and the rig's values are used as they are."""
    fej: bool = True
    """Use first-estimate Jacobians. Switch off only for experiments."""
    standstill: bool = True
    """Apply zero-velocity updates (ZUPT), which hold the pose while the images show rest."""
    gravity: Annotated[float, Limits(gt=1, lt=30)] = 9.81
    """Local gravity, in m/s^2."""
    gyro_bias_sigma: Positive = 0.05
    """Prior on each gyro's bias at switch-on, in rad/s."""
    accel_bias_sigma: Positive = 0.1
    """Prior on each accelerometer's bias at switch-on, in m/s^2."""


class CalibrationSettings(Group):
    imu_pose: bool = True
    """Estimate the pose of each IMU other than imu0."""
    imu_time: bool = True
    """Estimate the time offset of each IMU other than imu0."""
    imu_intrinsics: bool = False
    """Estimate each IMU's scales and misalignments from the start. Otherwise that waits for evidence."""
    camera_pose: bool = True
    """Estimate each camera's pose."""
    camera_time: bool = True
    """Estimate each camera's time offset."""
    intrinsics: bool = True
    """Estimate focal lengths and principal points."""
    distortion: bool = True
    """Estimate distortion coefficients."""
    readout: bool = True
    """Estimate each camera's rolling-shutter readout time."""
    imu_rotation_sigma: Positive = 0.017
    """Prior on an IMU's rotation, in radians."""
    imu_position_sigma: Positive = 0.01
    """Prior on an IMU's position, in metres."""
    imu_time_sigma: Positive = 0.01
    """Prior on an IMU's time offset, in seconds."""
    imu_intrinsics_sigma: Positive = 0.01
    """Prior on each scale and misalignment of an IMU."""
    camera_rotation_sigma: Positive = 0.017
    """Prior on a camera's rotation, in radians."""
    camera_position_sigma: Positive = 0.01
    """Prior on a camera's position, in metres."""
    camera_time_sigma: Positive = 0.01
    """Prior on a camera's time offset, in seconds."""
    intrinsics_sigma: Positive = 1.0
    """Prior on focal lengths and principal points, in pixels."""
    distortion_sigma: Positive = 0.01
    """Prior on each distortion coefficient."""
    readout_sigma: Positive = 0.01
    """Prior on the readout time of a whole image, in seconds."""


class TrackerSettings(Group):
    features: Annotated[int, Limits(ge=8, le=5000)] = 200
    """The most features followed in each camera."""
    seed: Annotated[int, Limits(ge=0, lt=2**32)] = 0
    """Seed of the outlier search."""


class TimingSettings(Group):
    max_delay_s: Annotated[float, Limits(gt=0, le=1e9)] = 0.5
    """How far, in the data's own time, a measurement may arrive behind the newest one and still be used."""


class SensorSettings(Group):
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    """Unit of the stamps in the sensor's csv. Unset, it is the one in the file's header, or told from the stamps."""
    topic: str | None = None
    """The sensor's topic in a bag. Unset, it is the rig's rostopic, or the only one that can be meant."""


class ImuSettings(SensorSettings):
    accel_topic: str | None = None
    """The accelerometer's topic, if `topic` has only the gyro. Unset, it is told from the topics' names."""
    gyro_unit: Literal["rad/s", "deg/s"] | None = None
    """Unit of the gyro's values in the recording. Unset, it is the one in the file's header, or rad/s."""
    accel_unit: Literal["m/s^2", "g"] | None = None
    """Unit of the accelerometer's values in the recording. Unset, it is the one in the file's header, or m/s^2."""


class CameraSettings(SensorSettings):
    mask: Path | None = None
    """An image of the camera's size, black where no feature may be tracked."""


class Settings(Group):
    """All settings. Build changed ones with `Settings().changed({"filter.landmarks": 25, "cam0.mask": "m.png"})`."""

    filter: FilterSettings
    calibration: CalibrationSettings
    tracker: TrackerSettings
    timing: TimingSettings
    imus: Mapping[str, ImuSettings]
    cameras: Mapping[str, CameraSettings]

    def __init__(self, **values: Any) -> None:
        vars(self).update(filter=FilterSettings(), calibration=CalibrationSettings(), tracker=TrackerSettings())
        vars(self).update(timing=TimingSettings(), imus={}, cameras={})

    def changed(self, changes: Mapping[str, Any]) -> "Settings":
        """A copy with some values replaced. Keys are dotted or nested, and values may be text."""
        return self._model()().changed(changes) if changes else self

    def flat(self) -> dict[str, Any]:
        """Every value under its dotted key, as `changed` takes them."""
        groups = self.by_name()
        sensors = groups.pop("imus") | groups.pop("cameras")
        values = flattened({name: group.by_name() for name, group in (groups | sensors).items()})
        return {key: str(value) if isinstance(value, Path) else value for key, value in values}


def flattened(nested: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in nested.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
