"""The manual's examples run, and its links and tables of keys are true."""

import re
from pathlib import Path

import pytest

from mimc_vins import Settings, load_rig
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.jobs.simulate import write_simulation
from mimc_vins.settings import CameraSettings, ImuSettings
from mimc_vins.simulation.scenario import Scenario

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)


def test_the_api_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_simulation(Scenario(imus=2, cameras=2, duration_s=8), tmp_path / "recording", False, JobMonitor())
    names = {}
    for example in blocks("api.md", "python"):
        exec(example, names)
    assert len(names["estimates"]) > 60 and "live" in names


@pytest.mark.parametrize(("page", "unmounted"), [("own-rig.md", ["cam0"]), ("rigs.md", [])])
def test_the_example_rigs_load(tmp_path, page, unmounted):
    (tmp_path / "rig.yaml").write_text(blocks(page, "yaml")[0])
    rig = load_rig(tmp_path / "rig.yaml")
    assert (rig.names, rig.unmounted) == (["imu0", "cam0"], unmounted)


def test_every_setting_is_listed_with_its_default():
    listed = dict(
        re.findall(r"^\| `([\w.]+)` \| (\S+) \|", (ROOT / "docs/settings.md").read_text("utf-8"), re.MULTILINE)
    )
    own = {f"imuN.{key}" for key in ImuSettings.names()} | {f"camN.{key}" for key in CameraSettings.names()}
    assert set(listed) == set(Settings().flat()) | own
    assert Settings().changed({key: listed[key] for key in Settings().flat()}) == Settings()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_method_has_the_sections_that_the_code_cites():
    cited = {
        *("State", "Propagation", "Cloning", "Multi-IMU constraint", "Base switch", "Interpolation", "Reprojection"),
        *("MSCKF update", "SLAM landmarks", "ZUPT", "First-estimate Jacobians", "Schmidt updates", "Gauge"),
        *("Body frame without imu0", "Initialisation", "Departures from the paper"),
    }
    assert cited <= set(re.findall(r"^## (.*)", (ROOT / "docs/method.md").read_text("utf-8"), re.MULTILINE))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_files_that_a_page_names_exist(page):
    package = ROOT / "src/mimc_vins"
    for path, name in re.findall(r"`([\w/]+/\w+\.py)`(?: \| `(\w+)` \|)?", page.read_text("utf-8")):
        found = [folder / path for folder in (ROOT, package, package / "filter") if (folder / path).exists()]
        assert found, path
        assert not name or re.search(rf"(def|class) {name}\b", found[0].read_text("utf-8")), name
