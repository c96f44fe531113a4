"""The work of the second process of a first run, which compiles the filter while the first compiles the tracker.

A kernel's argument types are known only once the kernel before it has run. So a run alone would compile the filter in
order, on one core. This process takes the types from a list and begins at its end, and the two meet in the middle.
The list is only a hint: whatever it lacks is compiled when it is called. `scripts/list_kernels.py` renews it.
"""

import contextlib
import gc
import importlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from mimc_vins.odometry.live.warm_up import compile_filter
from mimc_vins.records import Record

LIST = Path(__file__).with_name("filter_kernels.jsonl")


def compile_ahead() -> None:
    gc.disable()
    for name, arguments in map(json.loads, reversed(LIST.read_text(encoding="utf-8").splitlines())):
        with contextlib.suppress(Exception):  # The entry is out of date.
            _named(name).machine_code(example(arguments))
    compile_filter()


def outline(value: Any) -> Any:
    """A kernel's argument as plain values for JSON. Classes go by name, so that their fields may change."""
    if isinstance(value, tuple):
        return [_name(type(value)) if hasattr(value, "_fields") else "tuple", *map(outline, value)]
    if isinstance(value, np.ndarray):
        layout = "C" if value.flags.c_contiguous else "F" if value.flags.f_contiguous else "A"
        return f"{_dtype_name(value.dtype)} {value.ndim} {layout} {'rw' if value.flags.writeable else 'r'}"
    return None if value is None else _dtype_name(np.asarray(value).dtype)


def example(outlined: Any) -> Any:
    """A value of which that is the outline."""
    if isinstance(outlined, list):
        members = map(example, outlined[1:])
        return tuple(members) if outlined[0] == "tuple" else _named(outlined[0])(*members)
    if outlined is None:
        return None
    name, *of_array = outlined.split()
    dtype = _named(name).DTYPE if ":" in name else np.dtype(name)
    if not of_array:
        return np.zeros(1, dtype)[0]
    dimensions, layout, access = of_array
    array = np.zeros((4,) * int(dimensions), dtype)
    array = {"C": array, "F": array.T, "A": array[..., ::2]}[layout]
    array.flags.writeable = access == "rw"
    return array


def _dtype_name(dtype: np.dtype[Any]) -> str:
    """A table that a kernel has returned knows its record's fields, but not its class."""
    if not dtype.names:
        return dtype.name
    return min(_name(kind) for kind in Record.__subclasses__() if kind.DTYPE.descr == dtype.descr)


def _name(kind: Any) -> str:
    return f"{kind.__module__.removeprefix('mimc_vins.')}:{kind.__name__}"


def _named(name: str) -> Any:
    module, _, member = name.partition(":")
    return getattr(importlib.import_module(f"mimc_vins.{module}"), member)
