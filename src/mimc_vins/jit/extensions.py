"""Loads a package's compiled extension module without importing the package, which may take far longer."""

import sys
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any


def package_folder(package: str) -> Path:
    spec = find_spec(package)
    if not (spec and spec.origin):
        raise ModuleNotFoundError(f"No module named {package!r}", name=package)
    return Path(spec.origin).parent


def load_extension(name: str) -> Any:
    if name in sys.modules:
        return sys.modules[name]
    package, *inner, _ = name.split(".")
    spec = PathFinder.find_spec(name, [str(package_folder(package).joinpath(*inner))])
    if not (spec and spec.loader):  # A package need not be installed as plain folders.
        __import__(name)
        return sys.modules[name]
    module = sys.modules[name] = module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    finally:
        del sys.modules[name]  # so that a later import binds it in its package
    return module
