"""Faults that show in the IMUs' own readings: units, noise values and flipped axes."""

from collections.abc import Iterator

import numpy as np

from mimc_vins.calibration.algebra import skew
from mimc_vins.calibration.extrinsics import ExtrinsicsFit
from mimc_vins.calibration.gyro_integration import IntegratedGyro
from mimc_vins.calibration.imu_fit import RigidPair
from mimc_vins.calibration.logs import ImuLog
from mimc_vins.calibration.noise import noise_floor
from mimc_vins.diagnosis.findings import Fault
from mimc_vins.formats.rigs.sensors import NOISE_KEYS
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Imu

_FASTEST_USUAL = 8.0  # rad/s. No rig that carries a camera keeps this up.
_DEGREES_ABOVE, _DEGREES_RATIO = 1.5, 15.0
# Noise is often inflated up to tenfold on purpose, and vibration raises the floor by more than that.
_TOO_LARGE, _TOO_SMALL = 10.0, 50.0
_ORDINARY = {"gyro_noise": 1e-3, "accel_noise": 1e-2}
_BEST_MEMS = {"gyro_noise": 1e-5, "accel_noise": 1e-4}
_WALKS = {"gyro_walk": (1e-8, 1e-2), "accel_walk": (1e-7, 0.3)}
_LEAST_CONFLICT, _PLAINLY_BETTER = 0.05, 0.4  # m/s^2 between two accelerometers, and a share of that
_CELL_S, _LAG = 0.5, 4
_LEAST_RESIDUAL, _CLEARLY_BETTER = 0.5, 0.7  # m/s^2, and a share of that residual RMS


