"""The state's named blocks. This is the only module that knows their layout (method: State; paper, eq. 35 to 40).

The mean is tables of records, such as `state.imus[i].biases.gyro`. The error state has a `Block` of the covariance
for each, such as `state.errors.imus[i].biases`. Kernels get the same as index tables: `Columns` says where each
block begins, and `IMU`, `CAMERA` and `POSE` say where each error is within its block.

Rotation errors multiply on the left, R_true = Exp(θ) R: in the world for poses, and in the body for extrinsics.
The body is imu0's frame and clock.
"""

import functools
import itertools
from collections import namedtuple
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from mimc_vins.geometry.lenses import LENS_SIZE, LENS_VALUES
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.records import Matrix, Record, Vector


class Extrinsics(Record):
    """A sensor's pose in the body, R_body_sensor and p_body_sensor, and its clock: t_body = t_sensor + time_offset."""

    R: Matrix
    p: Vector
    time_offset: float


class Biases(Record):
    gyro: Vector
    accel: Vector


class ImuScales(Record):
    """An IMU's intrinsics on top of the rig's: a reading is multiplied by I + D. `accel` is lower triangular."""

    gyro: Matrix
    accel: Matrix


class NoiseDensities(Record):
    """Continuous-time densities: of the readings' white noise, and of the biases' random walks."""

    gyro: float
    accel: float
    gyro_walk: float
    accel_walk: float


class Imu(Record):
    """One IMU's pose and velocity in the world, at the time `t` of its own clock, and its calibration."""

    R: Matrix
    p: Vector
    v: Vector
    biases: Biases
    extrinsics: Extrinsics
    intrinsics: ImuScales
    # The rest is not estimated.
    t: float
    noise: NoiseDensities
    jacobian_readings: Annotated[Array, (6,)]
    """The mean readings at which the Jacobian by the intrinsics is evaluated."""
    fej_p: Vector
    """The first estimate of p, at which Jacobians are evaluated (method: First-estimate Jacobians)."""
    fej_v: Vector
    rate: Vector
    """The latest angular rate, in the world."""
    acceleration: Vector
    constraint_noise_scale: float
    """Scales the part of the multi-IMU constraint's noise that grows with motion."""
    flex: float
    """The part of that noise which does not, in radians: by how much the IMU's mount bends."""
    has_intrinsics: bool
    """Whether its intrinsics are being estimated under their wide prior, and so belong in the refined rig."""


class PixelNoise(Record):
    sigma: float
    """The standard deviation that triangulation and the gate assume."""
    inflation: float
    """Multiplies the variance of a track that has passed the gate."""
    heavy_tails: bool
    """Whether a track that fits worse than most should count less."""


class Camera(Record):
    extrinsics: Extrinsics
    readout: float
    """Seconds from the first row's exposure to the last's."""
    lens: Annotated[Array, (LENS_VALUES,)]
    """Only the first LENS_SIZE have errors."""
    lens_residual: Annotated[Array, (2,)]
    """Further terms of radial distortion, in pixels at the `calibrated_radius`."""
    # The rest is not estimated.
    lens_model: int
    height: float
    calibrated_radius: float
    """In pixels from the principal point. Within it, the lens model is taken to be the best fit of its kind."""
    pixels_per_radian: float
    noise: PixelNoise


class Clone(Record):
    """A past pose of the body in the world."""

    R: Matrix
    p: Vector
    # The rest is not estimated, and stays as it was at the moment of cloning.
    fej_p: Vector
    rate: Vector
    v: Vector


class Feature(Record):
    """The point origin + (alpha e1 + beta e2 + e3) / rho, in inverse depth. e1, e2 and e3 are the rows of `axes`."""

    alpha: float
    beta: float
    rho: float
    # The rest is not estimated.
    axes: Matrix
    origin: Vector


class Landmark(Record):
    """A SLAM landmark. Its feature is in the frame of its anchor clone, and moves with its anchor camera."""

    feature: Feature
    anchor_clone: int
    anchor_camera: int
    # The rest is its track's record.
    group: int
    id: int
    cameras: int
    """A bit for each camera that has seen it."""
    failures: int
    """For how many steps in a row it has failed the chi-square gate."""
    unseen: int
    """For how many steps in a row no camera has seen it."""


class Motion(NamedTuple):
    """The values of an IMU's `MOTION` errors."""

    R: Array
    p: Array
    v: Array
    gyro_bias: Array
    accel_bias: Array


class Variable(NamedTuple):
    """A vector that a model adds to the state, such as a sensor's bias. It follows a random walk.

    Its mean is then `state.variables[name]`, and its block is `state.errors.variables[name]`.
    """

    name: str
    prior_mean: Array
    prior_sigmas: Array
    walk: Array
    """The random walk's density, in the variable's units over the root of a second."""


def offsets(**sizes: int) -> Any:
    """Where each named error begins within a block, and the block's `size`. Kernels take these as constants."""
    starts = itertools.accumulate(sizes.values(), initial=0)
    return namedtuple("Offsets", [*sizes, "size"])._make(starts)  # type: ignore[attr-defined]


