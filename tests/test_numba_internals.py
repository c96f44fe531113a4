"""Numba still has the private members that `jit/numba_internals.py` relies on, and no other module uses any.

Nothing here imports the package, so that these tests can name the cause when importing it fails.
"""

import ast
import contextlib
import functools
import inspect
import pkgutil
import runpy
from pathlib import Path
from unittest import mock

import numba
import pytest

PACKAGE = Path(__file__).parents[1] / "src" / "mimc_vins"
INTERNALS = PACKAGE / "jit" / "numba_internals.py"
DOCUMENTED = ("numba.types", "numba.extending", "numba.typeof", "numba.core.cgutils", "numba.core.event")

IMPORTED = {
    "numba.core.registry.CPUDispatcher": "make kernels and helpers that use our compiler",
    "numba.core.registry.CPUDispatcher.targetdescr": "find the type of an intrinsic",
    "numba.core.registry.CPUDispatcher.targetdescr.typing_context": "find the type of an intrinsic",
    "numba.core.registry.CPUDispatcher.targetdescr.typing_context.resolve_value_type": "find the type of an intrinsic",
    "numba.core.compiler.Compiler": "compile into libraries of our own classes",
    "numba.core.codegen.JITCodeLibrary": "control how kernels and helpers are optimised",
    "numba.core.codegen.JITCodeLibrary.finalize": "link and optimise a kernel",
    "numba.core.compiler_lock.global_compiler_lock": "keep our changes from other threads' compilations",
    "numba.core.environment.lookup_environment": "store the Python constants of a kernel",
    "numba.core.typing.templates.infer_global": "let kernels call a helper, which stays a plain function",
}
# Members of the C modules that `jit/numba_runtime.py` loads.
LOADED = {
    "numba._helperlib.c_helpers": "link machine code to Numba's C functions",
    "numba._dynfunc.c_helpers": "link machine code to Numba's C functions",
    "numba._dynfunc.Environment.consts": "give machine code its Python constants",
    "numba._dynfunc.make_function": "call machine code from Python",
    "numba.core.runtime._nrt_python.c_helpers": "link machine code to Numba's memory runtime",
    "numba.core.runtime._nrt_python.memsys_use_cpython_allocator": "allocate as Numba does",
    "numba._version.version_json": "tell which Numba compiled a cached kernel",
}
# Methods that we replace, with the number of arguments after `self`. If Numba stopped calling one, nothing would raise.
REPLACED = {
    "numba.core.registry.CPUDispatcher.get_call_template": (2, "compile a function once for all constant arguments"),
    "numba.core.compiler.Compiler.define_pipelines": (0, "put our own library in place"),
    "numba.core.compiler.Compiler.compile_extra": (1, "pause the garbage collector while compiling"),
    "numba.core.codegen.JITCodeLibrary._optimize_final_module": (0, "give each kernel its own copies of its helpers"),
    "numba.core.codegen.JITCodeLibrary.finalize": (0, "link helpers once, into the kernel"),
    "numba.types.BaseFunction.get_call_type": (3, "work out the type of an operator's result only once"),
    "numba.core.codegen.JITCodeLibrary._finalize_final_module": (0, "keep machine code out of Numba's own linker"),
}
# Attributes that we read, set or call, by their path from a compiler's result, its library or the compiler's state.
ATTRIBUTES = {
    "result.fndesc.llvm_cpython_wrapper_name": "find the function that Python calls",
    "result.fndesc.env_name": "find a kernel's environment",
    "library._final_module": "find a library's functions and variables",
    "library._linking_libraries": "link helpers once, into the kernel",
    "library._finalized": "mark a helper as ready to be linked",
    "library._codegen._engine.add_global_mapping": "give an environment's variable a place",
    "library._codegen._engine.is_symbol_defined": "give an environment's variable a place",
    "library._codegen._tm.emit_object": "make a kernel's machine code",
    "state.library": "put our own library in place",
    "state.targetctx.codegen": "make our own library",
    "state.func_id.func_qualname": "name our own library",
}

PROBE = """
import numba

@numba.njit
def inner(x):
    if x < 0:
        print(x)
    return x + 1

@numba.njit
def outer(x):
    return inner(x)
"""


def broken(member, how, purpose):
    return f"In Numba {numba.__version__}, {member} {how}. The package `jit` uses it to {purpose}."


def find(name):
    with contextlib.suppress(ImportError, AttributeError):
        return pkgutil.resolve_name(name)
    return None


@pytest.fixture(scope="module")
def probe(tmp_path_factory):
    """Have plain Numba compile a function. Returns its objects, and a spy on each replaced method."""
    file = tmp_path_factory.mktemp("probe") / "probe.py"
    file.write_text(PROBE)
    with contextlib.ExitStack() as patches:
        spies = {
            name: patches.enter_context(mock.patch(name, autospec=True, side_effect=find(name)))
            for name in REPLACED
            if find(name)
        }
        compiled = runpy.run_path(str(file), run_name=__name__)["outer"]
        assert compiled(1) == 2
    result = compiled.overloads[compiled.signatures[0]]
    objects = {"result": result, "library": result.library}
    with contextlib.suppress(KeyError, AttributeError):
        objects["state"] = spies["numba.core.compiler.Compiler.compile_extra"].call_args.args[0].state
    return objects, spies


