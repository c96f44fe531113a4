"""An image, smoothed and halved. The filters are OpenCV's, in one call."""

import numpy as np

from mimc_vins.geometry.small import Integers, Pixels
from mimc_vins.jit import inlined, long_kernel
from mimc_vins.lanes import Lanes, convert, every_other, load, store
from mimc_vins.tracking.patches import SIDE, Bytes

_LANES = 32
_SPARE = 2 * _LANES  # elements after a buffer, since whole vectors are read and written at the end of a row


class Pyramid:
    """An image and its halvings in one flat buffer. Pixel x of level k lies at 2^k x in the image.

    Each row of `levels` is a level's start in `pixels`, its width and its height.
    """

    def __init__(self, width: int, height: int) -> None:
        self._line = np.zeros(width + 4 + _SPARE, np.uint16)
        rows = [(0, width, height)]
        while min(width, height) >= 3 * SIDE:
            start, width, height = rows[-1][0] + width * height, (width + 1) // 2, (height + 1) // 2
            rows.append((start, width, height))
        self.levels: Integers = np.array(rows, np.int64)
        self.pixels: Bytes = np.zeros(rows[-1][0] + width * height + _SPARE, np.uint8)
        self._is_lent = False

    @property
    def images(self) -> list[Bytes]:
        return [self.pixels[start : start + w * h].reshape(h, w) for start, w, h in self.levels.tolist()]

    def fill(self, grey: Bytes) -> None:
        if self._is_lent:
            self.pixels, self._is_lent = np.empty_like(self.pixels), False
        # Slight smoothing makes interpolation and gradients truer, and patches less sensitive to noise and motion blur.
        flat = np.pad(grey.reshape(-1), (0, _SPARE)) if grey.shape[1] < _LANES else grey.reshape(-1)
        _fill(flat, self.pixels, self.levels, self._line)

    def lend(self) -> Bytes:
        """The pixels, which the next `fill` then leaves as they are."""
        self._is_lent = True
        return self.pixels


@inlined
def _row(start: int, row: int, width: int, height: int) -> int:
    """Where a row begins. The image is mirrored about its first and last."""
    return start + min(abs(row), 2 * height - 2 - row) * width


@inlined
def _wide(pixels: Bytes, at: int) -> Lanes:
    return convert(load(pixels, at, _LANES), np.uint16)


@long_kernel
def _fill(grey: Bytes, pixels: Bytes, levels: Integers, line: Pixels) -> None:
    """Binomial filters, down each column into `line` and then along it. What overruns a row, the next overwrites."""
    width, height = levels[0, 1], levels[0, 2]
    for y in range(height):
        a, b, c = _row(0, y - 1, width, height), _row(0, y, width, height), _row(0, y + 1, width, height)
        for first in range(0, width, _LANES):
            x = max(min(first, width - _LANES), 0)  # The image itself has nothing to spare.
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
