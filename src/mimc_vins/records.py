"""Records with named fields, which Python and kernels read and write alike, in the same memory.

A record class declares a NumPy structured dtype by its annotations. A table is an array of such records, and both
`table[i]` and a record's array fields are views.

Two things to mind. Inside a kernel, a record does not keep its table alive, so a table that a kernel allocates must
still be used after its records are. And in a table that a kernel returns, Python reads fields as `table["name"]` only.
"""

import operator
from collections.abc import Iterator
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    ClassVar,
    Protocol,
    TypeVar,
    cast,
    get_args,
    get_type_hints,
    overload,
)

import numpy as np
from typing_extensions import Self

from mimc_vins.geometry.small import Array, Integers

Vector = Annotated[Array, (3,)]
Matrix = Annotated[Array, (3, 3)]
Item = TypeVar("Item", bound="Record")

allocate: Any = np.empty
"""`allocate(count, DTYPE)` makes a table inside a kernel, where DTYPE must be a global name."""

if TYPE_CHECKING:  # NumPy's stubs forbid a subclass, though its own `record` is one.

    class _Void:
        def tobytes(self) -> bytes: ...

else:
    _Void = np.void


class Table(Protocol[Item]):
    """An array of records, as the type checker sees it."""

    @overload
    def __getitem__(self, key: int) -> Item: ...
    @overload
    def __getitem__(self, key: str) -> Any: ...
    @overload
    def __getitem__(self, key: slice | Integers) -> "Table[Item]": ...
    def __setitem__(self, key: int | slice | str, value: Any) -> None: ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Item]: ...


class Record(_Void):
    """A field is a float, an int, a bool, another record, or an array that is `Annotated` with its shape."""

    DTYPE: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls, include_extras=True)
        del hints["DTYPE"]
        cls.DTYPE = np.dtype((cls, np.dtype([(name, _dtype_of(hint)) for name, hint in hints.items()], align=True)))
        for name in hints:
            setattr(cls, name, _field(name))

    @classmethod
    def table(cls, count: int) -> Table[Self]:
        """A table of zeros."""
        return cast("Table[Self]", np.zeros(count, cls.DTYPE))

    @classmethod
    def zero(cls) -> Self:
        return cls.table(1)[0]

    def copied(self) -> Self:
        return np.frombuffer(bytearray(self.tobytes()), self.DTYPE)[0]


def copied(table: Table[Item]) -> Table[Item]:
    """A copy, made in one piece. NumPy's own goes field by field, which takes ten times as long."""
    array = cast(Any, table)
    return cast("Table[Item]", np.frombuffer(bytearray(array.tobytes()), array.dtype))


def _dtype_of(hint: Any) -> Any:
    if shape := get_args(hint)[1:]:
        return np.float64, shape[0]
    return hint.DTYPE if issubclass(hint, Record) else {float: np.float64, int: np.int64, bool: np.bool_}[hint]


def _field(name: str) -> property:
    def assign(record: Any, value: Any) -> None:
        record[name] = value

    return property(operator.itemgetter(name), assign)
