import ast
import itertools
import os
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest

import mimc_vins
from mimc_vins.jit import fingerprint, kernel
from mimc_vins.jit.linker import hash_of_types
from mimc_vins.jit.signatures import describe

MAIN = """
from mimc_vins.jit import kernel, on_first_compile

@kernel
def double(x):
    return 2 * x

with on_first_compile(lambda: print("compiling")):
    print(double(21))
"""


USER = """
import numpy as np
from callee import double
from mimc_vins.filter.linalg import blas
from mimc_vins.jit import kernel

@kernel
def doubled_square(A):
    out = np.empty(A.shape)
    blas.product(A, A, out)
    return double(int(out[0, 0]))

print(doubled_square(np.full((1, 1), 3.0)))

import scipy.linalg.cython_blas
print(scipy.linalg.cython_blas.__name__, scipy.linalg.inv([[4.0]]).item())
"""

RECORDS = """
from typing import NamedTuple
import numpy as np
from mimc_vins.jit import helper, inlined, kernel, on_first_compile

class Sensor(np.void):
    pass

POSE = np.dtype([("R", "f8", (3, 3)), ("p", "f8", (3,))], align=True)
SENSOR = np.dtype((Sensor, np.dtype([("pose", POSE), ("column", "i8"), ("active", "?")], align=True)))

class State(NamedTuple):
    sensors: np.ndarray
    base: Sensor

class Offsets(NamedTuple):
    rotation: int
    position: int

OFFSETS = Offsets(0, 3)

@inlined
def position_column(sensor):
    return sensor.column + OFFSETS.position

@helper
def move(pose, by):
    pose.p[:] += by.R[1] * by.p[2]

@kernel
def moved(state):
    out = np.empty(len(state.sensors), SENSOR)
    for k in range(len(out)):
        out[k] = state.sensors[k]
        move(out[k].pose, state.base.pose)
        out[k].column = position_column(out[k])
    state.base.active = True
    return out

sensors = np.zeros(2, SENSOR)
sensors["column"], sensors["pose"]["R"], sensors["pose"]["p"] = (0, 6), np.eye(3), ((1, 2, 3), (4, 5, 6))
with on_first_compile(lambda: print("compiling")):
    out = moved(State(sensors, sensors[0]))
print(out["column"].tolist(), out["pose"]["p"].tolist(), sensors["active"].tolist())
"""


def package(folder, constant):
    (folder / "inner").mkdir(parents=True)
    (folder / "top.py").write_text("from mimc_vins.inner import (\n    middle,\n)\n")
    (folder / "inner/middle.py").write_text("from mimc_vins.low import VALUE\n")
    (folder / "low.py").write_text(f"VALUE = {constant}\n")
    (folder / "apart.py").write_text("")
    return fingerprint(folder / "top.py", folder), fingerprint(folder / "apart.py", folder)


def test_a_change_in_an_indirect_import_makes_a_kernel_stale(tmp_path):
    (top, apart), (other_top, other_apart) = package(tmp_path / "a", 1), package(tmp_path / "b", 2)
    assert (top != other_top, apart == other_apart) == (True, True)


def test_a_change_in_an_intrinsic_makes_a_kernel_stale(tmp_path):
    stamps = []
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "top.py").write_text('count = Intrinsic("mimc_vins.bits", "count")\n')
        (tmp_path / name / "bits.py").write_text(f"# {name}\n")
        stamps.append(fingerprint(tmp_path / name / "top.py", tmp_path / name))
    assert stamps[0] != stamps[1]


def test_a_change_in_how_kernels_are_compiled_makes_them_stale(tmp_path):
    stamps = []
    for name in "ab":
        (tmp_path / name / "jit").mkdir(parents=True)
        (tmp_path / name / "top.py").write_text("from mimc_vins.jit import kernel\n")
        (tmp_path / name / "jit/__init__.py").write_text(f"# {name}\n")
        stamps.append(fingerprint(tmp_path / name / "top.py", tmp_path / name))
    assert stamps[0] != stamps[1]


