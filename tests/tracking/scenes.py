"""Images with known motion."""

import functools

import cv2
import numpy as np

from mimc_vins.geometry.lenses import Lens
from mimc_vins.jit import kernel
from mimc_vins.rig import Camera
from mimc_vins.tracking.pyramid import blank_pyramid, fill

WIDTH, HEIGHT = 320, 240
PINHOLE = Lens("radtan", (250, 250, 159.5, 119.5), (-0.2, 0.05, 0, 0))
FISHEYE = Lens("equidistant", (90, 90, 159.5, 119.5))  # 204 degrees across

compiled = functools.cache(kernel)


def camera(lens=PINHOLE, mask=None):
    return Camera("cam0", lens, WIDTH, HEIGHT, np.eye(4), mask=mask)


@functools.cache
def texture(seed=0, side=1200):
    """Blobs of many sizes, between about 40 and 220."""
    rng = np.random.default_rng(seed)
    total = sum(
        cv2.resize(rng.standard_normal((side // size, side // size), np.float32), (side, side), None, 0, 0, 2)
        for size in (4, 8, 20, 60)
    )
    return 128 + 16 * total


def exposed(light, gain=1.0, offset=0.0, noise=1.0, seed=0):
    grain = np.random.default_rng(seed).normal(0, noise, light.shape)
    return np.clip(np.rint(gain * light + offset + grain), 0, 255).astype(np.uint8)


def affine(angle=0.0, zoom=1.0, shift=(0, 0), shear=0.0):
    """A 2x3 map of pixels that turns and zooms about the image's middle."""
    c, s, middle = np.cos(angle), np.sin(angle), np.array([WIDTH, HEIGHT]) / 2
    A = zoom * np.array([[c, -s], [s, c]]) @ [[1, shear], [0, 1]]
    return np.column_stack([A, middle - A @ middle + shift])


def moved(uv, M):
    return uv @ M[:, :2].T + M[:, 2]


def wall(M, seed=0):
    """The texture, with what `affine()` shows at x moved to M x."""
    from_texture = np.column_stack([M[:, :2], M[:, 2] - M[:, :2] @ (440, 480)])
    return cv2.warpAffine(texture(seed), from_texture, (WIDTH, HEIGHT), flags=cv2.INTER_CUBIC)


def sky(lens, R_cam_world):
    """The texture at infinity, by stereographic projection, and black where the lens has no direction."""
    rays = lens.unproject(np.mgrid[:HEIGHT, :WIDTH][::-1].transpose(1, 2, 0)) @ R_cam_world
    places = np.nan_to_num(600 + 2 * lens.intrinsics[0] * rays[:, :2] / (1.001 + rays[:, 2:]), nan=-9)
    return cv2.remap(texture(), np.float32(places).reshape(HEIGHT, WIDTH, 2), None, cv2.INTER_CUBIC)


def pyramid_of(image):
    pyramid = blank_pyramid(*image.shape[::-1])
    compiled(fill)(pyramid, image)
    return pyramid


def images_of(pyramid):
    return [pyramid.pixels[start : start + w * h].reshape(h, w) for start, w, h in pyramid.levels]


def grid(margin=60, step=20):
    return np.mgrid[margin : WIDTH - margin : step, margin : HEIGHT - margin : step].reshape(2, -1).T.copy() + 0.3


def shared(before, now):
    """The pixels, in each of two Tracks, of the features that are in both."""
    _, i, j = np.intersect1d(before.ids, now.ids, return_indices=True)
    return before.uv[i], now.uv[j]
