"""What Kalibr's and EuRoC's descriptions of a sensor have in common."""

import re
from collections.abc import Iterable

from mimc_vins.errors import suggest
from mimc_vins.formats.yaml_file import Section
from mimc_vins.geometry.lenses import Lens
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Camera, Imu

Sensor = Imu | Camera

NAME = re.compile(r"(imu|cam)([0-9]{1,6})")
MOST_PIXELS_A_SIDE = 16_384
NOISE_KEYS = {
    "accel_noise": "accelerometer_noise_density",
    "accel_walk": "accelerometer_random_walk",
    "gyro_noise": "gyroscope_noise_density",
    "gyro_walk": "gyroscope_random_walk",
}
_DISTORTIONS = {
    "radtan": "radtan",
    "radial-tangential": "radtan",
    "plumb_bob": "radtan",
    "equidistant": "equidistant",
    "equi": "equidistant",
    "none": "radtan",
}


def in_order(names: Iterable[str]) -> list[str]:
    """Names such as imu0 and cam10: the IMUs, then the cameras, each by number."""
    return sorted(names, key=lambda name: (name.startswith("cam"), int(name[3:])))


def read_noise(section: Section) -> tuple[float, float, float, float]:
    """The four densities, in the order that `Imu` takes them."""
    for key in NOISE_KEYS.values():
        if section.number(key) <= 0:
            raise section.error(key, f"is {section[key]}. Give a positive noise density.")
    noise = {field: section.number(key) for field, key in NOISE_KEYS.items()}
    return noise["gyro_noise"], noise["gyro_walk"], noise["accel_noise"], noise["accel_walk"]


def read_rate(section: Section, key: str) -> float | None:
    rate_hz = section.number(key, 0.0)
    if rate_hz < 0:
        raise section.error(key, f"is {section[key]}. Give a positive rate in Hz, or leave it out.")
    return rate_hz or None


def read_transform(section: Section, key: str) -> Array:
    """An exactly rigid transform. It is checked here because inverting or chaining it would hide its faults."""
    with section.blamed(key):
        return Imu(section.dotted(key), 1.0, 1.0, 1.0, 1.0, section.matrix(key, 4)).T_imu_body


def read_resolution(section: Section) -> tuple[int, int]:
    width, height = sides = section.numbers("resolution", 2)
    if not all(side.is_integer() and 0 < side <= MOST_PIXELS_A_SIDE for side in sides):
        raise section.error("resolution", f"must be [width, height] in whole pixels, up to {MOST_PIXELS_A_SIDE}.")
    return int(width), int(height)


def read_lens(section: Section, coefficients_key: str) -> Lens:
    if (projection := section.text("camera_model")).lower() != "pinhole":
        raise section.error(
            "camera_model",
            f"is {projection!r}, and only pinhole is supported. Calibrate as pinhole-radtan, or pinhole-equi if wide.",
        )
    model = section.text("distortion_model").lower()
    if model not in _DISTORTIONS:
        raise section.error("distortion_model", f"{model!r} is not supported. {suggest(model, _DISTORTIONS)}")
    intrinsics, distortion = section.numbers("intrinsics", 4), _distortion(section, coefficients_key, model)
    with section.blamed("intrinsics"):
        return Lens(_DISTORTIONS[model], tuple(intrinsics), tuple(distortion))


def _distortion(section: Section, key: str, model: str) -> list[float]:
    if model == "none":
        if section.has(key) and any(section.numbers(key)):
            raise section.error(key, "is not zero, but distortion_model is none. Name the model that it belongs to.")
        return [0.0] * 4
    values = section.numbers(key)
    if len(values) < 4 or any(values[4:]):
        raise section.error(key, f"has {len(values)} values, and {model} takes 4. Any further ones must be zero.")
    return values[:4]
