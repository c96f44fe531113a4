"""What goes into the odometry and what comes out. Times are integer nanoseconds."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mimc_vins.errors import InputError
from mimc_vins.geometry import frames, quaternions
from mimc_vins.geometry.small import Array, Integers, Mask, Pixels

Status = Literal["starting", "tracking", "degraded", "lost"]
Grade = Literal["good", "doubtful", "failed"]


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

    `pixels` may be a function that returns them. It is then called in one of the camera's own threads.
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
    `w_imu` is the angular rate in the body frame. The biases are the first IMU's, in its own axes. These three are None
    if they are not known.
    """

    t_ns: int
    R_world_imu: Array
    p_world_imu: Array
    v_world_imu: Array
    covariance: Array
    status: Status = "tracking"
    _: KW_ONLY
    w_imu: Array | None = None
    gyro_bias: Array | None = None
    accel_bias: Array | None = None

    def moved(self, T_imu_frame: Array) -> "Estimate":
        """The estimate of a rigidly attached frame. Without `w_imu`, the lever arm adds nothing to the velocity."""
        R, w = self.R_world_imu, np.zeros(3) if self.w_imu is None else self.w_imu
        return (SampleEstimate if isinstance(self, SampleEstimate) else Estimate)(
            self.t_ns,
            *frames.moved_pose(R, self.p_world_imu, T_imu_frame),
            frames.moved_velocity(R, self.v_world_imu, w, T_imu_frame),
            frames.moved_covariance(R, self.covariance, T_imu_frame),
            self.status,
            w_imu=None if self.w_imu is None else w @ T_imu_frame[:3, :3],
            gyro_bias=self.gyro_bias,
            accel_bias=self.accel_bias,
        )


@dataclass(frozen=True, eq=False)
class SampleEstimate(Estimate):
    """An estimate at an IMU sample, propagated from the step before it."""


@dataclass(frozen=True, eq=False)
class LiveState(Estimate):
    """An estimate at an IMU sample, with imu0's angular rate in its own frame.

    `twist_covariance` is 6x6, in that frame too: the velocity R^T v, then the rate.
    """

    _: KW_ONLY
    w_imu: Array = field()
    twist_covariance: Array


@dataclass(frozen=True)
class Event:
    """Something that happened to a sensor, or to the whole odometry (`sensor` is None), in imu0's clock."""

    t_ns: int
    sensor: str | None
    kind: str
    detail: str = ""


@dataclass(frozen=True)
class Finding:
    """What was seen of a sensor, or of the whole odometry (`sensor` is None), and what to do about it.

    `grade` is the best that the verdict can be because of it. The times span all that was seen, if it has a time.
    """

    sensor: str | None
    kind: str
    detail: str
    remedy: str
    grade: Grade = "good"
    from_ns: int | None = None
    to_ns: int | None = None


@dataclass(frozen=True)
class Stretch:
    """A part of the path that is not to be trusted, and the kinds of finding that say so."""

    from_ns: int
    to_ns: int
    kinds: tuple[str, ...]


@dataclass(frozen=True)
class Verdict:
    """How far a run can be trusted, as told from its own data. The gravest findings come first.

    `grade` is of the whole run so far, and `present` of its last seconds. `evidence` has the worst value of each sign.
    """

    grade: Grade
    present: Grade
    findings: tuple[Finding, ...]
    untrusted: tuple[Stretch, ...]
    evidence: dict[str, float]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """imu0's poses at rising times: t_ns (n,), p_world_imu (n, 3), q_xyzw (n, 4), and what else the source holds."""

    t_ns: Integers
    p_world_imu: Array
    q_xyzw: Array
    v_world_imu: Array | None = None
    gyro_bias: Array | None = None
    accel_bias: Array | None = None

    @classmethod
    def of(cls, estimates: Sequence[Estimate]) -> "Trajectory":
        return cls(
            np.array([estimate.t_ns for estimate in estimates], np.int64),
            np.array([estimate.p_world_imu for estimate in estimates]).reshape(-1, 3),
            np.array([quaternions.q_xyzw(estimate.R_world_imu) for estimate in estimates]).reshape(-1, 4),
            np.array([estimate.v_world_imu for estimate in estimates]).reshape(-1, 3),
        )

    @classmethod
    def joined(cls, parts: Sequence["Trajectory"]) -> "Trajectory":
        """One or more stretches of one source, in time order."""
        names = [name for name, values in vars(parts[0]).items() if values is not None]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})

    def moved(self, T_imu_frame: Array) -> "Trajectory":
        """The poses of a rigidly attached frame. The lever arm's share of the velocity is found by differences."""
        if np.array_equal(T_imu_frame, np.eye(4)):
            return self
        arm, v = quaternions.rotate(self.q_xyzw, T_imu_frame[:3, 3]), None
        if self.v_world_imu is not None and len(self.t_ns) > 1:
            v = self.v_world_imu + np.gradient(arm, (self.t_ns - self.t_ns[0]) * 1e-9, axis=0)
        q_xyzw = quaternions.product(self.q_xyzw, np.array(quaternions.q_xyzw(T_imu_frame[:3, :3])))
        return replace(self, p_world_imu=self.p_world_imu + arm, q_xyzw=q_xyzw, v_world_imu=v)

    def between(self, first_ns: int, last_ns: int) -> "Trajectory":
        """The poses from the last one before a span to the first one after it."""
        first, last = self.t_ns.searchsorted(first_ns, "right") - 1, self.t_ns.searchsorted(last_ns)
        return self.rows(slice(max(0, first), last + 1))

    def rows(self, chosen: slice | Mask) -> "Trajectory":
        return replace(self, **{name: values[chosen] for name, values in vars(self).items() if values is not None})

    def state_from(self, t_ns: int) -> InertialState:
        """The first state at or after a time. A missing velocity is taken from the neighbouring positions."""
        k = int(self.t_ns.searchsorted(t_ns))
        if k >= len(self.t_ns) or len(self.t_ns) < 3:
            raise InputError(f"The trajectory has no state from {t_ns * 1e-9:.3f} s on to start from.")
        if self.v_world_imu is None:
            t = (self.t_ns - self.t_ns[k]) * 1e-9
            near = np.argsort(np.abs(t))[: max(3, np.count_nonzero(np.abs(t) < 0.05))]
            v = np.polyfit(t[near], self.p_world_imu[near], 2)[1]
        else:
            v = self.v_world_imu[k]
        biases = (None if bias is None else bias[k] for bias in (self.gyro_bias, self.accel_bias))
        R = quaternions.matrix(self.q_xyzw[k])
        return InertialState(int(self.t_ns[k]), R, self.p_world_imu[k], v, *biases)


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
