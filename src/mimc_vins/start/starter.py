"""Decides when to try static and when dynamic initialisation, until one succeeds."""

import math

from mimc_vins.filter.adaptation.pixel_noise import MOST_WHITE
from mimc_vins.filter.estimator import Start
from mimc_vins.filter.inputs import Frame, Inputs
from mimc_vins.filter.updates.zupt import SPAN
from mimc_vins.rig import Rig
from mimc_vins.settings import Settings
from mimc_vins.start.bundle import Bundle
from mimc_vins.start.moving import MovingStart
from mimc_vins.start.still import looks_still, start_at_rest

SHORTEST_WINDOW, LONGEST_WINDOW = 0.5, 2.5  # s of motion to solve over
FRAME_SPACING = 0.07  # s. Closer frames of one camera cost the fit much, and tell it little.
SHORTEST_STEP = 0.02  # s from a given start to the next clone
RETRY_SHARE, RETRY = 0.15, 0.29  # Tries in motion are this share of the window apart, and at most this many seconds.
# Steady motion hides the scale, so a good fit may never come. Between these seconds from the first try, the demands
# on a fit fall. How far they have fallen, from 0 to 1, is called the patience.
PATIENT_FROM, PATIENT_UNTIL = 3.0, 6.0
CLEARLY = 1.15  # times the setting. A window's tracks measure the pixel noise no better.


class Starter:
    def __init__(self, rig: Rig, settings: Settings, inputs: Inputs) -> None:
        self.rig, self.settings, self.inputs = rig, settings, inputs
        self.times: list[float] = []
        """The recent times at which the filter would have cloned."""
        self._first_try = self._last_try = -math.inf
        self._imus: list[int] = []
        self._cameras: list[int] = []
        self._tried: MovingStart | None = None

    def attempt(self, t: float, imus: list[int], cameras: list[int]) -> Start | None:
        """Try to start from some sensors' measurements up to the body time t. The start's time is one of `times`."""
        # If the first IMU keeps failing it may be the culprit, so the others get their turns.
        turn = int(max(0.0, self._last_try - self._first_try - PATIENT_FROM) / RETRY) if self._last_try > 0 else 0
        self._imus, self._cameras = imus[turn % len(imus) :] + imus[: turn % len(imus)] if imus else [], cameras
        self.times = [time for time in self.times if time >= t - LONGEST_WINDOW] + [t]
        return self._at_rest(t) or self._in_motion(t)

    def refine(self, t: float, known: Start, cameras: list[int]) -> Start | None:
        """Improve a rough start by the images that follow it. If they cannot do so soon, it is returned as it is.

        In the filter, an unknown bias or tilt would look like a velocity, and a slow rig's scene then like a far one.
        """
        self._cameras, self.times = cameras, self.times or [known.t]
        if t > known.t + SHORTEST_STEP:
            self.times.append(t)
        if t - known.t > LONGEST_WINDOW:
            return known
        if t - known.t < SHORTEST_WINDOW or t < self._last_try + RETRY:
            return None
        self._last_try, self._imus = t, [known.imu]
        if self._covering(known.t, t) is None or self._at_rest(t):
            return known
        frames, patience = _thinned(self._in_order(known.t, t)), float(t - known.t > LONGEST_WINDOW - 1.5 * RETRY)
        bundle = Bundle(self.rig, self.settings, self.inputs, known.imu, self.times, frames, known, self._pixel_noise())
        self._tried = MovingStart(bundle)
        return self._tried.solve(patience)

    def _at_rest(self, t: float) -> Start | None:
        begin = max((time for time in self.times if time <= t - 0.98 * SPAN), default=None)
        if begin is None or (imu := self._covering(begin, t)) is None:
            return None
        if not looks_still(
            [[frame for _, frame in own] for own in self._frames(begin, t)], self.settings.filter.pixel_noise
        ):
            return None
        offset = self.rig.imus[imu].time_offset_s
        _, readings = self.inputs.imus[imu].between(begin - offset, t - offset)
        return start_at_rest(begin, imu, readings, self.settings.filter)

    def _in_motion(self, t: float) -> Start | None:
        timed = self._in_order(self.times[0], t)
        if not timed or t < self._last_try + min(RETRY, RETRY_SHARE * (t - self.times[0])):
            return None
        times = [time for time in self.times if time >= timed[0][0] - 0.01 and self._covering(time, t) is not None]
        if not times or t - times[0] < 0.99 * SHORTEST_WINDOW or (imu := self._covering(times[0], t)) is None:
            return None
        if self._last_try < t - LONGEST_WINDOW:
            self._first_try = t
        self._last_try = t
        patience = min(1.0, max(0.0, (t - self._first_try - PATIENT_FROM) / (PATIENT_UNTIL - PATIENT_FROM)))
        frames = _thinned([entry for entry in timed if entry[0] >= times[0] - 0.01])
        bundle = Bundle(self.rig, self.settings, self.inputs, imu, times, frames, None, self._pixel_noise())
        earlier, self._tried = self._tried, MovingStart(bundle)
        return self._tried.solve(patience, earlier)

    def _pixel_noise(self) -> float:
        """As the last try measured it. Zero if that is not clearly over the setting, or noise is not to be learnt."""
        fit, settings = self._tried.likeliest if self._tried else None, self.settings.filter
        measured = fit.pixel_noise() if fit and settings.learn_noise else 0.0
        return min(measured, MOST_WHITE * settings.pixel_noise) if measured > CLEARLY * settings.pixel_noise else 0.0

    def _covering(self, begin: float, end: float) -> int | None:
        """The first IMU whose samples span two body times."""
        for index in self._imus:
            offset = self.rig.imus[index].time_offset_s
            if self.inputs.imus[index].covers(begin - offset, end - offset):
                return index
        return None

    def _in_order(self, begin: float, end: float) -> list[tuple[float, Frame]]:
        return sorted((entry for own in self._frames(begin, end) for entry in own), key=lambda entry: entry[0])

    def _frames(self, begin: float, end: float) -> list[list[tuple[float, Frame]]]:
        """Each camera's frames between two body times, with those times."""
        timed = (
            [(frame.stamp + camera.time_offset_s + 0.5 * camera.readout_s, frame) for frame in waiting]
            for camera, waiting in ((self.rig.cameras[index], self.inputs.frames[index]) for index in self._cameras)
        )
        return [[entry for entry in own if begin - 1e-6 <= entry[0] <= end + 1e-6] for own in timed]


def _thinned(timed: list[tuple[float, Frame]]) -> list[Frame]:
    kept, last = [], dict[int, float]()
    for time, frame in reversed(timed):
        if time <= last.get(frame.camera, math.inf) - FRAME_SPACING:
            kept.append(frame)
            last[frame.camera] = time
    return kept[::-1]
