"""A file's segments, and its one scan."""

import functools
import struct
from typing import NamedTuple

import numpy as np

from mimc_vins.formats.recordings.jpeg import huffman
from mimc_vins.formats.recordings.jpeg.huffman import CODE_BITS, CODES_SIZE, GROUP, GROUP_SIZE, PAIRS_SIZE, SPARE, Bytes
from mimc_vins.formats.recordings.jpeg.transform import write_group
from mimc_vins.formats.rigs.sensors import MOST_PIXELS_A_SIDE
from mimc_vins.geometry.small import Pixels
from mimc_vins.jit import long_kernel

_FRAME, _HUFFMAN, _SCAN, _QUANTISER, _COMMENT = 0xC0, 0xC4, 0xDA, 0xDB, 0xFE
_APPLICATIONS = range(0xE0, 0xF0)
_SEGMENT = struct.Struct(">BBH")
_GREY_FRAME = struct.Struct(">BHHBBBB")
_GREY_SCAN, _GREY_SCAN_SIZE = b"\xff\xda\x00\x08\x01", 10  # how its header begins, and its length
_LONGEST_HEADER = 2**13
_WHOLE_BLOCKS = b"\x00\x3f\x00"  # how the header of a scan ends that is not progressive


class _Header(NamedTuple):
    width: int
    height: int
    steps: Bytes
    dc_table: Bytes
    ac_table: Bytes


def decode_grey_jpeg(data: bytes) -> Pixels | None:
    """None for any other kind of file, for one with restart markers, and for a damaged one."""
    at = data.find(_GREY_SCAN, 0, _LONGEST_HEADER) + _GREY_SCAN_SIZE
    if not (data.endswith(b"\xff\xd9") and (header := _header(data[:at]))):
        return None
    width, height = header.width, header.height
    # A block takes two bits at least, so a small file cannot claim much memory.
    if width * height > 256 * len(data):
        return None
    pixels = np.empty((height + 7) * width + 8 * GROUP, np.uint8)
    is_sound = _decode(np.frombuffer(data, np.uint8)[at:-2], *header, pixels)
    return pixels[: height * width].reshape(height, width) if is_sound else None


@functools.lru_cache(16)
def _header(data: bytes) -> _Header | None:
    """What a file says before its scan's data. Most cameras say the same each time."""
    if not (data.startswith(b"\xff\xd8") and (found := _segments(data))):
        return None
    frame, scan, tables = found
    bits, height, width, components, name, sampling, quantiser = _GREY_FRAME.unpack(frame)
    if (bits, components, sampling) != (8, 1, 0x11) or scan[:2] != bytes([1, name]) or scan[3:] != _WHOLE_BLOCKS:
        return None
    keys = (_QUANTISER, quantiser), (_HUFFMAN, scan[2] >> 4), (_HUFFMAN, 16 | scan[2] & 15)
    if not (0 < min(width, height) <= max(width, height) <= MOST_PIXELS_A_SIDE and all(key in tables for key in keys)):
        return None
    return _Header(width, height, *(np.frombuffer(tables[key], np.uint8) for key in keys))


def _segments(data: bytes) -> tuple[bytes, bytes, dict[tuple[int, int], bytes]] | None:
    """The headers of the frame and of the scan, and the tables by their kind and number."""
    tables: dict[tuple[int, int], bytes] = {}
    frame, at = b"", 2
    while at + _SEGMENT.size <= len(data):
        mark, kind, length = _SEGMENT.unpack_from(data, at)
        content, at = data[at + 4 : at + 2 + length], at + 2 + length
        if mark != 0xFF or length < 2:
            return None
        if kind == _SCAN:
            return (frame, content, tables) if frame and at == len(data) else None
        if kind == _FRAME and not frame and len(content) == _GREY_FRAME.size:
            frame = content
        elif kind in (_QUANTISER, _HUFFMAN):
            while content:
                end = 65 if kind == _QUANTISER else 1 + CODE_BITS + sum(content[1 : 1 + CODE_BITS])
                if len(content) < end or content[0] & ~(3 if kind == _QUANTISER else 16 | 3):
                    return None
                tables[kind, content[0]], content = content[1:end], content[end:]
        elif kind != _COMMENT and kind not in _APPLICATIONS:
            return None
    return None


@long_kernel
def _decode(scan: Bytes, width: int, height: int, steps: Bytes, dc: Bytes, ac: Bytes, pixels: Bytes) -> bool:
    """Whether the scan holds just the image's blocks. `pixels` needs room for whole blocks, and one group more."""
    stream, pairs = np.zeros(len(scan) + SPARE, np.uint8), np.empty(PAIRS_SIZE, np.int8)
    dc_codes, codes = np.empty(CODES_SIZE, np.int16), np.empty(CODES_SIZE, np.int16)
    end = 8 * huffman.unstuff(scan, stream)
    if not (end > 0 and huffman.fill_codes(dc, dc_codes) and huffman.fill_codes(ac, codes)):
        return False
    huffman.fill_pairs(codes, pairs)
    values, blocks, at, level = np.empty(64 * GROUP, np.int32), (width + 7) // 8, 0, 0
    groups = (blocks + GROUP - 1) // GROUP
    coefficients = np.zeros(groups * GROUP_SIZE, np.int16)
    for top in range(0, height, 8):
        for block in range(blocks):
            first = block // GROUP * GROUP_SIZE + block % GROUP
            at, change = huffman.read_block(stream, at, dc_codes, codes, pairs, coefficients, first)
            if not 0 <= at <= end:
                return False
            coefficients[first] = level = level + change
        for group in range(groups - 1, -1, -1):  # What the last one writes past a row's end, the first overwrites.
            write_group(coefficients, group * GROUP_SIZE, steps, values, pixels, top * width + 8 * GROUP * group, width)
    return end - at < 8
