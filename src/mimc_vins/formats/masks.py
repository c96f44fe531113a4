"""Masks, from the images that the settings name."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.formats.recordings.images import read_image
from mimc_vins.rig import Camera, Rig
from mimc_vins.settings import Settings


def with_masks(rig: Rig, settings: Settings) -> Rig:
    """The rig with each `camN.mask` loaded. A mask for a camera that was left out of the rig is not read."""
    paths = {name: chosen.mask for name, chosen in settings.cameras.items() if chosen.mask is not None}
    return Rig(rig.imus, tuple(_masked(c, paths[c.name]) if c.name in paths else c for c in rig.cameras))


def _masked(camera: Camera, path: Path) -> Camera:
    pixels = np.atleast_3d(read_image(path, with_alpha=True))
    height, width, channels = pixels.shape
    if (width, height) != (camera.width, camera.height):
        raise InputError(
            f"{path}: the mask is {width}x{height}, but {camera.name} is {camera.width}x{camera.height}. Resize it."
        )
    if channels == 4 and not pixels[..., 3].all():
        raise InputError(f"{path}: the mask has transparent pixels, which are ambiguous. Paint them black or white.")
    # Relative to the brightest, so that masks of 0 and 1 work, and JPEG's ripples in the black do not count.
    grey = pixels[..., :3].max(axis=2)
    usable = grey > grey.max() // 8
    if not usable.any():
        raise InputError(f"{path}: the mask is all black, which hides everything. Paint the usable part white.")
    return replace(camera, mask=usable.astype(np.uint8) * 255)
