"""The inverse DCT of a group of blocks, by the factorisation of Loeffler, Ligtenberg and Moschytz.

It rounds where libjpeg's accurate integer method does, so that the pixels do not depend on the decoder.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mimc_vins.formats.recordings.jpeg.huffman import GROUP, Bytes, Shorts
from mimc_vins.jit import helper, inlined
from mimc_vins.jit.lanes import Lanes, as_bytes, convert, higher, load, lower, store

Ints = NDArray[np.int32]

_BITS, _EXTRA_BITS = 13, 2  # after the point: of the factors, and of the values between the two passes
# The place in a block, row after row, of each coefficient in the stored order.
_ZIGZAG = np.array(sorted(range(64), key=lambda n: (n // 8 + n % 8, n // 8 if (n // 8 + n % 8) % 2 else n % 8)))


def _factor(*multiples: int) -> int:
    """The root of two times a sum of cos(k pi / 16), in fixed point. A negative k subtracts its term."""
    return round(2**_BITS * math.sqrt(2) * sum(math.copysign(math.cos(k * math.pi / 16), k) for k in multiples))


_EVEN, _OF_2, _OF_6 = _factor(6), _factor(2, -6), _factor(-2, -6)
_ODD, _OF_17, _OF_35, _OF_37, _OF_15 = _factor(3), _factor(7, -3), _factor(-1, -3), _factor(-3, -5), _factor(5, -3)
_OF_1, _OF_3, _OF_5, _OF_7 = _factor(1, 3, -5, -7), _factor(1, 3, 5, -7), _factor(1, 3, -5, 7), _factor(-1, 3, 5, -7)


@inlined
def _inverse(values: Ints, at: int, stride: int, offset: int, shift: int) -> None:
    """Transform eight vectors in place, add an offset to each, and shift it down."""
    x0, x4 = load(values, at, GROUP), load(values, at + 4 * stride, GROUP)
    x2, x6 = load(values, at + 2 * stride, GROUP), load(values, at + 6 * stride, GROUP)
    x1, x3 = load(values, at + stride, GROUP), load(values, at + 3 * stride, GROUP)
    x5, x7 = load(values, at + 5 * stride, GROUP), load(values, at + 7 * stride, GROUP)
    plus, minus, even = ((x0 + x4) << _BITS) + offset, ((x0 - x4) << _BITS) + offset, (x2 + x6) * _EVEN
    outer, inner, odd = even + x2 * _OF_2, even + x6 * _OF_6, (x1 + x3 + x5 + x7) * _ODD
    z17, z35, z37, z15 = (x1 + x7) * _OF_17, (x3 + x5) * _OF_35, (x3 + x7) * _OF_37 + odd, (x1 + x5) * _OF_15 + odd
    evens = (plus + outer, minus + inner, minus - inner, plus - outer)
    odds = (x1 * _OF_1 + z17 + z15, x3 * _OF_3 + z35 + z37, x5 * _OF_5 + z35 + z15, x7 * _OF_7 + z17 + z37)
    for k in range(4):
        store(values, at + k * stride, (evens[k] + odds[k]) >> shift)
        store(values, at + (7 - k) * stride, (evens[k] - odds[k]) >> shift)


@inlined
def _four_pixels(values: Ints, at: int) -> Lanes:
    """Four vectors, clipped to bytes, in the lower halves of 64-bit lanes."""
    packed = load(values, at, GROUP) & 0
    for k in range(4):
        packed = packed | lower(higher(load(values, at + k * GROUP, GROUP), 0), 255) << 8 * k
    return convert(packed, np.int64) & 0xFFFFFFFF


@helper
def write_group(
    coefficients: Shorts, first: int, steps: Bytes, values: Ints, pixels: Bytes, at: int, width: int
) -> None:
    """Write eight rows of 8 * GROUP pixels, and clear the coefficients. `steps` are the quantiser's."""
    for k in range(64):
        quantised = load(coefficients, first + k * GROUP, GROUP)
        store(values, _ZIGZAG[k] * GROUP, convert(quantised, np.int32) * steps[k])
        store(coefficients, first + k * GROUP, quantised & 0)
    down, along = _BITS - _EXTRA_BITS, _BITS + _EXTRA_BITS + 3
    for column in range(8):
        _inverse(values, column * GROUP, 8 * GROUP, 1 << down - 1, down)
    for row in range(8):
        _inverse(values, 8 * row * GROUP, GROUP, 257 << along - 1, along)  # Rounds, and adds the middle grey.
        left, right = _four_pixels(values, 8 * row * GROUP), _four_pixels(values, (8 * row + 4) * GROUP)
        store(pixels, at + row * width, as_bytes(left | right << 32))
