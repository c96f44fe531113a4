"""Holds BLAS to one thread during a step. At these sizes more only take a core from the trackers, and change digits."""

import functools
import threading
from typing import Any

from threadpoolctl import ThreadpoolController


class OneBlasThread:
    """Any threads may be inside at once. threadpoolctl's own limit costs 50 us a use, and obeys only one of them."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._counts: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            if self._inside == 1:
                self._counts = [(one, count) for one in _libraries() if (count := one.get_num_threads()) != 1]
                for library, _ in self._counts:
                    _set(library, 1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            for library, count in () if self._inside else self._counts:
                _set(library, count)


@functools.cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set(library: Any, count: int) -> None:
    library.set_num_threads(count)
    if hasattr(library, "clear_controlling_thread"):  # Otherwise, threadpoolctl 3.8 would ignore all other threads.
        library.clear_controlling_thread()


one_blas_thread = OneBlasThread()
