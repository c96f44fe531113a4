"""What goes into the odometry and what comes out. Times are integer nanoseconds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mimc_vins.errors import InputError
from mimc_vins.geometry.small import Array, Integers, Pixels

Status = Literal["starting", "tracking", "degraded", "lost"]


@dataclass(frozen=True, eq=False, init=False)
class ImuSamples:
    """One sample or many from one IMU, in its own clock: t_ns (n,), gyro (n, 3) in rad/s, accel (n, 3) in m/s^2."""

    sensor: str
    t_ns: Integers
    gyro: Array
    accel: Array

    def __init__(self, sensor: str, t_ns: ArrayLike, gyro: ArrayLike, accel: ArrayLike) -> None:
        stamps = _integers(t_ns, sensor, "t_ns")
        vars(self).update(
            sensor=sensor,
            t_ns=stamps,
            gyro=_rows(gyro, len(stamps), 3, sensor, "gyro"),
            accel=_rows(accel, len(stamps), 3, sensor, "accel"),
        )


@dataclass(frozen=True, eq=False)
class Image:
    """One image, stamped in its camera's clock: 8-bit or 16-bit, grey or BGR.

    `pixels` may be a function that returns them. It is then called in the camera's tracking thread.
    """

    sensor: str
    t_ns: int
    pixels: Pixels | Callable[[], Pixels]

    def __post_init__(self) -> None:
        object.__setattr__(self, "t_ns", _stamp(self.t_ns, self.sensor))


@dataclass(frozen=True, eq=False, init=False)
class Tracks:
    """The features in one image: ids (n,), which last as long as a feature is followed, and raw pixels uv (n, 2)."""

    sensor: str
    t_ns: int
    ids: Integers
    uv: Array

    def __init__(self, sensor: str, t_ns: int, ids: ArrayLike, uv: ArrayLike) -> None:
        numbers = _integers(ids, sensor, "ids")
        vars(self).update(
            sensor=sensor, t_ns=_stamp(t_ns, sensor), ids=numbers, uv=_rows(uv, len(numbers), 2, sensor, "uv")
        )


Measurement = ImuSamples | Image | Tracks


@dataclass(frozen=True, eq=False)
class InertialState:
    """imu0's state at one time, in a world whose z is up. A bias that is not known is None."""

    t_ns: int
    R_world_imu: Array
    p_world_imu: Array
    v_world_imu: Array
    gyro_bias: Array | None = None
    accel_bias: Array | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """imu0's pose and velocity, in imu0's clock.

    `covariance` is 6x6: the orientation error in the body frame (R_true = R Exp(error)), then position in the world.
    """

    t_ns: int
    R_world_imu: Array
    p_world_imu: Array
    v_world_imu: Array
    covariance: Array
    status: Status = "tracking"


@dataclass(frozen=True)
class Event:
    """Something that happened to a sensor, or to the whole odometry (`sensor` is None), in imu0's clock."""

    t_ns: int
    sensor: str | None
    kind: str
    detail: str = ""


@dataclass(frozen=True, eq=False)
class Trajectory:
    """imu0's poses at rising times: t_ns (n,), p_world_imu (n, 3), q_xyzw (n, 4), and what else the source holds."""

    t_ns: Integers
    p_world_imu: Array
    q_xyzw: Array
    v_world_imu: Array | None = None
    gyro_bias: Array | None = None
    accel_bias: Array | None = None


def _integers(values: ArrayLike, sensor: str, name: str) -> Integers:
    array = np.asarray(values)
    if array.ndim > 1 or (array.size and array.dtype.kind not in "iu"):
        raise InputError(f"{sensor}: {name} must be integers in one row, not {array.dtype} of shape {array.shape}.")
    return array.astype(np.int64).reshape(-1)


def _stamp(t_ns: int, sensor: str) -> int:
    if not isinstance(t_ns, int | np.integer) or not -(2**63) <= t_ns < 2**63:
        raise InputError(f"{sensor}: t_ns is {t_ns!r}. Give the time as a whole number of nanoseconds.")
    return int(t_ns)


def _rows(values: ArrayLike, count: int, width: int, sensor: str, name: str) -> Array:
    """A copy, so that the caller may reuse its buffer while the measurement waits for its turn."""
    try:
        array = np.array(values, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{sensor}: {name} must be numbers: {error}") from error
    if array.size != count * width or (array.size and array.shape[-1] != width):
        raise InputError(f"{sensor}: {name} has shape {array.shape}, where ({count}, {width}) is needed.")
    return array.reshape(count, width)
