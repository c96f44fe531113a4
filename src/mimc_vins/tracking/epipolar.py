"""Rejects outlier tracks, by RANSAC on the epipolar constraint between two images.

The model is t . (Exp(rotation + row skew) a x b) = 0. Here a is a feature's unit bearing in the previous image, rotated
by the gyro, and b its bearing now. `rotation` is the gyro's error, and `skew` is the change of that error down the
image, which a rolling shutter causes.
"""

import math
from collections.abc import Iterator

import numpy as np

from mimc_vins.geometry import so3
from mimc_vins.geometry.lenses import unproject_all
from mimc_vins.geometry.small import (
    IDENTITY,
    ZERO,
    Array,
    Integers,
    Mat3,
    Vec3,
    add,
    add_scaled,
    apply,
    cross,
    dot,
    inverse,
    mat_add_scaled,
    matmul,
    norm,
    outer,
    sub,
    unit,
    vec_at,
)
from mimc_vins.jit import helper, inlined
from mimc_vins.jit.lanes import Lanes, at_most, higher, load, root, store, total
from mimc_vins.tracking.patches import Flags
from mimc_vins.tracking.prediction import LensValues
from mimc_vins.tracking.solving import solve

Motion = tuple[Vec3, Vec3, Vec3]  # the direction of translation t, rotation, skew

FEWEST = 12  # With fewer features, eight parameters fit anything.
_TRIALS, _SAMPLE, _BATCH = 48, 6, 32
_TRIALS_PER_OUTLIER_SHARE = 200  # With 20% outliers, 40 trials draw about ten clean samples.
_PROMISING = 1.1  # A fit that costs less than this times the best so far is polished.
_UNKNOWNS = 9  # t keeps three, and a prior holds its length.
_TOLERANCE_PX = 1.0
_TOLERANCE_OF_FLOW = 0.02  # Lens errors and a rolling shutter's other effects grow with the flow.
_ROTATION_SIGMA, _SKEW_SIGMA = 0.1, 0.01  # radians
# A table of pairs has a column for each: a, b, the height in the image, and the inverse of the tolerance. Zeros fill it
# up to whole vectors.
_B, _HEIGHT, _WEIGHT, _FIELDS = 3, 6, 7, 8
_LANES = 8


def draws(rng: np.random.Generator) -> Iterator[Array]:
    """The random numbers for one search after another."""
    while True:
        yield from rng.random((_BATCH, _TRIALS, _SAMPLE))


@helper
def is_known(R: Array) -> bool:
    """Whether a rotation is finite."""
    summed = 0.0
    for k in range(3):
        summed += R[k, 0] + R[k, 1] + R[k, 2]
    return abs(summed) < math.inf  # `isfinite` subtracts a value from itself, which the compiler may cancel in a sum.


@helper
def keep_pixels(
    before: Array, lens: LensValues, uv: Array, height: int, R: Array, focal_px: float, drawn: Array, kept: Flags
) -> None:
    """`keep_consistent`, with the features now as pixels in an image of some height."""
    rows = np.empty(len(uv))
    for i in range(len(uv)):
        rows[i] = uv[i, 1] / height - 0.5
    keep_consistent(before, unproject_all(lens[0], lens[1], uv), rows, R, focal_px, drawn, kept)


