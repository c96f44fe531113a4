"""The description of one simulation."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationError, field_validator, model_validator
from typing_extensions import Self

from mimc_vins.errors import InputError, suggest
from mimc_vins.rig import MOST_SENSORS
from mimc_vins.settings import Positive
from mimc_vins.settings.models import Model
from mimc_vins.simulation.built_in_paths import PATHS
from mimc_vins.simulation.faults import Fault
from mimc_vins.simulation.silence import Silence


def _listed(value: Any) -> Any:
    """Let a list be given as one value, or as text with commas."""
    if isinstance(value, str):
        return [part.strip() for part in value.strip().removeprefix("[").removesuffix("]").split(",") if part.strip()]
    return [value] if isinstance(value, int | float | Path) else value


Listed = BeforeValidator(_listed)
Share = Annotated[float, Field(ge=0, le=1)]
Sigma = Annotated[float, Field(ge=0, le=100)]
Side = Annotated[int, Field(ge=32, le=4096)]

# The values that each choice of `sensors` gives to the keys that are not set.
PRESETS: dict[str, dict[str, float]] = {
    "ideal": {},
    "cheap": {
        "imu_noise_scale": 3.0,
        "imu_scale_sigma": 0.012,
        "imu_cross_axis_sigma": 0.004,
        "gyro_vibration": 0.025,
        "accel_vibration": 1.0,
        "imu_delay_s": 0.005,
        "imu_low_pass_hz": 100.0,
        "mount_flex": 0.001,
        "clock_drift_ppm": 100.0,
        "stamp_jitter_s": 0.001,
        "pixel_noise": 2.0,
        "pixel_noise_spread": 0.25,
        "pixel_noise_change": 0.2,
        "track_walk": 0.5,
        "outliers": 0.03,
    },
}


class Scenario(Model):
    """One simulation. Build it from a user's text with `Scenario().changed({"cameras": "3", "path": "drone"})`."""

    path: str = "walk"
    """walk, drone, car, stop-and-go, take-off, drive-off, or a trajectory file in TUM format."""
    duration_s: float | None = Field(default=None, ge=0.5, le=86_400)
    """The most seconds to simulate. Unset, it is the whole file, or 60 s of a built-in path."""
    seed: int = Field(default=0, ge=0)
    """Seed of the noise, the features, the perturbation, the world and the built-in paths."""

    rig: Annotated[tuple[Path, ...], Listed] = ()
    """Calibration files of the true rig. Without any, the rig is the built-in one."""
    imus: int = Field(default=1, ge=1, le=MOST_SENSORS)
    """IMUs in the built-in rig."""
    cameras: int = Field(default=1, ge=1, le=MOST_SENSORS)
    """Cameras in the built-in rig."""
    lens: Literal["radtan", "equidistant", "rational"] = "radtan"
    """Lens model of the built-in rig."""
    resolution: Annotated[tuple[Side, Side], Listed] = (752, 480)
    """Width and height of the built-in rig's images, as 640x480 or a list."""
    imu_rates_hz: Annotated[tuple[Annotated[float, Field(ge=10, le=10_000)], ...], Listed] = ()
    """Each IMU's rate, cycled. Unset, it is the one in the rig's files, or 400."""
    camera_rates_hz: Annotated[tuple[Annotated[float, Field(ge=0.5, le=1000)], ...], Listed] = ()
    """Each camera's rate, cycled. Unset, it is the one in the rig's files, or 10, 11, 13, 23, 18, 22."""
    readouts_s: Annotated[tuple[Annotated[float, Field(ge=0, le=0.1)], ...], Listed] = ()
    """Each camera's rolling-shutter readout time, cycled. Unset, it is the one in the rig's files, or 0."""

    sensors: Literal["ideal", "cheap"] = "ideal"
    """A preset of the sensors' flaws. A key that is set overrides it."""
    declared: bool = False
    """State the true IMU intrinsics, delays and noise in the recording's calibration, and make the stamps exact."""

    imu_noise_scale: Sigma = 1.0
    """The IMUs' white noise and bias walk, as a multiple of what the rig states."""
    gyro_bias_sigma: Sigma = 0.01
    """Spread of each gyro's bias at switch-on, in rad/s."""
    accel_bias_sigma: Sigma = 0.01
    """Spread of each accelerometer's bias at switch-on, in m/s^2."""
    imu_scale_sigma: float = Field(default=0.0, ge=0, le=0.1)
    """Spread of the scale error of each axis of a gyro or an accelerometer."""
    imu_cross_axis_sigma: float = Field(default=0.0, ge=0, le=0.1)
    """Spread of each of their misalignments, in radians."""
    gyro_vibration: Sigma = 0.0
    """Root mean square of the rotors' vibration on each axis of a gyro, in rad/s."""
    accel_vibration: Sigma = 0.0
    """The same for an accelerometer, in m/s^2."""
    vibration_from_s: float = Field(default=5.0, ge=0, le=86_400)
    """When the rotors start, in seconds from the start."""
    imu_delay_s: float = Field(default=0.0, ge=0, le=1)
    """The longest delay of an IMU. Each has its own, from zero to this."""
    imu_low_pass_hz: float = Field(default=0.0, ge=0, le=10_000)
    """The highest cutoff of an IMU's low-pass filter. Each has its own, from half of this. Zero means no filter."""
    mount_flex: float = Field(default=0.0, ge=0, le=0.05)
    """Root mean square of the angle by which each auxiliary IMU's mount bends about each axis, in radians."""

    clock_drift_ppm: float = Field(default=0.0, ge=0, le=10_000)
    """The fastest drift of a clock against imu0's. Each sensor has its own, from 0.4 of this, of either sign."""
    stamp_jitter_s: float = Field(default=0.0, ge=0, le=0.1)
    """Standard deviation of every stamp's error, in seconds."""
    imu_burst_s: float = Field(default=0.0, ge=0, le=1)
    """The period at which each IMU's samples are read and stamped together. Zero means one by one."""

    features: int = Field(default=25, ge=1, le=5000)
    """Features in each frame of each camera."""
    pixel_noise: Sigma = 1.0
    """Standard deviation of a feature's position, in pixels."""
    pixel_noise_spread: Share = 0.0
    """The most that a camera's own noise differs from `pixel_noise`, as a share of it."""
    pixel_noise_change: Share = 0.0
    """Amplitude of the slow change of each camera's noise, as a share of it."""
    track_walk: Sigma = 0.0
    """Random walk of each track's error, in pixels per root second."""
    stuck_features: Share = 0.0
    """Share of each camera's features that stay put in the image, as on dirt or a bonnet."""
    depth_range_m: Annotated[tuple[Positive, Positive], Listed] = (5.0, 7.0)
    """The least and greatest depth of a new feature."""
    outliers: Share = 0.0
    """Share of the observations that are 10 to 50 pixels off."""

    images: bool = False
    """Render images in place of tracks."""
    image_noise: Sigma = 2.0
    """Standard deviation of a pixel's value, in grey levels."""
    exposure_change: float = Field(default=0.3, ge=0, le=2)
    """The most that the exposure's drift, and its sudden steps, each take it from normal, in stops."""
    world: Literal["rooms", "corridor"] = "rooms"
    """Furnished rooms along the path, or a bare corridor in which every surface repeats one pattern."""
    blank_walls: Share = 0.15
    """Share of the walls that have no texture."""

    lost_frames: Share = 0.0
    """Share of each camera's frames that are lost at random."""
    lost_samples: Share = 0.0
    """Share of each IMU's samples that are lost at random."""
    dropouts: Annotated[tuple[str, ...], Listed] = ()
    """Spans in which a sensor sends nothing, each NAME@FROM[:TO] in seconds from the start."""
    faults: Annotated[tuple[str, ...], Listed] = ()
    """Faults of sensors, each NAME:KIND[=SIZE]@FROM[:TO] in seconds from the start."""
    random_faults: int = Field(default=0, ge=0, le=1000)
    """About how many faults to add at random."""
    spare_pair: bool = True
    """Keep one IMU and one camera free of random faults."""
    mistake: Literal["none", "signs", "axes", "units", "lens", "offset", "extrinsics", "any"] = "none"
    """The kind of one gross mistake in the recording's calibration. The seed chooses its sensor, form and size."""
    draw: int = Field(default=0, ge=0)
    """Another number gives other random faults and another mistake, and leaves all else as it is."""

    spoil: bool = True
    """Perturb the calibration that comes with the recording by the sigmas below."""
    zero_readouts: bool = False
    """Give every readout time as zero in that calibration, whether or not the rest is perturbed."""
    rotation_sigma: float = Field(default=0.017, ge=0, le=math.pi)
    """Error of a sensor's rotation about each axis, in radians."""
    position_sigma: Sigma = 0.01
    """Error of a sensor's position along each axis, in metres."""
    time_sigma: float = Field(default=0.01, ge=0, le=1)
    """Error of a sensor's time offset, in seconds."""
    readout_sigma: float = Field(default=0.003, ge=0, le=0.025)
    """Error of a readout time, in seconds."""
    intrinsics_sigma: Sigma = 1.0
    """Error of focal lengths and principal points, in pixels."""
    distortion_sigma: float = Field(default=0.01, ge=0, le=1)
    """Error of each distortion coefficient."""

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, values: Any) -> Any:
        return PRESETS.get(str(values.get("sensors")), {}) | values if isinstance(values, dict) else values

    @field_validator("path", mode="before")
    @classmethod
    def _path_as_text(cls, value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @field_validator("resolution", mode="before")
    @classmethod
    def _width_x_height(cls, value: Any) -> Any:
        return value.lower().replace("x", ",") if isinstance(value, str) else value

    @field_validator("dropouts")
    @classmethod
    def _spans_parse(cls, spans: tuple[str, ...]) -> tuple[str, ...]:
        for span in spans:
            Silence.parse(span)
        return spans

    @field_validator("faults")
    @classmethod
    def _faults_parse(cls, faults: tuple[str, ...]) -> tuple[str, ...]:
        for fault in faults:
            Fault.parse(fault)
        return faults

    @field_validator("depth_range_m")
    @classmethod
    def _depths_rise(cls, depths: tuple[float, float]) -> tuple[float, float]:
        if depths[0] > depths[1]:
            raise ValueError("the least depth must come first")
        return depths

    @model_validator(mode="after")
    def _one_rig(self) -> Self:
        for key in ("imus", "cameras", "lens", "resolution"):
            if self.rig and getattr(self, key) != Scenario.model_fields[key].default:
                raise ValueError(f"{key} describes the built-in rig, so it cannot be set with rig. Leave one out")
        return self

    @property
    def silences(self) -> list[Silence]:
        """`dropouts`, parsed."""
        return [Silence.parse(span) for span in self.dropouts]

    def located(self, folder: Path) -> "Scenario":
        """The scenario of a file in a folder, with its relative paths made absolute."""
        path = self.path if self.path in PATHS else str(_located(self.path, folder))
        return self.changed({"path": path, "rig": [_located(str(file), folder) for file in self.rig]})

    def changed(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with some values replaced. Values may be text."""
        for key in changes:
            if key not in Scenario.model_fields:
                raise InputError(f"There is no scenario key {key!r}. {suggest(str(key), Scenario.model_fields)}")
        values = self.model_dump(exclude_unset=True)
        if changes.get("sensors", self.sensors) != self.sensors:
            values = {key: value for key, value in values.items() if (key, value) not in PRESETS[self.sensors].items()}
        values |= changes
        try:
            return Scenario.model_validate(values)
        except ValidationError as error:
            problem = error.errors()[0]
            cause = problem["ctx"]["error"] if problem["type"] == "value_error" else problem["msg"]
            if not problem["loc"]:
                raise InputError(f"In the scenario, {cause}.") from error
            key = str(problem["loc"][0])
            if problem["type"] == "missing":
                cause = "It needs two values"
            raise InputError(f"The scenario's {key} cannot be {values[key]!r}: {cause}.") from error


def _located(text: str, folder: Path) -> Path:
    """Expand ${NAME} and ${NAME:-DEFAULT} from the environment."""

    def value(match: re.Match[str]) -> str:
        if given := os.environ.get(match[1]):
            return str(Path(given).resolve())
        if match[2] is None:
            raise InputError(f"{text} needs the environment variable {match[1]}. Set it.")
        return match[2]

    path = (folder / Path(re.sub(r"\$\{(\w+)(?::-([^}]*))?\}", value, text)).expanduser()).resolve()
    if not path.exists():
        raise InputError(f"{text} leads to {path}, which does not exist. Check the path.")
    return path