POSE = offsets(R=3, p=3)
EXTRINSICS = offsets(R=3, p=3, time_offset=1)
MOTION = offsets(R=3, p=3, v=3, gyro_bias=3, accel_bias=3)
IMU = offsets(R=3, p=3, v=3, gyro_bias=3, accel_bias=3, extrinsic_R=3, extrinsic_p=3, time_offset=1)
CAMERA = offsets(R=3, p=3, time_offset=1, readout=1, lens=LENS_SIZE, lens_residual=2)
FEATURE = offsets(alpha=1, beta=1, rho=1)
LENS = offsets(pinhole=4, distortion=LENS_SIZE - 4)
INTRINSICS = offsets(gyro=9, accel=6)
# The row and column of each of those errors in diag(D_gyro, D_accel).
INTRINSIC_ROWS = (0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 4, 4, 5, 5, 5)
INTRINSIC_COLUMNS = (0, 1, 2, 0, 1, 2, 0, 1, 2, 3, 3, 4, 3, 4, 5)


class Block(NamedTuple):
    """Some adjacent errors. A model uses it as a name only."""

    first: int
    size: int

    @property
    def stop(self) -> int:
        return self.first + self.size

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.size)

    def part(self, offset: int, size: int) -> "Block":
        return Block(self.first + offset, size)


class ImuErrors:
    def __init__(self, block: Block, intrinsics: Block) -> None:
        self.all = block
        """Motion, then extrinsics."""
        self.motion = block.part(IMU.R, MOTION.size)
        self.pose = block.part(IMU.R, POSE.size)
        self.velocity = block.part(IMU.v, 3)
        self.biases = block.part(IMU.gyro_bias, MOTION.size - MOTION.gyro_bias)
        self.extrinsics = block.part(IMU.extrinsic_R, EXTRINSICS.size)
        self.intrinsics = intrinsics


class CameraErrors:
    def __init__(self, block: Block) -> None:
        self.all = block
        self.extrinsics = block.part(CAMERA.R, EXTRINSICS.size)
        self.readout = block.part(CAMERA.readout, 1)
        self.lens = block.part(CAMERA.lens, LENS_SIZE)


class Columns(NamedTuple):
    """Index tables for kernels: the first column of each block."""

    imus: Integers
    intrinsics: Integers
    zupt_pose: int
    cameras: Integers
    clones: Integers
    landmarks: Integers


class Layout:
    """The error state in order: IMUs, their intrinsics, other models' variables, ZUPT pose, cameras, clones, landmarks.

    Every sensor and every slot for a clone keeps its place. Landmarks come last, since their number changes.
    """

    def __init__(self, imus: int, cameras: int, clones: int, landmarks: int, variables: Sequence[Variable]) -> None:
        self.capacity = 0
        imu_blocks, intrinsic_blocks = self._take(imus, IMU.size), self._take(imus, INTRINSICS.size)
        self.imus = [ImuErrors(*blocks) for blocks in zip(imu_blocks, intrinsic_blocks, strict=True)]
        self.variables = {one.name: self._take(1, len(one.prior_mean))[0] for one in variables}
        (self.zupt_pose,) = self._take(1, POSE.size)
        self.all_cameras = Block(self.capacity, cameras * CAMERA.size)
        self.cameras = [CameraErrors(block) for block in self._take(cameras, CAMERA.size)]
        self.all_clones = Block(self.capacity, clones * POSE.size)
        self.clones = self._take(clones, POSE.size)
        self.visual = Block(self.all_cameras.first, self.all_cameras.size + self.all_clones.size)
        """The cameras and the clones: all that an MSCKF feature's rows touch."""
        self.landmarks = self._take(landmarks, FEATURE.size)
        sensors = [sensor.extrinsics for sensor in self.imus] + [sensor.extrinsics for sensor in self.cameras]
        self.time_offsets = _firsts(sensors) + EXTRINSICS.time_offset
        """The column of each IMU's, and then of each camera's."""
        self.columns = Columns(
            _firsts(imu_blocks),
            _firsts(intrinsic_blocks),
            self.zupt_pose.first,
            _firsts([camera.all for camera in self.cameras]),
            _firsts(self.clones),
            _firsts(self.landmarks),
        )

    def size(self, landmarks: int) -> int:
        """How many errors are in use with so many landmarks."""
        return self.visual.stop + landmarks * FEATURE.size

    def __deepcopy__(self, _: object) -> "Layout":
        """It never changes."""
        return self

    def _take(self, count: int, size: int) -> list[Block]:
        first, self.capacity = self.capacity, self.capacity + count * size
        return [Block(first + n * size, size) for n in range(count)]


@functools.lru_cache(maxsize=4096)
def columns_of(*blocks: Block) -> Integers:
    """Every column of some blocks, in the order given."""
    return np.concatenate([np.arange(block.first, block.stop) for block in blocks])


def _firsts(blocks: list[Block]) -> Integers:
    return np.array([block.first for block in blocks], np.int64)
