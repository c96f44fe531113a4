"""The versions of Python and of the packages that a result depends on."""

import contextlib
import os
import platform
import sys

PACKAGES = ("mimc-vins", "numpy", "scipy", "numba")


def versions() -> dict[str, str]:
    """Read from the names of the installer's folders where there are such. `importlib.metadata` would take 30 ms."""
    found: dict[str, str] = {}
    for folder in sys.path:
        with contextlib.suppress(OSError):
            for entry in os.listdir(folder or "."):  # noqa: PTH208
                if entry.endswith(".dist-info"):
                    name, _, version = entry.removesuffix(".dist-info").partition("-")
                    found.setdefault(name.lower().replace("_", "-"), version)
    return {"python": platform.python_version()} | {name: found.get(name) or _declared(name) for name in PACKAGES}


def _declared(name: str) -> str:
    from importlib import metadata

    return metadata.version(name)
