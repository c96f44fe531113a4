"""Runs every real recording and filmed flight, self-started, and prints its errors beside the peers'.

The recordings are looked up in MIMC_DATA, under the names in docs/results.md. One run moves by about 20% by chance, so
each recording is run from several first frames, and each figure is the median with the range.
"""

import argparse
import itertools
import math
import os
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np

from mimc_vins import Estimate, Event, Odometry, Rig, Settings
from mimc_vins.errors import InputError, MimcError, suggest
from mimc_vins.evaluation.metrics import evaluate
from mimc_vins.formats.settings_file import load_settings
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.jobs.run import RunJob, _opened
from mimc_vins.jobs.sources import Source
from mimc_vins.jobs.withholding import withheld
from mimc_vins.measurements import Trajectory
from mimc_vins.odometry import blas_threads  # Its lock cannot be sent to a worker, but the module can.
from mimc_vins.report.markup import markdown_table
from mimc_vins.simulation.silence import Silence

# The position errors of OpenVINS and sqrtVINS, in metres. They start from the truth, except where marked.
RECORDINGS = {
    "euroc-mh01-20s": ("0.009*", "0.010*"),
    "euroc-mh01-flight": ("0.090", "0.052"),
    "euroc-v101-still": ("", ""),
    "kitti-four-cameras": ("0.67", "0.68"),
    "euroc-mh01-tracks": ("0.333", "0.228"),
    "kitti-01-tracks": ("44.3", "34.6"),
    "kitti-07-tracks": ("2.48", "14.2"),
    "tango-loop-tracks": ("", ""),
}
FILMS = {
    "v102": ("0.056*", "0.081"),
    "v201": ("0.109*", "0.107"),
    "v203": ("0.409*", "0.281"),
    "mh04": ("0.355*", "0.255"),
}
HEADER = ["recording", "metres", "degrees", "NEES", "first pose, s", "events in all runs", "OpenVINS", "sqrtVINS"]
FRAMES_BETWEEN_STARTS = 3
IMU_LEAD_S = 0.02  # Samples are kept from this long before the first frame.
NOISE_VALUES = ("gyro_noise", "gyro_walk", "accel_noise", "accel_walk")


class Entry(NamedTuple):
    name: str
    path: Path | None
    peers: tuple[str, str] = ("", "")


class Result(NamedTuple):
    """One run. A figure is NaN if there is no truth to score it by, and infinite if the run gave no poses."""

    metres: float
    degrees: float
    nees: float
    first_pose_s: float
    events: list[str]


def run_once(path: Path, settings: Settings, first_frame: int, noise_factor: float) -> Result:
    """The rig is completed as `mimc run` completes it. Nothing is written."""
    source, settings = _opened(RunJob(path, Path(), settings=settings), JobMonitor())
    imus = [replace(imu, **{key: noise_factor * getattr(imu, key) for key in NOISE_VALUES}) for imu in source.rig.imus]
    rig, first_ns = Rig(tuple(imus), source.rig.cameras), source.span_ns[0]
    skipped_s = seconds_before(source, first_frame)
    silences = [Silence(name, -math.inf, skipped_s) for name in rig.names] if first_frame else []
    measurements = source.recording.measurements(rig.names, source.offsets_s)
    outputs = []
    with Odometry(rig, settings) as odometry, blas_threads.one_blas_thread:
        for measurement in withheld(measurements, silences, first_ns, source.offsets_s):
            outputs += odometry.feed(measurement)
        outputs += odometry.finish()

    events = [one.kind for one in outputs if isinstance(one, Event)]
    estimates = [one for one in outputs if isinstance(one, Estimate) and one.status != "lost"]
    if len(estimates) < 2:
        return Result(math.inf, math.inf, math.inf, math.inf, [*events, "never started"])
    first_pose_s = (estimates[0].t_ns - first_ns) * 1e-9 - skipped_s
    if (truth := source.recording.truth()) is None:
        return Result(math.nan, math.nan, math.nan, first_pose_s, events)
    errors = evaluate(Trajectory.of(estimates), truth, np.array([one.covariance for one in estimates]))
    return Result(errors["ate"]["metres"], errors["ate"]["degrees"], errors["nees"]["position"], first_pose_s, events)


