"""Finds the features whose motion between two images no camera motion explains.

The model is t . (Exp(turn + row skew) a x b) = 0, for unit bearings a (before, turned by the gyro) and b (now).
`turn` is the gyro's error, and `skew` its change down the image, which a rolling shutter causes.
"""

import math
from collections.abc import Iterator

import numpy as np

from mimc_vins.geometry.small import ZERO, Array, Integers, Vec3, add, cross, dot, norm, put_vec, step, sub, unit, vec
from mimc_vins.jit import helper, inlined, kernel
from mimc_vins.tracking.patches import Flags
from mimc_vins.tracking.solving import solve

Motion = tuple[Vec3, Vec3, Vec3]  # the direction of travel t, turn, skew

FEWEST = 12  # With fewer features, eight parameters fit anything.
_TRIALS, _SAMPLE, _BATCH = 48, 6, 32
_TRIALS_PER_OUTLIER_SHARE = 200  # With 20% outliers, 40 trials draw about ten clean samples.
_PROMISING = 1.1  # A fit that costs less than this times the best so far is polished.
_UNKNOWNS = 9  # t keeps three, and a prior holds its length.
_TOLERANCE_PX = 1.0
_TOLERANCE_OF_FLOW = 0.02  # Lens errors and a rolling shutter's other effects grow with the flow.
_TURN_SIGMA, _SKEW_SIGMA = 0.1, 0.01  # radians


def draws(rng: np.random.Generator) -> Iterator[Array]:
    """The random numbers for one search after another."""
    while True:
        yield from rng.random((_BATCH, _TRIALS, _SAMPLE))


def keep_consistent(
    before: Array, now: Array, rows: Array, R_now_before: Array | None, focal_px: float, drawn: Array, kept: Flags
) -> None:
    """Of the kept pairs of unit bearings, keep those that fit one motion.

    `rows` is each feature's height in the image, from -0.5 to 0.5.
    """
    if R_now_before is None:
        kept &= np.isfinite(before[:, 0] + now[:, 0])
        R_now_before = _best_rotation(before[kept], now[kept])
    _sift(before, now, rows, R_now_before, focal_px, drawn, kept)


@kernel
def _sift(before: Array, now: Array, rows: Array, R: Array, focal_px: float, drawn: Array, kept: Flags) -> None:
    pairs, places, count = np.empty((len(now), 8)), np.empty(len(now), np.int64), 0
    for i in range(len(now)):
        a, b = vec(before[i], 0), vec(now[i], 0)
        kept[i] = kept[i] and math.isfinite(a[0] + b[0])
        put_vec(pairs[count], 0, (dot(vec(R[0], 0), a), dot(vec(R[1], 0), a), dot(vec(R[2], 0), a)))
        put_vec(pairs[count], 3, b)
        pairs[count, 6], pairs[count, 7] = rows[i], _TOLERANCE_PX / focal_px + _TOLERANCE_OF_FLOW * norm(sub(b, a))
        places[count] = i
        count += kept[i]
    if count < FEWEST:
        return
    errors = np.empty(count)
    _search(pairs[:count], drawn, errors)
    for i in range(count):
        # If most features miss, the fault is the model's or the images', so the tolerance widens to four medians.
        near = 0
        for j in range(0 if errors[i] <= 1.0 else count):
            near += 4.0 * errors[j] >= errors[i]
        kept[places[i]] = errors[i] <= 1.0 or 2 * near >= count


def _best_rotation(before: Array, now: Array) -> Array:
    U, _, Vt = np.linalg.svd(now.T @ before)
    U[:, 2] *= np.linalg.det(U @ Vt)
    return U @ Vt


