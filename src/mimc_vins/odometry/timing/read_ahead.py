"""Keeps the trackers supplied while a recording is replayed. It changes when steps are taken, and never which.

The caller's thread both feeds and filters. If it took every step that is ready, the trackers would run dry meanwhile,
and it would then have to wait for them.
"""

from mimc_vins.odometry.timing.camera_feed import CameraFeed

# The filter waits for a tracker only when this many frames are queued. It then waits for half of them, since steps in
# a row find their code and data still in the processor's caches.
BACKLOG = 32
LONGEST_LEAD = 4.0  # s by which the measurements may be ahead of a filter that is held back


class ReadAhead:
    """While images come faster than they are tracked, steps wait for a full backlog and then use up half of it."""

    def __init__(self, cameras: list[CameraFeed]) -> None:
        self.is_allowed = True
        self._cameras, self._is_filling = cameras, False

    def holds_back(self, lead_s: float) -> bool:
        """Whether to put off the next step, when the newest measurement is so far ahead of the last."""
        if not (self.is_allowed and lead_s < LONGEST_LEAD and any(camera.is_rushed for camera in self._cameras)):
            return False
        backlog = max(camera.backlog for camera in self._cameras)
        self._is_filling = backlog <= (BACKLOG if self._is_filling else BACKLOG // 2)
        return self._is_filling

    def catch_up(self) -> bool:
        """Wait for the trackers whose backlog is full. Returns whether there were any."""
        behind = [camera for camera in self._cameras if camera.backlog > BACKLOG]
        for camera in behind:
            camera.wait_for(BACKLOG // 2)
        return bool(behind)
