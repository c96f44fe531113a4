"""Alternates our run of a recording with any outside commands, and reports the ratios. See docs/speed.md.

In a command, {out} stands for a TUM file that it should write, to be scored. Its time is the wall time of its process,
unless it prints a line "seconds X" with the time of its own loop.
"""

import argparse
import gc
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import error_text, timed

from mimc_vins import open_recording
from mimc_vins.formats.settings_file import load_settings
from mimc_vins.formats.trajectories import read_trajectory


def outside(command, out):
    """The time of its loop, and of its process."""
    words, began = [word.replace("{out}", str(out)) for word in command], time.perf_counter()
    printed = subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout
    wall_s, own = time.perf_counter() - began, re.search(r"^seconds (\S+)$", printed, re.MULTILINE)
    return float(own[1]) if own else wall_s, wall_s


def compare(options, scratch):
    settings, recording = load_settings(None, options.set), open_recording(options.recording)
    rig, truth = (
        recording.rig().select(options.sensors.split(",") if options.sensors else recording.sensors),
        recording.truth(),
    )
    offsets = {sensor.name: sensor.time_offset_s for sensor in rig.sensors}
    held = list(recording.measurements(rig.names, offsets)) if options.preload else None
    start = truth.state_from(
        max(recording.spans_ns[rig.imus[0].name][0], recording.spans_ns[rig.cameras[0].name][0] - 20_000_000)
    )
    own_command = [sys.executable, "-m", "mimc_vins", "run", str(options.recording), "--start=truth", "--force"]
    own_command += [f"--out={scratch}", f"--sensors={','.join(rig.names)}", *(f"--set={one}" for one in options.set)]
    gc.freeze()  # The recording in memory is no part of what a run has to search for garbage.
    peers = dict(peer.split("=", 1) for peer in options.peer)
    times = {name: [] for name in ("mimc-vins", *peers)}
    for _ in range(1 + options.rounds):  # The first fills the caches.
        ours = timed(rig, settings, held or recording.measurements(rig.names, offsets), start)
        times["mimc-vins"].append((ours.seconds, np.nan if held else outside(own_command, "")[1]))
        for n, (name, command) in enumerate(peers.items()):
            times[name].append(outside(shlex.split(command), scratch / f"{n}.txt"))

    errors = [error_text(ours.trajectory, truth)]
    for n in range(len(peers)):
        errors.append(error_text(read_trajectory(file), truth) if (file := scratch / f"{n}.txt").exists() else "")
    print("| system | degrees / metres | loop, s | ours over it | process, s | ours over it |\n" + "|---" * 6 + "|")
    for (name, rounds), error in zip(times.items(), errors, strict=True):
        seconds, ratios = np.median(rounds[1:], axis=0), np.median(np.divide(times["mimc-vins"], rounds)[1:], axis=0)
        process = " | " if held else f"{seconds[1]:.2f} | {ratios[1]:.2f}"
        print(f"| {name} | {error} | {seconds[0]:.3f} | {ratios[0]:.2f} | {process} |")
    print("Our stages:", ", ".join(f"{name} {seconds:.3f} s" for name, seconds in ours.stages_s.items()))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, help="with ground truth, from which we start")
    parser.add_argument("--peer", action="append", default=[], metavar="NAME=COMMAND")
    parser.add_argument("--sensors", help="such as imu0,cam0")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--preload", action="store_true", help="read the files before our loop, to time the estimator")
    parser.add_argument("--rounds", type=int, default=5)
    with tempfile.TemporaryDirectory() as scratch:
        compare(parser.parse_args(arguments), Path(scratch))


if __name__ == "__main__":
    main()
