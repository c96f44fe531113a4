"""How each operation on `Lanes` becomes LLVM's instructions. Kernels import them from `jit.lanes`."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_INDEX = ir.IntType(32)
# The instruction for floats, for signed integers and for unsigned ones.
_INSTRUCTIONS = {
    (operator.add, operator.iadd): ("fadd", "add", "add"),
    (operator.sub, operator.isub): ("fsub", "sub", "sub"),
    (operator.mul,): ("fmul", "mul", "mul"),
    (operator.truediv,): ("fdiv", "", ""),
    (operator.and_,): ("", "and_", "and_"),
    (operator.or_,): ("", "or_", "or_"),
    (operator.lshift,): ("", "shl", "shl"),
    (operator.rshift,): ("", "ashr", "lshr"),
}


class _Type(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(_Type)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Type) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


def _primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Make an intrinsic. `definition` takes the arguments' types, and returns a signature and a code generator."""
    return intrinsic(prefer_literal=True)(definition)


def _picked(builder: Any, vector: Any, places: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(places)), list(places)))


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: _Type) -> Any:
    if given == kind:
        return value
    empty, number = ir.Constant(context.get_value_type(kind), None), context.cast(builder, value, given, kind.dtype)
    return _picked(builder, builder.insert_element(empty, number, _INDEX(0)), [0] * kind.count)


def _common(a: Any, b: Any) -> _Type | None:
    kind, other = (a, b) if isinstance(a, _Type) else (b, a)
    return kind if isinstance(kind, _Type) and (other == kind or isinstance(other, types.Number)) else None


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    pairs = zip(values, signature.args, strict=True)
    return [_spread(context, builder, value, given, signature.return_type) for value, given in pairs]


def _variant(dtype: Any) -> int:
    return 0 if isinstance(dtype, types.Float) else 1 if dtype.signed else 2


def _llvm_name(kind: _Type) -> str:
    return f"v{kind.count}{'i' if _variant(kind.dtype) else 'f'}{kind.dtype.bitwidth}"


def _register(function: Any, instructions: tuple[str, str, str]) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        instruction = getattr(builder, instructions[_variant(signature.return_type.dtype)])
        return instruction(*_operands(context, builder, signature, values))

    type_callable(function)(lambda _: _common)
    for kinds in ((_Type, _Type), (_Type, types.Number), (types.Number, _Type)):
        lower_builtin(function, *kinds)(generate)


for _functions, _instructions in _INSTRUCTIONS.items():
    for _function in _functions:
        _register(_function, _instructions)


def _address(context: Any, builder: Any, array_type: Any, array: Any, at: Any, target: Any) -> Any:
    return builder.bitcast(builder.gep(context.make_array(array_type)(context, builder, array).data, [at]), target)


@_primitive
def load(_: Any, array: Any, at: Any, count: Any) -> Any:
    """Load `count` elements from the flat index `at` of a contiguous array. `count` must be a constant."""
    if not (isinstance(count, types.IntegerLiteral) and array.layout == "C"):
        return None
    kind = _Type(array.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target = context.get_value_type(kind).as_pointer()
        return builder.load(_address(context, builder, array, values[0], values[1], target), align=1)

    return kind(array, types.intp, count), generate


@_primitive
def lane_numbers(_: Any, count: Any) -> Any:
    """Return the floats 0, 1, 2 and so on in `count` lanes. `count` must be a constant."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    kind = _Type(types.float64, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return ir.Constant(context.get_value_type(kind), [float(lane) for lane in range(kind.count)])

    return kind(count), generate


@_primitive
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Store all the lanes at the flat index `at` of a contiguous array."""
    if not (array.layout == "C" and array.mutable and array.dtype == lanes.dtype):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], values[2].type.as_pointer())
        builder.store(values[2], address, align=1)
        return context.get_dummy_value()

    return types.void(array, types.intp, lanes), generate


def _masked(context: Any, builder: Any, verb: str, kind: _Type, array: Any, values: Any, wanted: Any) -> Any:
    """Load or store only the first `wanted` lanes.

    `values` holds the array, the flat index, and a vector: the one to store, or the filler of a load's other lanes.
    """
    vector, numbers = context.get_value_type(kind), _Type(types.intp, kind.count)
    places = ir.Constant(context.get_value_type(numbers), list(range(kind.count)))
    mask = builder.icmp_signed("<", places, _spread(context, builder, wanted, types.intp, numbers))
    where = [_address(context, builder, array, values[0], values[1], vector.as_pointer()), _INDEX(1), mask]
    result, arguments = (vector, [*where, values[2]]) if verb == "load" else (ir.VoidType(), [values[2], *where])
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.masked.{verb}.{_llvm_name(kind)}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


