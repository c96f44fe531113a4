"""Fills the kernel cache, by doing each kind of work on a little made-up data."""

import importlib
import re
import tempfile
from collections.abc import Callable
from pathlib import Path

import mimc_vins
from mimc_vins.errors import OutputError
from mimc_vins.jit.cache_folders import cache_folders
from mimc_vins.jit.kernels import Kernel
from mimc_vins.jobs.mapping import make
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.jobs.run import RunJob, run
from mimc_vins.jobs.simulate import write_simulation
from mimc_vins.odometry.live.warm_up import compile_filter
from mimc_vins.simulation.scenario import Scenario

PACKAGE = Path(mimc_vins.__file__).parent

_KERNEL = re.compile(r"^@(long_)?kernel$", re.MULTILINE)
_FILM = Scenario(duration_s=4, imus=2, cameras=2, images=True, resolution=(320, 240))
_TRACKS = Scenario(duration_s=6, imus=1, cameras=1, stamp_jitter_s=0.001)


def _odometry(_: Path) -> None:
    compile_filter()


def _commands(folder: Path) -> None:
    monitor = JobMonitor()
    for name, scenario in {"film": _FILM, "tracks": _TRACKS}.items():
        write_simulation(scenario, folder / name, False, monitor)
        run(RunJob(folder / name, folder / f"{name}-run", states="imu"), monitor)
    make(RunJob(folder / "film", folder / "map"), False, monitor)


# Each is given an empty folder. New kernels need one that calls them, which `cold_kernels` and its test see to.
WARM_UPS: tuple[Callable[[Path], None], ...] = (_odometry, _commands)


def compile_kernels(monitor: JobMonitor) -> Path:
    """Returns the folder under which they are kept."""
    written = cache_folders(PACKAGE).written
    if written is None:
        raise OutputError(
            f"{PACKAGE}: neither this folder nor the user's cache can be written. Run this as the user who installed "
            "the package, or set NUMBA_CACHE_DIR to a folder that can be, here and wherever it runs."
        )
    for done, warm_up in enumerate(WARM_UPS):
        if monitor.stop_asked:
            raise KeyboardInterrupt
        monitor.progress(done, len(WARM_UPS))
        with tempfile.TemporaryDirectory(prefix="mimc-") as folder:
            warm_up(Path(folder))
    return written.parent


def cold_kernels() -> list[str]:
    """The package's kernels that this process has neither compiled nor loaded."""
    files = (file for file in sorted(PACKAGE.rglob("*.py")) if _KERNEL.search(file.read_text(encoding="utf-8")))
    names = (".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts) for file in files)
    members = (member for name in names for member in vars(importlib.import_module(name)).values())
    kernels = {member for member in members if isinstance(member, Kernel)}
    loaded = [one.function for one in kernels if one.signatures]
    # A kernel that another calls was compiled with its caller, and is not loaded apart from it.
    called = {id(one.__globals__.get(name)) for one in loaded for name in one.__code__.co_names}
    cold = (one.function for one in kernels if not (one.signatures or id(one) in called))
    return sorted(f"{function.__module__}.{function.__name__}" for function in cold)
