"""An ASL folder in a zip, as EuRoC is downloaded. Its tables are copied out, and its images are read in place."""

import contextlib
import functools
import lzma
import shutil
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath

from mimc_vins.errors import InputError
from mimc_vins.formats.files import scratch_folder, writing
from mimc_vins.formats.recordings.asl import AslRecording
from mimc_vins.formats.recordings.images import MOST_IMAGE_BYTES, decode_image
from mimc_vins.formats.recordings.other_layouts import refuse_known_zip
from mimc_vins.formats.recordings.video import SUFFIXES
from mimc_vins.formats.rigs.loading import rig_among
from mimc_vins.formats.rigs.sensors import NAME
from mimc_vins.geometry.small import Pixels
from mimc_vins.measurements import Measurement, Trajectory
from mimc_vins.rig import Rig
from mimc_vins.settings import Settings

MOST_COPIED_BYTES = 16 * 2**30

_COPIED = (".csv", ".yaml", ".yml", ".json", *SUFFIXES)
# RuntimeError stands for a password or an unknown method of compression.
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, UnicodeError)


class ZipRecording(AslRecording):
    def __init__(self, path: Path, settings: Settings) -> None:
        self._archive, self._copy = path, scratch_folder(self) / "zip"
        with _unzipping(path):
            self._zip = zipfile.ZipFile(path)
            if not _tops(PurePosixPath(name) for name in self._zip.namelist() if _is_copied(name)):
                refuse_known_zip(path, self._zip.namelist())
            members = self._copy_out()
        with self._in_own_name():
            super().__init__(self._copy / _top_folder(path, members), settings)
        self.path = path

    def rig(self) -> Rig:
        with self._in_own_name():
            if beside := rig_among(*self.rig_folders()):
                rig, self.rig_files = beside
                return rig
            rig, archive, copy = super().rig(), self._archive.absolute(), self._copy.resolve()
            self.rig_files = [archive / file.relative_to(copy) for file in self.rig_files]
            return rig

    def rig_folders(self) -> list[Path]:
        inside = any(file.suffix.lower() in (".yaml", ".yml", ".json") for file in self._copy.rglob("*"))
        return [] if inside else [self._archive.parent]

    def truth(self) -> Trajectory | None:
        with self._in_own_name():
            return super().truth()

    def truth_parts(self) -> Iterator[Trajectory]:
        with self._in_own_name():
            yield from super().truth_parts()

    def measurements(
        self, sensors: Iterable[str] | None = None, offsets_s: Mapping[str, float] | None = None, evened: bool = False
    ) -> Iterator[Measurement]:
        with self._in_own_name():
            yield from super().measurements(sensors, offsets_s, evened)

    @functools.cached_property
    def _shown_root(self) -> Path:
        return self._archive / self._root.relative_to(self._copy)

    def _read_image(self, relative: str) -> Pixels:
        name = (self._root.relative_to(self._copy) / relative).as_posix()
        with _unzipping(self._archive / name):
            try:
                member = self._zip.getinfo(name)
            except KeyError:
                raise InputError(f"{self._archive / name}: there is no such file in the zip.") from None
            with self._zip.open(member) as file:
                return decode_image(file.read(MOST_IMAGE_BYTES), str(self._archive / name))

    def _copy_out(self) -> list[PurePosixPath]:
        members = {PurePosixPath(info.filename): info for info in self._zip.infolist() if _is_copied(info.filename)}
        if sum(info.file_size for info in members.values()) > MOST_COPIED_BYTES:
            raise InputError(
                f"{self._archive}: its tables and videos exceed {MOST_COPIED_BYTES >> 30} GiB. Unpack it yourself."
            )
        for name, info in members.items():
            target = self._copy / name
            with self._zip.open(info) as source, writing(target):
                target.parent.mkdir(parents=True, exist_ok=True)
                with target.open("wb") as file:
                    shutil.copyfileobj(source, file)
        return list(members)

    @contextlib.contextmanager
    def _in_own_name(self) -> Iterator[None]:
        """Errors name the file in the zip, not its copy."""
        try:
            yield
        except InputError as error:
            raise InputError(str(error).replace(str(self._copy), str(self._archive))) from error


def _is_copied(name: str) -> bool:
    """Whether to copy a member out of the zip. Paths that leave the folder, and macOS's hidden files, are skipped."""
    if not name.lower().endswith(_COPIED) or name.startswith("/") or "\\" in name or ":" in name:
        return False
    return not any(part.startswith(".") for part in PurePosixPath(name).parts)


def _tops(members: Iterable[PurePosixPath]) -> list[PurePosixPath]:
    roots = {name.parent.parent for name in members if name.suffix == ".csv" and NAME.fullmatch(name.parent.name)}
    # TUM-VI has a folder for each camera under dso as well.
    return sorted({root.parent for root in roots if root.name == "mav0"} or roots)


def _top_folder(path: Path, members: Iterable[PurePosixPath]) -> PurePosixPath:
    tops = _tops(members)
    if len(tops) != 1:
        found = f"it holds several recordings, such as {tops[0]} and {tops[1]}" if tops else "it holds no ASL folder"
        raise InputError(f"{path}: {found}. Unpack it, and give one folder or bag.")
    return tops[0]


@contextlib.contextmanager
def _unzipping(path: Path) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, OSError) as error:
        raise InputError(f"{path}: cannot be unzipped: {error}. Download it again, or unpack it yourself.") from error
