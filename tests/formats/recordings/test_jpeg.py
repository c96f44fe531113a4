import cv2
import numpy as np
import pytest

from mimc_vins.formats.recordings.images import decode_image
from mimc_vins.formats.recordings.jpeg.decoding import decode_grey_jpeg


def jpeg(pixels, **options):
    flags = [part for key, value in options.items() for part in (getattr(cv2, f"IMWRITE_JPEG_{key.upper()}"), value)]
    return cv2.imencode(".jpg", pixels, flags)[1].tobytes()


def opencvs(data):
    return cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_GRAYSCALE)


def scenes(height, width):
    """Noise fills whole blocks, black and white clip, and the finest checks need long runs of zeros."""
    rng = np.random.default_rng(width)
    noise = rng.integers(256, size=(height, width), dtype=np.uint8)
    finest = np.outer(*(np.cos((np.arange(n) % 8 + 0.5) * 7 * np.pi / 8) for n in (height, width)))
    tiles = 255 * ((np.arange(height)[:, None] // 8 + np.arange(width) // 8) % 2)
    scenes = (noise, 255 * (noise > 127), cv2.GaussianBlur(noise, (0, 0), 1.5), 128 + 100 * finest, tiles, 0 * noise)
    return [scene.astype(np.uint8) for scene in scenes]


@pytest.mark.parametrize("shape", [(1, 1), (9, 7), (16, 64), (23, 65), (17, 127), (40, 203)])
@pytest.mark.parametrize("optimize", [0, 1])
def test_the_pixels_are_exactly_opencvs(shape, optimize):
    for pixels in scenes(*shape):
        for quality in (5, 50, 90, 100):
            data = jpeg(pixels, quality=quality, optimize=optimize)
            np.testing.assert_array_equal(decode_grey_jpeg(data), opencvs(data), strict=True)


@pytest.mark.parametrize(
    ("channels", "options", "tail"),
    [(3, {}, b""), (1, {"progressive": 1}, b""), (1, {"rst_interval": 2}, b""), (1, {}, bytes(5))],
)
def test_other_kinds_are_left_to_the_library(channels, options, tail):
    data = jpeg(np.dstack(scenes(24, 40)[:channels]), **options) + tail
    assert decode_grey_jpeg(data) is None
    np.testing.assert_array_equal(decode_image(data, "a.jpg"), opencvs(data), strict=True)


def test_a_damaged_file_is_refused_or_read_as_the_library_reads_it():
    """JPEG has no checksum, so much damage just makes another image."""
    data, read = jpeg(scenes(16, 24)[2], quality=90), 0
    for at in range(len(data) - 2):
        assert decode_grey_jpeg(data[:at]) is None
        assert decode_grey_jpeg(data[:at] + data[-2:]) is None
        for bit in (1, 16):
            flipped = data[:at] + bytes([data[at] ^ bit]) + data[at + 1 :]
            if (pixels := decode_grey_jpeg(flipped)) is not None:
                expected = opencvs(flipped)  # It also refuses damage to a code that the image does not use.
                np.testing.assert_array_equal(pixels, opencvs(data) if expected is None else expected)
                read += 1
    assert 0 < read < 2 * (len(data) - 2)


def test_a_scan_with_blocks_to_spare_is_refused():
    data = jpeg(scenes(16, 24)[0])
    assert decode_grey_jpeg(data.replace(b"\x08\0\x10\0\x18", b"\x08\0\x08\0\x18", 1)) is None
