"""ATE, RPE, NEES and coverage."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.evaluation.alignment import Alignment, Method, align
from mimc_vins.geometry import quaternions
from mimc_vins.geometry.se3 import nearest_yaw
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.geometry.statistics import median
from mimc_vins.measurements import Trajectory

SEGMENTS_M = (8, 16, 24, 32, 40, 48)
# A longer gap counts as not covered in an estimate. In the truth, no pose inside one is scored.
LONGEST_GAP_S = 0.5
LEAST_SPREAD_M = 0.02
_BLOCK_ROWS = 2000


class Pairs(NamedTuple):
    """Estimated poses beside the truth at the same times. `indices` are their places in the whole estimate."""

    indices: Integers
    t_ns: Integers
    p: Array
    q_xyzw: Array
    p_true: Array
    q_xyzw_true: Array


class Error(NamedTuple):
    degrees: float
    metres: float


class Nees(NamedTuple):
    """Mean normalised estimation errors squared. Each is 3 if the filter is consistent."""

    orientation: float
    position: float


def pair(estimate: Trajectory, truth: Trajectory) -> Pairs:
    """Interpolate the truth to the estimate's times, where it has poses on both sides."""
    t, t_true = (estimate.t_ns - truth.t_ns[0]) * 1e-9, (truth.t_ns - truth.t_ns[0]) * 1e-9
    before, after = t_true.searchsorted(t, "right") - 1, t_true.searchsorted(t)
    indices = np.flatnonzero((before >= 0) & (after < len(t_true)))
    if len(t_true) > 1:
        longest = max(LONGEST_GAP_S, 3.0 * median(np.diff(t_true)))
        indices = indices[t_true[after[indices]] - t_true[before[indices]] <= longest]
    if len(indices) < 2:
        raise InputError(
            f"The estimate ({_span(estimate)}) and the truth ({_span(truth)}) share fewer than two poses. "
            "Both must be of the same recording, in the same clock."
        )
    t, before, after = t[indices], before[indices], after[indices]
    p_true = np.column_stack([np.interp(t, t_true, axis) for axis in truth.p_world_imu.T])
    shares = (t - t_true[before]) / np.where(after > before, t_true[after] - t_true[before], 1.0)

    def slerp(before: Integers, after: Integers, shares: Array) -> Array:
        return quaternions.between(
            quaternions.unit(truth.q_xyzw[before]), quaternions.unit(truth.q_xyzw[after]), shares
        )

    q, q_true = quaternions.unit(estimate.q_xyzw[indices]), _in_blocks(slerp, before, after, shares)
    return Pairs(indices, estimate.t_ns[indices], estimate.p_world_imu[indices], q, p_true, q_true)


def pose_errors(pairs: Pairs, alignment: Alignment) -> Array:
    """Rows of truth less estimate: the rotation vector in the body frame, then the position in the truth's world."""
    turn = np.array(quaternions.q_xyzw(alignment.R))

    def errors(p: Array, q: Array, p_true: Array, q_true: Array) -> Array:
        rotation = quaternions.relative(quaternions.product(turn, q), q_true)
        return np.hstack([quaternions.log(rotation), p_true - alignment.apply(p)])

    return _in_blocks(errors, pairs.p, pairs.q_xyzw, pairs.p_true, pairs.q_xyzw_true)


def best_alignment(pairs: Pairs, method: Method = "posyaw") -> Alignment:
    """Align by the positions. If those hardly move, take the yaw from the first orientations instead."""
    if method != "posyaw" or np.linalg.norm(pairs.p_true[:, :2].std(axis=0)) > LEAST_SPREAD_M:
        return align(pairs.p, pairs.p_true, method)
    R = first_pose_alignment(pairs).R
    return Alignment(R, pairs.p_true.mean(axis=0) - R @ pairs.p.mean(axis=0))


def absolute_error(pairs: Pairs, method: Method = "posyaw") -> Error:
    """The root mean square error after alignment."""
    squares = np.square(pose_errors(pairs, best_alignment(pairs, method))).mean(axis=0)
    return Error(float(np.degrees(np.sqrt(squares[:3].sum()))), float(np.sqrt(squares[3:].sum())))


def relative_error(pairs: Pairs, length_m: float) -> Error | None:
    """The mean error of the motion from each pose to the one nearest a given distance along the true path.

    None if no two poses are that far apart, to within a tenth.
    """
    travelled = np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(pairs.p_true, axis=0), axis=1))]
    target = travelled + length_m
    ends = np.minimum(travelled.searchsorted(target), len(travelled) - 1)
    ends -= target - travelled[ends - 1] <= travelled[ends] - target
    begins = np.flatnonzero(np.abs(travelled[ends] - target) <= 0.1 * length_m)
    if not len(begins):
        return None
    angles, distances = _in_blocks(functools.partial(_motion_errors, pairs), begins, ends[begins]).T
    return Error(float(np.degrees(angles.mean())), float(distances.mean()))


