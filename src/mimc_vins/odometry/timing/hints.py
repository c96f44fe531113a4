"""What a tracker is told with an image: the gyro's rotation since the last, and the overlapping cameras' latest views.

Hints rest on the rig file alone, not on the filter, which runs behind the trackers by a varying amount.
"""

from collections.abc import Callable

from mimc_vins.filter.inputs import LONGEST_GAP
from mimc_vins.geometry.small import Array
from mimc_vins.odometry.frontend.gyro_rotation import R_cam_imu, rotation
from mimc_vins.odometry.frontend.tracker_thread import Hint, Partner
from mimc_vins.odometry.timing.camera_feed import CameraFeed
from mimc_vins.odometry.timing.feed import Feed
from mimc_vins.odometry.timing.imu_feed import ImuFeed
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
        self._R_cam_imu = [[R_cam_imu(camera, imu) for camera in rig.cameras] for imu in rig.imus]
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
        partners = []
        for other, other_stamp, future in views:
            R = self._rotation(gyro, other, other_stamp, feed, stamp)
            if R is None:
                R = feed.camera.T_cam_body[:3, :3] @ other.camera.T_cam_body[:3, :3].T
            partners.append(Partner(future, R))
        return Hint(
            self._rotation(gyro, feed, before, feed, stamp) if stamp - before <= LONGEST_SEEDED else None, partners
        )

    def _gyro(self, t: float) -> tuple[bool, int | None]:
        """Whether it is settled which IMU is the first to run at the body time t, and that IMU."""
        for index, feed in enumerate(self.imus):
            own_t, absent = t - feed.offset_ns * 1e-9, self.is_absent(feed, t)
            if absent is None or not (absent or feed.is_complete(own_t, LONGEST_GAP)):
                return False, None
            if not absent and feed.history.covers(own_t, own_t):
                return True, index
        return True, None

    def _rotation(self, gyro: int | None, one: CameraFeed, then: float, other: CameraFeed, now: float) -> Array | None:
        """What takes directions in one camera's image, given by its stamp, to an image of the same or another."""
        if gyro is None:
            return None
        R_cam, offset = self._R_cam_imu[gyro], self.rig.imus[gyro].time_offset_s
        then, now = then + one.shift - offset, now + other.shift - offset
        return rotation(self.imus[gyro].history, then, R_cam[one.index], now, R_cam[other.index])
