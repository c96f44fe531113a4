"""The keyframes' images, read from the recording once more and kept in a temporary file."""

import tempfile
import threading
import weakref
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.formats.files import writing
from mimc_vins.formats.recordings.base import Recording
from mimc_vins.geometry.small import Integers, Pixels
from mimc_vins.measurements import Image
from mimc_vins.rig import Camera


class ImageStore:
    """Grey images by their frames' numbers. The file has no name, and goes when the store does."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._places: dict[int, tuple[int, tuple[int, ...]]] = {}
        with writing(folder):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __contains__(self, frame: int) -> bool:
        return frame in self._places

    def fill(
        self, recording: Recording, camera: Camera, frames: Integers, stamps_ns: Integers, tick: Callable[[], None]
    ) -> None:
        """Keep a camera's images that are nearest to the stamps. One that cannot be read is left out."""
        if not (len(frames) and isinstance(next(recording.measurements([camera.name]), None), Image)):
            return
        from mimc_vins.tracking.images import to_grey  # It is loaded only if there are images.

        stored = recording.stamps_ns(camera.name)
        nearest = stored[(stored[:-1] + np.diff(stored) // 2).searchsorted(stamps_ns)]
        wanted = dict(zip(nearest.tolist(), frames.tolist(), strict=True))
        for image in recording.measurements([camera.name], evened=True):
            if isinstance(image, Image) and image.t_ns in wanted:
                frame = wanted.pop(image.t_ns)
                try:
                    grey = to_grey(image.pixels() if callable(image.pixels) else image.pixels, camera, 0)
                except InputError:
                    continue
                self.add(frame, grey)
                tick()

    def add(self, frame: int, grey: Pixels) -> None:
        with self._lock, writing(self._folder):
            self._places[frame] = self._file.seek(0, 2), grey.shape
            self._file.write(grey.tobytes())

    def read(self, frame: int) -> Pixels:
        at, shape = self._places[frame]
        with self._lock, writing(self._folder):
            self._file.seek(at)
            return np.frombuffer(bytearray(self._file.read(shape[0] * shape[1])), np.uint8).reshape(shape)
