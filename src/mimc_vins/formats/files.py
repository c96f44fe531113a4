"""Opening files, with the operating system's failures turned into errors that users can act on."""

import codecs
import contextlib
import errno
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TextIO

from mimc_vins.errors import InputError, OutputError

# UTF-32's little-endian mark starts with UTF-16's, so it must come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_BOM = "\ufeff"


@contextlib.contextmanager
def reading(path: str | Path) -> Iterator[None]:
    """Report a failure of the system inside the block as an InputError."""
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"{path}: there is no such file or folder. Check the path.") from error
    except OSError as error:
        raise InputError(f"{error.filename or path}: cannot be read: {error.strerror or error}.") from error


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure of the system inside the block as an OutputError."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise OutputError(f"{path}: the disk is full. Free some space, or write to another disk.") from error
        raise OutputError(f"{path}: cannot be written: {error.strerror or error}. Choose another folder.") from error


def require_file(path: Path) -> int:
    """The size in bytes of what must be a regular file. Reading a pipe or a device might never end."""
    with reading(path):
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path}: this is {'a folder' if path.is_dir() else 'a pipe or device'}. Give a file.")
    return size


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """The text without its byte-order mark, and with any kind of line end as a newline.

    A byte of a legacy code page becomes U+FFFD: harmless in a comment, and an error in a number.
    """
    require_file(path)
    with reading(path), path.open(encoding=_encoding(path), errors="replace") as file:
        if file.read(1) != _BOM:
            file.seek(0)
        yield file


def scratch_folder(owner: object) -> Path:
    """A new temporary folder, which is removed with its owner."""
    with writing(Path(tempfile.gettempdir())):
        folder = tempfile.mkdtemp(prefix="mimc-")
    weakref.finalize(owner, shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """Write a file so that a reader, even after a crash, finds the old text or the new and never a part."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("w", encoding="utf-8", newline="\n") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def replace_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text)


def replace_bytes(path: Path, pieces: Iterable[bytes]) -> None:
    with replacing(path) as file:
        file.buffer.writelines(pieces)


def prepare_folder(out: Path, files: Sequence[str], force: bool) -> None:
    """Make a folder for results, and refuse to overwrite any unless forced: before the work, not after it."""
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        earlier = [name for name in files if (out / name).exists()]
        for path in (out / name for name in earlier):
            if path.suffix and path.is_dir():
                raise OutputError(f"{path}: this is a folder, where a file is to go. Move it, or choose another --out.")
    if earlier and not force:
        raise OutputError(
            f"{out}: it already holds {', '.join(earlier)}. Choose another folder, or give --force to overwrite them."
        )


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4)
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    # Without a mark, UTF-16 shows as a zero in every other byte of plain letters and digits.
    zeros = [byte == 0 for byte in start]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"
