"""Sums long MSCKF tracks into the Gram matrix without projecting their rows (method: MSCKF update).

The null-space projection makes rows dense. Before it, each touches only one camera and a few adjacent clones. With
X = [r H_x], and Q1 an orthonormal basis of H_f's columns, the projected rows have the Gram matrix

    X^T X - (Q1^T X)^T (Q1^T X)

which is a sum over narrow rows, less one over three dense ones.
"""

import math
from typing import NamedTuple

import numpy as np

from mimc_vins.filter.linalg.row_sums import add_gram, axpy, put_scaled, put_zeros
from mimc_vins.filter.models.interpolation import FramePose
from mimc_vins.filter.models.reprojection import Observation
from mimc_vins.filter.state.blocks import CAMERA, FEATURE, POSE
from mimc_vins.filter.updates.feature_rows import RESIDUAL, RowLayout
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper
from mimc_vins.jit.lanes import lane_numbers, load, load_first, store, store_first
from mimc_vins.records import Table

FEWEST_ROWS = 12  # Fewer are quicker to project.
LEAST_PIVOT = 1e-4  # of its diagonal entry. Under it, the difference would lose too many digits.
_DEPTH, _LANES = 48, 8
_CAMERA, _POSE = CAMERA.size, POSE.size
_CLONES = 1 + CAMERA.size  # where they begin in a narrow row


class Bands(NamedTuple):
    """For each camera and first clone, the narrow rows [r H_camera H_clones] that are yet to be summed."""

    rows: Array
    counts: Integers
    scratch: Array
    gram: Array
    """The upper triangle of the whole sum, over the residual, all cameras and all clones."""


@helper
def empty_bands(cameras: int, clones: int, nodes: int, gram: Array) -> Bands:
    """Each pose is interpolated from so many `nodes` among the clones."""
    width, firsts = _CLONES + POSE.size * nodes, clones - nodes + 1
    rows, counts = np.empty((cameras, firsts, _DEPTH, width)), np.zeros((cameras, firsts), np.int64)
    return Bands(rows, counts, np.empty((width, width)), gram)


@helper
def feature_rows(rows: Array, out: Array) -> bool:
    """Put Q1^T times the rows [H_f r H_x] into the three rows of out. False if H_f is too near to singular."""
    width = rows.shape[1]
    for j in range(0, width, _LANES):  # H_f^T times the rows
        a = b = c = 0.0 * lane_numbers(_LANES)
        for i in range(len(rows)):
            right = load_first(rows, i * width + j, _LANES, width - j)
            a, b, c = a + rows[i, 0] * right, b + rows[i, 1] * right, c + rows[i, 2] * right
        for k, sums in enumerate((a, b, c)):
            store_first(out, k * width + j, sums, width - j)
    for k in range(FEATURE.size):  # Cholesky's steps on H_f^T H_f, applied to whole rows
        diagonal = out[k, k]
        for i in range(k):
            axpy(-out[i, k], out[i], out[k])
        if not out[k, k] > LEAST_PIVOT * diagonal:
            return False
        put_scaled(1.0 / math.sqrt(out[k, k]), out[k], out[k])
    return True


@helper
def add_track(
    bands: Bands,
    rows: Array,
    layout: RowLayout,
    observations: Table[Observation],
    frames: Table[FramePose],
    weight: float,
) -> None:
    """Take in the narrow part of a track's rows, times a weight."""
    narrow, counts, cameras_at = bands.rows, bands.counts, layout.cameras
    width = narrow.shape[3]
    for n in range(len(observations)):
        camera, first_clone = observations[n].camera, frames[observations[n].frame].first_clone
        if counts[camera, first_clone] == _DEPTH:
            _sum(bands, camera, first_clone)
        for i in range(2 * n, 2 * n + 2):
            count = counts[camera, first_clone]
            source, target = i * rows.shape[1], ((camera * counts.shape[1] + first_clone) * _DEPTH + count) * width
            narrow[camera, first_clone, count, 0], counts[camera, first_clone] = weight * rows[i, RESIDUAL], count + 1
            store(narrow, target + 1, weight * load(rows, source + cameras_at[camera], _CAMERA))
            for k in range(0, width - _CLONES, _POSE):
                by_clone = load(rows, source + layout.clones + _POSE * first_clone + k, _POSE)
                store(narrow, target + _CLONES + k, weight * by_clone)


@helper
def finish(bands: Bands) -> None:
    for camera in range(bands.counts.shape[0]):
        for first_clone in range(bands.counts.shape[1]):
            if bands.counts[camera, first_clone]:
                _sum(bands, camera, first_clone)


@helper
def _sum(bands: Bands, camera: int, first_clone: int) -> None:
    own, camera_at = bands.scratch, 1 + CAMERA.size * camera
    clones_at = 1 + CAMERA.size * len(bands.counts) + POSE.size * first_clone
    put_zeros(own)
    add_gram(bands.rows[camera, first_clone, : bands.counts[camera, first_clone]], 0, len(own), 1.0, own)
    bands.counts[camera, first_clone] = 0
    bands.gram[0, 0] += own[0, 0]
    for i in range(len(own)):
        whole = bands.gram[0 if i == 0 else camera_at + i - 1 if i < _CLONES else clones_at + i - _CLONES]
        start = min(max(i, 1), _CLONES)
        axpy(1.0, own[i, start:], whole[camera_at + start - 1 : camera_at + CAMERA.size])
        start = max(i, _CLONES)
        axpy(1.0, own[i, start:], whole[clones_at + start - _CLONES : clones_at + len(own) - _CLONES])