def test_a_kernel_compiles_against_one_from_the_cache_and_leaves_scipy_importable(tmp_path):
    (tmp_path / "callee.py").write_text(MAIN)
    (tmp_path / "user.py").write_text(USER)
    subprocess.check_output([sys.executable, "-c", "import callee"], cwd=tmp_path)
    output = subprocess.check_output([sys.executable, tmp_path / "user.py"], text=True)
    assert output == "42\n18\nscipy.linalg.cython_blas 0.25\n"


def test_a_kernel_compiles_once_even_where_its_own_folder_cannot_hold_the_cache(tmp_path):
    (tmp_path / "main.py").write_text(MAIN)
    (tmp_path / "__pycache__").write_text("a file, so that not even root can write there")
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    outputs = [
        subprocess.check_output([sys.executable, tmp_path / "main.py"], env=environment, text=True) for _ in "12"
    ]
    assert outputs == ["compiling\n42\n", "42\n"]


def test_a_cached_kernel_runs_without_numba(tmp_path):
    (tmp_path / "main.py").write_text(
        "import sys\nimport numpy as np\nfrom mimc_vins.jit import kernel\n"
        "from mimc_vins.jit.lanes import load, total\n"
        "@kernel\ndef sums(x):\n    if len(x) < 2:\n        raise ValueError('short')\n"
        "    return np.full(1, total(load(x, 0, 2)) * np.cos(x[0] - 1))\n"
        "try:\n    sums(np.ones(1))\nexcept ValueError as error:\n"
        "    print(error, sums(np.ones(3)), 'numba' in sys.modules)\n"
        "import numba\nprint(numba.njit(lambda: np.ones(1))(), sums(np.ones(2)))"
    )
    outputs = [subprocess.check_output([sys.executable, tmp_path / "main.py"], text=True) for _ in "12"]
    assert outputs == ["short [2.] True\n[1.] [2.]\n", "short [2.] False\n[1.] [2.]\n"]


def test_a_kernel_of_nested_records_compiles_and_loads_from_the_cache(tmp_path):
    (tmp_path / "records.py").write_text(RECORDS)
    outputs = [subprocess.check_output([sys.executable, "-c", "import records"], cwd=tmp_path, text=True) for _ in "12"]
    result = "[3, 9] [[1.0, 5.0, 3.0], [4.0, 8.0, 6.0]] [True, False]\n"
    assert outputs == ["compiling\n" + result, result]


def test_a_cache_that_names_a_vanished_class_is_only_stale(tmp_path):
    source = """
from typing import NamedTuple
from mimc_vins.jit import kernel

class {name}(NamedTuple):
    x: int

@kernel
def first(pair):
    return pair.x

print(first({name}(7)))
"""
    for name in ("Before", "After"):
        (tmp_path / "module.py").write_text(source.format(name=name))
        command = [sys.executable, "-B", "-c", "import module"]
        assert subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout == "7\n"


# Root can write anywhere, so the refusal is made where the package asks.
READ_ONLY = """
import os, tempfile
usual = tempfile.TemporaryFile

def refusing(dir):
    if str(dir).startswith(os.environ["READ_ONLY"]):
        raise PermissionError
    return usual(dir=dir)

tempfile.TemporaryFile = refusing
"""


@pytest.mark.parametrize("chosen", [False, True], ids=["beside the source", "NUMBA_CACHE_DIR"])
def test_a_warm_cache_serves_once_it_is_read_only(tmp_path, chosen):
    image = tmp_path / "image"
    image.mkdir()
    (image / "main.py").write_text(READ_ONLY + MAIN)

    def output(read_only, **more):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(image / "cache") if chosen else ""}
        environment |= {"READ_ONLY": str(read_only), "XDG_CACHE_HOME": str(tmp_path / "home")} | more
        return subprocess.check_output([sys.executable, image / "main.py"], env=environment, text=True)

    assert output("nothing") == "compiling\n42\n"
    built = sorted(image.rglob("*.nb?"))
    assert output(tmp_path) == "42\n"
    if not chosen:  # Another processor compiles once, into the user's cache.
        assert [output(image, NUMBA_CPU_NAME="generic") for _ in "12"] == ["compiling\n42\n", "42\n"]
    assert sorted(image.rglob("*.nb?")) == built


