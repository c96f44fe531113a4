"""From a camera's raw pixels to the 8-bit grey image that is tracked."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from mimc_vins.errors import InputError
from mimc_vins.geometry.small import Pixels
from mimc_vins.rig import Camera
from mimc_vins.tracking.patches import MARGIN, Bytes

_LENS_STEP_PX = 4
_MOST_PIXELS = 1_500_000  # In a larger image, a patch sees too little of the scene to be recognised.


def working_camera(camera: Camera) -> tuple[Camera, int]:
    """The camera at the resolution at which it is tracked, and how many halvings that took."""
    halvings = 0
    while camera.width * camera.height > _MOST_PIXELS and min(camera.width, camera.height) >= 64:
        fu, fv, pu, pv = camera.lens.intrinsics
        width, height = camera.width // 2, camera.height // 2
        camera = dataclasses.replace(
            camera,
            lens=dataclasses.replace(camera.lens, intrinsics=(fu / 2, fv / 2, (pu - 0.5) / 2, (pv - 0.5) / 2)),
            width=width,
            height=height,
            mask=None if camera.mask is None else camera.mask[::2, ::2][:height, :width],
        )
        halvings += 1
    return camera, halvings


def to_grey(pixels: Pixels, camera: Camera, halvings: int) -> Bytes:
    """The camera's image as one 8-bit channel that kernels can take, halved some number of times."""
    image = np.asarray(pixels)
    _check(image, camera)
    if image.shape[2:] == () and image.itemsize == 1 and not halvings:
        return image if image.flags.carray else np.array(image, order="C")
    import cv2  # It is slow to import, and plain grey images do without it.

    colours = {3: cv2.COLOR_BGR2GRAY, 4: cv2.COLOR_BGRA2GRAY}
    image = image.astype(image.dtype.newbyteorder("="), copy=False)
    if image.ndim == 3:
        image = image[..., 0] if image.shape[2] == 1 else cv2.cvtColor(image, colours[image.shape[2]])
    for _ in range(halvings):
        # Plain binning leaves the noise white, so that it can still be told from texture.
        height, width = image.shape[0] // 2, image.shape[1] // 2
        image = cv2.resize(image[: 2 * height, : 2 * width], (width, height), interpolation=cv2.INTER_AREA)
    return np.require(image, np.uint8, ("C", "W")) if image.itemsize == 1 else _stretch(image)


def usable_pixels(camera: Camera) -> NDArray[np.bool_]:
    """Where a feature may lie: its whole patch is in the image, unmasked, and within the lens model's reach."""
    v, u = np.mgrid[: camera.height : _LENS_STEP_PX, : camera.width : _LENS_STEP_PX]
    reached = np.isfinite(camera.lens.unproject(np.stack([u, v], axis=-1))[:, 0]).reshape(u.shape)
    clear = reached.repeat(_LENS_STEP_PX, 0).repeat(_LENS_STEP_PX, 1)[: camera.height, : camera.width]
    if camera.mask is not None:
        clear = clear & (camera.mask != 0)
    clear = np.pad(clear, MARGIN)
    for _ in range(2 * MARGIN):  # Erode by a patch's square.
        clear = clear[1:] & clear[:-1]
        clear = clear[:, 1:] & clear[:, :-1]
    return clear


def _check(image: Pixels, camera: Camera) -> None:
    if image.dtype.kind != "u" or image.itemsize > 2:
        raise InputError(f"{camera.name}: the image's pixels are {image.dtype}. Convert them to uint8 or uint16.")
    if image.ndim < 2 or image.shape[2:] not in ((), (1,), (3,), (4,)):
        raise InputError(
            f"{camera.name}: the image has shape {image.shape}. Give (height, width), or 3 or 4 channels after those."
        )
    if image.shape[:2] != (camera.height, camera.width):
        raise InputError(
            f"{camera.name}: the image is {image.shape[1]}x{image.shape[0]}, but the calibration is for "
            f"{camera.width}x{camera.height}. Use a calibration made at the images' resolution."
        )


def _stretch(image: Pixels) -> Bytes:
    """Map the range that a 16-bit image really uses to 8 bits. A few hot or dead pixels do not count."""
    step = max(1, min(image.shape) // 64)
    sample = np.sort(image[::step, ::step], axis=None)
    spare = len(sample) // 1000
    low, high = float(sample[spare]), float(sample[-1 - spare])
    gain = 255.0 / max(high - low, 255.0)
    import cv2

    return np.asarray(cv2.addWeighted(image, gain, image, 0.0, -gain * low, dtype=cv2.CV_8U), np.uint8)
