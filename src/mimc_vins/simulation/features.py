"""What a tracker would report of static points, seen through the lens and the rolling shutter."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mimc_vins.geometry.lenses import LENS_SIZE, project, unproject
from mimc_vins.geometry.se3 import invert
from mimc_vins.geometry.small import (
    Array,
    Integers,
    Mat3,
    Pixels,
    Vec3,
    add,
    add_scaled,
    apply,
    apply_transposed,
    matmul,
    norm,
    put_vec_at,
    sub,
    vec_at,
)
from mimc_vins.jit import helper, kernel
from mimc_vins.rig import Camera
from mimc_vins.simulation.clocks import Ticks
from mimc_vins.simulation.random_streams import stream
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.spline import Spline, pose_at
from mimc_vins.simulation.track_flaws import pixel_noise, track_walks

EMPTY = -1
_BORDER_PX = 4
_OUTLIER_PX = (10.0, 50.0)
# No tracker survives a large change of scale. Without these limits a rear camera would fill with points at infinity.
_NEAREST, _FARTHEST = 0.05, 2.0  # times the least and the greatest depth of a new feature
_LONGEST_BRIDGED_S = 0.5
_PLACING_TRIES = 30

CalibrationSpans = Sequence[tuple[slice, Camera]]


class Observations(NamedTuple):
    """One camera's frames: ids (frames, features), which are EMPTY where no feature was found, and uv (.., .., 2)."""

    ids: Integers
    uv: Array


class _View(NamedTuple):
    """A camera, for kernels."""

    R_body_cam: Mat3
    p_body_cam: Vec3
    model: int
    row_s: float
    nearest_m: float
    farthest_m: float


def observations(
    camera: Camera, spline: Spline, frames: Ticks, scenario: Scenario, calibration_spans: CalibrationSpans = ()
) -> Observations:
    """The frames that arrive, with noise and outliers. Losing a frame does not change the pixels of the others."""
    ids, uv = exact_observations(camera, spline, frames.t_body_s, scenario, calibration_spans)
    if scenario.track_walk:
        uv += track_walks(camera, ids, frames.t_body_s, scenario)
    stuck = round(scenario.stuck_features * scenario.features)
    ids[:, :stuck], uv[:, :stuck] = ids[:1, :stuck], uv[:1, :stuck]
    sigmas = pixel_noise(camera, frames.t_body_s, scenario)[:, None, None]
    uv += sigmas * stream(scenario.seed, camera.name, "noise").standard_normal(uv.shape)
    if scenario.outliers:
        _displace(uv, camera, scenario)
    ids, uv = ids[frames.arrives], uv[frames.arrives]
    return Observations(_renamed_after_gaps(ids, frames), uv)


def exact_observations(
    camera: Camera, spline: Spline, t_body_s: Array, scenario: Scenario, calibration_spans: CalibrationSpans = ()
) -> Observations:
    """Follow each point while it is visible, and put a new one in view when it is lost.

    `calibration_spans` cuts the frames into parts, each with the camera as it is calibrated then.
    """
    shape = (len(t_body_s), scenario.features)
    seen = Observations(np.full(shape, EMPTY, np.int64), np.zeros((*shape, 2)))
    points, scratch = np.zeros((scenario.features, 3)), np.zeros((2, LENS_SIZE))
    rng = stream(scenario.seed, camera.name, "map")
    lens, usable = camera.lens.values, _usable(camera)
    for part, calibrated in calibration_spans or [(slice(0, len(t_body_s)), camera)]:
        view, t_s = _view(calibrated, scenario), t_body_s[: part.stop]
        start = (part.start, int(seen.ids.max(initial=EMPTY)) + 1)
        _follow(spline.knots, spline.spacing_s, view, lens, usable, t_s, *start, rng, points, scratch, *seen)
    return seen


def _view(camera: Camera, scenario: Scenario) -> _View:
    T_body_cam = invert(camera.T_cam_body).tolist()
    x, y, z = (tuple(row[:3]) for row in T_body_cam[:3])
    p_body_cam = (T_body_cam[0][3], T_body_cam[1][3], T_body_cam[2][3])
    return _View((x, y, z), p_body_cam, camera.lens.code, camera.readout_s / camera.height, *scenario.depth_range_m)


def _usable(camera: Camera) -> Pixels:
    usable = np.zeros((camera.height, camera.width), np.bool_)
    usable[_BORDER_PX:-_BORDER_PX, _BORDER_PX:-_BORDER_PX] = True
    if camera.mask is not None:
        usable &= camera.mask != 0
    return usable