@helper
def _search(pairs: Array, drawn: Array, errors: Array) -> None:
    """RANSAC. Two pairs give t under the gyro's rotation, and the whole sample then mends that rotation."""
    system = np.empty((_UNKNOWNS + 1, _UNKNOWNS + 1))
    best, lowest, needed = ((0.0, 0.0, 1.0), ZERO, ZERO), math.inf, float(_TRIALS)
    lowest_rough, everyone, chosen = math.inf, np.arange(len(pairs)), np.empty(_SAMPLE, np.int64)
    for trial in range(len(drawn)):
        if trial >= needed:
            break
        for k in range(_SAMPLE):
            chosen[k] = int(drawn[trial, k] * len(pairs))
        t = cross(_normal(pairs, chosen[0]), _normal(pairs, chosen[1]))
        motion = (unit(add(t, (0.0, 0.0, 1e-15))), ZERO, ZERO)
        for _step in range(3):
            motion = _improve(pairs, chosen, motion, 0.0, system)
        cost, _ = _judge(pairs, motion, errors)
        if cost > _PROMISING * lowest_rough:
            continue
        # With little parallax a sample's fit is rough, and only polishing shows which one is right.
        lowest_rough = min(cost, lowest_rough)
        for iteration in range(3):
            motion = _improve(pairs, everyone, motion, 1.0 + iteration, system)
        cost, share = _judge(pairs, motion, errors)
        if cost < lowest:
            best, lowest = motion, cost
            needed = _TRIALS_PER_OUTLIER_SHARE * (1.0 - share)
    _judge(pairs, best, errors)


@helper
def _normal(pairs: Array, i: int) -> Vec3:
    return cross((pairs[i, 0], pairs[i, 1], pairs[i, 2]), (pairs[i, 3], pairs[i, 4], pairs[i, 5]))


@inlined
def residual(pairs: Array, i: int, motion: Motion) -> tuple[float, Vec3, Vec3, float]:
    """A pair's triple product, its gradients by t and by the turn, and the factor that takes it to tolerances.

    A row of `pairs` is a, b, the height in the image and the tolerance. The turn is applied to first order.
    """
    t, turn, skew = motion
    a, b = (pairs[i, 0], pairs[i, 1], pairs[i, 2]), (pairs[i, 3], pairs[i, 4], pairs[i, 5])
    normal = cross(add(a, cross(step(turn, skew, pairs[i, 6]), a)), b)
    across = cross(b, t)
    return dot(t, normal), normal, cross(a, across), 1.0 / (pairs[i, 7] * (norm(across) + 0.01))


@helper
def _judge(pairs: Array, motion: Motion, errors: Array) -> tuple[float, float]:
    """Fill in the errors, in tolerances. Returns a bounded cost and the share of inliers."""
    cost = inliers = 0.0
    for i in range(len(pairs)):
        value, _, _, factor = residual(pairs, i, motion)
        errors[i] = abs(value * factor)
        cost += errors[i] / (1.0 + errors[i])
        inliers += errors[i] < 1.0
    return cost, inliers / len(pairs)


@helper
def _improve(pairs: Array, chosen: Integers, motion: Motion, distrust: float, system: Array) -> Motion:
    """One Gauss-Newton step on the chosen pairs. With distrust, those with large errors count less."""
    t, turn, skew = motion
    slopes = _UNKNOWNS  # The spare row of `system`.
    for j in range(_UNKNOWNS):
        for k in range(_UNKNOWNS + 1):
            system[j, k] = 0.0
    for j in range(3):
        for k in range(3):
            system[j, k] = 1e6 * t[j] * t[k]
        system[j, j] += 0.01  # At rest, nothing else fixes t.
        system[3 + j, 3 + j], system[3 + j, _UNKNOWNS] = 1.0 / _TURN_SIGMA**2, -turn[j] / _TURN_SIGMA**2
        system[6 + j, 6 + j], system[6 + j, _UNKNOWNS] = 1.0 / _SKEW_SIGMA**2, -skew[j] / _SKEW_SIGMA**2
    for n in range(len(chosen)):
        i = chosen[n]
        value, by_t, by_turn, factor = residual(pairs, i, motion)
        factor /= 1.0 + distrust * 0.25 * value * value * factor * factor
        for j in range(3):
            system[slopes, j], system[slopes, 3 + j] = factor * by_t[j], factor * by_turn[j]
            system[slopes, 6 + j] = factor * by_turn[j] * pairs[i, 6]
        system[slopes, _UNKNOWNS] = -factor * value
        for j in range(_UNKNOWNS):
            for k in range(j, _UNKNOWNS + 1):
                system[j, k] += system[slopes, j] * system[slopes, k]
    solve(system, _UNKNOWNS)
    return unit(add(t, _solved(system, 0))), add(turn, _solved(system, 3)), add(skew, _solved(system, 6))


@helper
def _solved(system: Array, at: int) -> Vec3:
    return (system[at, _UNKNOWNS], system[at + 1, _UNKNOWNS], system[at + 2, _UNKNOWNS])
