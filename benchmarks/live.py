"""Feeds a simulated rig to LiveOdometry at its true pace, as raw images and single IMU samples, with default settings.

It prints what was shed, the CPU time of each stage, the latency and the error. Rendering takes minutes, and a second of
the default rig takes 110 MB, so `--keep` a folder for the frames. See docs/speed.md.
"""

import argparse
import hashlib
import os
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from mimc_vins import Estimate, Image, ImuSamples, LiveOdometry
from mimc_vins.evaluation.metrics import evaluate
from mimc_vins.measurements import Trajectory
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.simulator import Simulation

SETTLED_S = 3.0  # The latency is taken from then on, when the odometry has started.


def rendered(images, file):
    """The images' pixels in one array, which is mapped from a file that is written if it is missing."""
    if not file.exists():
        first, partial = images[0].pixels(), file.with_suffix(".partial")
        frames = np.lib.format.open_memmap(partial, "w+", first.dtype, (len(images), *first.shape))
        for frame, image in zip(frames, images, strict=True):
            frame[:] = image.pixels()
        frames.flush()
        partial.rename(file)
    frames = np.load(file, mmap_mode="r")
    frames.ravel()[::4096].sum()  # Every page is read now, and not during the run.
    return np.asarray(frames)


def arrivals(simulation, folder):
    """Each measurement with its time in imu0's clock, in order."""
    measurements = list(simulation.measurements())
    images = [one for one in measurements if isinstance(one, Image)]
    name = hashlib.sha256(simulation.scenario.model_dump_json().encode()).hexdigest()[:12]
    frames = rendered(images, folder / f"frames-{name}.npy")
    stamped = [(one.t_ns, Image(one.sensor, one.t_ns, frame)) for one, frame in zip(images, frames, strict=True)]
    for batch in (one for one in measurements if isinstance(one, ImuSamples)):
        for k, t_ns in enumerate(batch.t_ns.tolist()):
            stamped.append((t_ns, ImuSamples(batch.sensor, [t_ns], batch.gyro[k : k + 1], batch.accel[k : k + 1])))
    rig = simulation.true_rig
    offsets_ns = {sensor.name: round(sensor.time_offset_s * 1e9) for sensor in (*rig.imus, *rig.cameras)}
    return sorted(((t_ns + offsets_ns[one.sensor], one) for t_ns, one in stamped), key=lambda pair: pair[0])


def play(odometry, timed):
    """Returns the estimates, each one's age in seconds when it was handed over, and the CPU seconds of `feed`."""
    estimates, ages_s, feeding_s, to_wall_ns = [], [], 0.0, time.monotonic_ns() - timed[0][0]
    for t_ns, measurement in timed:
        if (early_ns := t_ns + to_wall_ns - time.monotonic_ns()) > 0:
            time.sleep(early_ns * 1e-9)
        began = time.thread_time()
        outputs = odometry.feed(measurement)
        feeding_s += time.thread_time() - began
        for estimate in (one for one in outputs if isinstance(one, Estimate)):
            estimates.append(estimate)
            if estimate.t_ns - timed[0][0] > SETTLED_S * 1e9:
                ages_s.append((time.monotonic_ns() - to_wall_ns - estimate.t_ns) * 1e-9)
    return estimates, ages_s, feeding_s


def measure(simulation, timed):
    with LiveOdometry(simulation.spoiled_rig) as odometry:
        worker = next(thread for thread in threading.enumerate() if thread.name == "mimc-filter")
        began = time.perf_counter(), time.process_time()
        estimates, ages_s, feeding_s = play(odometry, timed)
        filter_s = time.clock_gettime(time.pthread_getcpuclockid(worker.ident))
        wall_s, whole_s, stages = time.perf_counter() - began[0], time.process_time() - began[1], odometry.timing_s
        estimates += [one for one in odometry.finish() if isinstance(one, Estimate)]
    shed = {kind: sum(own[kind] for own in odometry.shed.values()) for kind in ("features", "frames")}
    print(f"Shed: {shed['features']} features and {shed['frames']} frames.")
    shares = {"feed": feeding_s, "tracking": stages["decoding"] + stages["tracking"], "the filter's thread": filter_s}
    shares["the rest, with this player"] = whole_s - sum(shares.values())
    print(f"CPU time: {whole_s / wall_s:.0%} of a core:", ", ".join(f"{k} {s / wall_s:.0%}" for k, s in shares.items()))
    if not ages_s:
        raise SystemExit("No estimate came while the measurements were fed.")
    median, slow, slowest = 1e3 * np.percentile(ages_s, (50, 99, 100))
    print(f"Age of an estimate: median {median:.0f} ms, 99th percentile {slow:.0f} ms, at most {slowest:.0f} ms.")
    error = evaluate(Trajectory.of(estimates), simulation.truth())["ate"]
    print(f"Error: {error['metres']:.4f} m and {error['degrees']:.2f} degrees. Verdict: {odometry.verdict.grade}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder in which the rendered frames stay for next time")
    parser.add_argument("--one-core", action="store_true", help="pin the whole process to one core")
    parser.add_argument("--cameras", type=int, default=4)
    parser.add_argument("--imus", type=int, default=2)
    parser.add_argument("--resolution", default="1280x720")
    parser.add_argument("--rate", type=float, default=30.0, help="of the cameras, in Hz")
    parser.add_argument("--duration", type=float, default=15.0, help="in seconds")
    options = parser.parse_args()
    if options.one_core:  # Threads that start later inherit it.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    changes = {"imus": options.imus, "cameras": options.cameras, "resolution": options.resolution}
    scenario = Scenario(images=True, duration_s=options.duration).changed(changes | {"camera_rates_hz": options.rate})
    simulation = Simulation(scenario)
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        measure(simulation, arrivals(simulation, folder))


if __name__ == "__main__":
    main()