@_primitive
def load_first(_: Any, array: Any, at: Any, count: Any, wanted: Any) -> Any:
    """Like `load`, but read only the first `wanted` elements, and set the other lanes to zero."""
    if not (isinstance(count, types.IntegerLiteral) and array.layout == "C"):
        return None
    kind = _Type(array.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zeros = ir.Constant(context.get_value_type(kind), None)
        return _masked(context, builder, "load", kind, array, (*values[:2], zeros), values[3])

    return kind(array, types.intp, count, types.intp), generate


@_primitive
def store_first(_: Any, array: Any, at: Any, lanes: Any, wanted: Any) -> Any:
    """Like `store`, but write only the first `wanted` lanes."""
    if not (array.layout == "C" and array.mutable and array.dtype == lanes.dtype):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _masked(context, builder, "store", lanes, array, values[:3], values[3])
        return context.get_dummy_value()

    return types.void(array, types.intp, lanes, types.intp), generate


@_primitive
def gather_pairs(_: Any, data: Any, places: Any) -> Any:
    """Return `data[i] + 256 * data[i + 1]` for each int32 index i in `places`. `data` is an array of bytes."""
    if not (data.layout == "C" and data.dtype == types.uint8 and places.dtype == types.int32):
        return None
    kind = _Type(types.uint16, places.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = ir.Constant(context.get_value_type(kind), None)
        for lane in map(_INDEX, range(kind.count)):
            at = builder.zext(builder.extract_element(values[1], lane), cgutils.intp_t)
            address = _address(context, builder, data, values[0], at, ir.IntType(16).as_pointer())
            result = builder.insert_element(result, builder.load(address, align=1), lane)
        return result

    return kind(data, places), generate


@_primitive
def convert(_: Any, lanes: Any, number_class: Any) -> Any:
    """Convert each lane to a type such as np.float32. A float that becomes an integer is truncated, and must fit."""
    source, kind = lanes.dtype, _Type(number_class.instance_type, lanes.count)
    if isinstance(source, types.Float) and isinstance(kind.dtype, types.Float):
        name = "fpext" if kind.dtype.bitwidth > source.bitwidth else "fptrunc"
    elif isinstance(source, types.Float):
        name = "fptosi"
    elif isinstance(kind.dtype, types.Float):
        name = "sitofp" if source.signed else "uitofp"
    else:
        name = "trunc" if kind.dtype.bitwidth < source.bitwidth else "sext" if source.signed else "zext"

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, name)(values[0], context.get_value_type(kind))

    return kind(lanes, number_class), generate


def _compared(builder: Any, dtype: Any, relation: str, a: Any, b: Any) -> Any:
    return (builder.fcmp_ordered, builder.icmp_signed, builder.icmp_unsigned)[_variant(dtype)](relation, a, b)


def _extreme(relation: str, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = _operands(context, builder, signature, values)
        return builder.select(_compared(builder, signature.return_type.dtype, relation, first, second), first, second)

    return (kind(a, b), generate) if (kind := _common(a, b)) else None


@_primitive
def lower(_: Any, a: Any, b: Any) -> Any:
    """Return the minimum of a and b in each lane. Where either is NaN, the result is b."""
    return _extreme("<", a, b)


@_primitive
def higher(_: Any, a: Any, b: Any) -> Any:
    """Return the maximum of a and b in each lane. Where either is NaN, the result is b."""
    return _extreme(">", a, b)


@_primitive
def at_most(_: Any, a: Any, b: Any) -> Any:
    """Return one in the lanes where a <= b, and zero in the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        holds = _compared(builder, kind.dtype, "<=", *_operands(context, builder, signature, values))
        return builder.select(holds, *(ir.Constant(context.get_value_type(kind), [n] * kind.count) for n in (1, 0)))

    return (kind(a, b), generate) if (kind := _common(a, b)) else None


@_primitive
def root(_: Any, lanes: Any) -> Any:
    """Return the square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype, name = ir.FunctionType(values[0].type, [values[0].type]), _llvm_name(lanes)
        return builder.call(cgutils.get_or_insert_function(builder.module, prototype, f"llvm.sqrt.{name}"), values)

    return lanes(lanes), generate


@_primitive
def every_other(_: Any, lanes: Any) -> Any:
    """Return lanes 0, 2, 4 and so on, as a vector of half the length."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _picked(builder, values[0], range(0, lanes.count, 2))

    return _Type(lanes.dtype, lanes.count // 2)(lanes), generate


@_primitive
def transposed(_: Any, rows: Any) -> Any:
    """Transpose a square matrix that is given as a tuple of row vectors. Its size must be a power of two."""
    if not (rows.count == rows.dtype.count and rows.count.bit_count() == 1):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors, half = cgutils.unpack_tuple(builder, values[0]), rows.count // 2
        zipped = [lane + side for lane in range(rows.count) for side in (0, rows.count)]
        halves = [
            ir.Constant(ir.VectorType(_INDEX, rows.count), zipped[at : at + rows.count]) for at in (0, rows.count)
        ]
        for _ in range(half.bit_length()):
            vectors = [
                builder.shuffle_vector(vectors[k], vectors[half + k], own) for k in range(half) for own in halves
            ]
        return context.make_tuple(builder, rows, vectors)

    return rows(rows), generate


def _folded(lanes: _Type, combine: Callable[[Any, Any, Any], Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        while half := vector.type.count // 2:
            vector = combine(builder, *(_picked(builder, vector, range(at, at + half)) for at in (0, half)))
        return builder.extract_element(vector, _INDEX(0))

    return (lanes.dtype(lanes), generate) if lanes.count.bit_count() == 1 else None


@_primitive
def total(_: Any, lanes: Any) -> Any:
    """Return the sum of the lanes. Their count must be a power of two."""
    return _folded(lanes, lambda builder, a, b: builder.add(a, b) if _variant(lanes.dtype) else builder.fadd(a, b))


@_primitive
def highest(_: Any, lanes: Any) -> Any:
    """Return the largest of the lanes. Their count must be a power of two."""
    return _folded(lanes, lambda builder, a, b: builder.select(_compared(builder, lanes.dtype, ">", a, b), a, b))


@_primitive
def as_bytes(_: Any, lanes: Any) -> Any:
    """Return the lanes' bytes, in the order in which they lie in memory."""
    kind = _Type(types.uint8, lanes.count * lanes.dtype.bitwidth // 8)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(kind))

    return kind(lanes), generate