@helper
def keep_consistent(
    before: Array, now: Array, rows: Array, R_now_before: Array, focal_px: float, drawn: Array, kept: Flags
) -> None:
    """Of the kept pairs of unit bearings, keep those that fit one motion. A rotation that is not finite is unknown.

    `rows` is each feature's height in the image, from -0.5 to 0.5.
    """
    places, count = np.empty(len(now), np.int64), 0
    for i in range(len(now)):
        kept[i] = kept[i] and abs(before[i, 0] + now[i, 0]) < math.inf
        places[count] = i
        count += kept[i]
    if count < FEWEST:
        return
    R = (vec_at(R_now_before[0], 0), vec_at(R_now_before[1], 0), vec_at(R_now_before[2], 0))
    if not is_known(R_now_before):
        R = _best_rotation(before, now, places[:count])
    pairs = np.zeros((_FIELDS, -(-count // _LANES) * _LANES))
    for n in range(count):
        a, b = vec_at(before[places[n]], 0), vec_at(now[places[n]], 0)
        for k in range(3):
            pairs[k, n], pairs[_B + k, n] = dot(R[k], a), b[k]
        pairs[_HEIGHT, n] = rows[places[n]]
        pairs[_WEIGHT, n] = 1.0 / (_TOLERANCE_PX / focal_px + _TOLERANCE_OF_FLOW * norm(sub(b, a)))
    errors = np.empty(pairs.shape[1])
    _search(pairs, count, drawn, errors)
    for i in range(count):
        # If most features miss, the fault is the model's or the images', so the tolerance widens to four medians.
        near = 0
        for j in range(0 if errors[i] <= 1.0 else count):
            near += 4.0 * errors[j] >= errors[i]
        kept[places[i]] = errors[i] <= 1.0 or 2 * near >= count


@helper
def _best_rotation(before: Array, now: Array, places: Integers) -> Mat3:
    """The one that brings some pairs of bearings closest, by Gauss-Newton from no rotation."""
    R = IDENTITY
    for _ in range(5):
        # The step d of R <- Exp(d) R solves (sum of I - a a^T) d = sum of a x b.
        hessian, gradient = mat_add_scaled(IDENTITY, IDENTITY, len(places) - 1.0 + 1e-6), ZERO
        for i in places:
            a = apply(R, vec_at(before[i], 0))
            hessian, gradient = mat_add_scaled(hessian, outer(a, a), -1.0), add(gradient, cross(a, vec_at(now[i], 0)))
        R = matmul(so3.exp(apply(inverse(hessian), gradient)), R)
    return R


@helper
def _search(pairs: Array, count: int, drawn: Array, errors: Array) -> None:
    """RANSAC. Two pairs give t under the gyro's rotation, and the whole sample then mends that rotation."""
    system, jacobian = np.empty((_UNKNOWNS, _UNKNOWNS + 1)), np.empty((_UNKNOWNS + 1) * pairs.shape[1])
    best, lowest, needed = ((0.0, 0.0, 1.0), ZERO, ZERO), math.inf, float(_TRIALS)
    lowest_rough, sample = math.inf, np.zeros((_FIELDS, _LANES))
    for trial in range(len(drawn)):
        if trial >= needed:
            break
        for k in range(_SAMPLE):
            for field in range(_FIELDS):
                sample[field, k] = pairs[field, int(drawn[trial, k] * count)]
        motion = (unit(add(cross(_normal(sample, 0), _normal(sample, 1)), (0.0, 0.0, 1e-15))), ZERO, ZERO)
        for _step in range(3):
            motion = _gauss_newton_step(sample, motion, 0.0, system, jacobian)
        cost, _ = _score(pairs, motion, errors)
        if cost > _PROMISING * lowest_rough:
            continue
        # With little parallax a sample's fit is rough, and only polishing shows which one is right.
        lowest_rough = min(cost, lowest_rough)
        for iteration in range(3):
            motion = _gauss_newton_step(pairs, motion, 1.0 + iteration, system, jacobian)
        cost, outliers = _score(pairs, motion, errors)
        if cost < lowest:
            best, lowest, needed = motion, cost, _TRIALS_PER_OUTLIER_SHARE * outliers / count
    _score(pairs, best, errors)


@helper
def _normal(pairs: Array, i: int) -> Vec3:
    return cross((pairs[0, i], pairs[1, i], pairs[2, i]), (pairs[_B, i], pairs[_B + 1, i], pairs[_B + 2, i]))


@inlined
def residual(a: Vec3, b: Vec3, height: float, motion: Motion) -> tuple[float, Vec3, Vec3]:
    """A pair's epipolar residual, and its gradients by t and by the rotation, which is applied to first order."""
    # With e = rotation + height skew and n = (a + e x a) x b: r = t . n, dr/dt = n, dr/de = a x (b x t).
    t, rotation, skew = motion
    normal = cross(add(a, cross(add_scaled(rotation, skew, height), a)), b)
    return dot(t, normal), normal, cross(a, cross(b, t))


@inlined
def _field(pairs: Array, field: int, first: int) -> Lanes:
    return load(pairs, field * pairs.shape[1] + first, _LANES)


@inlined
def _residuals(pairs: Array, first: int, motion: Motion) -> tuple[Lanes, Vec3, Vec3, Lanes]:
    """The `residual` of a vector of pairs, and the factors that convert it to multiples of the tolerance."""
    a = (_field(pairs, 0, first), _field(pairs, 1, first), _field(pairs, 2, first))
    b = (_field(pairs, _B, first), _field(pairs, _B + 1, first), _field(pairs, _B + 2, first))
    (value, by_t, by_rotation), across = residual(a, b, _field(pairs, _HEIGHT, first), motion), cross(b, motion[0])
    return value, by_t, by_rotation, _field(pairs, _WEIGHT, first) / (root(dot(across, across)) + 0.01)


@helper
def _score(pairs: Array, motion: Motion, errors: Array) -> tuple[float, float]:
    """Fill in the errors, in tolerances. Returns a bounded cost and the number of outliers."""
    cost = outliers = _field(pairs, _WEIGHT, 0) * 0.0
    for first in range(0, pairs.shape[1], _LANES):
        value, _, _, factor = _residuals(pairs, first, motion)
        error = higher(value, 0.0 - value) * factor
        store(errors, first, error)
        cost, outliers = cost + error / (1.0 + error), outliers + at_most(1.0, error)
    return total(cost), total(outliers)


@helper
def _gauss_newton_step(pairs: Array, motion: Motion, robustness: float, system: Array, jacobian: Array) -> Motion:
    """One step. The larger `robustness` is, the less the pairs with large errors count. `jacobian` is scratch."""
    (t, rotation, skew), width = motion, pairs.shape[1]
    for first in range(0, width, _LANES):
        value, by_t, by_rotation, factor = _residuals(pairs, first, motion)
        factor = factor / (1.0 + robustness * 0.25 * value * value * factor * factor)
        for j in range(3):
            store(jacobian, j * width + first, factor * by_t[j])
            store(jacobian, (3 + j) * width + first, factor * by_rotation[j])
            store(jacobian, (6 + j) * width + first, factor * by_rotation[j] * _field(pairs, _HEIGHT, first))
        store(jacobian, _UNKNOWNS * width + first, 0.0 - factor * value)
    for j in range(_UNKNOWNS):
        for k in range(j, _UNKNOWNS + 1):
            sums = load(jacobian, j * width, _LANES) * load(jacobian, k * width, _LANES)
            for first in range(_LANES, width, _LANES):
                sums += load(jacobian, j * width + first, _LANES) * load(jacobian, k * width + first, _LANES)
            system[j, k] = total(sums)
    for j in range(3):
        for k in range(j, 3):
            system[j, k] += 1e6 * t[j] * t[k]
        system[j, j] += 0.01  # At rest, nothing else fixes t.
        for row, sigma, own in ((3 + j, _ROTATION_SIGMA, rotation[j]), (6 + j, _SKEW_SIGMA, skew[j])):
            system[row, row] += 1.0 / sigma**2
            system[row, _UNKNOWNS] -= own / sigma**2
    solve(system, _UNKNOWNS)
    return unit(add(t, _solved(system, 0))), add(rotation, _solved(system, 3)), add(skew, _solved(system, 6))


@helper
def _solved(system: Array, at: int) -> Vec3:
    return (system[at, _UNKNOWNS], system[at + 1, _UNKNOWNS], system[at + 2, _UNKNOWNS])
