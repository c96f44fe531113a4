"""A video file as a camera's images."""

import os
import threading
from pathlib import Path

from mimc_vins.errors import InputError
from mimc_vins.formats.files import require_file
from mimc_vins.geometry.small import Pixels

SUFFIXES = (".mp4", ".m4v", ".mov", ".mkv", ".avi", ".webm")

_KEPT = 4  # frames, so that swapped stamps do not send the decoder back to the start


def find_video(folder: Path) -> Path | None:
    videos = sorted(path for path in folder.glob("[!.]*") if path.suffix.lower() in SUFFIXES)
    if len(videos) > 1:
        raise InputError(f"{folder}: {videos[0].name} and {videos[1].name} could each be the camera's. Keep one.")
    return videos[0] if videos else None


class Video:
    """Frames by number. They are decoded in order, because seeking is not exact in every format."""

    def __init__(self, path: Path) -> None:
        require_file(path)
        self.path, self._lock = path, threading.Lock()
        self._rewind()

    def count(self, expected: int) -> int:
        """The number of frames. Some formats only estimate it, so a surprise is checked by decoding them all."""
        import cv2

        if self._capture.get(cv2.CAP_PROP_FRAME_COUNT) == expected:
            return expected
        count = sum(1 for _ in iter(self._capture.grab, False))
        self._rewind()
        return count

    def frame(self, number: int) -> Pixels:
        import cv2

        with self._lock:
            if number < self._next and number not in self._latest:
                self._rewind()
            while self._next <= number and self._capture.grab():
                if self._next > number - _KEPT and (pixels := self._capture.retrieve()[1]) is not None:
                    self._latest[self._next] = cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY)
                self._latest.pop(self._next - _KEPT, None)
                self._next += 1
            if number not in self._latest:
                raise InputError(f"{self.path}: frame {number} is damaged, or the video is cut short. Replace it.")
            return self._latest[number]

    def _rewind(self) -> None:
        import cv2

        # FFmpeg would complain on the terminal, and OpenCV offers no other way to stop it.
        os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
        # An absolute path cannot be taken for a URL.
        self._capture, self._next = cv2.VideoCapture(str(self.path.absolute())), 0
        self._latest: dict[int, Pixels] = {}
        if not self._capture.isOpened():
            raise InputError(f"{self.path}: this is no video that OpenCV can decode. Convert it, to H.264 for example.")
        # The calibration is for the sensor's rows, whichever way up a player would show them.
        self._capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)
