import copy
from typing import Annotated

import numpy as np

from mimc_vins.geometry.small import Array, put_vec, vec
from mimc_vins.jit import kernel
from mimc_vins.records import Matrix, Record, Vector, copied


class Inner(Record):
    p: Vector
    flag: bool


class Outer(Record):
    R: Matrix
    inner: Inner
    count: int
    values: Annotated[Array, (2,)]


@kernel
def shift(table):
    for n in range(len(table)):
        put_vec(table[n].inner.p, vec(table[n].R[1]))
        table[n].count += n


def test_python_and_kernels_share_named_views():
    table = Outer.table(3)
    p = table[2].inner.p
    table[2].R = np.arange(9).reshape(3, 3)
    table[2].count = 5
    shift(table)
    assert p.tolist() == [3, 4, 5] and table["count"].tolist() == [0, 1, 7]


def test_copies_are_independent_and_keep_their_names():
    table = Outer.table(2)
    table[1].inner.flag = True
    for one in (copied(table)[1], table[1].copied(), copy.deepcopy(table)[1]):
        assert one.inner.flag
        one.values[:], one.inner.flag = 1.0, False
    assert table[1].inner.flag and not table["values"].any()
