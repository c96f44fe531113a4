"""Detects a camera that is silent, frozen, blind or knocked, isolates it, and readmits it."""

import math
from collections import deque

import numpy as np

from mimc_vins.filter.camera_refit import Refit, refit_camera
from mimc_vins.filter.estimator import Estimator
from mimc_vins.filter.inputs import Frame
from mimc_vins.filter.state.blocks import EXTRINSICS
from mimc_vins.filter.updates.visual import TOLERANCE
from mimc_vins.geometry.small import Integers
from mimc_vins.jit import kernel
from mimc_vins.odometry.health.imus import LATE
from mimc_vins.odometry.health.sensor_status import SensorStatus
from mimc_vins.odometry.timing.camera_feed import SilenceTimeout

LEAST_FEATURES = 6  # that go on from one frame to the next, in a camera that sees
LONGEST_EMPTY = 1.5  # s with fewer, after which the camera is faulty
LONGEST_FROZEN = 0.3  # s
# Repeated frames are believed only while the rig is this slow, in rad/s and m/s.
STILL_RATE, STILL_SPEED = 0.05, 0.05
# Each rejected track adds 1 to a camera's failure score, and each accepted one takes this much off. So it grows while
# more than a third fail.
RELIEF = 0.5
MOST_SCORE, SCORE_SHARE = 5.0, 0.2  # the larger of this and this share of a frame's features is too much
# Seconds of failing before a camera is isolated. If no other agrees with the estimate, the fault may be the IMU's.
LEAST_FAILING, LONE_FAILING = 0.15, 2.5
LEAST_KNOCK = 0.015  # radians or seconds
# Chi-squares of the seven refitted extrinsics: under the first, two fits agree. Tracks that slip together can mimic a
# small knock, so a camera that nothing else contradicts counts as knocked only over the second.
SAME_FIT, PLAIN_KNOCK = 25.0, 150.0


