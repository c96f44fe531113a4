"""Plain grey PNG files, which is what cameras record. OpenCV inflates them with zlib, at half this speed."""

import struct
import zlib

import numpy as np
from isal import igzip_lib

from mimc_vins.geometry.small import Pixels
from mimc_vins.jit import inlined, long_kernel

_HEAD = struct.Struct(">16sIIB4sI")
_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_CHUNK = struct.Struct(">I4s")
_NONE, _SUB, _UP, _AVERAGE, _PAETH = range(5)


def decode_grey_png(data: bytes) -> Pixels | None:
    """None for any other kind of file, and for a damaged one. The caller has checked the size that it declares."""
    if len(data) < _HEAD.size:
        return None
    start, width, height, bits, kind, checksum = _HEAD.unpack_from(data)
    if start != _START or bits not in (8, 16) or any(kind) or checksum != zlib.crc32(data[12:29]) or not width * height:
        return None
    size, inflater = height * (1 + width * bits // 8), igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_ZLIB)
    try:
        rows = inflater.decompress(_stream(data), size + 1)
    except igzip_lib.IsalError:  # type: ignore[misc]
        return None
    if len(rows) != size or not inflater.eof:
        return None
    pixels = np.empty((height, width * bits // 8), np.uint8)
    if not _unfilter(np.frombuffer(rows, np.uint8).reshape(height, -1), bits // 8, pixels):
        return None
    return pixels if bits == 8 else pixels.view(">u2").astype(np.uint16)


def _stream(data: bytes) -> bytes:
    """The compressed rows, which carry a checksum of their own. Nothing if the file does not reach its end."""
    parts, at, view = [], _HEAD.size, memoryview(data)
    while at + _CHUNK.size <= len(data):
        length, name = _CHUNK.unpack_from(data, at)
        if name == b"IDAT":
            parts.append(view[at + 8 : at + 8 + length])
        elif name == b"IEND":
            return b"".join(parts)
        at += 12 + length
    return b""


@long_kernel
def _unfilter(rows: Pixels, step: int, pixels: Pixels) -> bool:
    """Undo PNG's row filters, which predict each byte from its neighbours. False if a row's filter is unknown."""
    above, width = np.zeros(pixels.shape[1], np.uint8), np.uint64(pixels.shape[1])
    for y in range(len(rows)):
        method, stored, row = rows[y, 0], rows[y, 1:], pixels[y]
        if method > _PAETH:
            return False
        if method in (_NONE, _UP):
            for x in range(width):
                row[x] = stored[x] + above[x] * (method == _UP)
        for first in range(0 if method in (_NONE, _UP) else step):
            left = corner = 0
            for x in range(np.uint64(first), width if method == _SUB else np.uint64(0), np.uint64(step)):
                row[x] = left = left + stored[x]
            for x in range(np.uint64(first), np.uint64(0) if method == _SUB else width, np.uint64(step)):
                up = above[x] + 0
                guess = _nearest(left, up, corner) if method == _PAETH else (left + up) >> 1
                row[x] = left = (guess + stored[x]) & 255
                corner = up
        above = row
    return True


@inlined
def _nearest(left: int, up: int, corner: int) -> int:
    """Paeth's predictor: the one of the three that is nearest to their plane. Branches would be mispredicted."""
    from_left, from_up, from_corner = abs(up - corner), abs(left - corner), abs(left + up - 2 * corner)
    other = corner ^ ((corner ^ up) & -int(from_up <= from_corner))
    return other ^ ((other ^ left) & -int(from_left <= min(from_up, from_corner)))
