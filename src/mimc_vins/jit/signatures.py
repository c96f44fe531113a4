"""What tells apart the arguments that need different machine code: in words for the cache, and as a hash for calls."""

import functools
from typing import Any

import numpy as np

_PLAIN = {float: "<f8", int: "<i8", bool: "|b1", type(None): "None"}  # Numbers are as NumPy's scalars.
_classes: set[type] = set()  # The hash is of a class's address, which no other class may take over.


def describe(value: Any) -> str:
    """All that Numba's type of a value depends on, in words that are the same in every process."""
    _classes.add(kind := type(value))
    if kind in _PLAIN and not (kind is int and value.bit_length() > 63):
        return _PLAIN[kind]
    if isinstance(value, tuple):
        name = f"{kind.__module__}.{kind.__qualname__}{value._fields}" if hasattr(value, "_fields") else ""
        return f"{name}({','.join(map(describe, value))})"
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufcV" and not hasattr(kind, "mask"):
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return f"{_dtype(value.dtype)}[{value.ndim}{layout}{'w' * flags.writeable}]"
    if isinstance(value, np.generic) and value.dtype.kind in "biufcV":
        return _dtype(value.dtype)
    if isinstance(value, np.random.Generator):
        return "Generator"
    raise TypeError(f"A kernel takes arrays, records, numbers, Generators, None and their tuples, but not {value!r}.")


@functools.cache
def _dtype(dtype: np.dtype[Any]) -> str:
    return str(dtype.descr) if dtype.names else dtype.str


_HEAD = object.__basicsize__
# The hash is taken at every call, where Python would need half a microsecond for each array. It covers all that
# `describe` does. The offsets are those of NumPy 2's public C structures, and the flags are C, F and writeable.
HASH_IR = f"""
declare i8* @PyObject_Type(i8*)
declare i32 @PyType_IsSubtype(i8*, i8*)
declare i64 @PyObject_Hash(i8*)
declare i64 @PyTuple_Size(i8*)
declare i8* @PyTuple_GetItem(i8*, i64)
declare i8* @PyLong_FromLongLong(i64)
declare void @Py_DecRef(i8*)
@mimc_ndarray = external global i8
@mimc_void = external global i8
@mimc_tuple = external global i8

define internal i64 @mixed(i64 %hash, i64 %more) {{
  %both = xor i64 %hash, %more
  %spread = mul i64 %both, -7046029254386353131
  %high = lshr i64 %spread, 32
  %result = xor i64 %spread, %high
  ret i64 %result
}}

define internal i64 @field(i8* %object, i64 %offset) {{
  %at = getelementptr i8, i8* %object, i64 %offset
  %word = bitcast i8* %at to i64*
  %value = load i64, i64* %word
  ret i64 %value
}}

define internal i64 @with_dtype(i64 %hash, i8* %object, i64 %offset) {{
  %address = call i64 @field(i8* %object, i64 %offset)
  %dtype = inttoptr i64 %address to i8*
  %fields = call i64 @PyObject_Hash(i8* %dtype)
  %itemsize = call i64 @field(i8* %dtype, i64 {_HEAD + 24})
  %with_fields = call i64 @mixed(i64 %hash, i64 %fields)
  %result = call i64 @mixed(i64 %with_fields, i64 %itemsize)
  ret i64 %result
}}

define internal i64 @with_value(i64 %before, i8* %value) {{
  %class = call i8* @PyObject_Type(i8* %value)
  call void @Py_DecRef(i8* %class)
  %address = ptrtoint i8* %class to i64
  %hash = call i64 @mixed(i64 %before, i64 %address)
  %is_array = call i32 @PyType_IsSubtype(i8* %class, i8* @mimc_ndarray)
  switch i32 %is_array, label %array [i32 0, label %no_array]
array:
  %ndim_word = call i64 @field(i8* %value, i64 {_HEAD + 8})
  %flags_word = call i64 @field(i8* %value, i64 {_HEAD + 48})
  %ndim = and i64 %ndim_word, 255
  %flags = and i64 %flags_word, {0x001 | 0x002 | 0x400}
  %with_ndim = call i64 @mixed(i64 %hash, i64 %ndim)
  %with_flags = call i64 @mixed(i64 %with_ndim, i64 %flags)
  %of_array = call i64 @with_dtype(i64 %with_flags, i8* %value, i64 {_HEAD + 40})
  ret i64 %of_array
no_array:
  %is_record = call i32 @PyType_IsSubtype(i8* %class, i8* @mimc_void)
  switch i32 %is_record, label %record [i32 0, label %no_record]
record:
  %of_record = call i64 @with_dtype(i64 %hash, i8* %value, i64 {_HEAD + 16})
  ret i64 %of_record
no_record:
  %is_tuple = call i32 @PyType_IsSubtype(i8* %class, i8* @mimc_tuple)
  switch i32 %is_tuple, label %tuple [i32 0, label %plain]
plain:
  ret i64 %hash
tuple:
  %size = call i64 @PyTuple_Size(i8* %value)
  %with_size = call i64 @mixed(i64 %hash, i64 %size)
  br label %next
next:
  %done = phi i64 [0, %tuple], [%done_after, %item]
  %so_far = phi i64 [%with_size, %tuple], [%with_item, %item]
  %is_last = icmp eq i64 %done, %size
  br i1 %is_last, label %end, label %item
item:
  %member = call i8* @PyTuple_GetItem(i8* %value, i64 %done)
  %with_item = call i64 @with_value(i64 %so_far, i8* %member)
  %done_after = add i64 %done, 1
  br label %next
end:
  ret i64 %so_far
}}

define i8* @mimc_hash_of_types(i8* %self, i8* %arguments, i8* %keywords) {{
  %hash = call i64 @with_value(i64 0, i8* %arguments)
  %result = call i8* @PyLong_FromLongLong(i64 %hash)
  ret i8* %result
}}
"""
HASH_SYMBOLS = {"mimc_ndarray": id(np.ndarray), "mimc_void": id(np.void), "mimc_tuple": id(tuple)}