def cell_means(log: ImuLog, cell_s: float) -> tuple[Array, Array]:
    """The middle times and the mean readings of the cells that samples cover."""
    starts = log.t[0] + np.unique((log.t - log.t[0]) // cell_s) * cell_s
    starts = starts[log.covers(starts, starts + cell_s)]
    return starts + 0.5 * cell_s, log.means(starts[:, None] + (0.0, cell_s))[:, 0]


def usual_length(vectors: Array) -> float:
    return float(np.median(np.linalg.norm(vectors, axis=1))) if len(vectors) else 0.0


def unit_faults(log: ImuLog, gravity: float) -> Iterator[Fault]:
    """Gravity is always there to be seen, so it gives away a wrong unit or order."""
    name, gyro, accel = log.name, usual_length(log.gyro), usual_length(log.accel)
    # Gravity outlasts averaging. An acceleration that only happens to be near 1 does not.
    steady = usual_length(cell_means(log, 1.0)[1][:, 3:]) or accel
    if 0.8 < gyro / gravity < 1.25 and accel < 0.4 * gravity:
        yield Fault(
            name,
            "columns swapped",
            f"The gyro reads {gyro:.2f} and the accelerometer {accel:.2f}, so their columns are swapped. "
            "Name them in the file's header: timestamp,a_x,a_y,a_z,w_x,w_y,w_z.",
        )
        return
    reads = f"The accelerometer usually reads {accel:.2f}, not {gravity:.2f}"
    if (
        0.85 < accel < 1.2
        and steady > 0.8 * accel
        and np.quantile(np.linalg.norm(log.accel, axis=1), 0.25) > 0.8 * accel
    ):
        yield Fault(name, "accel unit", f"{reads}. The values look like g; set {name}.accel_unit=g.")
    elif accel < 0.5 * gravity:
        yield Fault(
            name,
            "gravity removed",
            f"{reads}, so the driver has removed gravity. Record the raw acceleration, not the linear one.",
        )
    elif accel > 2.0 * gravity:
        remedy = f"If the values are in m/s^2, set {name}.accel_unit=m/s^2. Otherwise convert them."
        yield Fault(name, "accel unit", f"{reads}. {remedy}")
    if gyro > _FASTEST_USUAL:
        yield _degrees(name, f"The gyro usually reads {gyro:.1f} rad/s")


def degree_faults(log: ImuLog, independent_rate: float) -> Iterator[Fault]:
    """Detect a gyro in deg/s whose slow rotation passes for fast rotation in rad/s, by another sensor's rate."""
    rate = usual_length(cell_means(log, 0.1)[1][:, :3])
    if rate > max(_DEGREES_ABOVE, _DEGREES_RATIO * independent_rate):
        yield _degrees(
            log.name, f"The gyro usually reads {rate:.1f} rad/s where other sensors see {independent_rate:.2f}"
        )


def noise_faults(imu: Imu, log: ImuLog) -> Iterator[Fault]:
    floor = noise_floor(log)
    if not imu.noise_known or floor is None:
        return
    for field, measured in zip(_ORDINARY, floor, strict=True):
        given = getattr(imu, field)
        if given > max(_TOO_LARGE * measured, _ORDINARY[field]):
            cause = f"It may be one sample's deviation, which is {log.period_s**-0.5:.0f} times the density, or in "
            cause += "degrees" if field == "gyro_noise" else "another unit"
        elif given < max(min(measured, _ORDINARY[field]) / _TOO_SMALL, min(measured / _TOO_LARGE, _BEST_MEMS[field])):
            cause = "It may be a variance, or in another unit"
        else:
            continue
        yield Fault(
            imu.name,
            "noise",
            f"The rig's {NOISE_KEYS[field]} is {given:.2g}, and the samples show about {measured:.2g}. {cause}. "
            f"Give the continuous-time density, in {'rad/s' if field == 'gyro_noise' else 'm/s^2'} per sqrt(Hz).",
        )
    for field, (least, most) in _WALKS.items():
        if not least <= getattr(imu, field) <= most:
            yield Fault(
                imu.name,
                "noise",
                f"The rig's {NOISE_KEYS[field]} is {getattr(imu, field):.2g}, and real IMUs have {least:g} to "
                f"{most:g}. Give the continuous-time density in SI units, not its square.",
            )


def tilt_faults(log: ImuLog) -> Iterator[Fault]:
    """Detect a flipped axis.

    Gravity must rotate in the accelerometer's frame as the gyro says. An axis is flipped if reversing it makes the two
    agree far better.
    """
    t, means = cell_means(log, _CELL_S)
    firsts = np.flatnonzero(t[_LAG:] - t[:-_LAG] < (_LAG + 0.5) * _CELL_S)
    if len(firsts) < 10:
        return
    rotations = IntegratedGyro(log).rotations(np.column_stack([t[firsts], t[firsts + _LAG]]), np.zeros(3))

    def residual_rms(signs: Array) -> float:
        rotated = np.einsum("nij,nj->ni", rotations.R, signs * means[firsts + _LAG, 3:])
        # r = R a_later - a_earlier. Its Jacobian by the gyro's bias is -[R a_later]x dR/d(bias), and that is fitted
        # out.
        errors, by_bias = (
            (rotated - signs * means[firsts, 3:]).ravel(),
            (skew(rotated) @ rotations.by_bias).reshape(-1, 3),
        )
        return float(np.sqrt(np.mean((errors - by_bias @ np.linalg.lstsq(by_bias, errors)[0]) ** 2)))

    given, reversed_ = residual_rms(np.ones(3)), [residual_rms(signs) for signs in 1.0 - 2.0 * np.eye(3)]
    # On a level road only the turns' own accelerations change, and a flip could mimic those.
    tilting = np.sqrt((rotations.R @ means[:, 3:].mean(axis=0)).var(axis=0).mean())
    if tilting > 0.5 * given and given > _LEAST_RESIDUAL and min(reversed_) < _CLEARLY_BETTER * given:
        yield Fault(
            log.name,
            "axis flipped",
            "Gravity does not rotate in the accelerometer as the gyro says, so an axis of one is flipped: most likely "
            f"{'xyz'[int(np.argmin(reversed_))]}, or the other two. Mend the signs of the columns, so that both use "
            "one right-handed frame.",
        )


def flipped_accelerometer(reference: ImuLog, other: ImuLog, found: ExtrinsicsFit) -> tuple[str, str] | None:
    """Test whether reversing one axis of either accelerometer makes the two agree far better.

    If so, returns the best axis to reverse in the reference, and the best in the other IMU.
    """
    pair = RigidPair(reference, other, found.offset_s)
    lever, forces = pair.lever[pair.usable].reshape(-1, 3), pair.reference[pair.usable, 3:]
    rotated = (pair.linearised(found.R, np.zeros(3), found.offset_s)[0] + pair.reference)[pair.usable, 3:]

    def residual_rms(differences: Array) -> float:
        return float(np.std(differences.ravel() - lever @ np.linalg.lstsq(lever, differences.ravel())[0]))

    flips = 1.0 - 2.0 * np.eye(3)
    in_reference = [residual_rms(rotated - signs * forces) for signs in flips]
    in_other = [residual_rms((rotated @ found.R * signs) @ found.R.T - forces) for signs in flips]
    as_given = residual_rms(rotated - forces)
    if min(*in_reference, *in_other) > _PLAINLY_BETTER * as_given or as_given < _LEAST_CONFLICT:
        return None
    return "xyz"[int(np.argmin(in_reference))], "xyz"[int(np.argmin(in_other))]


def _degrees(name: str, evidence: str) -> Fault:
    return Fault(name, "gyro unit", f"{evidence}. The values look like deg/s; set {name}.gyro_unit=deg/s.")
