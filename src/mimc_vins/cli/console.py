"""Progress, notes and Ctrl-C on the terminal."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from subprocess import DEVNULL
from typing import Any, TextIO, cast

from mimc_vins.jit import on_first_compile
from mimc_vins.jit.cache_folders import cache_folders
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.measurements import Event

COMPILING = "Compiling the kernels. This takes up to a minute, and happens only once."
NO_CACHE = (
    "Compiling the kernels. This takes up to a minute, and happens at every start, because no cache can be written. "
    "Set NUMBA_CACHE_DIR to a folder that can be, or run `mimc compile` when installing."
)
# A second process compiles the filter into the cache, while this one compiles the tracker or the simulator.
# It must not import from the working folder, which `-c` puts on its path.
HELPER = (
    sys.executable,
    "-c",
    "import sys; sys.path = [folder for folder in sys.path if folder]; "
    "from mimc_vins.jobs.compile_ahead import compile_ahead; compile_ahead()",
)
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
HANGUP = getattr(signal, "SIGHUP", None)  # Windows has none.
_CONTROLS = dict.fromkeys(b"\a\b\v\f\r")  # Rich drops these too.


class _Stderr:
    """Standard error, on which a failed write is dropped. A terminal or pipe that closes must not end the job."""

    def __init__(self) -> None:
        self._stream = sys.stderr

    def write(self, text: str) -> int:
        with contextlib.suppress(OSError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with contextlib.suppress(OSError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class ConsoleMonitor(JobMonitor):
    """Writes plain lines, as for a log."""

    def __init__(self) -> None:
        self.stream = cast(TextIO, _Stderr())

    def note(self, text: str) -> None:
        self.stream.write(f"{text.translate(_CONTROLS)}\n")
        self.stream.flush()

    def event(self, event: Event, t_s: float) -> None:
        self.note(f"{t_s:8.2f} s  {event.sensor or 'odometry'}: {event.kind}. {event.detail}".rstrip())


class TerminalMonitor(ConsoleMonitor):
    """Writes them above a progress bar. Only this needs Rich, which takes a tenth of the start-up to import."""

    def __init__(self, title: str) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

        super().__init__()
        console = Console(file=self.stream)
        columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
        self._bar = Progress(
            *columns, console=console, transient=True, disable=not console.is_terminal, refresh_per_second=4
        )
        self._task = self._bar.add_task(title, total=None)

    def shown(self) -> contextlib.AbstractContextManager[Any]:
        return self._bar if self._bar.console.is_terminal else contextlib.nullcontext()  # Rich 13 would print a line.

    def progress(self, done: float, total: float) -> None:
        self._bar.update(self._task, completed=done, total=total)

    def stage(self, title: str) -> None:
        if title != self._bar.tasks[0].description:
            self._bar.reset(self._task, description=title)

    def note(self, text: str) -> None:
        self._bar.console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)


def _may_be_terminal() -> bool:
    """Rich has the last word. It also takes these variables as a request for the bar."""
    with contextlib.suppress(AttributeError, ValueError):  # There is no standard error, or it is closed.
        if sys.stderr.isatty():
            return True
    return "FORCE_COLOR" in os.environ or "TTY_COMPATIBLE" in os.environ


@contextlib.contextmanager
def console_monitor(title: str, runs_filter: bool = False) -> Iterator[JobMonitor]:
    """A progress bar on standard error. The first Ctrl-C asks the job to stop; the second interrupts it.

    A hangup only ever asks, because a terminal that closes sends several.
    """
    monitor = TerminalMonitor(title) if _may_be_terminal() else ConsoleMonitor()

    def stop(number: int, _: object) -> None:
        if monitor.stop_asked and number != HANGUP:
            raise KeyboardInterrupt
        monitor.stop_asked = True

    def compiling() -> None:
        is_kept = cache_folders(Path(__file__).parent).written is not None
        monitor.note(COMPILING if is_kept else NO_CACHE)
        if runs_filter and is_kept and (os.cpu_count() or 1) > 1:
            helpers.callback(_stop_helper, subprocess.Popen(HELPER, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL))

    shown = monitor.shown() if isinstance(monitor, TerminalMonitor) else contextlib.nullcontext()
    hangups = [HANGUP] if HANGUP and signal.getsignal(HANGUP) != signal.SIG_IGN else []  # nohup has it ignored.
    handlers = {number: signal.signal(number, stop) for number in (*STOP_SIGNALS, *hangups)}
    try:
        with shown, contextlib.ExitStack() as helpers, on_first_compile(compiling):
            yield monitor
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _stop_helper(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    process.wait()
