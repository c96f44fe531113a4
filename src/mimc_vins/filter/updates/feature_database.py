"""The observations in the sliding window that no update has used yet, sorted by track and then by time."""

import numpy as np

from mimc_vins.filter.inputs import Frame
from mimc_vins.filter.state.blocks import Landmark
from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import helper, kernel
from mimc_vins.records import Record, Table, allocate

# How a track is to be used.
UNUSED = -1
MSCKF = 0  # Its feature is marginalised by the null-space projection.
NEW_LANDMARK = 1  # Its feature becomes a SLAM landmark if its depth is well known. Otherwise it is used as MSCKF.
NEW_LANDMARK_WITH_PRIOR = 2  # Its feature becomes a landmark in any case, if need be with a prior on its depth.
LANDMARK = 3  # Its feature is a landmark already.
ROBUST = 4  # As MSCKF, but for batch fits: it is weighted down in place of being gated, and can be used again.

# The outcome. Only a track with LOW_PARALLAX keeps its observations for later. The last two are ACCEPTED.
LOW_PARALLAX, REJECTED, USED, INITIALISED = OUTCOMES = range(4)
ACCEPTED = (USED, INITIALISED)


class Entry(Record):
    """One feature's pixel in one frame. A track is all entries with one id in one group of cameras."""

    group: int
    id: int
    frame: int
    u: float
    v: float
    used: bool


class Track(Record):
    first: int
    """Its entries are `count` in a row, from this one on."""
    count: int
    cameras: int
    """A bit for each camera that it involves."""
    landmark: int
    """Its landmark's index, or -1."""
    use: int
    alive: bool
    """Whether it is in a camera's latest frame."""
    expiring: bool
    """Whether it is in a frame that is about to leave the window."""


_ENTRY, TRACK = Entry.DTYPE, Track.DTYPE


class FeatureDatabase:
    """Frames in time order, and their entries. `groups` gives each camera's group."""

    def __init__(self, groups: Integers) -> None:
        self.frame_cameras: Integers = np.empty(0, np.int64)
        self.frame_stamps: Array = np.empty(0)
        self.entries = Entry.table(0)
        self._groups = groups
        self._expired = 0

    def add(self, frames: list[Frame]) -> None:
        """Take in frames that are newer than all held, and drop what was used or has expired."""
        ids = np.concatenate([frame.ids for frame in frames] or [self.frame_cameras[:0]], dtype=np.int64)
        uv = np.concatenate([frame.uv for frame in frames] or [np.empty((0, 2))], dtype=np.float64)
        new = np.array([(frame.camera, frame.stamp, len(frame.ids)) for frame in frames], np.float64).reshape(-1, 3)
        held = self.entries, self.frame_cameras, self.frame_stamps, self._expired
        merged = _merge(*held, new, ids, uv, ids.argsort(kind="stable"), self._groups)
        self.entries, self.frame_cameras, self.frame_stamps = merged
        self._expired = 0

    def tracks(self, expiring: int, landmarks: Table[Landmark]) -> Table[Track]:
        """Every track, as yet UNUSED. The first `expiring` frames leave with the next `add`."""
        self._expired = expiring
        return _tracks(self.entries, self.frame_cameras, len(self._groups), expiring, landmarks)

    def discard(self, camera: int) -> None:
        """Drop a camera's entries with the next `add`."""
        self.entries["used"] |= self.frame_cameras[self.entries["frame"]] == camera

    def sharing_with(self, camera: int) -> set[int]:
        """The cameras that have a track in common with one."""
        groups, ids, cameras = self.entries["group"], self.entries["id"], self.frame_cameras[self.entries["frame"]]
        changes = (groups[1:] == groups[:-1]) & (ids[1:] == ids[:-1]) & (cameras[1:] != cameras[:-1])
        changes &= (cameras[1:] == camera) | (cameras[:-1] == camera)
        return {*cameras[1:][changes].tolist(), *cameras[:-1][changes].tolist()} - {camera}


@helper
def _precedes(a: Entry, b: Entry) -> bool:
    return a.group < b.group or (a.group == b.group and a.id < b.id)


@helper
def _new_entries(
    ids: Integers, uv: Array, by_id: Integers, counts: Integers, frame_cameras: Integers, held: int, groups: Integers
) -> Table[Entry]:
    """The new frames' entries, by group and then id: a counting sort of what is sorted by id already."""
    frames, starts, n = np.empty(len(ids), np.int64), np.zeros(len(groups) + 1, np.int64), 0
    for k in range(len(counts)):
        for later in range(groups[frame_cameras[held + k]] + 1, len(starts)):
            starts[later] += counts[k]
        for _ in range(counts[k]):
            frames[n] = held + k
            n += 1
    entries: Table[Entry] = allocate(len(ids), _ENTRY)
    for n in by_id:
        group = groups[frame_cameras[frames[n]]]
        entry = entries[starts[group]]
        entry.group, entry.id, entry.frame = group, ids[n], frames[n]
        entry.u, entry.v, entry.used = uv[n, 0], uv[n, 1], False
        starts[group] += 1
    return entries


@kernel
def _merge(
    old: Table[Entry],
    old_cameras: Integers,
    old_stamps: Array,
    expired: int,
    frames: Array,
    ids: Integers,
    uv: Array,
    by_id: Integers,
    groups: Integers,
) -> tuple[Table[Entry], Integers, Array]:
    """Each row of `frames` is a new one's camera, stamp and number of features. Returns entries, cameras and stamps."""
    held = len(old_stamps) - expired
    cameras, stamps, counts = (
        np.empty(held + len(frames), np.int64),
        np.empty(held + len(frames)),
        np.empty(len(frames), np.int64),
    )
    for k in range(held):
        cameras[k], stamps[k] = old_cameras[expired + k], old_stamps[expired + k]
    for k in range(len(frames)):
        cameras[held + k], stamps[held + k], counts[k] = int(frames[k, 0]), frames[k, 1], int(frames[k, 2])
    new = _new_entries(ids, uv, by_id, counts, cameras, held, groups)
    merged: Table[Entry] = allocate(len(old) + len(new), _ENTRY)
    i = j = count = 0
    while i < len(old) or j < len(new):
        if i < len(old) and (old[i].used or old[i].frame < expired):
            i += 1
            continue
        if i == len(old) or (j < len(new) and _precedes(new[j], old[i])):
            merged[count] = new[j]
            j += 1
        else:
            merged[count] = old[i]
            merged[count].frame -= expired
            i += 1
        count += 1
    return merged[:count], cameras, stamps


@kernel
def _tracks(
    entries: Table[Entry], frame_cameras: Integers, cameras: int, expiring: int, landmarks: Table[Landmark]
) -> Table[Track]:
    latest = np.zeros(cameras, np.int64)
    for frame in range(len(frame_cameras)):
        latest[frame_cameras[frame]] = frame
    tracks: Table[Track] = allocate(len(entries), TRACK)
    n = -1
    for i in range(len(entries)):
        entry = entries[i]
        is_new = i == 0 or _precedes(entries[i - 1], entry)
        n += is_new
        track, camera = tracks[n], frame_cameras[entry.frame]
        if is_new:
            track.first, track.count, track.cameras, track.landmark, track.use = i, 0, 0, -1, UNUSED
            track.alive, track.expiring = False, entry.frame < expiring
            for k in range(len(landmarks)):
                if landmarks[k].id == entry.id and landmarks[k].group == entry.group:
                    track.landmark, track.cameras = k, 1 << landmarks[k].anchor_camera
        track.count += 1
        track.cameras |= 1 << camera
        track.alive |= entry.frame == latest[camera]
    return tracks[: n + 1]
