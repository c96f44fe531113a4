"""Puts machine code into this process, with LLVM's linker alone."""

import ctypes
import functools
import importlib
import pickle
import threading
from collections.abc import Callable, Iterable
from typing import Any

import llvmlite.binding as llvm

from mimc_vins.jit.cache import MachineCode
from mimc_vins.jit.extensions import load_extension
from mimc_vins.jit.numba_runtime import environment, python_function, runtime_symbols
from mimc_vins.jit.signatures import HASH_IR, HASH_SYMBOLS

REPLACED = {"numba_unpickle": "mimc_unpickle", "numba_extract_record_data": "mimc_record_data"}
"""Two of Numba's functions, and ours in their place.

The first would import Numba, to load the classes and errors that are pickled into machine code. The second asks a
record for its buffer, whose format NumPy spells out anew each time. That takes longer than most kernels do.
"""

_REPLACEMENTS_IR = f"""
declare i8* @PyObject_CallFunction(i8*, i8*, ...)
@mimc_constant = external global i8
@formats = private constant [3 x i8] c"ni\\00"

define i8* @mimc_unpickle(i8* %data, i32 %size, i8* %digest) {{
  %formats = bitcast [3 x i8]* @formats to i8*
  %result = call i8* (i8*, i8*, ...) @PyObject_CallFunction(i8* @mimc_constant, i8* %formats, i8* %data, i32 %size)
  ret i8* %result
}}

define i64 @mimc_record_data(i8* %record, [2 x i8*]* %buffer) {{
  store [2 x i8*] zeroinitializer, [2 x i8*]* %buffer  ; With no owner, there is nothing to release.
  %data = call i64 @field(i8* %record, i64 {object.__basicsize__ + 8})
  ret i64 %data
}}
"""
_lock = threading.Lock()
_linked: dict[str, Callable[..., Any]] = {}


def link(code: MachineCode, function: Callable[..., Any]) -> Callable[..., Any]:
    """The machine code of `function` as a built-in function. It stays for as long as the process does."""
    with _lock:
        if code.entry not in _linked:
            _provide(code.needs)
            _engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
            _engine.finalize_object()
            environments = [environment(constants) for constants in code.constants.values()]
            for symbol, one in zip(code.constants, environments, strict=True):
                ctypes.c_void_p.from_address(_engine.get_global_value_address(symbol)).value = id(one)
            address = _engine.get_function_address(code.entry)
            _linked[code.entry] = python_function(function.__name__, address, environments[0], (_engine, environments))
        return _linked[code.entry]


def link_cython_functions(module: str, names: Iterable[str]) -> None:
    """Let kernels call a Cython module's C functions, as `mimc_NAME`. Unlike an address, a name can be cached."""
    capsules, api = load_extension(module).__pyx_capi__, ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    for name in names:
        llvm.add_symbol(f"mimc_{name}", pointer(capsules[name], label(capsules[name])))


@functools.cache
def _constant(address: int, size: int) -> Any:
    return pickle.loads(ctypes.string_at(address, size))


def _provide(symbols: Iterable[str]) -> None:
    """LLVM would end the process if it missed a symbol."""
    for name in set(symbols) - _provided:
        if name in _runtime:
            llvm.add_symbol(name, _runtime[name])
        elif not llvm.address_of_symbol(name):
            importlib.import_module("numba")  # It loads Intel's vector maths, where that is installed.
            if not llvm.address_of_symbol(name):
                raise ImportError(f"A kernel needs the function {name}, which no loaded library has.")
        _provided.add(name)


def _started_engine() -> Any:
    llvm.check_jit_execution()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    for name, address in (HASH_SYMBOLS | {"mimc_constant": id(_constant)}).items():
        llvm.add_symbol(name, address)
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(opt=0, codemodel="jitdefault", jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(HASH_IR + _REPLACEMENTS_IR), machine)
    engine.finalize_object()
    return engine


_runtime, _provided, _engine = runtime_symbols(), set(REPLACED.values()), _started_engine()
hash_of_types = python_function("hash", _engine.get_function_address("mimc_hash_of_types"), environment([]), _engine)
"""Arguments that need different machine code have different hashes."""