class CameraHealth:
    """One camera's health. It decides which of the camera's frames each step may use."""

    def __init__(self, index: int, name: str, status: SensorStatus) -> None:
        self.index, self.name, self.status = index, name, status
        self.failure_score = 0.0
        self.failing_since = math.inf
        self.is_trusted = True
        self.seeing = False
        """Whether its latest frames were fresh and had features."""
        self._silence = SilenceTimeout()
        self._last: Frame | None = None
        self._heard = self._had_features = self._fresh = -math.inf
        self._recent: deque[Frame] = deque()
        self._next_fit = 0.0
        self._last_fit: Refit | None = None

    def begin(self, t: float) -> None:
        """A new estimator has started at t."""
        self.clear()
        self.is_trusted = True
        self._heard = self._had_features = self._fresh = max(t, LATE - self._silence.timeout)

    def screen(self, estimator: Estimator, frames: list[Frame], t: float, ending: bool) -> list[Frame]:
        """Those of this camera's new frames that the filter may have."""
        fresh = [frame for frame in frames if self._is_fresh(estimator, frame, t)]
        self.seeing = t - self._had_features < self._silence.timeout and t - self._fresh < self._silence.timeout
        if t - self._heard > self._silence.timeout:
            if not ending:
                self.status.take_out(self.name, "silent", f"It sent nothing for {self._silence.timeout:.1f} s.")
        elif frames and t - self._fresh > LONGEST_FROZEN and len(frames[-1].ids):
            self.status.take_out(self.name, "faulty", "Its image is frozen while the rig moves.")
        elif frames and t - self._had_features > LONGEST_EMPTY:
            self.status.take_out(self.name, "faulty", "It sees no features: it is dark, covered or facing a blank.")
        elif self._had_features == t and self.is_trusted:
            self.status.take_back(self.name)
        self._recent.extend(fresh)
        begin = estimator.state.times[0] - estimator.state.middle_row_time(self.index, 0.0)
        while self._recent and self._recent[0].stamp < begin - TOLERANCE:
            self._recent.popleft()
        return fresh if self.is_trusted else []

    def weigh(self, estimator: Estimator, t: float) -> None:
        """Take in how this camera's tracks fared at the gate."""
        if not self.seeing:  # An outage is no time spent failing.
            self.clear()
            return
        accepted, rejected = estimator.visual.accepted(self.index), estimator.visual.rejected(self.index)
        self.failure_score = max(0.0, self.failure_score + rejected - RELIEF * accepted)
        self.failing_since = min(self.failing_since, t) if self.failure_score else math.inf

    def is_failing(self, t: float, seconds: float = 0.0) -> bool:
        """Whether too many of its tracks have been failing, for at least so many seconds."""
        limit = max(MOST_SCORE, SCORE_SHARE * len(self._last.ids)) if self._last else MOST_SCORE
        return self.failure_score > limit and t - self.failing_since >= seconds

    def judge(self, estimator: Estimator, t: float, another_agrees: bool, another_fails: bool) -> set[int]:
        """Isolate the camera, or readmit it. The flags tell whether another agrees with the estimate, or fails.

        Returns the cameras that this clears: a shared track that fails counts against all that saw it.
        """
        cleared: set[int] = set()
        window, before = estimator.state.t - estimator.state.times[0], self._last_fit
        if not self.is_trusted:
            if (fit := self._fit(estimator, t)) and (not another_agrees or (before and _agree(fit, before))):
                self._readmit(estimator, fit)
        elif self.is_failing(t, LEAST_FAILING if another_agrees else LONE_FAILING):
            cleared = self._isolate(estimator)
            self._next_fit = t + window
        elif self.is_failing(t, window) and (fit := self._fit(estimator, t)):
            # If other cameras fail too, it may be the scene that moves. A knock gives the same fit twice.
            confirmed = not another_fails or (before and _agree(fit, before))
            if confirmed and _has_moved(fit, PLAIN_KNOCK):
                cleared = self._isolate(estimator)
                self._readmit(estimator, fit)
        return cleared

    def clear(self) -> None:
        self.failure_score, self.failing_since = 0.0, math.inf

    def _fit(self, estimator: Estimator, t: float) -> Refit | None:
        """Refit the extrinsics, at most once for each length of the window."""
        if t < self._next_fit:
            return None
        self._next_fit = t + estimator.state.t - estimator.state.times[0]
        begin = estimator.state.times[0] - estimator.state.middle_row_time(self.index, 0.0)
        self._last_fit = refit_camera(estimator, self.index, [one for one in self._recent if one.stamp >= begin])
        return self._last_fit

    def _isolate(self, estimator: Estimator) -> set[int]:
        estimator.discard_camera(self.index)
        self.clear()
        self.is_trusted, self._last_fit = False, None
        self.status.take_out(self.name, "faulty", "Its tracks contradict the motion: it has moved, or its scene does.")
        return estimator.visual.database.sharing_with(self.index)

    def _readmit(self, estimator: Estimator, fit: Refit) -> None:
        """The fit's uncertainty is added to the extrinsics' covariance, so that the filter finishes the job."""
        moved = _has_moved(fit)
        mean = fit.extrinsics if moved else estimator.state.cameras[self.index].extrinsics
        uncertainty = fit.covariance + (0.0 if moved else np.outer(fit.change, fit.change))
        estimator.reset_camera_extrinsics(self.index, mean, 2.0 * (uncertainty + uncertainty.T))
        self.is_trusted = True
        self.status.take_back(
            self.name, "Its tracks fit again, with new extrinsics." if moved else "Its tracks fit again."
        )

    def _is_fresh(self, estimator: Estimator, frame: Frame, t: float) -> bool:
        last, self._last = self._last, frame
        if t - self._heard > self._silence.timeout:
            self._fresh = t
            self._had_features = max(self._had_features, t - LONGEST_EMPTY + self._silence.timeout)
        self._heard = t
        self._silence.add(frame.stamp)
        if last and len(frame.ids) and frame.uv.shape == last.uv.shape and frame.uv.tobytes() == last.uv.tobytes():
            imu = estimator.state.imus[estimator.base]
            rate, speed = math.hypot(*imu.rate), math.hypot(*imu.v)
            if rate > STILL_RATE or speed > STILL_SPEED + 3.0 * estimator.velocity_sigma():
                return False
        self._fresh = t
        # Noise on a blank gives features too, but none that last.
        if last and self._had_features < t and _go_on(frame.ids, last.ids):
            self._had_features = t
        return True


@kernel
def _go_on(ids: Integers, earlier_ids: Integers) -> bool:
    """Whether enough of a frame's first features were in an earlier one."""
    found = 0
    for wanted in ids[:40]:
        for earlier in earlier_ids:
            if earlier == wanted:
                found += 1
                break
    return found >= LEAST_FEATURES


def _agree(fit: Refit, other: Refit) -> bool:
    return fit.chi2(other.change, other.covariance) < SAME_FIT


def _has_moved(fit: Refit, least_chi2: float = SAME_FIT) -> bool:
    size = max(math.hypot(*fit.change[: EXTRINSICS.p]), abs(fit.change[EXTRINSICS.time_offset]))
    return bool(size > LEAST_KNOCK) and fit.chi2(np.zeros(len(fit.change))) > least_chi2
