import io
import struct
import tracemalloc
import zlib

import cv2
import numpy as np
import pytest

from mimc_vins import InputError
from mimc_vins.formats.recordings.images import decode_image
from mimc_vins.formats.recordings.png import decode_grey_png


def chunk(name, content=b""):
    return struct.pack(">I", len(content)) + name + content + struct.pack(">I", zlib.crc32(name + content))


def png(rows, width, bits, pieces=3):
    stream, out = zlib.compress(rows.tobytes()), io.BytesIO()
    out.write(b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", struct.pack(">IIB4x", width, len(rows), bits)))
    out.write(chunk(b"tEXt", b"Title\0IDAT"))
    for piece in np.array_split(np.frombuffer(stream, np.uint8), pieces):
        out.write(chunk(b"IDAT", piece.tobytes()))
    return out.getvalue() + chunk(b"IEND")


def random_rows(width, bits, seed=0):
    """Any bytes are some image, so random ones reach every case of every filter."""
    rng = np.random.default_rng(seed)
    rows = rng.integers(rng.choice([4, 256]), size=(40, 1 + width * bits // 8), dtype=np.uint8)
    rows[:, 0] = (np.arange(40) // 2 + seed) % 5
    return rows


def opencvs(data):
    return cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_ANYDEPTH)


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("width", [1, 2, 67])
def test_every_filter_gives_opencvs_pixels(width, bits):
    for seed in range(5):
        data = png(random_rows(width, bits, seed), width, bits)
        np.testing.assert_array_equal(decode_grey_png(data), opencvs(data), strict=True)


def test_damage_is_never_misread():
    data = png(random_rows(9, 8), 9, 8)
    for at in range(len(data)):
        flipped = data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]
        for damaged in (flipped, data[:at]):
            if (pixels := decode_grey_png(damaged)) is not None:
                np.testing.assert_array_equal(pixels, opencvs(data))
    assert decode_grey_png(data[:-20]) is None


def test_rows_that_do_not_fit_the_header_are_refused():
    rows = random_rows(9, 8)
    assert decode_grey_png(png(rows, 8, 8)) is None
    assert decode_grey_png(png(rows, 10, 8)) is None
    rows[7, 0] = 5
    with pytest.raises(InputError, match="damaged"):
        decode_image(png(rows, 9, 8), "a.png")


@pytest.mark.parametrize("marker", [b"\xff\xff\xc0", b"\xff\xc9"])
def test_a_huge_size_in_an_unusual_jpeg_header_is_not_allocated(marker):
    head, rest = cv2.imencode(".jpg", np.zeros((32, 32), np.uint8))[1].tobytes().split(b"\xff\xc0", 1)
    tracemalloc.start()
    with pytest.raises(InputError, match="damaged"):
        decode_image(head + marker + rest[:3] + b"\xf0\0\xf0\0" + rest[7:], "a.jpg")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7


@pytest.mark.parametrize("shape", [(33, 47), (33, 47, 3)])
@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_whichever_decoder_takes_a_file_the_pixels_are_opencvs(suffix, shape):
    data = cv2.imencode(suffix, np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8))[1].tobytes()
    np.testing.assert_array_equal(decode_image(data, "a"), opencvs(data), strict=True)