def seconds_before(source: Source, frame: int) -> float:
    """How much of the recording to leave out, so that it begins with this frame of the first camera."""
    if frame == 0:
        return 0.0
    camera = source.rig.cameras[0]
    frames = list(itertools.islice(source.recording.measurements([camera.name]), frame - 1, frame + 1))
    if len(frames) < 2:
        raise InputError(f"{camera.name} has no frame {frame}. Give fewer --starts.")
    lead_s = min(IMU_LEAD_S, 0.5e-9 * (frames[1].t_ns - frames[0].t_ns))
    return (frames[1].t_ns - source.span_ns[0]) * 1e-9 + camera.time_offset_s - lead_s


def attempt(path: Path, settings: Settings, first_frame: int, noise_factor: float) -> Result:
    """A run that fails is a result too, so that it does not cost the other rows."""
    try:
        return run_once(path, settings, first_frame, noise_factor)
    except Exception as error:
        print(f"{path}, from frame {first_frame}: {type(error).__name__}: {error}", file=sys.stderr)
        return Result(math.inf, math.inf, math.inf, math.inf, ["failed"])


def spread(values: tuple[float, ...]) -> str:
    """The median, and the range of several values."""
    if np.isnan(values).any():
        return ""
    median, least, most = (
        np.format_float_positional(value, 3, fractional=False, trim="-")
        for value in (np.median(values), min(values), max(values))
    )
    return f"{median} ({least} to {most})" if len(values) > 1 else median


def row(entry: Entry, results: list[Result]) -> list[str]:
    *figures, events = zip(*results, strict=True)
    kinds = Counter(itertools.chain(*events))
    counts = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common())
    return [entry.name, *map(spread, figures), counts or "none", *entry.peers]


def chosen(options: argparse.Namespace) -> list[Entry]:
    """The recordings to run. A line is printed for each that is missing."""
    data = Path(os.environ.get("MIMC_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    entries = [Entry(name, data / name, peers) for name, peers in RECORDINGS.items()]
    entries += [Entry(name, options.films and options.films / name, peers) for name, peers in FILMS.items()]
    entries += [Entry(path.resolve().name, path) for path in options.recordings]
    names, only = [entry.name for entry in entries], [name for text in options.only for name in text.split(",")]
    for name in only:
        if name not in names:
            raise InputError(f"There is no recording {name!r}. {suggest(name, names)}")
    found = []
    for entry in (entry for entry in entries if entry.name in (only or names)):
        if entry.path is None:
            print(f"{entry.name} is skipped: give --films.")
        elif not entry.path.exists():
            print(f"{entry.name} is skipped: {entry.path} does not exist.")
        else:
            found.append(entry)
    return found


def benchmark(options: argparse.Namespace) -> bool:
    """Prints each row as soon as it is known. False if a run failed."""
    settings, entries = load_settings(None, options.set), chosen(options)
    if not entries:
        raise InputError("There is nothing to run. Set MIMC_DATA, or give --films or a recording.")
    results = joblib.Parallel(options.jobs, return_as="generator", batch_size=1)(
        joblib.delayed(attempt)(entry.path, settings, FRAMES_BETWEEN_STARTS * start, options.noise_factor)
        for entry in entries
        for start in range(options.starts)
    )
    print("\n" + markdown_table(HEADER, []).strip(), flush=True)
    waiting, own, succeeded = iter(entries), [], True
    for result in results:
        own.append(result)
        succeeded &= "failed" not in result.events
        if len(own) == options.starts:
            print(markdown_table(HEADER, [row(next(waiting), own)]).splitlines()[-1], flush=True)
            own = []
    print("\nThe peers' figures are position errors in metres. They start from the truth, except where marked \\*.")
    return succeeded


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="*", type=Path, help="further recordings")
    parser.add_argument("--films", type=Path, metavar="DIR", help=f"the folder that holds {', '.join(FILMS)}")
    parser.add_argument(
        "--starts", type=int, default=5, metavar="N", help="runs of each, from frames 0, 3, 6 and so on"
    )
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="runs at a time")
    parser.add_argument("--only", action="append", default=[], metavar="NAME", help="may be repeated, or have commas")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a setting")
    parser.add_argument("--noise-factor", type=float, default=1.0, metavar="F", help="times each IMU's noise values")
    options = parser.parse_intermixed_args(arguments)
    if min(options.starts, options.jobs) < 1 or not 0 < options.noise_factor < math.inf:
        parser.error("--starts, --jobs and --noise-factor must be positive.")
    try:
        return 0 if benchmark(options) else 1
    except MimcError as error:
        parser.error(str(error))


if __name__ == "__main__":
    sys.exit(main())
