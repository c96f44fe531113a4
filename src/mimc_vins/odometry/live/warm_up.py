"""Runs a rig through a made-up moment, so that every kernel that it needs is compiled and loaded beforehand."""

import dataclasses
import gc
from collections.abc import Iterator

import numpy as np

from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates import iteration
from mimc_vins.filter.updates.feature_database import Track
from mimc_vins.filter.updates.linearisation import Linearised
from mimc_vins.formats.recordings.images import decode_image, encode_image
from mimc_vins.geometry.lenses import Lens
from mimc_vins.geometry.small import Array
from mimc_vins.measurements import Image, ImuSamples, Measurement, Tracks
from mimc_vins.odometry.live.edge_tracker import EdgeTracker
from mimc_vins.odometry.odometry import Odometry
from mimc_vins.odometry.timing.respacing import sample_respacer
from mimc_vins.rig import CONSUMER_NOISE, Camera, Imu, Rig
from mimc_vins.settings import Settings, TrackerSettings

STEP_NS, STEPS, IMAGES = 100_000_000, 24, 3
REST, SWAY, PACE = 0.7, np.array([0.2, 0.15, 0.1]), 3.0  # s, m and rad/s


def warm_up(rig: Rig, settings: Settings, images: bool = True) -> None:
    """The body rests and then sways, without turning. Its cameras send a few images at the end, if asked."""
    rig = _plain(rig)
    settings = Settings().changed({"calibration.imu_intrinsics": settings.calibration.imu_intrinsics})
    with Odometry(rig, settings) as odometry:
        for measurement in _measurements(rig, settings.filter.gravity):
            if images or not isinstance(measurement, Image):
                odometry.feed(measurement)
        odometry.finish()
    # Stamps that jitter need a kernel of their own, which would otherwise compile in mid-run.
    stamps = np.arange(1000) * 5_000_000 + np.random.default_rng(0).integers(1_000_000, size=1000)
    sample_respacer().respaced(stamps, np.sin(np.arange(6000.0).reshape(-1, 6) / 100))
    # So does an update that is large enough to be iterated.
    state = State(1, 1, 2, 0)
    iteration.refer_to_prior(state, Linearised.empty(state, Track.table(0)), np.zeros(state.errors.capacity))


def compile_filter() -> None:
    """Fill the cache, for any rig. What every rig's filter needs comes first."""
    gc.disable()
    imus = [Imu(name, *CONSUMER_NOISE) for name in ("imu0", "imu1")]
    cameras = [Camera(name, Lens("radtan", (200, 200, 160, 120)), 320, 240, np.eye(4)) for name in ("cam0", "cam1")]
    for count in (1, 2):
        warm_up(Rig(tuple(imus[:count]), tuple(cameras)), Settings(), images=count > 1)


def warm_up_tracker(rig: Rig, camera: str) -> None:
    rig = _plain(rig).select([*(imu.name for imu in rig.imus[:1]), camera])
    tracker = EdgeTracker(rig, camera, TrackerSettings())
    for measurement in _measurements(rig, 0.0):
        if not isinstance(measurement, Tracks):
            tracker.feed(measurement)
    tracker.finish()


def _plain(rig: Rig) -> Rig:
    imus = tuple(dataclasses.replace(imu, intrinsics=None, time_offset_s=0.0) for imu in rig.imus[:2])
    return Rig(imus, tuple(dataclasses.replace(camera, time_offset_s=0.0, readout_s=0.0) for camera in rig.cameras))


def _measurements(rig: Rig, gravity: float) -> Iterator[Measurement]:
    for step in range(STEPS + IMAGES):
        t_ns = step * STEP_NS + np.arange(0, STEP_NS, STEP_NS // 10)
        phase = PACE * np.maximum(t_ns[:, None] * 1e-9 - REST, 0.0)
        force = SWAY * PACE**2 * np.cos(phase) * (phase > 0.0) + (0.0, 0.0, gravity)
        for imu in rig.imus:
            yield ImuSamples(imu.name, t_ns, np.zeros_like(force), force @ imu.T_imu_body[:3, :3].T)
        if step < STEPS:
            yield _tracks(rig.cameras[0], int(t_ns[0]), SWAY * (1.0 - np.cos(phase[0])))
        else:
            yield from (_image(camera, step) for camera in rig.cameras)


def _tracks(camera: Camera, t_ns: int, p_world_body: Array) -> Tracks:
    grid = np.stack(np.meshgrid(*[np.linspace(0.3, 0.7, 5)] * 2), axis=-1).reshape(-1, 2)
    points = 3.0 * camera.lens.unproject(grid * (camera.width, camera.height))
    uv = camera.lens.project(points - camera.T_cam_body[:3, :3] @ p_world_body)
    return Tracks(camera.name, t_ns, -1 - np.arange(len(uv)), uv)


def _image(camera: Camera, step: int) -> Image:
    tiles = np.random.default_rng(0).integers(256, size=(camera.height // 16 + 1, camera.width // 16 + 2), dtype="u1")
    pixels = tiles.repeat(16, axis=0).repeat(16, axis=1)[: camera.height, step - STEPS :][:, : camera.width]
    suffix = ".png" if step % 2 else ".jpg"
    return Image(camera.name, step * STEP_NS, lambda: decode_image(encode_image(pixels, suffix), camera.name))
