import os
import subprocess
import sys

from mimc_vins.jit import fingerprint

MAIN = """
from mimc_vins.jit import kernel, on_first_compile

@kernel
def double(x):
    return 2 * x

with on_first_compile(lambda: print("compiling")):
    print(double(21))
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


def test_a_kernel_compiles_once_even_where_its_own_folder_cannot_hold_the_cache(tmp_path):
    (tmp_path / "main.py").write_text(MAIN)
    (tmp_path / "__pycache__").write_text("a file, so that not even root can write there")
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    outputs = [
        subprocess.check_output([sys.executable, tmp_path / "main.py"], env=environment, text=True) for _ in "12"
    ]
    assert outputs == ["compiling\n42\n", "42\n"]
