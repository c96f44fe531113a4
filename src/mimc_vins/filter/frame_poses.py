"""The body's pose at each image's time, from the clones around it.

The base IMU's readings give the path's shape. The clones' differences from that shape vary slowly, and are what the
polynomial interpolates. So the residual sees the IMU-propagated pose, and its Jacobian is the polynomial's weights.
"""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter.inputs import ImuHistory
from mimc_vins.filter.propagation import RATE_CURVATURE, advance, reading_at, significant
from mimc_vins.filter.state import State
from mimc_vins.geometry import so3
from mimc_vins.geometry.interpolation import blend_rotations, first_node, interval, lagrange_weights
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
    mat_at,
    matmul,
    put_mat_at,
    put_vec_at,
    scale,
    sub,
    transpose,
    vec_at,
)
from mimc_vins.jit import helper, kernel
from mimc_vins.settings import FilterSettings

# A frame's row: the pose at its middle row's time, the world-frame derivatives that carry it to other rows, the half
# span that those were fitted over, and the standard deviation of its pixels.
RATE, RATE_CHANGE, VELOCITY, ACCELERATION, HALF_SPAN, SIGMA, ROW = 12, 15, 18, 21, 24, 25, 26
LEAST_HALF_SPAN = 0.005  # s
# IMU samples are needed this far past a frame's last row, in seconds.
MARGIN = 0.01


class FramePoses(NamedTuple):
    """For each frame: its camera, time, row and first clone, and the clones' weights at its top, middle and bottom."""

    cameras: Integers
    times: Array
    rows: Array
    first_clones: Integers
    weights: Array


def middle_time(camera: Array, stamp: float) -> float:
    """The body time at which an image's middle row was exposed."""
    return stamp + camera.item(at.CAMERA_OFFSET) + 0.5 * camera.item(at.CAMERA_READOUT)


def reach(state: State) -> float:
    """How far the IMU's samples must extend beyond the clones, in seconds."""
    return MARGIN + max(LEAST_HALF_SPAN, 0.5 * max(map(abs, state.cameras[:, at.CAMERA_READOUT].tolist())))


def frame_poses(
    state: State,
    base: int,
    history: ImuHistory,
    cameras: Integers,
    stamps: Array,
    settings: FilterSettings,
) -> FramePoses:
    """Interpolate the frames that the given cameras took at the given stamps."""
    imu, times, extra = state.imus[base], state.times, reach(state)
    samples = history.between(times[0] - imu[at.IMU_OFFSET] - extra, times[-1] - imu[at.IMU_OFFSET] + extra)
    nodes = min(settings.interpolation_order + 1, len(times))
    poses = FramePoses(
        cameras,
        np.empty(len(stamps)),
        np.empty((len(stamps), ROW)),
        np.empty(len(stamps), np.int64),
        np.empty((len(stamps), 3, nodes)),
    )
    gravity, pixel_noise = settings.gravity, settings.pixel_noise
    _interpolate(
        imu, *samples, state.clones, times, state.cameras, stamps, gravity, pixel_noise, history.noise[0], poses
    )
    return poses


@helper
def _dead_reckon(imu: Array, times: Array, readings: Array) -> Array:
    """Rotation, position and velocity at each sample, from rest at the origin and without gravity."""
    path = np.empty((len(times), 15))
    R, p, v = IDENTITY, ZERO, ZERO
    before = reading_at(imu, times, readings, 0, times[0])
    for k in range(len(times)):
        if k > 0:
            after = reading_at(imu, times, readings, k - 1, times[k])
            R, p, v = advance(R, p, v, before, after, times[k] - times[k - 1])
            before = after
        put_mat_at(path[k], at.R, R)
        put_vec_at(path[k], at.P, p)
        put_vec_at(path[k], at.IMU_V, v)
    return path


@helper
def _shape_at(imu: Array, times: Array, readings: Array, path: Array, t_body: float) -> tuple[Mat3, Vec3]:
    """The body's dead-reckoned pose at any time."""
    t = t_body - imu[at.IMU_OFFSET]
    k = interval(times, t)
    before, after = reading_at(imu, times, readings, k, times[k]), reading_at(imu, times, readings, k, t)
    R, p, _ = advance(
        mat_at(path[k], at.R), vec_at(path[k], at.P), vec_at(path[k], at.IMU_V), before, after, t - times[k]
    )
    R_body = matmul(R, transpose(mat_at(imu, at.IMU_MOUNT_R)))
    return R_body, sub(p, apply(R_body, vec_at(imu, at.IMU_MOUNT_P)))


