"""What to leave out when the computer cannot keep up: features first, then frames, and never IMU samples."""

from collections import Counter

import numpy as np

from mimc_vins.measurements import Tracks
from mimc_vins.settings import FEWEST_SHED_TO

# How long the oldest work has waited decides the level of shedding. The live state does not wait for the filter, so a
# passing delay, such as the initialisation's, need cost nothing.
EASY = 0.3  # s, under which the level falls
STRAINED = 0.6  # s, over which it rises
RANGE = 0.4  # s. Each such excess adds one level at once, and one more with every second that it lasts.
RECOVERY = 0.1  # levels a second
LEAST_FEATURE_SHARE = 0.3
LEAST_FRAME_SHARE = 0.05
LONGEST_PAUSE_NS = 150_000_000  # after which a camera's next frame is kept, so that it is not taken for silent

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Shedder:
    """From level 0 to 1 the share of features falls, and from 1 to 2 that of frames. All cameras share one level."""

    def __init__(self, cameras: list[str]) -> None:
        self.level = self._lasting = 0.0
        self.features: Counter[str] = Counter()
        self.frames: Counter[str] = Counter()
        # Unequal, so that cameras which fire together take turns.
        self._credit = {name: index / len(cameras) for index, name in enumerate(cameras)}
        self._kept_ns = dict.fromkeys(cameras, 0)

    @property
    def feature_share(self) -> float:
        return 1.0 - (1.0 - LEAST_FEATURE_SHARE) * min(self.level, 1.0)

    def steer(self, behind_s: float, elapsed_s: float) -> None:
        """Take in how long the oldest work has waited, some seconds after the last call."""
        excess = max(0.0, behind_s - STRAINED) / RANGE
        change = -RECOVERY if behind_s < EASY else min(excess, 1.0)
        self._lasting = min(max(self._lasting + change * elapsed_s, 0.0), 2.0)
        self.level = min(self._lasting + excess, 2.0)

    def keeps_frame(self, camera: str, t_ns: int, has_room: bool) -> bool:
        self._credit[camera] = min(self._credit[camera], 1.0) + min(max(2.0 - self.level, LEAST_FRAME_SHARE), 1.0)
        if not (has_room and (self._credit[camera] >= 1.0 or abs(t_ns - self._kept_ns[camera]) >= LONGEST_PAUSE_NS)):
            self.frames[camera] += 1
            return False
        self._credit[camera], self._kept_ns[camera] = max(self._credit[camera] - 1.0, 0.0), t_ns
        return True

    def thinned(self, tracks: Tracks) -> Tracks:
        """Chosen by id, so that the same features are kept from frame to frame and from camera to camera."""
        share = max(self.feature_share, FEWEST_SHED_TO / max(len(tracks.ids), 1))
        if share >= 1.0:
            return tracks
        kept = tracks.ids.astype(np.uint64) * _GOLDEN < share * 2.0**64
        self.features[tracks.sensor] += len(kept) - int(kept.sum())
        return Tracks(tracks.sensor, tracks.t_ns, tracks.ids[kept], tracks.uv[kept])
