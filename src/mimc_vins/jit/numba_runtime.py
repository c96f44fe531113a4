"""The three C modules of Numba that compiled code calls. They load in a hundredth of the time of Numba itself.

These are private to Numba. `tests/test_numba_internals.py` lists each member with its purpose.
"""

import builtins
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

from mimc_vins.jit.extensions import load_extension

_helpers, _functions = load_extension("numba._helperlib"), load_extension("numba._dynfunc")
_memory = load_extension("numba.core.runtime._nrt_python")
_memory.memsys_use_cpython_allocator()


def runtime_symbols() -> dict[str, int]:
    """The address of each symbol that Numba would give to LLVM."""
    symbols = {f"numba_{name}": at for name, at in (_helpers.c_helpers | _functions.c_helpers).items()}
    symbols |= {name if name.startswith("_") else f"NRT_{name}": at for name, at in _memory.c_helpers.items()}
    symbols |= {name: at for name, at in _helpers.c_helpers.items() if hasattr(math, name.removesuffix("f"))}
    errors = (one for one in vars(builtins).values() if isinstance(one, type) and issubclass(one, BaseException))
    return symbols | {f"PyExc_{error.__name__}": id(error) for error in errors} | {"_Py_NoneStruct": id(None)}


def environment(constants: list[Any]) -> Any:
    """The object in which compiled code looks up its Python constants."""
    result = _functions.Environment({})
    result.consts.extend(constants)
    return result


def python_function(name: str, address: int, own: Any, kept_alive: Any) -> Callable[..., Any]:
    """The machine code at `address` as a built-in function, with `own` as its environment."""
    return _functions.make_function(ModuleType("kernels"), name, "", address, own, kept_alive)