@pytest.mark.parametrize("name", IMPORTED | LOADED)
def test_what_we_import_exists(name):
    assert find(name), broken(name, "is gone", (IMPORTED | LOADED)[name])


@pytest.mark.parametrize("name", REPLACED)
def test_numba_calls_the_methods_that_we_replace(name, probe):
    (count, purpose), (_, spies) = REPLACED[name], probe
    assert name in spies, broken(name, "is gone", purpose)
    assert spies[name].called, broken(name, "is no longer called", purpose)
    signature = inspect.signature(find(name))
    assert len(signature.parameters) == 1 + count, broken(name, f"now takes {signature}", purpose)


@pytest.mark.parametrize("path", ATTRIBUTES)
def test_the_attributes_that_we_use_exist(path, probe):
    (root, *names), (objects, _) = path.split("."), probe
    try:
        functools.reduce(getattr, names, objects[root])
    except (KeyError, AttributeError):
        pytest.fail(broken(path, "is gone", ATTRIBUTES[path]))


@pytest.mark.parametrize(
    ("symbol", "purpose"),
    [("numba_unpickle", "return arrays without importing Numba"), ("numba_gil_ensure", "tell that a helper prints")],
)
def test_machine_code_calls_the_functions_that_we_look_for(symbol, purpose, probe):
    names = {one.name for one in probe[0]["library"]._final_module.functions}
    assert symbol in names, broken(symbol, "is no longer called", purpose)


def test_symbols_have_the_prefixes_that_we_look_for(probe):
    objects, _ = probe
    module = objects["library"]._final_module
    assert any(one.name.startswith("_ZN") and "outer" in one.name for one in module.functions), broken(
        "the prefix _ZN", "no longer marks a compiled function", "give each kernel its own copies of its helpers"
    )
    assert any(one.name.startswith("_ZN08NumbaEnv") for one in module.global_variables), broken(
        "the prefix _ZN08NumbaEnv", "no longer marks an environment", "give an environment's variable a place"
    )


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def numba_names(tree):
    """The full dotted name of all that a module imports from Numba, or reaches through such an import."""
    bound = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            bound |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            bound |= {alias.asname or alias.name: alias.name for alias in node.names}
    names = set(bound.values())
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            names.add(f"{bound.get(first)}.{rest}")
    return {name for name in names if name.startswith("numba.")}


def is_documented(name):
    return f"{name}.".startswith(tuple(f"{one}." for one in DOCUMENTED)) and not any(map(is_private, name.split(".")))


LISTED = {part for name in (*REPLACED, *ATTRIBUTES) for part in name.split(".") if is_private(part)}


def private_uses(source):
    """A kernel can be reached without importing Numba, so the listed members are looked for in every module."""
    tree = ast.parse(source)
    names = numba_names(tree)
    found = {name for name in names if not is_documented(name) and name != "numba.__version__"}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr) and ast.unparse(node.value) != "self":
            of_named_tuple = node.attr in ("_replace", "_asdict", "_fields", "_make")
            if node.attr in LISTED or (names and not of_named_tuple):
                found.add(node.attr)
    return found


def test_no_other_module_uses_numbas_private_members():
    files = set(PACKAGE.rglob("*.py")) - {INTERNALS}
    uses = {file.relative_to(PACKAGE).as_posix(): private_uses(file.read_text("utf-8")) for file in files}
    assert "jit/lanes/definitions.py" in uses
    assert not {file: found for file, found in uses.items() if found}, "Move these into jit/numba_internals.py."


@pytest.mark.parametrize(
    "source",
    [
        "from numba.core import caching",
        "from numba.extending import _Intrinsic",
        "import numba.core.codegen",
        "import numba as nb\nclass Own(nb.core.registry.CPUDispatcher): ...",
        "from numba import types\ndef generate(context): context._anything()",
        "some_library._codegen.flush()",
    ],
)
def test_the_scan_finds_a_private_use(source):
    assert private_uses(source)


def test_the_lists_above_hold_all_that_the_module_uses():
    tree = ast.parse(INTERNALS.read_text("utf-8"))
    imported = {name for name in numba_names(tree) if not is_documented(name)}
    assert imported == set(IMPORTED)
    members = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    for body in (node.body for node in tree.body if isinstance(node, ast.ClassDef)):
        members |= {node.name for node in body if isinstance(node, ast.FunctionDef)}
        members |= {node.targets[0].id for node in body if isinstance(node, ast.Assign)}
    assert set(filter(is_private, members)) == LISTED
