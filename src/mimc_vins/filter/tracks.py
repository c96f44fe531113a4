"""The observations in the window that no update has used yet, kept sorted by track and then by time."""

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter.inputs import Frame
from mimc_vins.geometry.small import Array, Integers, Pixels
from mimc_vins.jit import helper, kernel

# An observation's integer row. A track is all observations of one id in one group of cameras.
GROUP, ID, FRAME = range(3)
# A track's row: its observations' range, a bit for each camera involved, its landmark or -1, whether it is in
# a camera's latest frame, and whether it is in a frame that is about to leave the window.
FIRST, COUNT, CAMERAS, LANDMARK, ALIVE, EXPIRING, ROW = range(7)


class TrackTable:
    """Frames in time order, their observations, and a summary of each track."""

    def __init__(self, groups: Integers) -> None:
        self.frame_cameras: Integers = np.empty(0, np.int64)
        self.frame_stamps: Array = np.empty(0)
        self.keys: Integers = np.empty((0, 3), np.int64)
        self.uv: Array = np.empty((0, 2))
        self.spent: Pixels = np.empty(0, np.bool_)
        self._groups = groups
        self._expired = 0

    def add(self, frames: list[Frame]) -> None:
        """Take in frames that are newer than all held, and drop what was spent or has expired."""
        held = len(self.frame_stamps) - self._expired
        ids = np.concatenate([self.frame_cameras[:0], *[frame.ids for frame in frames]])
        uv = np.concatenate([self.uv[:0], *[frame.uv for frame in frames]])
        self.frame_cameras = np.array(
            self.frame_cameras[self._expired :].tolist() + [f.camera for f in frames], np.int64
        )
        self.frame_stamps = np.array(self.frame_stamps[self._expired :].tolist() + [frame.stamp for frame in frames])
        counts = np.array([len(frame.ids) for frame in frames], np.int64)
        keys, order = _keyed(ids, ids.argsort(kind="stable"), counts, self.frame_cameras, held, self._groups)
        self.keys, self.uv = _merge(self.keys, self.uv, self.spent, self._expired, keys, uv, order)
        self.spent = np.zeros(len(self.keys), np.bool_)
        self._expired = 0

    def summarise(self, expiring: int, tags: Integers) -> Integers:
        """One row a track. The first `expiring` frames leave with the next `add`; `tags` are the landmarks'."""
        self._expired = expiring
        return _summarise(self.keys, self.frame_cameras, len(self._groups), expiring, tags)

    def sharing_with(self, camera: int) -> set[int]:
        """The cameras that have a track in common with one."""
        keys, cameras = self.keys, self.frame_cameras[self.keys[:, FRAME]]
        changes = (keys[1:, :FRAME] == keys[:-1, :FRAME]).all(axis=1) & (cameras[1:] != cameras[:-1])
        changes &= (cameras[1:] == camera) | (cameras[:-1] == camera)
        return {*cameras[1:][changes].tolist(), *cameras[:-1][changes].tolist()} - {camera}


@helper
def _precedes(a: Integers, b: Integers) -> bool:
    return a[GROUP] < b[GROUP] or (a[GROUP] == b[GROUP] and a[ID] < b[ID])


@kernel
def _keyed(
    ids: Integers, by_id: Integers, counts: Integers, frame_cameras: Integers, held: int, groups: Integers
) -> tuple[Integers, Integers]:
    """The new frames' keys, and their order by group and then id."""
    keys, order, starts, n = np.empty((len(ids), 3), np.int64), by_id.copy(), np.zeros(len(groups) + 1, np.int64), 0
    for k in range(len(counts)):
        group = groups[frame_cameras[held + k]]
        for later in range(group + 1, len(starts)):
            starts[later] += counts[k]
        for _ in range(counts[k]):
            keys[n, GROUP], keys[n, ID], keys[n, FRAME] = group, ids[n], held + k
            n += 1
    for n in by_id:
        order[starts[keys[n, GROUP]]] = n
        starts[keys[n, GROUP]] += 1
    return keys, order


@kernel
def _merge(
    old: Integers, old_uv: Array, spent: Pixels, expired: int, new: Integers, new_uv: Array, order: Integers
) -> tuple[Integers, Array]:
    keys, uv = np.empty((len(old) + len(new), 3), np.int64), np.empty((len(old) + len(new), 2))
    i = j = count = 0
    while i < len(old) or j < len(new):
        if i < len(old) and (spent[i] or old[i, FRAME] < expired):
            i += 1
            continue
        if i == len(old) or (j < len(new) and _precedes(new[order[j]], old[i])):
            k = order[j]
            keys[count, GROUP], keys[count, ID], keys[count, FRAME] = new[k, GROUP], new[k, ID], new[k, FRAME]
            uv[count, 0], uv[count, 1] = new_uv[k, 0], new_uv[k, 1]
            j += 1
        else:
            keys[count, GROUP], keys[count, ID], keys[count, FRAME] = old[i, GROUP], old[i, ID], old[i, FRAME] - expired
            uv[count, 0], uv[count, 1] = old_uv[i, 0], old_uv[i, 1]
            i += 1
        count += 1
    return keys[:count], uv[:count]


@kernel
def _summarise(keys: Integers, frame_cameras: Integers, cameras: int, expiring: int, tags: Integers) -> Integers:
    latest = np.zeros(cameras, np.int64)
    for frame in range(len(frame_cameras)):
        latest[frame_cameras[frame]] = frame
    tracks, n = np.empty((len(keys), ROW), np.int64), -1
    for i in range(len(keys)):
        frame = keys[i, FRAME]
        if i == 0 or _precedes(keys[i - 1], keys[i]):
            n += 1
            tracks[n, FIRST], tracks[n, LANDMARK], tracks[n, EXPIRING] = i, -1, frame < expiring
            tracks[n, COUNT] = tracks[n, CAMERAS] = tracks[n, ALIVE] = 0
            for landmark in range(len(tags)):
                if tags[landmark, at.TAG_ID] == keys[i, ID] and tags[landmark, at.TAG_GROUP] == keys[i, GROUP]:
                    tracks[n, LANDMARK], tracks[n, CAMERAS] = landmark, 1 << tags[landmark, at.TAG_CAMERA]
        tracks[n, COUNT] += 1
        tracks[n, CAMERAS] |= 1 << frame_cameras[frame]
        tracks[n, ALIVE] |= frame == latest[frame_cameras[frame]]
    return tracks[: n + 1]
