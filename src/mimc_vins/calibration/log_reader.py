"""Reads the best excited span of a recording into memory, and tracks each camera's images once."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import dropwhile, takewhile

import numpy as np

from mimc_vins.calibration.logs import CameraLog, ImuLog, Logs, Progress, no_progress
from mimc_vins.calibration.offset_search import REACH_S
from mimc_vins.errors import InputError
from mimc_vins.formats.recordings.base import Recording
from mimc_vins.geometry.small import Pixels
from mimc_vins.measurements import Image, ImuSamples, Tracks
from mimc_vins.odometry.frontend.imu_screening import LARGEST_READING
from mimc_vins.odometry.frontend.tracker_thread import IDS_PER_CAMERA
from mimc_vins.odometry.timing.respacing import sample_respacer
from mimc_vins.rig import Camera, Rig
from mimc_vins.settings import TrackerSettings

Span = tuple[float, float]
_CELL_S = 0.25
# In rad/s. Faster rotation counts for no more than this, since it blurs the images.
_USEFUL_RATE = 1.0


def read_logs(
    recording: Recording,
    rig: Rig,
    imus: Mapping[str, ImuLog],
    most_s: float,
    settings: TrackerSettings,
    progress: Progress = no_progress,
    within: Span = (-np.inf, np.inf),
) -> Logs:
    """The measurements of the span, at most `most_s` long, in which the first IMU rotates best about all axes.

    It is chosen `within` two times of the body's clock.
    """
    reference = imus[rig.imus[0].name].between(*np.subtract(within, rig.imus[0].time_offset_s))
    begin, end = np.add(best_excited_span(reference, most_s), rig.imus[0].time_offset_s)
    margin = REACH_S + 0.1
    spans = {sensor.name: (begin - sensor.time_offset_s, end - sensor.time_offset_s) for sensor in rig.sensors}
    cut = {imu.name: imus[imu.name].between(*np.add(spans[imu.name], (-margin, margin))) for imu in rig.imus}
    return Logs(cut, _track_all(recording, rig.cameras, reference.origin_ns, spans, settings, progress))


def read_imus(recording: Recording, names: Sequence[str]) -> dict[str, ImuLog]:
    """Read the IMUs' whole data, which is small. Times count from the first IMU's first stamp."""
    return {name: read_imu(recording, name, recording.spans_ns[names[0]][0]) for name in names}


def read_imu(recording: Recording, name: str, origin_ns: int) -> ImuLog:
    """The sound samples, respaced as the odometry does it, so that a time offset means the same to both."""
    batches = [batch for batch in recording.measurements([name]) if isinstance(batch, ImuSamples)]
    t_ns = np.concatenate([np.empty(0, np.int64), *(batch.t_ns for batch in batches)])
    readings = np.concatenate([np.empty((0, 6)), *(np.hstack([batch.gyro, batch.accel]) for batch in batches)])
    sound = (np.abs(readings) < LARGEST_READING).all(axis=1)
    t_ns, firsts = np.unique(t_ns[sound], return_index=True)
    if len(t_ns) < 2:
        raise InputError(f"{recording.path}: {name} has under two usable samples. Leave it out with --sensors.")
    readings = readings[sound][firsts]
    return ImuLog(name, origin_ns, sample_respacer().respaced(t_ns, readings), readings)


def best_excited_span(log: ImuLog, length_s: float) -> Span:
    """The span in which the rates vary most along their second principal axis.

    Rotation about two axes is what makes an extrinsic rotation observable.
    """
    t, cells = log.t, round(length_s / _CELL_S)
    if t[-1] - t[0] <= length_s + _CELL_S:
        return float(t[0]), float(t[-1])
    # Only cells that hold samples are made, so one stray stamp years away costs nothing.
    starts = np.unique(t // _CELL_S) * _CELL_S
    rates = log.means(starts[:, None] + (0.0, _CELL_S))[:, 0, :3]
    rates /= np.maximum(1.0, np.linalg.norm(rates, axis=1, keepdims=True) / _USEFUL_RATE)
    rates -= np.median(rates, axis=0)
    stops = starts.searchsorted(starts + length_s - 0.5 * _CELL_S)
    sums = np.cumsum(np.r_[np.zeros((1, 3)), rates], axis=0)
    squares = np.cumsum(np.r_[np.zeros((1, 3, 3)), rates[:, :, None] * rates[:, None]], axis=0)
    means = (sums[stops] - sums[:-1]) / cells
    spreads = np.linalg.eigvalsh((squares[stops] - squares[:-1]) / cells - means[:, :, None] * means[:, None])
    begin = min(starts[np.argmax(spreads[:, 1] + 0.01 * spreads[:, 2])], t[-1] - length_s)
    return float(begin), float(begin + length_s)


def camera_frames(recording: Recording, name: str) -> Iterator[Image | Tracks]:
    return (frame for frame in recording.measurements([name]) if not isinstance(frame, ImuSamples))


def pixels_of(image: Image) -> Pixels:
    return image.pixels() if callable(image.pixels) else image.pixels


def _track_all(
    recording: Recording,
    cameras: Sequence[Camera],
    origin_ns: int,
    spans: Mapping[str, Span],
    settings: TrackerSettings,
    progress: Progress,
) -> dict[str, CameraLog]:
    shares = [0.0] * len(cameras)

    def follow(index: int) -> CameraLog:
        camera, frames = cameras[index], list[Tracks]()
        begin_ns, end_ns = (origin_ns + round(t * 1e9) for t in spans[camera.name])
        later = dropwhile(lambda frame: frame.t_ns < begin_ns, camera_frames(recording, camera.name))
        within = recording.readable(takewhile(lambda frame: frame.t_ns <= end_ns, later))
        for tracks in _tracked(camera, index, within, settings):
            frames.append(tracks)
            shares[index] = (tracks.t_ns - begin_ns) / max(1, end_ns - begin_ns)
            progress(sum(shares) / len(shares))
        return CameraLog(camera.name, origin_ns, frames)

    with ThreadPoolExecutor(os.cpu_count() or 1, "mimc-capture") as pool:
        return {log.name: log for log in pool.map(follow, range(len(cameras)))}


def _tracked(
    camera: Camera, index: int, frames: Iterable[Image | Tracks], settings: TrackerSettings
) -> Iterator[Tracks]:
    """Track the images without the gyro's help, since the rotation between it and the camera is not yet known."""
    tracker, last_ns = None, None
    for frame in frames:
        if last_ns is not None and frame.t_ns <= last_ns:
            continue
        last_ns = frame.t_ns
        if isinstance(frame, Tracks):
            yield frame
            continue
        if tracker is None:
            from mimc_vins.tracking.tracker import Tracker  # It is loaded only if there are images.

            tracker = Tracker(camera, settings, index * IDS_PER_CAMERA)
        yield tracker.track(frame.t_ns, pixels_of(frame), None)
