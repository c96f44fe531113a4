"""Decides when a zero-velocity update (ZUPT) applies, from the disparity in the images (method: ZUPT).

Images are compared with the first of the rest, and the pose is held to a clone of its first pose. So a long rest adds
no drift, and a slow creep adds up until it shows.
"""

import math
from typing import NamedTuple

from mimc_vins.filter.inputs import Frame
from mimc_vins.filter.models.zero_motion import zero_motion_rows
from mimc_vins.filter.state.rows import Rows
from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates.disparity import LEAST_FEATURES, Disparity, disparity

SPAN = 0.5  # s without motion that make a rest
STILL = 1.0  # px of disparity, under which the rig is at rest
MOVED = 2.0  # px, over which a rest ends at once. In between, it ends only if the disparity lasts for SPAN.
LEAST_NOISE = 0.1  # px
FASTEST = 0.1  # m/s, beyond the velocity's own uncertainty
CREEP = 2.0  # s. A rest that ends sooner may have been a creep, so the next must last twice as long to be believed.


class Decision(NamedTuple):
    may_begin: bool = False
    """A rest may begin now, so the newest clone is to become the ZUPT pose."""
    rows: Rows | None = None
    """The ZUPT, if the rig is at rest."""


class ZuptDetector:
    def __init__(self, pixel_noise: float) -> None:
        self.pixel_noise = pixel_noise
        self._references: dict[int, Frame] = {}  # each camera's image at the ZUPT pose
        self._moved: dict[int, Frame] = {}  # the first images that differed from those
        self._since = self._last_still = 0.0  # when the rest began, and when the images last showed it
        self._needed = SPAN  # s after which it is believed
        self._last_seen = -math.inf

    def is_blind(self, state: State) -> bool:
        """Whether, at the last decision, no camera had shown features for long."""
        return bool(state.t - self._last_seen > SPAN)

    def decide(self, state: State, frames: list[Frame], base: int, typical_rho: float) -> Decision:
        """The rig is at rest if the filter's speed allows it, and every camera that can tell shows it."""
        if any(len(frame.ids) >= LEAST_FEATURES for frame in frames) or self._last_seen == -math.inf:
            self._last_seen = state.t
        if self.is_blind(state):
            self._references = {}
            return Decision()
        speed_sigma = state.covariance.total_sigma(state.errors.imus[base].velocity)
        if math.hypot(*state.imus[base].v.tolist()) > FASTEST + 3.0 * speed_sigma:
            self._references = {}
            return Decision()
        t, latest = state.t, {frame.camera: frame for frame in frames}
        found = self._disparities(self._references, latest)
        if _largest(found) <= STILL:
            self._last_still, self._moved = t, {}
        lasted = self._last_still - self._since if self._references else 0.0
        resting = bool(self._references) and lasted >= 0.98 * self._needed
        if self._last_still < t or not found:
            self._moved, timed_out = self._moved or latest, t - self._last_still >= SPAN
            if not resting or timed_out or (found and _largest(found) > MOVED):
                # If it was only pushed a little and has been still since, the next rest has already begun.
                pushed = resting and timed_out and _largest(self._disparities(self._moved, latest)) <= STILL
                self._begin(t, latest, lasted, pushed)
                return Decision(may_begin=True)
        if not (resting and found):
            return Decision()
        angle = max(max(found[c].measured, LEAST_NOISE) / state.cameras[c].pixels_per_radian for c in found)
        return Decision(rows=zero_motion_rows(state, angle, angle / typical_rho))

    def _begin(self, t: float, latest: dict[int, Frame], last_rest: float, pushed: bool) -> None:
        """Take the present as where a rest may begin, and decide how long it must last to be believed."""
        self._references, self._moved, self._since, self._last_still = latest, {}, t, t
        if last_rest < CREEP:
            self._needed = max(SPAN, 2.0 * last_rest)
        else:
            self._needed = 0.0 if pushed else SPAN

    def _disparities(self, before: dict[int, Frame], after: dict[int, Frame]) -> dict[int, Disparity]:
        found = {c: disparity(before[c], after[c], self.pixel_noise) for c in after if c in before}
        return {camera: one for camera, one in found.items() if one}


def _largest(disparities: dict[int, Disparity]) -> float:
    """The largest that noise does not explain. Infinite if no camera can tell."""
    return max((one.significant for one in disparities.values()), default=math.inf)
