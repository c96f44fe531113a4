"""Time and peak memory of `mimc run` on a simulated recording, and on one ten times as long. See docs/recordings.md."""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MOST_TIME_RATIO, MOST_MEMORY_RATIO = 11.0, 1.2
MIMC = (sys.executable, "-m", "mimc_vins")
SIMULATED = {"tracks": (), "images": ("--images", "--set", "resolution=320x240")}


def simulate(folder: Path, content: str, duration_s: float) -> Path:
    options = ("--imus", "1", "--cameras", "1", "--duration", str(duration_s), *SIMULATED[content])
    subprocess.run([*MIMC, "simulate", str(folder), *options], check=True, stdout=subprocess.DEVNULL)
    return folder


def convert(folder: Path, kind: str) -> Path:
    """The folder's recording as a bag, written as the tests write theirs."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from formats.recordings.bag_files import messages_of, write_bag

    from mimc_vins import open_recording

    (target := folder / kind).mkdir()
    return write_bag(target, kind, messages_of(open_recording(folder).measurements()), chunk_bytes=2**20)


def measure(recording: Path, rig: Path) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak resident megabytes of one run."""
    began = time.perf_counter()
    command = [*MIMC, "run", str(recording), "--rig", str(rig), "--out", str(rig / "out"), "--force"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{recording}: the run ended with status {os.waitstatus_to_exitcode(status)}.")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, megabytes


def compare(name: str, recordings: list[Path], rigs: list[Path]) -> bool:
    measure(recordings[0], rigs[0])  # Compiles whatever is not cached.
    short, long = map(measure, recordings, rigs)
    cells = [
        f"{a:.1f} to {b:.1f} {unit} ({b / a:.2f}x)" for a, b, unit in zip(short, long, ("s", "s", "MB"), strict=True)
    ]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return long[0] <= MOST_TIME_RATIO * short[0] and long[2] <= MOST_MEMORY_RATIO * short[2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=float, default=15.0, help="seconds of the shorter recording")
    parser.add_argument("--bags", nargs="*", default=["ros1", "mcap"], choices=["ros1", "sqlite", "mcap"])
    options, met = parser.parse_args(), []
    print("| recording | wall time | CPU time | peak memory |\n|---|---|---|---|")
    # A child's peak memory starts from its parent's, so this process must stay small.
    with tempfile.TemporaryDirectory() as scratch, multiprocessing.Pool(1) as pool:
        for content in SIMULATED:
            folders = [simulate(Path(scratch, f"{content}{k}"), content, k * options.duration) for k in (1, 10)]
            met.append(compare(f"folder of {content}", folders, folders))
            for kind in options.bags if content == "images" else ():
                bags = [pool.apply(convert, (folder, kind)) for folder in folders]
                met.append(compare(f"{kind} bag of images", bags, folders))
    raise SystemExit(0 if all(met) else "A ratio is over its limit.")


if __name__ == "__main__":
    main()
