"""Names for Numba intrinsics, with which a kernel's module can be imported without Numba."""

import importlib
from typing import Any, ClassVar


class Intrinsic:
    """Stands for the intrinsic `name` of a module in `jit`. That is imported only if a kernel has to be compiled."""

    modules: ClassVar[set[str]] = set()
    """All that have been named. They must be imported before the compiler starts."""

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = module, name
        self.modules.add(module)

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"{self._name} can be called only from a kernel.")

    def definition(self) -> Any:
        return getattr(importlib.import_module(self._module), self._name)


popcount = Intrinsic("mimc_vins.jit.bits", "popcount")
"""The number of set bits in a uint64."""
