"""Image files."""

import contextlib
import os
import stat
from pathlib import Path

import numpy as np

from mimc_vins.errors import InputError, OutputError
from mimc_vins.formats.files import reading, require_file, writing
from mimc_vins.formats.recordings.jpeg.decoding import decode_grey_jpeg
from mimc_vins.formats.recordings.png import decode_grey_png
from mimc_vins.formats.rigs.sensors import MOST_PIXELS_A_SIDE
from mimc_vins.geometry.small import Pixels

try:
    import simplejpeg
except ImportError:  # It is slower to support a new Python than the rest. OpenCV then decodes JPEG too.
    simplejpeg = None

MOST_IMAGE_BYTES = 2**30

_PNG, _JPEG = b"\x89PNG", b"\xff\xd8"
_JPEG_FRAMES = (0xC0, 0xC1, 0xC2)


def read_image(path: str | Path, with_alpha: bool = False) -> Pixels:
    """Grey pixels of 8 or 16 bits. `with_alpha` keeps the file's own channels instead."""
    # As few calls to the system as can be, since each lets go of the GIL. Opening a pipe must not wait.
    with reading(path):
        descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0))
        try:
            status = os.fstat(descriptor)
            if (status.st_size if stat.S_ISREG(status.st_mode) else require_file(Path(path))) > MOST_IMAGE_BYTES:
                raise InputError(
                    f"{path}: an image may have at most {MOST_IMAGE_BYTES >> 30} GiB. Is this the right file?"
                )
            data = b""
            while len(data) < status.st_size and (more := os.read(descriptor, status.st_size - len(data))):
                data += more
        finally:
            os.close(descriptor)
    return decode_image(data, str(path), with_alpha)


def decode_image(data: bytes, place: str, with_alpha: bool = False) -> Pixels:
    """As `read_image`, from a file's bytes."""
    if not with_alpha and (plain := decode_grey_jpeg(data)) is not None:
        return plain
    if (side := _declared_side(data)) > MOST_PIXELS_A_SIDE:
        raise InputError(f"{place}: an image may have at most {MOST_PIXELS_A_SIDE} pixels a side. Is it damaged?")
    if side and not with_alpha and (plain := _decode_plain(data)) is not None:
        return plain
    import cv2

    # The calibration is for the sensor's rows, whichever way up a viewer would show them.
    flags = cv2.IMREAD_UNCHANGED if with_alpha else cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    try:
        pixels = None if _is_cut(data) else cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        pixels = None
    if pixels is None:
        raise InputError(f"{place}: this is no image, or it is damaged or cut short. Replace it.")
    if pixels.dtype not in (np.uint8, np.uint16):
        raise InputError(f"{place}: the pixels are {pixels.dtype}. Save the image with 8 or 16 unsigned bits.")
    return pixels


def encode_png(pixels: Pixels) -> bytes:
    return encode_image(pixels, ".png")


def encode_image(pixels: Pixels, suffix: str) -> bytes:
    import cv2

    return cv2.imencode(suffix, pixels)[1].tobytes()


def write_png(path: Path, pixels: Pixels) -> None:
    if pixels.dtype not in (np.uint8, np.uint16):
        raise OutputError(f"{path}: a PNG cannot hold {pixels.dtype} pixels. Convert them to uint8 or uint16.")
    with writing(path):
        path.write_bytes(encode_png(pixels))


def _decode_plain(data: bytes) -> Pixels | None:
    """The usual sound files, with the same result as OpenCV's but sooner. None for the rest."""
    if simplejpeg and data.startswith(_JPEG):
        with contextlib.suppress(ValueError, KeyError):
            return simplejpeg.decode_jpeg(data, "gray", strict=True)[:, :, 0]
    return decode_grey_png(data)


def _declared_side(data: bytes) -> int:
    """The longer side in a PNG's or JPEG's header, or 0. A small file can stand for gigabytes of pixels."""
    if data.startswith(_PNG):
        return max(int.from_bytes(data[16:20], "big"), int.from_bytes(data[20:24], "big"))
    at = 2
    while data.startswith(_JPEG) and at + 9 <= len(data) and data[at] == 0xFF:
        if data[at + 1] in _JPEG_FRAMES:
            return max(int.from_bytes(data[at + 5 : at + 7], "big"), int.from_bytes(data[at + 7 : at + 9], "big"))
        at += 2 + int.from_bytes(data[at + 2 : at + 4], "big")
    return 0


def _is_cut(data: bytes) -> bool:
    """Decoders may fill in what is missing, or complain on the terminal."""
    if data.startswith(_JPEG):
        return data.rfind(b"\xff\xd9") < data.rfind(b"\xff\xda")  # No end of image follows the last scan.
    return data.startswith(_PNG) and data.rfind(b"IEND") < 0
