"""What a tracker is told with an image: the gyro's turn since the last, and the overlapping cameras' latest views.

Hints rest on the rig file alone, not on the filter, which runs behind the trackers by a varying amount.
"""

from collections.abc import Callable

import numpy as np

from mimc_vins.filter.inputs import LONGEST_GAP
from mimc_vins.filter.propagation import turn_between
from mimc_vins.geometry.small import Array
from mimc_vins.odometry.feeds import CameraFeed, Feed, ImuFeed
from mimc_vins.odometry.tracker_thread import Hint, Partner
from mimc_vins.rig import Rig

LONGEST_SEEDED = 0.5  # s between two images, for the gyro to be worth asking
OLDEST_PARTNER, NEWEST_PARTNER = 0.11, 0.004  # s before and after an image


class Hints:
    def __init__(
        self,
        rig: Rig,
        imus: list[ImuFeed],
        cameras: list[CameraFeed],
        pairs: list[tuple[int, int]],
        is_absent: Callable[[Feed, float], bool | None],
    ) -> None:
        self.rig, self.imus, self.is_absent = rig, imus, is_absent
        self._partners = [[cameras[first] for first, second in pairs if second == n] for n in range(len(cameras))]
        for first, _ in pairs:
            cameras[first].tracker.shows_views = True

    def settle(self, feed: CameraFeed, before: float, stamp: float) -> Hint | None:
        """The hint for a camera's image, given the stamp of its last. None until all that it rests on has arrived."""
        t, views = stamp + feed.shift, []
        for other in self._partners[feed.index]:
            absent = self.is_absent(other, t)
            if absent is None or not (absent or other.has_submitted(t - other.shift + NEWEST_PARTNER)):
                return None
            span = t - other.shift - OLDEST_PARTNER, t - other.shift + NEWEST_PARTNER
            if not absent and (found := other.submitted_between(*span)):
                views.append((other, *found))
        settled, gyro = self._gyro(t + NEWEST_PARTNER * bool(views))
        if not settled:
            return None
        R = feed.camera.T_cam_body[:3, :3]
        partners = []
        for other, other_stamp, future in views:
            turn = self._turn(gyro, other_stamp + other.shift, t)
            R_now_partner = R @ (np.eye(3) if turn is None else turn) @ other.camera.T_cam_body[:3, :3].T
            partners.append(Partner(future, R_now_partner))
        turn = self._turn(gyro, before + feed.shift, t) if stamp - before <= LONGEST_SEEDED else None
        return Hint(None if turn is None else R @ turn @ R.T, partners)

    def _gyro(self, t: float) -> tuple[bool, int | None]:
        """Whether it is settled which IMU is the first to run at the body time t, and that IMU."""
        for index, feed in enumerate(self.imus):
            own_t, absent = t - feed.offset_ns * 1e-9, self.is_absent(feed, t)
            if absent is None or not (absent or feed.is_complete(own_t, LONGEST_GAP)):
                return False, None
            if not absent and feed.history.covers(own_t, own_t):
                return True, index
        return True, None

    def _turn(self, gyro: int | None, then: float, now: float) -> Array | None:
        """The rotation that takes directions in the body at one body time to the body at another."""
        if gyro is None:
            return None
        imu, history = self.rig.imus[gyro], self.imus[gyro].history
        span = min(then, now) - imu.time_offset_s, max(then, now) - imu.time_offset_s
        if not history.covers(*span):
            return None
        turn = imu.T_imu_body[:3, :3].T @ turn_between(history, *span) @ imu.T_imu_body[:3, :3]
        return turn.T if then < now else turn
