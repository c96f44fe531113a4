"""An image, smoothed and halved. The filters are OpenCV's, in about half its time and one call."""

import numpy as np

from mimc_vins.geometry.small import Integers, Pixels
from mimc_vins.jit import helper, long_kernel
from mimc_vins.tracking.patches import SIDE, Bytes


class Pyramid:
    """An image and its halvings in one flat buffer. Pixel x of level k lies at 2^k x in the image.

    Each row of `levels` is a level's start in `pixels`, its width and its height.
    """

    def __init__(self, width: int, height: int) -> None:
        self._line = np.zeros(width + 4, np.uint16)
        rows = [(0, width, height)]
        while min(width, height) >= 3 * SIDE:
            start, width, height = rows[-1][0] + width * height, (width + 1) // 2, (height + 1) // 2
            rows.append((start, width, height))
        self.levels: Integers = np.array(rows, np.int64)
        self.pixels: Bytes = np.zeros(rows[-1][0] + width * height, np.uint8)
        self._is_lent = False

    @property
    def images(self) -> list[Bytes]:
        return [self.pixels[start : start + w * h].reshape(h, w) for start, w, h in self.levels.tolist()]

    def fill(self, grey: Bytes) -> None:
        if self._is_lent:
            self.pixels, self._is_lent = np.empty_like(self.pixels), False
        # Slight smoothing makes interpolation and gradients truer, and patches less sensitive to noise and motion blur.
        _fill(grey.reshape(-1), self.pixels, self.levels, self._line)

    def lend(self) -> Bytes:
        """The pixels, which the next `fill` then leaves as they are."""
        self._is_lent = True
        return self.pixels


@helper
def _row(start: int, row: int, width: int, height: int) -> np.uint64:
    """Where a row begins. The image is mirrored about its first and last."""
    return np.uint64(start + min(abs(row), 2 * height - 2 - row) * width)


@long_kernel
def _fill(grey: Bytes, pixels: Bytes, levels: Integers, line: Pixels) -> None:
    """Binomial filters, down each column into `line` and then along it."""
    width, height = levels[0, 1], levels[0, 2]
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for y in range(height):
        a, b, c = _row(0, y - 1, width, height), _row(0, y, width, height), _row(0, y + 1, width, height)
        for x in range(np.uint64(width)):
            line[x + one] = grey[a + x] + two * grey[b + x] + grey[c + x]
        line[0], line[width + 1] = line[2], line[width - 1]
        for x in range(np.uint64(width)):
            pixels[b + x] = np.uint16(line[x] + two * line[x + one] + line[x + two] + np.uint64(8)) >> four
    for k in range(1, len(levels)):
        start, width, height = levels[k - 1, 0], levels[k - 1, 1], levels[k - 1, 2]
        for y in range(levels[k, 2]):
            a, b = _row(start, 2 * y - 2, width, height), _row(start, 2 * y - 1, width, height)
            c, d = _row(start, 2 * y, width, height), _row(start, 2 * y + 1, width, height)
            e, out = _row(start, 2 * y + 2, width, height), np.uint64(levels[k, 0] + y * levels[k, 1])
            for x in range(np.uint64(width)):
                inner = four * (pixels[b + x] + pixels[d + x]) + np.uint64(6) * pixels[c + x]
                line[x + two] = pixels[a + x] + inner + pixels[e + x]
            line[0], line[1], line[width + 2], line[width + 3] = line[4], line[3], line[width], line[width - 1]
            for x in range(np.uint64(width)):
                inner = four * (line[x + one] + line[x + three]) + np.uint64(6) * line[x + two]
                line[x] = np.uint16(line[x] + inner + line[x + four] + np.uint64(128)) >> np.uint64(8)
            for x in range(np.uint64(levels[k, 1])):
                pixels[out + x] = line[two * x]
