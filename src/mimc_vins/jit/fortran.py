"""Calls from kernels into Fortran. Only the compiler imports this module, through an `Intrinsic`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def call(_: Any, name: Any, arguments: Any) -> Any:
    """Call the symbol `mimc_NAME` with a tuple of arrays, integers, letters and floats, all passed by reference."""
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for kind, value in zip(signature.args[1], cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                scalar = value if isinstance(kind, types.Float) else context.cast(builder, value, kind, types.int32)
                pointer = cgutils.alloca_once_value(builder, scalar)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, f"mimc_{name.literal_value}"), pointers)
        return context.get_dummy_value()

    return types.void(name, arguments), generate