def test_a_damaged_cache_file_is_compiled_again_and_two_processes_compile_only_once(tmp_path):
    (tmp_path / "main.py").write_text(MAIN)
    command, environment = [sys.executable, tmp_path / "main.py"], os.environ | {"NUMBA_CACHE_DIR": ""}
    subprocess.check_output(command, env=environment)
    (file,) = (tmp_path / "__pycache__").iterdir()
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    processes = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) for _ in "12"]
    assert sorted(process.communicate()[0] for process in processes) == ["42\n", "compiling\n42\n"]
    assert list(file.parent.iterdir()) == [file]


def varied_arguments():
    record = np.dtype([("a", "f8"), ("b", "i8", (2,))], align=True)
    dtypes = [*map(np.dtype, ("f8", "f4", "i8", "u8", "u1", "?")), record, np.dtype([("c", "f8"), ("b", "i8", (2,))])]
    dtypes += [np.dtype({"names": ["a"], "formats": ["f8"], "itemsize": size}) for size in (8, 16)]
    dtypes += [np.dtype([("outer", one)]) for one in dtypes[-2:]]
    values = [
        1,
        2,
        1.0,
        True,
        None,
        np.random.default_rng(0),
        (),
        (1,),
        (1, 1),
        ((1,), 1),
        ((1, 1),),
        (1, 1.0),
        (1.0, 1),
    ]
    values += [namedtuple(name, fields)(1, 1) for name, fields in (("A", "x y"), ("A", "y x"), ("B", "x y"))]
    for dtype in dtypes:
        table, fixed = np.zeros((4, 4), dtype), np.zeros((4, 4), dtype)
        fixed.flags.writeable = False
        values += [table, fixed, table.T, table[::2], table[:1], table[0], table[:, 0], table[0, 0], (table, 1)]
    return values


def test_arguments_share_machine_code_only_if_numba_gives_them_one_type():
    import numba

    keys = [(hash_of_types(value), describe(value), numba.typeof(value)) for value in varied_arguments()]
    for (hash_a, words_a, type_a), (hash_b, words_b, type_b) in itertools.combinations(keys, 2):
        assert (words_a == words_b) == (type_a == type_b), (words_a, words_b)
        assert hash_a != hash_b or type_a == type_b, (words_a, words_b)


def test_equal_types_have_one_hash_however_often_they_are_made():
    hashes = {hash_of_types(np.zeros(k, [("a", "f8")]), (float(k), k)) for k in range(2, 50)}
    assert len(hashes) == 1


@kernel
def scaled(x, by=2):
    return x * by


def test_a_kernel_takes_keywords_and_defaults_and_refuses_what_it_cannot_tell_apart():
    assert (scaled(3), scaled(3, 3), scaled(by=4, x=3)) == (6, 9, 12)
    for arguments in ((), (1, 2, 3), ([1], 2), ("1", 2), (np.array([None]), 2)):
        with pytest.raises(TypeError):
            scaled(*arguments)
    with pytest.raises(OverflowError):
        scaled(2**70, 1)


def test_no_compiled_function_tests_with_isfinite():
    """The optimiser may take it to be always true."""
    compiled = [
        (file.name, node)
        for file in Path(mimc_vins.__file__).parent.rglob("*.py")
        for node in ast.parse(file.read_text(encoding="utf-8")).body
        if {"kernel", "long_kernel", "helper", "inlined"} & set(map(ast.unparse, getattr(node, "decorator_list", [])))
    ]
    assert len(compiled) > 100
    assert [(name, node.name) for name, node in compiled if "isfinite" in ast.unparse(node)] == []
