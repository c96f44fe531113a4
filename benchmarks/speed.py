"""Speed and memory on simulated rigs, and start-up times. See docs/speed.md."""

import argparse
import compileall
import functools
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MIMC = (sys.executable, "-m", "mimc_vins")
# The paper's real rig and its settings.
PAPER = {"filter.clones": 12, "filter.landmarks": 25, "tracker.features": 100}
PAPER_OPTIONS = [f"--set={key}={value}" for key, value in PAPER.items()]
RENDERED = ("--images", "--set=resolution=640x480", "--set=camera_rates_hz=30", "--set=readouts_s=0.018")


def simulated(scratch, imus, cameras, seconds):
    folder = scratch / f"{imus}-{cameras}-{seconds}"
    if not folder.exists():
        options = (f"--imus={imus}", f"--cameras={cameras}", f"--duration={seconds}", *RENDERED)
        subprocess.run([*MIMC, "simulate", folder, *options], check=True, stdout=subprocess.DEVNULL)
    return folder


def launch(recording, out, *options, **environment):
    command = [*MIMC, "run", recording, "--out", out, "--force", *options]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=os.environ | environment)


def whole_run(recording, out, *options, **environment):
    """The process's wall seconds and peak megabytes, and its summary."""
    began, process = time.perf_counter(), launch(recording, out, *options, **environment)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{recording}: the run ended with status {os.waitstatus_to_exitcode(status)}.")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return time.perf_counter() - began, megabytes, json.loads((out / "summary.json").read_text())


def rigs(scratch):
    """Whole commands on rendered PNG images, start-up and report included."""
    for imus, cameras, seconds in ((2, 3, 30), (6, 6, 30), (2, 3, 90)):
        recording = simulated(scratch, imus, cameras, seconds)
        wall_s, megabytes, summary = sorted(
            (whole_run(recording, scratch / "out", *PAPER_OPTIONS) for _ in range(3)), key=lambda r: r[0]
        )[1]
        stages = ", ".join(f"{name} {value:.1f} s" for name, value in summary["timing_s"].items())
        print(
            f"{imus} IMUs, {cameras} cameras, {seconds} s: {seconds / wall_s:.1f} times real time, {megabytes:.0f} MB,"
        )
        print(f"  {summary['errors']['ate']['metres']:.4f} m; {stages}")
    shed = whole_run(simulated(scratch, 6, 6, 30), scratch / "out", "--realtime", *PAPER_OPTIONS)[2]["shed"].values()
    print("6 and 6 at the true pace shed", {kind: sum(own[kind] for own in shed) for kind in ("features", "frames")})


def estimator(_):
    """The estimator alone, from 100 tracks a frame at 30 Hz."""
    import numpy as np
    from timing import timed

    from mimc_vins import Settings
    from mimc_vins.simulation.scenario import Scenario
    from mimc_vins.simulation.simulator import Simulation

    settings, runs = Settings().changed(PAPER), {}
    for imus, cameras in ((1, 1), (2, 3), (6, 6)):
        scenario = {"imus": imus, "cameras": cameras, "features": 100, "camera_rates_hz": 30, "readouts_s": 0.018}
        simulation = Simulation(Scenario(duration_s=30).changed(scenario))
        start = simulation.truth().state_from(simulation.start_ns + 50_000_000)
        runs[imus, cameras] = (simulation.spoiled_rig, settings, list(simulation.measurements()), start)
    rounds = [{rig: timed(*arguments, by_step=True) for rig, arguments in runs.items()} for _ in range(6)][1:]
    for rig in runs:
        ratio = np.median([one[rig].seconds / one[1, 1].seconds for one in rounds])
        seconds = np.median([one[rig].seconds for one in rounds])
        median, slow = np.median([np.percentile(one[rig].steps_s, (50, 99)) for one in rounds], axis=0)
        print(f"{rig[0]} IMUs, {rig[1]} cameras: {seconds:.2f} s, {ratio:.1f} times")
        print(f"  one pair's; a step {1e3 * median:.2f} ms, and {slow / median:.1f} times that at the slowest 1%")


def startup(scratch, recording=None):
    """From launching the command, with the default settings."""
    recording, out = recording or simulated(scratch, 2, 3, 30), scratch / "out"

    def first_pose_s(*options):
        shutil.rmtree(out, ignore_errors=True)
        began = time.perf_counter()
        with launch(recording, out, *options) as process:
            while process.poll() is None and sum(file.stat().st_size for file in out.glob("trajectory.txt")) < 100:
                time.sleep(0.005)
            return time.perf_counter() - began

    def help_s():
        began = time.perf_counter()
        subprocess.run([*MIMC, "--help"], check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - began

    print(f"--help: {sorted(help_s() for _ in range(9))[4]:.2f} s")
    for start in ("auto", "truth") if any(recording.glob("**/state_groundtruth_estimate0")) else ("auto",):
        seconds = sorted(first_pose_s(f"--start={start}") for _ in range(5))[2]
        print(f"First pose, with --start {start}: {seconds:.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        cold_s, warm_s = (whole_run(recording, out, NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
    print(f"First compile: {cold_s - warm_s:.0f} s")


def main():
    parts = {part.__name__: part for part in (rigs, startup, estimator)}  # The last makes this process large.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    parser.add_argument("--keep", type=Path, help="a folder in which the rendered recordings stay for next time")
    parser.add_argument("--recording", type=Path, help="for the start-up times, in place of the paper's rig")
    options = parser.parse_args()
    parts["startup"] = functools.update_wrapper(functools.partial(startup, recording=options.recording), startup)
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    # As pip does. An editable install may have no bytecode, and would then be compiled at every launch.
    compileall.compile_dir(importlib.util.find_spec("mimc_vins").submodule_search_locations[0], quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.parts or parts:
            print(f"== {parts[name].__doc__}", flush=True)
            parts[name](options.keep or Path(scratch))


if __name__ == "__main__":
    main()
