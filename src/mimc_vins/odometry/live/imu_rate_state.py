"""Carries the filter's last state forward through the IMU samples that have arrived since."""

import math
import threading
from typing import NamedTuple

from mimc_vins.filter import layout as at
from mimc_vins.filter.datum import imu_covariance
from mimc_vins.filter.forecast import forecast
from mimc_vins.filter.prediction import is_sound
from mimc_vins.geometry.small import Array
from mimc_vins.measurements import ImuSamples, LiveState, Status
from mimc_vins.odometry.health.recovery import Seam
from mimc_vins.odometry.live.recent_samples import RecentSamples
from mimc_vins.odometry.navigator import Navigator
from mimc_vins.rig import Rig

STAND_IN = 0.03  # s by which another IMU must be ahead of the base to be used in its place
OVERDUE = 1.5  # s past the filter, from which the state is degraded


class _Lead(NamedTuple):
    """One IMU's part of the filter's state, and the stamp from which the filter counts its seconds."""

    name: str
    row: Array
    P: Array
    origin_ns: int


class _Basis(NamedTuple):
    leads: list[_Lead]
    origin_ns: int
    status: Status
    seam: Seam | None


class Forecaster:
    """Any thread may call it, and none waits for the filter."""

    def __init__(self, rig: Rig, gravity: float) -> None:
        self._gravity, self._lock = gravity, threading.Lock()
        self._samples = {imu.name: RecentSamples(imu) for imu in rig.imus}
        self._basis: _Basis | None = None
        self._state: LiveState | None = None

    def add(self, samples: ImuSamples) -> None:
        with self._lock:
            self._samples[samples.sensor].add(samples)

    def follow(self, navigator: Navigator) -> None:
        """Go on from the filter's present state. The filter must not be running meanwhile."""
        estimator, sequencer, leads = navigator.estimator, navigator.sequencer, []
        origin_ns = sequencer.nanoseconds(0.0)
        for imu in estimator.active:
            name, P = sequencer.imus[imu].name, imu_covariance(estimator.state, imu)
            leads.append(_Lead(name, estimator.state.imus[imu].copy(), P, origin_ns - sequencer.clocks.shift_ns(name)))
        self._basis = _Basis(leads, origin_ns, navigator.status, navigator.seam) if leads else None

    def newest(self) -> LiveState | None:
        """Its time never falls. While no IMU can go further, it stays the same."""
        with self._lock:
            if (basis := self._basis) is None:
                return None
            lead, t = None, -math.inf
            for candidate in basis.leads:
                if (reached := self._reached(candidate)) > t + STAND_IN:
                    lead, t = candidate, reached
            if lead and (self._state is None or basis.origin_ns + round(t * 1e9) > self._state.t_ns):
                self._state = self._forecast(basis, lead, t) or self._state
            return self._state

    def _reached(self, lead: _Lead) -> float:
        """The body time up to which an IMU's samples carry its state."""
        samples = self._samples[lead.name]
        begin = lead.row.item(at.IMU_TIME) - (samples.first_ns - lead.origin_ns) * 1e-9
        end = (samples.last_ns - samples.first_ns) * 1e-9
        if not (begin < end and samples.history.covers(begin, end)):
            return -math.inf
        return (samples.last_ns - lead.origin_ns) * 1e-9 + lead.row.item(at.IMU_OFFSET)

    def _forecast(self, basis: _Basis, lead: _Lead, t: float) -> LiveState | None:
        samples, row = self._samples[lead.name], lead.row.copy()
        ahead = t - row[at.IMU_OFFSET] - row[at.IMU_TIME]
        row[at.IMU_TIME] -= (samples.first_ns - lead.origin_ns) * 1e-9
        pose, twist = forecast(row, lead.P, samples.history, self._gravity)
        if not is_sound(pose):
            return None
        status = "degraded" if basis.status == "tracking" and ahead > OVERDUE else basis.status
        pose = basis.seam.added_to(pose) if basis.seam else pose
        return LiveState(basis.origin_ns + round(t * 1e9), *pose, status, w_imu=twist[0], twist_covariance=twist[1])
