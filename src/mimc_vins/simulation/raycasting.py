"""The light that reaches each pixel. Here x and y count from the image's corner, so pixel (u, v) is at +0.5.

Rays are cast at the corners of small blocks. A block whose corners meet one face is filled by interpolation, and only
the others, which hold an edge, get rays of their own.
"""

import math

import numpy as np

from mimc_vins.geometry.small import Array, Pixels, Vec3, add_scaled, apply, mat_at, vec_at
from mimc_vins.jit import inlined, long_kernel
from mimc_vins.rig import Camera
from mimc_vins.simulation.texture import level_of, sample
from mimc_vins.simulation.world import TEXELS_PER_CELL, cast, is_filled

BLOCK = 4
_NO_FACE = -1.0
# A hit is the face, two coordinates on it and the pixel's footprint, all in texels, and the range in cells.
_FACE, _S, _T, _FOOTPRINT, _RANGE = range(5)
HIT_SIZE = 5

Hit = tuple[float, float, float, float, float]


def lens_rays(camera: Camera) -> Array:
    """At each corner of a block: the unit direction, or NaN, and the angle that a pixel spans."""
    x, y = np.meshgrid(*(BLOCK * np.arange(math.ceil(side / BLOCK) + 1) for side in (camera.width, camera.height)))
    uv = np.stack([x, y], axis=2) - 0.5
    rays, right, down = (camera.lens.unproject(uv + shift) for shift in ((0, 0), (1, 0), (0, 1)))
    angles = np.sqrt(np.linalg.norm(np.cross(right - rays, down - rays), axis=1))
    return np.column_stack([rays, angles]).reshape(*x.shape, 4)


@inlined
def _ray(rays: Array, x: float, y: float) -> tuple[Vec3, float]:
    column, row = min(int(x / BLOCK), rays.shape[1] - 2), min(int(y / BLOCK), rays.shape[0] - 2)
    a, b = x / BLOCK - column, y / BLOCK - row
    ray = (_mix(rays, row, column, 0, a, b), _mix(rays, row, column, 1, a, b), _mix(rays, row, column, 2, a, b))
    return ray, _mix(rays, row, column, 3, a, b)


@inlined
def _mix(grid: Array, row: int, column: int, part: int, a: float, b: float) -> float:
    """One part of a grid's values, a of the way to the next column and b of the way to the next row."""
    i, j, below, right = np.uint64(row), np.uint64(column), np.uint64(row + 1), np.uint64(column + 1)
    upper = grid[i, j, part] + a * (grid[i, right, part] - grid[i, j, part])
    lower = grid[below, j, part] + a * (grid[below, right, part] - grid[below, j, part])
    return upper + b * (lower - upper)


@inlined
def _trace(solid: Pixels, rays: Array, poses: Array, x: float, y: float, clear: float) -> Hit:
    """What is seen at a place in the image. The first `clear` cells of the ray are thought to be empty."""
    ray, angle = _ray(rays, x, y)
    if math.isnan(angle):
        return _NO_FACE, 0.0, 0.0, 0.0, 0.0
    pose = poses[int(y + 0.5)]
    direction = apply(mat_at(pose, 0), ray)
    start = add_scaled(vec_at(pose, 9), direction, clear)
    if is_filled(solid, start):
        start, clear = vec_at(pose, 9), 0.0
    face, s, t, distance, cosine = cast(solid, start, direction)
    # A slanted face has a long, thin footprint. Its full length would blur floors more than aliasing warrants.
    footprint = (clear + distance) * angle / (cosine + 0.1)
    return float(face), s * TEXELS_PER_CELL, t * TEXELS_PER_CELL, footprint * TEXELS_PER_CELL, clear + distance


@inlined
def _trace_grid(
    solid: Pixels, rays: Array, poses: Array, x: float, y: float, pitch: float, clear: float, hits: Array
) -> None:
    for row in range(hits.shape[0]):
        for column in range(hits.shape[1]):
            hit = _trace(solid, rays, poses, x + column * pitch, y + row * pitch, clear)
            for part in range(HIT_SIZE):
                hits[row, column, part] = hit[part]


@inlined
def _is_one_face(hits: Array, row: int, column: int) -> bool:
    face, right = hits[row, column, _FACE], column + 1
    return face == hits[row, right, _FACE] == hits[row + 1, column, _FACE] == hits[row + 1, right, _FACE]


