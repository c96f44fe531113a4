"""The entropy coding of a scan, from its bytes to the quantised coefficients of its 8x8 blocks."""

import numpy as np
from numpy.typing import NDArray

from mimc_vins.jit import helper, inlined
from mimc_vins.jit.lanes import highest, load, store

Bytes = NDArray[np.uint8]
Chars = NDArray[np.int8]
Shorts = NDArray[np.int16]

GROUP = 8  # blocks, whose coefficients are interleaved so that each block has one lane of a vector
CODE_BITS, _SHORT_BITS, PAIR_BITS = 16, 10, 12
_LONG = 1 << _SHORT_BITS  # where the long codes begin in a table of codes
CODES_SIZE = _LONG + (1 << CODE_BITS)
# Where each field begins in the table of pairs. Fields that are apart take fewer instructions to read.
_LENGTH, _FIRST_STEP, _BOTH_STEPS, _FIRST, _SECOND, PAIRS_SIZE = range(0, 6 << PAIR_BITS, 1 << PAIR_BITS)
SPARE = 512  # bytes after a scan, which is more than one block can take
_CHUNK = 16
_LAST = 63
# A symbol's step is how far it moves along the zigzag. Only the end of a block can reach this.
_END = 96
_BEYOND = 64  # the step of a code that is not in the table
GROUP_SIZE = (_LAST + _END) * GROUP  # Coefficients stay in the zigzag's order, and any step has a place to write to.


@helper
def unstuff(scan: Bytes, stream: Bytes) -> int:
    """Copy the scan without the zero that follows each 255. Returns the length, or -1 if it holds a marker."""
    count = at = 0
    while at < len(scan):
        if at + _CHUNK <= len(scan) and highest(load(scan, at, _CHUNK)) < 255:
            store(stream, count, load(scan, at, _CHUNK))
            at, count = at + _CHUNK, count + _CHUNK
            continue
        while at < len(scan) and scan[at] < 255:
            stream[count], at, count = scan[at], at + 1, count + 1
        if at < len(scan):
            if at + 1 == len(scan) or scan[at + 1]:
                return -1
            stream[count], at, count = 255, at + 2, count + 1
    return count


@helper
def fill_codes(table: Bytes, codes: Shorts) -> bool:
    """For some bits, the length of the code that they begin with, times 256, plus its symbol. Else zero.

    _SHORT_BITS bits find the short codes. Only where they find none do CODE_BITS bits find the rest, so little of the
    array is ever touched. `table` holds the number of codes of each length, then their symbols. Returns if they fit.
    """
    at, symbol = 0, CODE_BITS
    _fill(codes, 0, _LONG, 0)
    for length in range(1, CODE_BITS + 1):
        start, shift = (0, CODE_BITS - _SHORT_BITS) if length <= _SHORT_BITS else (_LONG, 0)
        for _ in range(table[length - 1]):
            end = at + (1 << (CODE_BITS - length))
            if end >= 1 << CODE_BITS:  # No code may be all ones.
                return False
            _fill(codes, start + (at >> shift), start + (end >> shift), length << 8 | table[symbol])
            at, symbol = end, symbol + 1
    _fill(codes, _LONG + at, CODES_SIZE, 0)
    return True


@helper
def _fill(codes: Shorts, start: int, end: int, entry: int) -> None:
    for k in range(start, end):
        codes[np.uint64(k)] = entry


@inlined
def _symbol(codes: Shorts, bits: np.uint64) -> tuple[int, int, int]:
    """The length in bits, the step and the value of the coefficient with which a word begins."""
    short, long = np.int64(bits >> (64 - _SHORT_BITS)), _LONG + np.int64(bits >> (64 - CODE_BITS))
    entry = codes[np.uint64(short + (long - short) * (codes[short] == 0))]  # A branch would cost reference counts.
    length, run, size = entry >> 8, entry >> 4 & 15, entry & 15
    field = np.int64(bits << length >> 1 >> (63 - size))
    value = field - ((1 << size) - 1) * (2 * field < 1 << size)  # A field that begins with a zero is negative.
    return length + size, _BEYOND if not length else run + 1 if size or run == 15 else _END, value


@helper
def fill_pairs(codes: Shorts, pairs: Chars) -> None:
    """For every PAIR_BITS bits, the one or two whole and small coefficients that they begin with.

    One that is alone comes second, after a zero in the next place. Without any, the first step is too long to take.
    """
    for n in range(1 << PAIR_BITS):
        bits = np.uint64(n) << (64 - PAIR_BITS)
        length, step, value = _symbol(codes, bits)
        more, further, second = _symbol(codes, bits << length)
        if length > PAIR_BITS or step == _BEYOND or abs(value) > 127:
            step = _BEYOND
        elif step == _END or length + more > PAIR_BITS or further == _BEYOND or abs(second) > 127:
            step, value, more, further, second = 1, 0, 0, step - 1, value
        pairs[_LENGTH + n], pairs[_FIRST_STEP + n], pairs[_BOTH_STEPS + n] = length + more, step, step + further
        pairs[_FIRST + n], pairs[_SECOND + n] = value, second


@inlined
def _word(stream: Bytes, at: int) -> np.uint64:
    """At least 57 bits from some bit on. The compiler makes one load of this."""
    word, first = np.uint64(0), np.uint64(at >> 3)
    for k in range(8):
        word |= np.uint64(stream[first + np.uint64(k)]) << (56 - 8 * k)
    return word << (at & 7)


@inlined
def read_block(
    stream: Bytes, at: int, dc_codes: Shorts, codes: Shorts, pairs: Chars, out: Shorts, first: int
) -> tuple[int, int]:
    """Write a block's AC coefficients over zeros. Returns the next bit, or -1 if it is damaged, and the DC's change."""
    bits, k = _word(stream, at), 0
    length, step, change = _symbol(dc_codes, bits)
    if step != (1 if change else _END):
        return -1, 0
    at, bits = at + length, bits << length
    while k < _LAST:
        # The next word is fetched while the table is read, so neither waits for the other.
        n, word = np.int64(bits >> (64 - PAIR_BITS)), _word(stream, at)
        place = k + pairs[_FIRST_STEP + n]
        if place < _LAST:
            out[np.uint64(first + GROUP * place)] = pairs[_FIRST + n]
            length, step, value = pairs[_LENGTH + n] & 63, pairs[_BOTH_STEPS + n], pairs[_SECOND + n]
        else:
            length, step, value = _symbol(codes, word)
        k, at, bits = k + step, at + length, word << length
        out[np.uint64(first + GROUP * k)] = value
    return -1 if _LAST < k < _END else at, change
