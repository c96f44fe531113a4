"""Withholds sensors' data for a time, as --fail asks. The odometry finds out for itself."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from mimc_vins.errors import InputError, suggest
from mimc_vins.measurements import ImuSamples, Measurement
from mimc_vins.simulation.silence import Silence


def require_known(silences: Sequence[Silence], names: list[str]) -> None:
    for silence in silences:
        if silence.sensor not in names:
            raise InputError(f"--fail names {silence.sensor!r}, which is not in use. {suggest(silence.sensor, names)}")


def withheld(
    measurements: Iterable[Measurement], silences: Sequence[Silence], start_ns: int, offsets_s: Mapping[str, float]
) -> Iterator[Measurement]:
    for measurement in measurements:
        own = [silence for silence in silences if silence.sensor == measurement.sensor]
        if not own:
            yield measurement
            continue
        t = np.atleast_1d(measurement.t_ns - start_ns) * 1e-9 + offsets_s[measurement.sensor]
        kept = np.all([(t < silence.from_s) | (t >= silence.to_s) for silence in own], axis=0)
        if kept.all():
            yield measurement
        elif kept.any() and isinstance(measurement, ImuSamples):
            yield ImuSamples(
                measurement.sensor, measurement.t_ns[kept], measurement.gyro[kept], measurement.accel[kept]
            )
