"""Decompression within a limit, since a few damaged bytes can stand for more than any memory."""

import bz2
import io
import shutil
from pathlib import Path

import lz4.frame
import zstandard

from mimc_vins.formats.files import reading, writing
from mimc_vins.formats.recordings.bags.storage import MOST_BLOCK_BYTES, DamageError

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
METHODS = ("", "none", "bz2", "lz4", "zstd")

_PIECE = 1 << 22


def decompressed(data: bytes, method: str) -> bytes:
    if method in ("", "none"):
        return data
    pieces: list[bytes] = []
    try:
        with _reader(io.BytesIO(data), method) as file:
            while piece := file.read(_PIECE):
                pieces.append(piece)
                if len(pieces) * _PIECE > MOST_BLOCK_BYTES:
                    raise DamageError(f"it holds over {MOST_BLOCK_BYTES >> 30} GiB")
    except (OSError, EOFError, RuntimeError, zstandard.ZstdError) as error:
        raise DamageError(str(error)) from error
    return b"".join(pieces)


def unpack_zstd(path: Path, target: Path) -> bool:
    """Copy a compressed file out, as far as it is sound. False if that is not to its end."""
    with reading(path), path.open("rb") as packed, writing(target), target.open("wb") as file:
        try:
            shutil.copyfileobj(zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True), file)
        except zstandard.ZstdError:
            return False
    return True


def _reader(file: io.BytesIO, method: str) -> bz2.BZ2File | zstandard.ZstdDecompressionReader:
    if method == "zstd":
        return zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)
    if method not in METHODS:
        raise DamageError(f"the compression {method[:20]!r} is unknown")
    return bz2.BZ2File(file) if method == "bz2" else lz4.frame.LZ4FrameFile(file)
