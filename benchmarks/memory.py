"""The peak memory of `mimc run` on a long recording, against a short one. See docs/speed.md."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

MIMC = (sys.executable, "-m", "mimc_vins")


def peak(recording, out, options):
    """The process's peak megabytes, and the seconds of the recording."""
    command = [*MIMC, "run", recording, "--out", out, *options]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit(f"{recording}: the run ended with status {os.waitstatus_to_exitcode(status)}.")
    megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return megabytes, json.loads((out / "summary.json").read_text())["duration_s"]


def simulated(folder, seconds):
    options = ("--imus=1", "--cameras=1", f"--duration={seconds}", "--images")
    subprocess.run([*MIMC, "simulate", folder, *options], check=True, stdout=subprocess.DEVNULL)
    return folder


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other options, such as --start=truth, go to the runs."
    )
    parser.add_argument(
        "--recordings", nargs=2, type=Path, metavar=("SHORT", "LONG"), help="Default: render one minute and ten."
    )
    options, for_runs = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        recordings = options.recordings or [simulated(scratch / f"{seconds}-s", seconds) for seconds in (60, 600)]
        peak(recordings[0], scratch / "warm-up", for_runs)  # It may have to compile.
        peaks = [peak(recording, scratch / f"out-{k}", for_runs) for k, recording in enumerate(recordings)]
    for megabytes, seconds in peaks:
        print(f"{seconds:.0f} s: {megabytes:.1f} MB")
    print(f"The long run takes {peaks[1][0] / peaks[0][0]:.3f} times the memory.")


if __name__ == "__main__":
    main()
