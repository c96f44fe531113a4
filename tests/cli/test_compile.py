import subprocess
import sys

from mimc_vins.jit.cache_folders import CacheFolders
from mimc_vins.jobs import compile as job
from mimc_vins.jobs.compile_ahead import LIST


def test_every_kernel_is_warmed():
    """In a process of its own, since other tests load kernels too."""
    script = "from mimc_vins.jobs.compile import *; compile_kernels(JobMonitor()); print(*cold_kernels())"
    cold = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert cold == [], "Add a warm-up to jobs/compile.py."


def test_the_list_for_the_second_compiling_process_is_mostly_up_to_date(request, tmp_path):
    """It is only a hint, so a few changed kernels need no new one."""
    subprocess.check_call([sys.executable, request.config.rootpath / "scripts/list_kernels.py", tmp_path / "list"])
    listed, present = (set(file.read_text().splitlines()) for file in (LIST, tmp_path / "list"))
    assert len(listed & present) >= 0.7 * len(listed | present) > 10, "Run scripts/list_kernels.py."


def test_a_kernel_that_was_never_called_is_listed(mimc, monkeypatch):
    from mimc_vins.geometry import lenses
    from mimc_vins.jit import kernel

    monkeypatch.setattr(job, "WARM_UPS", ())
    monkeypatch.setattr(lenses, "unused", kernel(lenses.project_all.function), raising=False)
    status, output, _ = mimc("compile")
    assert status == 0 and "mimc_vins.geometry.lenses.project_all" in output


def test_it_is_refused_where_nothing_could_be_kept(mimc, monkeypatch):
    monkeypatch.setattr(job, "cache_folders", lambda _: CacheFolders((), None))
    status, _, error = mimc("compile")
    assert status == 2 and "set NUMBA_CACHE_DIR" in error
