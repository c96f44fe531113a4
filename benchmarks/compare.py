"""Alternates our run of a recording with any outside commands, and reports the ratios. See docs/speed.md.

In a command, {out} stands for a TUM file that it should write, to be scored. Whole processes are timed. With --preload,
our loop is timed, and each command must print a line "seconds X" with the time of its own.
"""

import argparse
import compileall
import gc
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import error_text, timed

import mimc_vins
from mimc_vins import open_recording
from mimc_vins.formats.settings_file import load_settings
from mimc_vins.formats.trajectories import read_trajectory


def process(command, out, loop_only=False):
    """Its wall and CPU seconds, or else the seconds of its loop."""
    words, before, began = [word.replace("{out}", str(out)) for word in command], os.times(), time.perf_counter()
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    wall_s, after = time.perf_counter() - began, os.times()
    own = re.search(r"^seconds (\S+)$", done.stdout, re.MULTILINE)
    if done.returncode or (loop_only and not own):
        sys.exit(f"{shlex.join(words)} failed, or did not print its seconds:\n{done.stdout}{done.stderr}")
    cpu_s = after.children_user + after.children_system - before.children_user - before.children_system
    return [float(own[1])] if loop_only else [wall_s, cpu_s]


def our_loop(options, recording, rig):
    """A function that runs the odometry on measurements that are in memory."""
    held = list(recording.measurements(rig.names, {sensor.name: sensor.time_offset_s for sensor in rig.sensors}))
    first_sample, first_image = (recording.spans_ns[sensors[0].name][0] for sensors in (rig.imus, rig.cameras))
    start, settings = (
        recording.truth().state_from(max(first_sample, first_image - 20_000_000)),
        load_settings(None, options.set),
    )
    gc.freeze()  # The recording is no part of what a run has to search for garbage.
    return lambda: timed(rig, settings, held, start)


def compare(options, scratch):
    recording = open_recording(options.recording)
    rig = recording.rig().select(options.sensors.split(",") if options.sensors else recording.sensors)
    loop = our_loop(options, recording, rig) if options.preload else None
    own_command = [sys.executable, "-m", "mimc_vins", "run", str(options.recording), "--start=truth", "--force"]
    own_command += ["--out={out}", f"--sensors={','.join(rig.names)}", *(f"--set={one}" for one in options.set)]
    peers = dict(peer.split("=", 1) for peer in options.peer)
    times = {name: [] for name in ("mimc-vins", *peers)}
    for _ in range(1 + options.rounds):  # The first fills the caches.
        ours = loop and loop()
        times["mimc-vins"].append([ours.seconds] if loop else process(own_command, scratch / "ours"))
        for n, (name, command) in enumerate(peers.items()):
            times[name].append(process(shlex.split(command), scratch / f"{n}.txt", options.preload))

    files = [scratch / f"{n}.txt" for n in range(len(peers))]
    paths = [ours.trajectory if loop else read_trajectory(scratch / "ours" / "trajectory.txt")]
    paths += [read_trajectory(file) if file.exists() else None for file in files]
    columns = ["loop"] if loop else ["wall", "CPU"]
    print("| system | degrees / metres |" + "".join(f" {name}, s | ours over it (range) |" for name in columns))
    print("|---" * (2 + 2 * len(columns)) + "|")
    for (name, rounds), path in zip(times.items(), paths, strict=True):
        cells = [name, error_text(path, recording.truth()) if path else ""]
        for seconds, ratios in zip(np.transpose(rounds[1:]), np.divide(times["mimc-vins"], rounds)[1:].T, strict=True):
            cells += [
                f"{np.median(seconds):.2f}",
                f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
            ]
        print(f"| {' | '.join(cells)} |")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, help="with ground truth, from which we start")
    parser.add_argument("--peer", action="append", default=[], metavar="NAME=COMMAND")
    parser.add_argument("--sensors", help="such as imu0,cam0")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--preload", action="store_true", help="read the files before our loop, to time the estimator")
    parser.add_argument("--rounds", type=int, default=7)
    # As pip does. An editable install may have no bytecode, and would then be compiled at every launch.
    compileall.compile_dir(Path(mimc_vins.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        compare(parser.parse_args(arguments), Path(scratch))


if __name__ == "__main__":
    main()
