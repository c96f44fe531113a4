"""The folder of a command's results. New results are written beside the earlier ones, and replace them when whole."""

import contextlib
import itertools
import os
import shutil
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from typing_extensions import Self

from mimc_vins.errors import OutputError
from mimc_vins.formats.files import prepare_folder, writing
from mimc_vins.formats.swap import settle, swap

_SCRATCH_FOLDER = ".mimc-unfinished"


class OutputFolder:
    """Write the files called `names` into `staging`, then call `publish`. Other files in the folder are not touched.

    Until it is closed, no other command can write there. What has not been published by then is removed, unless
    `keeps_unfinished` gives `staging` a name of its own, which no later command reuses.
    """

    def __init__(
        self, path: Path, names: Sequence[str], force: bool, inputs: Iterable[Path] = (), keeps_unfinished: bool = False
    ) -> None:
        self.path, self._names, self._keeps_unfinished = path, names, keeps_unfinished
        with writing(path), contextlib.ExitStack() as stack:
            _require_no_input(path, names, inputs)
            self._is_new = not path.exists()
            path.mkdir(parents=True, exist_ok=True)
            _lock(path, stack)
            settle(path)
            shutil.rmtree(path / _SCRATCH_FOLDER, ignore_errors=True)
            prepare_folder(path, names, force)
            self.earlier = [name for name in names if os.path.lexists(path / name)]
            """The names of the results that were there before."""
            numbered = (path / f"unfinished-{number}" for number in itertools.count(1))
            fresh = next(folder for folder in numbered if not os.path.lexists(folder))
            self.staging = fresh if keeps_unfinished else path / _SCRATCH_FOLDER
            self.staging.mkdir()
            self._held = stack.pop_all()

    def publish(self) -> None:
        """Replace all the earlier results, including those of which there is no new version."""
        with writing(self.path):
            swap(self.path, self.staging, self._names)

    def close(self) -> None:
        with self._held, contextlib.suppress(OSError):
            if self._keeps_unfinished:
                self.staging.rmdir()  # It stays if anything is in it.
            else:
                shutil.rmtree(self.staging)
            if self._is_new:
                self.path.rmdir()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def is_same(one: Path, other: Path) -> bool:
    """Whether both exist and are one file or folder, however each is spelt or linked."""
    return (identity := _identity(one)) is not None and identity == _identity(other)


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _require_no_input(out: Path, names: Sequence[str], inputs: Iterable[Path]) -> None:
    earlier = {_identity(out / name) for name in names} - {None}
    for source in inputs if earlier else ():
        if any(_identity(place) in earlier for place in (source, *Path(os.path.realpath(source)).parents)):
            raise OutputError(
                f"{source}: this is an input, and the results in {out} would replace it. Choose another --out."
            )


def _lock(folder: Path, stack: contextlib.ExitStack) -> None:
    """The system releases the lock when the process dies. Where folders cannot be locked, none is taken."""
    if sys.platform == "win32":
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    stack.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError as error:
        raise OutputError(f"{folder}: another mimc is writing there. Wait for it, or choose another folder.") from error
    except OSError:
        return
