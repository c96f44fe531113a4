"""Hands on a recording's measurements at the pace at which they were taken."""

import time
from collections.abc import Iterable, Iterator, Mapping

from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.measurements import ImuSamples, Measurement

# A longer leap in a sensor's stamps is a step of its clock, or a pause that is not worth sitting through.
LONGEST_WAIT_NS = 2_000_000_000


def paced(
    measurements: Iterable[Measurement], offsets_s: Mapping[str, float], monitor: JobMonitor
) -> Iterator[Measurement]:
    """A batch of IMU samples comes when its last one was taken. It ends early if the monitor is asked to stop."""
    leads_ns = {name: round(offset * 1e9) for name, offset in offsets_s.items()}
    newest_ns = to_wall_ns = None
    for measurement in measurements:
        stamp_ns = measurement.t_ns.item(-1) if isinstance(measurement, ImuSamples) else measurement.t_ns
        t_ns = stamp_ns + leads_ns[measurement.sensor]
        if newest_ns is None or to_wall_ns is None:
            newest_ns, to_wall_ns = t_ns, time.monotonic_ns() - t_ns
        elif abs(t_ns - newest_ns) > LONGEST_WAIT_NS:
            leads_ns[measurement.sensor] += newest_ns - t_ns
        else:
            newest_ns = max(newest_ns, t_ns)
        time.sleep(max(0, newest_ns + to_wall_ns - time.monotonic_ns()) * 1e-9)
        if monitor.stop_asked:
            return
        yield measurement