@kernel
def _interpolate(
    imu: Array,
    times: Array,
    readings: Array,
    clones: Array,
    clone_times: Array,
    cameras: Array,
    stamps: Array,
    gravity: float,
    pixel_noise: float,
    gyro_noise: float,
    poses: FramePoses,
) -> None:
    path = _dead_reckon(imu, times, readings)
    shapes = np.empty((len(clone_times), 12))  # The turn from the shape to each clone, and the shape's position.
    for k in range(len(clone_times)):
        R, p = _shape_at(imu, times, readings, path, clone_times[k])
        put_mat_at(shapes[k], at.R, matmul(mat_at(clones[k], at.R), transpose(R)))
        put_vec_at(shapes[k], at.P, p)

    nodes, three = poses.weights.shape[2], np.empty((3, 12))
    for f in range(len(stamps)):
        camera = cameras[poses.cameras[f]]
        middle = poses.times[f] = stamps[f] + camera[at.CAMERA_OFFSET] + 0.5 * camera[at.CAMERA_READOUT]
        half = max(LEAST_HALF_SPAN, 0.5 * abs(camera[at.CAMERA_READOUT]))
        first = poses.first_clones[f] = first_node(clone_times, middle, nodes)
        for j in range(3):
            t, weights = middle + (j - 1) * half, poses.weights[f, j]
            lagrange_weights(clone_times[first : first + nodes], t, weights)
            R, off_polynomial = _shape_at(imu, times, readings, path, t)
            turn, p = blend_rotations(shapes[first : first + nodes], weights), ZERO
            for k in range(nodes):
                off_polynomial = add_scaled(off_polynomial, vec_at(shapes[first + k], at.P), -weights[k])
                fall = (0.0, 0.0, 0.5 * gravity * (clone_times[first + k] - t) ** 2)
                p = add_scaled(p, add(vec_at(clones[first + k], at.P), fall), weights[k])
            put_mat_at(three[j], at.R, matmul(turn, R))
            put_vec_at(three[j], at.P, add(p, apply(turn, off_polynomial)))
        _fit_motion(three, half, gyro_noise, poses.rows[f])

        # Between clones the shape is only as good as the gyro, and between its samples only as a straight line.
        k = interval(times, middle - imu[at.IMU_OFFSET])
        density2 = gyro_noise**2 + RATE_CURVATURE**2 * (times[k + 1] - times[k]) ** 5 / 144.0
        k = interval(clone_times, middle)
        bridge = abs((middle - clone_times[k]) * (clone_times[k + 1] - middle)) / (clone_times[k + 1] - clone_times[k])
        poses.rows[f, SIGMA] = math.sqrt(pixel_noise**2 + camera[at.CAMERA_PIXELS_PER_RADIAN] ** 2 * density2 * bridge)


@helper
def _fit_motion(three: Array, half: float, gyro_noise: float, row: Array) -> None:
    """A parabola through the poses half a span before, at and after the middle."""
    R, p = mat_at(three[1], at.R), vec_at(three[1], at.P)
    put_mat_at(row, at.R, R)
    put_vec_at(row, at.P, p)
    back, ahead = (
        so3.log(matmul(mat_at(three[0], at.R), transpose(R))),
        so3.log(matmul(mat_at(three[2], at.R), transpose(R))),
    )
    put_vec_at(row, RATE, significant(scale(sub(ahead, back), 0.5 / half), gyro_noise**2 * 0.5 / half))
    put_vec_at(row, RATE_CHANGE, significant(scale(add(ahead, back), 1.0 / half**2), gyro_noise**2 * 2.0 / half**3))
    back, ahead = sub(vec_at(three[0], at.P), p), sub(vec_at(three[2], at.P), p)
    put_vec_at(row, VELOCITY, scale(sub(ahead, back), 0.5 / half))
    put_vec_at(row, ACCELERATION, scale(add(ahead, back), 1.0 / (half * half)))
    row[HALF_SPAN] = half
