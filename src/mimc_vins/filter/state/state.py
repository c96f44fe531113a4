"""The state: its mean in named blocks, beside its covariance."""

import math
from collections.abc import Sequence

import numpy as np

from mimc_vins.filter.state.blocks import Block, Camera, Clone, Imu, Landmark, Layout, Motion, Variable, columns_of
from mimc_vins.filter.state.correction import correct
from mimc_vins.filter.state.covariance import Covariance
from mimc_vins.filter.state.rows import Rows
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import kernel
from mimc_vins.records import Table


class State:
    """Anyone may read it. Only the `Estimator` that owns it changes it, also through its helpers."""

    def __init__(
        self,
        imus: int,
        cameras: int,
        clones: int,
        landmarks: int,
        variables: Sequence[Variable] = (),
    ) -> None:
        """With room for so many of each. All is zero, but for the priors of other models' `variables`."""
        self.errors = Layout(imus, cameras, clones, landmarks, variables)
        self.covariance = Covariance(self.errors)
        self.imus = Imu.table(imus)
        self.cameras = Camera.table(cameras)
        self.clones = Clone.table(clones)
        """The sliding window: the first `clone_count` are in use, oldest first."""
        self.clone_times = np.zeros(clones)
        self.clone_count = 0
        self.landmarks = Landmark.table(landmarks)
        self.landmark_count = 0
        self.variables = {variable.name: np.array(variable.prior_mean, np.float64) for variable in variables}
        for variable in variables:
            self.covariance.reset(self.errors.variables[variable.name], variable.prior_sigmas)
        self.body_frame_covariance: Array | None = None
        """Set only while imu0 has never run: see `body_frame`."""
        self._zupt_pose = Clone.table(1)

    @property
    def zupt_pose(self) -> Clone:
        """A clone of the pose at which the rig came to rest. It is all zeros before the first rest."""
        return self._zupt_pose[0]

    @property
    def times(self) -> Array:
        """The times of the clones in use, in the body's clock."""
        return self.clone_times[: self.clone_count]

    @property
    def t(self) -> float:
        """The newest clone's time."""
        return self.clone_times.item(self.clone_count - 1)

    @property
    def newest(self) -> int:
        """The newest clone's index."""
        return self.clone_count - 1

    @property
    def is_full(self) -> bool:
        return self.clone_count == len(self.clones)

    @property
    def has_heavy_tails(self) -> bool:
        """Whether every camera's tracks count as a tracker's, since their noise has not proved to be white."""
        return all(self.cameras["noise"]["heavy_tails"].tolist())

    @property
    def imu_offsets(self) -> list[float]:
        """Each IMU's time offset."""
        return self.imus["extrinsics"]["time_offset"].tolist()

    def middle_row_time(self, camera: int, stamp: float) -> float:
        """The body time at which an image's middle row was exposed (paper, eq. 62)."""
        return (
            stamp + self.cameras["extrinsics"]["time_offset"].item(camera) + 0.5 * self.cameras["readout"].item(camera)
        )

    @property
    def camera_shifts(self) -> list[float]:
        """For each camera, what takes an image's stamp to the body time of its middle row."""
        offsets, readouts = self.cameras["extrinsics"]["time_offset"].tolist(), self.cameras["readout"].tolist()
        return [offset + 0.5 * readout for offset, readout in zip(offsets, readouts, strict=True)]

    def update(self, rows: Rows, consider: list[Block] | None = None) -> float:
        """Apply a Kalman update. Returns the rows' chi-square, or infinity if the covariance is broken.

        The blocks to `consider` count as uncertain, but are not corrected (method: Schmidt updates).
        """
        held = columns_of(*consider) if consider else None
        before = None if held is None else self.covariance.P[held[:, None], held]
        correction, chi2 = self.covariance.update(rows)
        if held is not None:
            self.covariance.P[held[:, None], held], correction[held] = before, 0.0
        if chi2 < math.inf:
            self.correct(correction)
        return chi2

    def correct(self, error: Array) -> None:
        """Move the mean by an error vector."""
        landmarks, columns = self.landmarks[: self.landmark_count], self.errors.columns
        correct(self.imus, self._zupt_pose, self.cameras, self.clones, landmarks, columns, error)
        for name, block in self.errors.variables.items():
            self.variables[name] += error[block.span]

    def forget_first_estimates(self) -> None:
        """Evaluate the next Jacobians at the current estimates, as an EKF without FEJ does."""
        self.imus["fej_v"] = self.imus["v"]
        for poses in (self.imus, self.clones, self._zupt_pose):
            poses["fej_p"] = poses["p"]

    def clone_zupt_pose(self, clone: int) -> None:
        """Make the ZUPT pose an exact copy of a clone."""
        self._zupt_pose[0], block = self.clones[clone], self.errors.clones[clone]
        self.covariance.assign(self.errors.zupt_pose, {block: np.eye(block.size)}, np.zeros((block.size, block.size)))

    def marginalise(self, oldest_clone: bool, kept_landmarks: Integers) -> None:
        """Drop every landmark not listed, and the oldest clone if asked. No kept landmark may be anchored in it."""
        self.covariance.marginalise(oldest_clone, kept_landmarks)
        _close_up(self.clones, self.clone_times, oldest_clone, self.landmarks, kept_landmarks)
        self.clone_count, self.landmark_count = self.clone_count - oldest_clone, len(kept_landmarks)


@kernel
def _close_up(
    clones: Table[Clone], times: Array, oldest_clone: bool, landmarks: Table[Landmark], kept: Integers
) -> None:
    for k in range(len(kept)):
        if kept[k] != k:
            landmarks[k] = landmarks[kept[k]]
        landmarks[k].anchor_clone -= oldest_clone
    for k in range(1, len(clones) if oldest_clone else 0):
        clones[k - 1], times[k - 1] = clones[k], times[k]


def set_motion(imu: Imu, motion: Motion, t: float) -> None:
    """Give an IMU its motion at the body time t, as a first estimate too."""
    imu.R, imu.p, imu.v, imu.biases.gyro, imu.biases.accel = motion
    imu.fej_p, imu.fej_v, imu.t = motion.p, motion.v, t - imu.extrinsics.time_offset