def _displace(uv: Array, camera: Camera, scenario: Scenario) -> None:
    draws = stream(scenario.seed, camera.name, "outliers").random((*uv.shape[:2], 3))
    chosen = draws[..., 0] < scenario.outliers
    length, angle = np.interp(draws[chosen, 1], (0, 1), _OUTLIER_PX), 2 * np.pi * draws[chosen, 2]
    shift = length[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    last = np.array([camera.width - 1, camera.height - 1])
    outside = (uv[chosen] + shift < 0) | (uv[chosen] + shift > last)
    uv[chosen] = np.clip(uv[chosen] + np.where(outside, -shift, shift), 0, last)


def _renamed_after_gaps(ids: Integers, frames: Ticks) -> Integers:
    """A tracker bridges a few lost frames, and starts afresh after a longer silence."""
    arrived = np.flatnonzero(frames.arrives)
    breaks = (np.diff(arrived) > 1) & (np.diff(frames.t_body_s[arrived]) > _LONGEST_BRIDGED_S)
    shifts = np.cumsum(breaks) * (ids.max(initial=0) + 1)
    ids[1:] += np.where(ids[1:] == EMPTY, 0, shifts[:, None])
    return ids


@helper
def _camera_pose(knots: Array, spacing_s: float, view: _View, t_s: float) -> tuple[Mat3, Vec3]:
    R_world_body, p_world_body = pose_at(knots, spacing_s, t_s)
    return matmul(R_world_body, view.R_body_cam), add(p_world_body, apply(R_world_body, view.p_body_cam))


@helper
def _depth(p_cam: Vec3) -> float:
    """Along the optical axis, but never under half the range, so that it serves a fisheye's rim too."""
    return max(p_cam[2], 0.5 * norm(p_cam))


@helper
def _is_usable(usable: Pixels, u: float, v: float) -> bool:
    return 0.0 <= u < usable.shape[1] - 1 and 0.0 <= v < usable.shape[0] - 1 and usable[int(v + 0.5), int(u + 0.5)]


@helper
def _observe(
    knots: Array,
    spacing_s: float,
    view: _View,
    lens: Array,
    t_s: float,
    first_row_pose: tuple[Mat3, Vec3],
    point: Vec3,
    row: float,
    scratch: Array,
) -> tuple[float, float]:
    """A point's pixel, or NaN. The row decides the pose and the pose the row, so iterate from a guess of the row."""
    for _ in range(20):
        R, p = _camera_pose(knots, spacing_s, view, t_s + row * view.row_s) if view.row_s else first_row_pose
        p_cam = apply_transposed(R, sub(point, p))
        valid, u, v, _du, _dv = project(view.model, lens, p_cam, scratch)
        if not (valid and _NEAREST * view.nearest_m < _depth(p_cam) < _FARTHEST * view.farthest_m):
            break
        if abs((v - row) * view.row_s) < 1e-7:
            return u, v
        row = v
    return math.nan, math.nan


@kernel
def _follow(
    knots: Array,
    spacing_s: float,
    view: _View,
    lens: Array,
    usable: Pixels,
    t_s: Array,
    first: int,
    fresh_id: int,
    rng: np.random.Generator,
    points: Array,
    scratch: Array,
    ids: Integers,
    uv: Array,
) -> None:
    for k in range(first, len(t_s)):
        pose = _camera_pose(knots, spacing_s, view, t_s[k])
        for j in range(len(points)):
            if k > 0 and ids[k - 1, j] != EMPTY:
                u, v = _observe(
                    knots, spacing_s, view, lens, t_s[k], pose, vec_at(points[j], 0), uv[k - 1, j, 1], scratch
                )
                if _is_usable(usable, u, v):
                    ids[k, j], uv[k, j, 0], uv[k, j, 1] = ids[k - 1, j], u, v
                    continue
            for _ in range(_PLACING_TRIES):
                u, v = rng.random() * usable.shape[1], rng.random() * usable.shape[0]
                valid, ray = unproject(view.model, lens, u, v)
                if valid and _is_usable(usable, u, v):
                    R, p = _camera_pose(knots, spacing_s, view, t_s[k] + v * view.row_s)
                    depth = view.nearest_m + rng.random() * (view.farthest_m - view.nearest_m)
                    put_vec_at(points[j], 0, add_scaled(p, apply(R, ray), depth / _depth(ray)))
                    ids[k, j], uv[k, j, 0], uv[k, j, 1] = fresh_id, u, v
                    fresh_id += 1
                    break
