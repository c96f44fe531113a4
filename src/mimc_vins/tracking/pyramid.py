"""An image, smoothed and halved. The filters are OpenCV's, in one call."""

from typing import NamedTuple

import numpy as np

from mimc_vins.geometry.small import Integers
from mimc_vins.jit import helper, inlined
from mimc_vins.jit.lanes import Lanes, convert, every_other, load, store
from mimc_vins.tracking.patches import SIDE, Bytes

_LANES = 32  # No camera is narrower.
_SPARE = 2 * _LANES  # elements after a buffer, since whole vectors are read and written at the end of a row


class Pyramid(NamedTuple):
    """An image and its halvings in one flat buffer. Pixel x of level k lies at 2^k x in the image."""

    pixels: Bytes
    levels: Integers
    """Each level's start in `pixels`, its width and its height."""


def blank_pyramid(width: int, height: int) -> Pyramid:
    rows = [(0, width, height)]
    while min(width, height) >= 3 * SIDE:
        start, width, height = rows[-1][0] + width * height, (width + 1) // 2, (height + 1) // 2
        rows.append((start, width, height))
    return Pyramid(np.zeros(rows[-1][0] + width * height + _SPARE, np.uint8), np.array(rows, np.int64))


@inlined
def _row(start: int, row: int, width: int, height: int) -> int:
    """Where a row begins. The image is mirrored about its first and last."""
    return start + min(abs(row), 2 * height - 2 - row) * width


@inlined
def _wide(pixels: Bytes, at: int) -> Lanes:
    return convert(load(pixels, at, _LANES), np.uint16)


@helper
def fill(pyramid: Pyramid, grey: Bytes) -> None:
    """Binomial filters, down each column into `line` and then along it. What overruns a row, the next overwrites.

    Slight smoothing makes interpolation and gradients truer, and patches less sensitive to noise and motion blur.
    """
    (pixels, levels), (height, width) = pyramid, grey.shape
    line = np.zeros(width + 4 + _SPARE, np.uint16)
    for y in range(height):
        a, b, c = _row(0, y - 1, width, height), _row(0, y, width, height), _row(0, y + 1, width, height)
        for first in range(0, width, _LANES):
            x = min(first, width - _LANES)  # The image itself has nothing to spare.
            store(line, x + 1, _wide(grey, a + x) + 2 * _wide(grey, b + x) + _wide(grey, c + x))
        line[0], line[width + 1] = line[2], line[width - 1]
        for x in range(0, width, _LANES):
            summed = load(line, x, _LANES) + 2 * load(line, x + 1, _LANES) + load(line, x + 2, _LANES)
            store(pixels, b + x, convert((summed + 8) >> 4, np.uint8))
    for k in range(1, len(levels)):
        start, width, height = levels[k - 1, 0], levels[k - 1, 1], levels[k - 1, 2]
        for y in range(levels[k, 2]):
            a, b = _row(start, 2 * y - 2, width, height), _row(start, 2 * y - 1, width, height)
            c, d = _row(start, 2 * y, width, height), _row(start, 2 * y + 1, width, height)
            e, out = _row(start, 2 * y + 2, width, height), levels[k, 0] + y * levels[k, 1]
            for x in range(0, width, _LANES):
                inner = 4 * (_wide(pixels, b + x) + _wide(pixels, d + x)) + 6 * _wide(pixels, c + x)
                store(line, x + 2, _wide(pixels, a + x) + inner + _wide(pixels, e + x))
            line[0], line[1], line[width + 2], line[width + 3] = line[4], line[3], line[width], line[width - 1]
            for x in range(0, width, _LANES):
                inner = 4 * (load(line, x + 1, _LANES) + load(line, x + 3, _LANES)) + 6 * load(line, x + 2, _LANES)
                summed = load(line, x, _LANES) + inner + load(line, x + 4, _LANES)
                store(pixels, out + x // 2, convert(every_other((summed + 128) >> 8), np.uint8))
