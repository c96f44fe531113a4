"""Carries the filter's last state forward through the IMU samples that have arrived since."""

import math
import threading
from typing import NamedTuple

from mimc_vins.filter.prediction import is_sound, pose_of, predict, twist_of
from mimc_vins.filter.state.blocks import Imu
from mimc_vins.filter.state.body_frame import imu_covariance
from mimc_vins.geometry.small import Array
from mimc_vins.measurements import ImuSamples, LiveState, Status
from mimc_vins.odometry.health.recovery import GaugeUncertainty
from mimc_vins.odometry.live.recent_samples import RecentSamples
from mimc_vins.odometry.navigator import Navigator
from mimc_vins.rig import Rig

STAND_IN = 0.03  # s by which another IMU must be ahead of the base to be used in its place
OVERDUE = 1.5  # s past the filter, from which the state is degraded


class _ImuSnapshot(NamedTuple):
    """One IMU's part of the filter's state, and the stamp from which the filter counts its seconds."""

    name: str
    mean: Imu
    P: Array
    origin_ns: int


class _Snapshot(NamedTuple):
    imus: list[_ImuSnapshot]
    origin_ns: int
    position_factor: float
    status: Status
    gauge_uncertainty: GaugeUncertainty | None


class ImuRateState:
    """Any thread may call it, and none waits for the filter."""

    def __init__(self, rig: Rig, gravity: float) -> None:
        self._gravity, self._lock = gravity, threading.Lock()
        self._samples = {imu.name: RecentSamples(imu) for imu in rig.imus}
        self._snapshot: _Snapshot | None = None
        self._state: LiveState | None = None

    def add(self, samples: ImuSamples) -> None:
        with self._lock:
            self._samples[samples.sensor].add(samples)

    def follow(self, navigator: Navigator) -> None:
        """Go on from the filter's present state. The filter must not be running meanwhile."""
        estimator, sequencer, imus = navigator.estimator, navigator.sequencer, []
        origin_ns = sequencer.nanoseconds(0.0)
        for imu in estimator.active:
            name, P = sequencer.imus[imu].name, imu_covariance(estimator.state, imu)
            imus.append(
                _ImuSnapshot(name, estimator.state.imus[imu].copied(), P, origin_ns - sequencer.clocks.shift_ns(name))
            )
        self._snapshot = (
            _Snapshot(imus, origin_ns, estimator.position_factor, navigator.status, navigator.gauge_uncertainty)
            if imus
            else None
        )

    def newest(self) -> LiveState | None:
        """Its time never falls. While no IMU can go further, it stays the same."""
        with self._lock:
            if (snapshot := self._snapshot) is None:
                return None
            imu, t = None, -math.inf
            for candidate in snapshot.imus:
                if (reached := self._reached(candidate)) > t + STAND_IN:
                    imu, t = candidate, reached
            if imu and (self._state is None or snapshot.origin_ns + round(t * 1e9) > self._state.t_ns):
                self._state = self._propagated(snapshot, imu, t) or self._state
            return self._state

    def _reached(self, imu: _ImuSnapshot) -> float:
        """The body time up to which an IMU's samples carry its state."""
        samples = self._samples[imu.name]
        begin = imu.mean.t - (samples.first_ns - imu.origin_ns) * 1e-9
        end = (samples.last_ns - samples.first_ns) * 1e-9
        if not (begin < end and samples.history.covers(begin, end)):
            return -math.inf
        return (samples.last_ns - imu.origin_ns) * 1e-9 + float(imu.mean.extrinsics.time_offset)

    def _propagated(self, snapshot: _Snapshot, imu: _ImuSnapshot, t: float) -> LiveState | None:
        samples, mean = self._samples[imu.name], imu.mean.copied()
        history, offset = samples.history, mean.extrinsics.time_offset
        ahead = t - offset - mean.t
        mean.t -= (samples.first_ns - imu.origin_ns) * 1e-9  # The samples' times count from their own first stamp.
        before, now = history.times[-2:].tolist()
        prediction = predict(mean, history, now + offset, self._gravity)
        pose = pose_of(prediction, imu.P, snapshot.position_factor)
        if not is_sound(pose):
            return None
        twist, covariance = twist_of(prediction, imu.P, history.readings[-1, :3], mean.noise.gyro**2 / (now - before))
        status = "degraded" if snapshot.status == "tracking" and ahead > OVERDUE else snapshot.status
        pose = snapshot.gauge_uncertainty.added_to(pose) if snapshot.gauge_uncertainty else pose
        t_ns = snapshot.origin_ns + round(t * 1e9)
        return LiveState(t_ns, *pose, status, w_imu=twist[3:], twist_covariance=covariance)
