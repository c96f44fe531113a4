import dataclasses
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from simulated import simulate

from mimc_vins import Estimate, Odometry, Rig
from mimc_vins.formats.trajectories import read_trajectory
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.jobs.run import RunJob, run
from mimc_vins.jobs.simulate import write_simulation
from mimc_vins.measurements import Trajectory
from mimc_vins.report.history import History
from mimc_vins.report.run_page import run_page
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.silence import Silence

MARKUP = "<img src=x onerror=document.hurt=1><b>&amp;"
PLOTS = """return [...document.querySelectorAll('.plot')].map(place => ({
    data: place.data.map(trace => ({name: trace.name, type: trace.type, x: trace.x, y: trace.y, base: trace.base})),
    drawn: place.querySelectorAll('.trace, canvas').length}))"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    write_simulation(Scenario(imus=2, cameras=2, duration_s=10, features=40), folder / MARKUP, False, JobMonitor())
    run(RunJob(folder / MARKUP, folder, failures=[Silence.parse("cam0@4:7")]), JobMonitor())
    return folder


def opened(browser, file):
    """The page's text and plots, once it has shown that it needs nothing else and runs nothing of the user's."""
    browser.get(file.as_uri())
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return [document.hurt, document.querySelectorAll('img, b').length]") == [None, 0]
    plots = browser.execute_script(PLOTS)
    assert all(plot["drawn"] for plot in plots)
    return browser.execute_script("return document.body.textContent.split('plotly.js')[0]"), plots


def named(plot, name):
    return [trace for trace in plot["data"] if trace["name"] == name]


def test_the_report_shows_the_run(browser, results):
    text, (solid, above, errors, health, features, noise, *calibrations, stages) = opened(
        browser, results / "report.html"
    )
    assert MARKUP in browser.title and "Verdict: good." in text and "It sent nothing" in text
    assert [(trace["name"], trace["type"]) for trace in solid["data"]] == [
        ("truth", "scatter3d"),
        ("estimate", "scatter3d"),
    ]
    [truth], [estimate] = named(above, "truth"), named(above, "estimate")
    assert len(estimate["x"]) > 0.9 * len(read_trajectory(results).t_ns)
    assert np.abs(np.subtract(truth["y"], estimate["y"][: len(truth["y"])])).max() < 0.1
    for _, high, error in zip(*[iter(errors["data"])] * 3, strict=True):
        assert np.mean(np.abs(error["y"]) <= np.array(high["y"][: len(error["y"])]) + 0.01) > 0.8
    [silent] = named(health, "silent")
    assert (silent["y"], silent["base"]) == (["cam0"], [pytest.approx(4.5, abs=0.2)])
    assert min(named(features, "cam0")[0]["y"]) == 0 < min(named(features, "cam1")[0]["y"])
    assert named(noise, "cam1")[0]["y"][-1] == pytest.approx(1.0, abs=0.2) and len(named(noise, "stated")) == 4
    assert len(calibrations) == 3
    learnt = json.loads((results / "summary.json").read_text())["calibration"]["cam1"]["timeshift_cam_imu"]
    given = simulate(imus=2, cameras=2, duration_s=10, features=40)[0].spoiled_rig.cameras[1].time_offset_s
    assert named(calibrations[2], "offset")[0]["y"][-1] == pytest.approx(1e3 * (learnt - given), abs=0.5)
    assert stages["data"][0]["y"] == ["decoding", "tracking", "start", "filter", "wall"]


def test_the_page_cannot_send_anything(browser, results):
    opened(browser, results / "report.html")
    buttons = "return [...document.querySelectorAll('.modebar-btn')].map(button => button.dataset.title)"
    titles = " ".join(browser.execute_script(buttons)).lower()
    assert ("zoom" in titles, "cloud" in titles, "share" in titles) == (True, False, False)
    # This address needs no network, so only the page's own policy can refuse it.
    request = "fetch('data:,text').then(() => arguments[0]('allowed'), () => arguments[0]('refused'))"
    assert browser.execute_async_script(request) == "refused"
    assert any("Content Security Policy" in entry["message"] for entry in browser.get_log("browser"))


def test_a_run_without_truth_or_without_a_pose_has_a_report_too(browser, results, tmp_path):
    recording = shutil.copytree(results / MARKUP, tmp_path / "data", ignore=shutil.ignore_patterns("state_*"))
    run(RunJob(recording, tmp_path / "a"), JobMonitor())
    assert "There is no ground truth" in opened(browser, tmp_path / "a/report.html")[0]
    run(RunJob(recording, tmp_path / "b", sensors=["imu0", "cam0"], failures=[Silence.parse("cam0@0.3")]), JobMonitor())
    text, plots = opened(browser, tmp_path / "b/report.html")
    assert ("Verdict: failed (never started)" in text, len(plots)) == (True, 2)


def test_the_verdict_is_on_top_and_the_untrusted_stretch_is_drawn(browser, results, tmp_path):
    job = RunJob(results / MARKUP, tmp_path, sensors=["imu0", "cam0"], failures=[Silence.parse("imu0@5:5.5")])
    [stretch] = run(job, JobMonitor())["untrusted"]
    _, (_, above, _, health, *_) = opened(browser, tmp_path / "report.html")
    assert browser.execute_script("return document.querySelector('h1 + p').textContent").startswith("Verdict: doubtful")
    assert 0 < sum(x is not None for x in named(above, "not to be trusted")[0]["x"]) < 20
    assert named(health, "not to be trusted")[0]["base"] == [stretch["from_s"]]


def made_up(rig, summary, seconds):
    """The page of a run in which no two values are alike, and an event comes every second."""
    rng, odometry = np.random.default_rng(0), Odometry(rig)
    moved = [dataclasses.replace(one, T_cam_body=rig.cameras[0].T_cam_body, readout_s=0.0123) for one in rig.cameras]
    source = SimpleNamespace(rig=rig, calibration_sigmas=odometry.calibration_sigmas, learnt=odometry.learnt)
    history = History(source)
    refined, start_ns, estimates = Rig(rig.imus, moved), summary["start_ns"], []
    used = {camera.name: 7 for camera in rig.cameras}
    for t_ns, p in zip(
        range(start_ns, start_ns + seconds * 10**9, 10**8), rng.normal(0, 99, (36_000, 3)), strict=False
    ):
        estimates.append(Estimate(t_ns, np.eye(3), p, p, np.eye(6) * p[0] ** 2, "tracking" if p[0] > 0 else "degraded"))
        history.add(estimates[-1])
        history.step(
            SimpleNamespace(t_ns=t_ns, seen=list(used.items()), used=used, calibration=lambda: lambda _: refined)
        )
    events = [
        {"t": t + p[0], "sensor": rig.names[-1], "kind": "faulty", "detail": MARKUP + "</script>"}
        for t in range(seconds)
    ]
    summary["findings"] = [one | {"sensor": MARKUP, "detail": MARKUP} for one in summary["findings"]]
    summary = summary | {"sensors": rig.names, "events": events, "to_s": seconds}
    return b"".join(run_page(summary, history, Trajectory.of(estimates))).decode()


def test_an_hour_of_twelve_sensors_stays_under_ten_megabytes(results):
    rig = simulate(imus=6, cameras=6, duration_s=1)[0].spoiled_rig
    assert len(made_up(rig, json.loads((results / "summary.json").read_text()), 3600).encode()) < 8e6


def test_a_sensors_name_stays_text(browser, results, tmp_path):
    rig = simulate(duration_s=1)[0].spoiled_rig
    rig = Rig(rig.imus, [dataclasses.replace(rig.cameras[0], name=MARKUP)])
    (tmp_path / "page.html").write_text(made_up(rig, json.loads((results / "summary.json").read_text()), 3), "utf-8")
    opened(browser, tmp_path / "page.html")
    assert MARKUP in browser.execute_script("return [...document.querySelectorAll('svg text')].map(t => t.textContent)")