def _motion_errors(pairs: Pairs, begins: Integers, ends: Integers) -> Array:
    """Rows of radians and metres."""
    (rotation, shift), (true_rotation, true_shift) = (
        (
            quaternions.relative(q[begins], q[ends]),
            quaternions.rotate(quaternions.inverse(q[begins]), p[ends] - p[begins]),
        )
        for q, p in ((pairs.q_xyzw, pairs.p), (pairs.q_xyzw_true, pairs.p_true))
    )
    turn = quaternions.log(quaternions.relative(true_rotation, rotation))
    return np.column_stack([np.linalg.norm(turn, axis=1), np.linalg.norm(shift - true_shift, axis=1)])


def first_pose_alignment(pairs: Pairs) -> Alignment:
    """The yaw and shift that make the first poses agree: the world in which a self-started run's covariance holds."""
    rotation = quaternions.matrix(pairs.q_xyzw_true[0]) @ quaternions.matrix(pairs.q_xyzw[0]).T
    R = nearest_yaw(rotation)
    return Alignment(R, pairs.p_true[0] - R @ pairs.p[0])


def own_errors(pairs: Pairs, same_world: bool) -> Array:
    """`pose_errors` in the world frame of the estimate's covariance.

    Unless the truth is in the `same_world`, the two are aligned at their first poses.
    """
    alignment = align(pairs.p, pairs.p_true, "none") if same_world else first_pose_alignment(pairs)
    errors = pose_errors(pairs, alignment)
    errors[:, 3:] = errors[:, 3:] @ alignment.R
    return errors


def nees(pairs: Pairs, covariances: Array | Iterable[Array], same_world: bool) -> Nees:
    """`covariances` is (n, 6, 6) for the whole estimate, or the successive parts of that."""
    errors, squares, done = own_errors(pairs, same_world), np.empty((2, len(pairs.indices))), 0
    for given in [covariances] if isinstance(covariances, np.ndarray) else covariances:
        rows = slice(*pairs.indices.searchsorted([done, done + len(given)]))
        P, done = given[pairs.indices[rows] - done], done + len(given)
        for k, part in enumerate((slice(0, 3), slice(3, 6))):
            error = errors[rows, part]
            squares[k, rows] = np.einsum("ni,nij,nj->n", error, np.linalg.pinv(P[:, part, part]), error)
    if done <= pairs.indices[-1]:
        raise ValueError("There are fewer covariances than poses.")
    return Nees(*squares.mean(axis=1).tolist())


def coverage(t_ns: Integers, begin_ns: int, end_ns: int) -> float:
    """The share of a span that lies between poses close together."""
    inside = np.diff(np.clip(t_ns, begin_ns, end_ns))
    return float(inside[np.diff(t_ns) <= LONGEST_GAP_S * 1e9].sum() / max(end_ns - begin_ns, 1))


def evaluate(
    estimate: Trajectory,
    truth: Trajectory,
    covariances: Array | Iterable[Array] | None = None,
    same_world: bool = False,
    method: Method = "posyaw",
) -> dict[str, Any]:
    """Every figure, as plain values for JSON."""
    pairs = pair(estimate, truth)
    relative = {length: relative_error(pairs, length) for length in SEGMENTS_M}
    return {
        "poses": len(pairs.indices),
        "path_m": float(np.linalg.norm(np.diff(pairs.p_true, axis=0), axis=1).sum()),
        "coverage": coverage(estimate.t_ns, int(truth.t_ns[0]), int(truth.t_ns[-1])),
        "alignment": method,
        "scale": align(pairs.p, pairs.p_true, method).scale,
        "ate": absolute_error(pairs, method)._asdict(),
        "rpe": {str(length): error._asdict() for length, error in relative.items() if error},
        "nees": None if covariances is None else nees(pairs, covariances, same_world)._asdict(),
    }


def _in_blocks(function: Callable[..., Array], *columns: Any) -> Array:
    """Apply a function of rows to some at a time. Its temporary arrays would set a long run's peak memory."""
    starts = range(0, len(columns[0]), _BLOCK_ROWS)
    return np.concatenate([function(*(column[k : k + _BLOCK_ROWS] for column in columns)) for k in starts])


def _span(trajectory: Trajectory) -> str:
    t_ns = trajectory.t_ns
    return f"{t_ns[0] * 1e-9:.3f} to {t_ns[-1] * 1e-9:.3f} s" if len(t_ns) else "empty"
