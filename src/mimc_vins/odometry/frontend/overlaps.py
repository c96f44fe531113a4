"""Which cameras see the same points, so that one feature id in two of them is one point."""

import itertools

import numpy as np

from mimc_vins.filter.inputs import Frame, Inputs
from mimc_vins.geometry.se3 import invert
from mimc_vins.geometry.small import Array
from mimc_vins.geometry.statistics import median
from mimc_vins.rig import Camera, Rig

LEAST_SHARE, DISTANCE = 0.15, 4.0  # of a camera's view, at this many metres
LEAST_COMMON, MOST_APART, MOST_MISS = 6, 0.06, 0.07  # ids in two frames, seconds between those, radians
CHECK_EVERY = 1.0  # s


def _share_seen(camera: Camera, other: Camera) -> float:
    """The share of one camera's view that another sees too."""
    grid = np.stack(np.meshgrid(*[np.linspace(0.05, 0.95, 12)] * 2), axis=-1).reshape(-1, 2)
    T = other.T_cam_body @ invert(camera.T_cam_body)
    rays = camera.lens.unproject(grid * (camera.width, camera.height))
    uv = other.lens.project(DISTANCE * rays @ T[:3, :3].T + T[:3, 3])
    return float(((uv >= 0) & (uv < (other.width, other.height))).all(axis=1).mean())


def _miss(camera: Camera, other: Camera, uv: Array, other_uv: Array) -> float:
    """The median angle by which pairs of pixels fail to be views of one point."""
    T = other.T_cam_body @ invert(camera.T_cam_body)
    rays, seen = camera.lens.unproject(uv) @ T[:3, :3].T, other.lens.unproject(other_uv)
    arc = rays[:, None] + np.r_[0.0, np.geomspace(0.05, 5.0, 40)][:, None] * T[:3, 3]
    cosines = (np.einsum("nki,ni->nk", arc, seen) / np.linalg.norm(arc, axis=2)).max(axis=1)
    return median(np.arccos(np.clip(np.nan_to_num(cosines), -1.0, 1.0)))


class Overlaps:
    """Keeps `inputs.groups`, the groups of cameras that share their ids.

    Overlapping cameras begin in one group. They part if their equal ids prove to be different points.
    """

    def __init__(self, rig: Rig, inputs: Inputs) -> None:
        self.cameras, self.inputs = rig.cameras, inputs
        self.pairs = [
            (i, j)
            for (i, first), (j, second) in itertools.combinations(enumerate(rig.cameras), 2)
            if max(_share_seen(first, second), _share_seen(second, first)) >= LEAST_SHARE
        ]
        self._sharing, self._unproven = list(self.pairs), dict.fromkeys(self.pairs, -np.inf)
        self._group()

    def check(self, t: float, absent: set[str]) -> None:
        """Test the unproven pairs on their latest waiting frames up to the body time t."""
        for (i, j), checked in list(self._unproven.items()):
            if t < checked + CHECK_EVERY or not (first := self._latest(i, t, absent)):
                continue
            if (second := self._latest(j, t, absent)) and abs(self._time(first) - self._time(second)) < MOST_APART:
                self._unproven[i, j] = t
                _, a, b = np.intersect1d(first.ids, second.ids, return_indices=True)
                if len(a) >= LEAST_COMMON:
                    del self._unproven[i, j]
                    if _miss(self.cameras[i], self.cameras[j], first.uv[a], second.uv[b]) > MOST_MISS:
                        self._sharing.remove((i, j))
                        self._group()

    def _group(self) -> None:
        groups = np.arange(len(self.cameras))
        for pair in self._sharing:
            low, high = np.sort(groups[list(pair)])
            groups[groups == high] = low
        self.inputs.groups[:] = groups

    def _time(self, frame: Frame) -> float:
        camera = self.cameras[frame.camera]
        return frame.stamp + camera.time_offset_s + 0.5 * camera.readout_s

    def _latest(self, camera: int, t: float, absent: set[str]) -> Frame | None:
        waiting = () if self.cameras[camera].name in absent else reversed(self.inputs.frames[camera])
        return next((frame for frame in waiting if self._time(frame) <= t + 1e-3), None)
