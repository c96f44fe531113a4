"""Keeps processes that share a cache from compiling the same kernel at once. The later one waits for the result."""

import contextlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

_PATIENCE_S, _POLL_S = 120.0, 0.05  # The other process may have been suspended.


@contextlib.contextmanager
def claimed(lock_file: Path) -> Iterator[None]:
    """Wait until no other process is inside for this file. Where files cannot be locked, go ahead at once."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            _lock(stack.enter_context(lock_file.open("ab")))
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                lock_file.unlink()


def _lock(file: IO[bytes]) -> None:
    if sys.platform != "win32":
        import fcntl

        for _ in range(round(_PATIENCE_S / _POLL_S)):
            with contextlib.suppress(BlockingIOError):
                return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            time.sleep(_POLL_S)
    return None