@inlined
def _grey(faces: Array, texture: Pixels, face: float, s: float, t: float, footprint: float) -> float:
    if face == _NO_FACE:
        return 0.0
    index = int(face)
    s, t = s + faces[index, 0], t + faces[index, 1]
    level, blend = level_of(footprint)
    value = sample(texture, s, t, level)
    if blend > 0.0:
        value += blend * (sample(texture, s, t, level + 1) - value)
    return value * faces[index, 2] + faces[index, 3]


@inlined
def _fill_block(faces: Array, texture: Pixels, hits: Array, row: int, column: int, image: Pixels) -> None:
    """As _grey for each pixel, but with one choice of level for the block."""
    face = int(hits[row, column, _FACE])
    level, blend = level_of(_mix(hits, row, column, _FOOTPRINT, 0.5, 0.5))
    gain, offset = faces[face, 2], faces[face, 3]
    for i in range(BLOCK):
        b = (i + 0.5) / BLOCK
        s, t = _mix(hits, row, column, _S, 0.0, b), _mix(hits, row, column, _T, 0.0, b)
        ds, dt = _mix(hits, row, column, _S, 1.0, b) - s, _mix(hits, row, column, _T, 1.0, b) - t
        s, t = s + faces[face, 0], t + faces[face, 1]
        for j in range(BLOCK):
            a = (j + 0.5) / BLOCK
            value = sample(texture, s + a * ds, t + a * dt, level)
            if blend > 0.0:
                value += blend * (sample(texture, s + a * ds, t + a * dt, level + 1) - value)
            image[np.uint64(row * BLOCK + i), np.uint64(column * BLOCK + j)] = value * gain + offset


@inlined
def _edge_pixel(faces: Array, texture: Pixels, hits: Array, row: int, column: int, centre: Hit) -> float:
    """Half from the pixel's centre and half from its corners, which places an edge to a quarter of a pixel."""
    total = middle = _grey(faces, texture, centre[_FACE], centre[_S], centre[_T], centre[_FOOTPRINT])
    for i in range(row, row + 2):
        for j in range(column, column + 2):
            if hits[i, j, _FACE] != centre[_FACE]:
                grey = _grey(faces, texture, hits[i, j, _FACE], hits[i, j, _S], hits[i, j, _T], hits[i, j, _FOOTPRINT])
                total += (grey - middle) / 8
    return total


@long_kernel
def shade(
    solid: Pixels, faces: Array, texture: Pixels, rays: Array, poses: Array, coarse: Array, fine: Array, image: Pixels
) -> None:
    """Fill an image of zeros, whose sides are whole blocks.

    `poses` holds R_world_cam and the position in cells for each y. `coarse` has room for a hit at each of `rays`, and
    `fine` for one at each corner of a block's pixels.
    """
    _trace_grid(solid, rays, poses, 0.0, 0.0, float(BLOCK), 0.0, coarse)
    for row in range(rays.shape[0] - 1):
        for column in range(rays.shape[1] - 1):
            if _is_one_face(coarse, row, column):
                if coarse[row, column, _FACE] != _NO_FACE:
                    _fill_block(faces, texture, coarse, row, column, image)
                continue
            above, below = coarse[row], coarse[row + 1]
            nearest = min(
                above[column, _RANGE], above[column + 1, _RANGE], below[column, _RANGE], below[column + 1, _RANGE]
            )
            x, y, clear = column * BLOCK, row * BLOCK, 0.95 * nearest
            _trace_grid(solid, rays, poses, float(x), float(y), 1.0, clear, fine)
            for i in range(BLOCK):
                for j in range(BLOCK):
                    if _is_one_face(fine, i, j):
                        s, t = _mix(fine, i, j, _S, 0.5, 0.5), _mix(fine, i, j, _T, 0.5, 0.5)
                        image[y + i, x + j] = _grey(faces, texture, fine[i, j, _FACE], s, t, fine[i, j, _FOOTPRINT])
                    else:
                        centre = _trace(solid, rays, poses, x + j + 0.5, y + i + 0.5, clear)
                        image[y + i, x + j] = _edge_pixel(faces, texture, fine, i, j, centre)
