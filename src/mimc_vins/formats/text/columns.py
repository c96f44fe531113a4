"""The columns of each kind of table, the names that they go by in headers, and their units."""

import functools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

Units = Mapping[str, float]

STANDARD_GRAVITY = 9.80665


def _units(*spellings: tuple[str, float]) -> Units:
    return {name: factor for names, factor in spellings for name in names.split()}


_TIME = _units(
    ("ns nsec nanosec nanoseconds", 1),
    ("us usec microseconds", 1e3),
    ("ms msec milliseconds", 1e6),
    ("s sec seconds", 1e9),
)
_ANGULAR_RATE = _units(("rad/s rads-1 rad/sec radps", 1), ("deg/s degs-1 deg/sec dps", math.pi / 180))
_ACCELERATION = _units(
    ("m/s^2 m/s2 ms-2 m/s/s m/sec2 mps2", 1), ("g", STANDARD_GRAVITY), ("mg", STANDARD_GRAVITY / 1000)
)
_LENGTH = _units(("m", 1), ("cm", 0.01), ("mm", 0.001))
_SPEED = _units(("m/s ms-1", 1))
_PIXELS = _units(("px pix pixel pixels", 1))


@dataclass(frozen=True)
class Column:
    """`pattern` matches the column's names once all but their letters and digits are removed.

    `units` holds each unit's factor to the one used inside. Without any, the header's unit is ignored.
    """

    name: str
    pattern: str
    units: Units = field(default_factory=dict)
    kind: Literal["stamp", "integer", "number", "text"] = "number"

    def unit_in(self, label: str) -> str | None:
        """The unit in a label such as `w_x [rad s^-1]` or `time_us`. Empty if it has none, None for another column."""
        name, bracketed = _parts(label)
        if re.fullmatch(self.pattern, name):
            return _plain_unit(bracketed[0]) if bracketed and self.units else ""
        for unit in self.units:
            if name.endswith(suffix := _letters(unit)) and re.fullmatch(self.pattern, name.removesuffix(suffix)):
                # "timestamps" is a plural, not a time in seconds.
                if unit == "s" and not re.search(r"[\W_]s\W*$", label.lower()):
                    return _plain_unit(bracketed[0]) if bracketed else ""
                return unit
        return None


@dataclass(frozen=True)
class Layout:
    """A kind of table: its columns in their usual order, of which the first is the time."""

    what: str
    columns: tuple[Column, ...]
    time_unit: str
    step_s: tuple[float, float]
    """The range of usual times between stamps. Outside it the stamps are in another unit."""
    optional: tuple[tuple[Column, ...], ...] = ()
    """Groups of columns that may follow."""
    unnamed_widths: tuple[int, ...] = ()
    """Other numbers of columns that are known to start with the usual ones."""
    key: str | None = None
    """The column that tells apart rows of one time. Without one, each row has its own time."""
    any_time_unit: bool = True
    """Whether an unnamed unit may be told from the stamps. For poses, a strange one hints at another column order."""

    @property
    def all_columns(self) -> tuple[Column, ...]:
        return self.columns + tuple(column for group in self.optional for column in group)

    @property
    def header(self) -> str:
        return ",".join([f"timestamp [{self.time_unit}]", *(column.name for column in self.columns[1:])])

    def are_units(self, labels: Sequence[str]) -> bool:
        known = {unit for column in self.columns for unit in column.units}
        found = sum(_plain_unit(label.lower().lstrip("[(")) in known for label in labels)
        return found > 1 and 2 * found > len(labels)

    def find(self, labels: Sequence[str]) -> dict[str, list[int]]:
        """For each column that the labels name, where they do."""
        places = {
            column.name: [k for k, label in enumerate(labels) if column.unit_in(label) is not None]
            for column in self.all_columns
        }
        return {name: found for name, found in places.items() if found}


@functools.lru_cache(maxsize=256)
def _parts(label: str) -> tuple[str, list[str]]:
    """A label's letters before any bracket, and the text after that bracket, if there is one."""
    name, *bracketed = re.split(r"[\[(]", label.lower(), maxsplit=1)
    return _letters(name), bracketed


@functools.lru_cache(maxsize=256)
def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text)


def _plain_unit(text: str) -> str:
    text = text.translate(str.maketrans({"°": "deg", "²": "2", "\u00b5": "u", "\u03bc": "u", "⁻": "-", "¹": "1"}))
    return re.sub(r"[\s^*·\])]|^-\W*$", "", text)


def _vector(name: str, pattern: str, units: Units, axes: str = "xyz") -> tuple[Column, ...]:
    # "field" and "pose" are from `rostopic echo -p`. EuRoC puts the frames between the name and the axis.
    return tuple(Column(f"{name}_{axis}", f"(field)?(pose)*({pattern})(rs[rs]?)?{axis}", units) for axis in axes)


_STAMP = Column("timestamp", "t|ts|time|timestamp|stamp|(field)?headerstamp", _TIME, "stamp")
_POSITION = _vector("p", "|p|t|pos|position|(transform)?translation", _LENGTH)
_QUATERNION = "q|r|quat|quaternion|orientation|(transform)?rotation"

IMU = Layout(
    "IMU samples",
    (
        _STAMP,
        *_vector("w", "w|g|gyr|gyro|gyroscope|omega|angvel|angularvelocity", _ANGULAR_RATE),
        *_vector("a", "a|acc|accel|accelerometer|acceleration|alpha|linacc|linearacceleration", _ACCELERATION),
    ),
    "ns",
    (5e-5, 1.0),
)
IMAGES = Layout(
    "image names",
    (_STAMP, Column("filename", "(image|img)?(file)?(name|path)|file|image", kind="text")),
    "ns",
    (5e-4, 30),
)
FRAME_TIMES = Layout("frame times", (replace(_STAMP, pattern=f"(frame)?({_STAMP.pattern})"),), "ns", (5e-4, 30))
TRACKS = Layout(
    "tracks",
    (
        _STAMP,
        Column("feature_id", "(feature|feat|track|landmark|point)?id|feature|track", kind="integer"),
        Column("u", "u|x", _PIXELS),
        Column("v", "v|y", _PIXELS),
    ),
    "ns",
    (5e-4, 30),
    key="feature_id",
)
ASL_POSES = Layout(
    "poses",
    (_STAMP, *_POSITION, *_vector("q", _QUATERNION, {}, "wxyz")),
    "ns",
    (2e-4, 1e3),
    optional=(
        _vector("v", "v|vel|velocity", _SPEED),
        _vector("bw", "bw|bg|gyrobias", _ANGULAR_RATE),
        _vector("ba", "ba|accelbias", _ACCELERATION),
    ),
    unnamed_widths=(11, 17),
    any_time_unit=False,
)
# OpenVINS adds 12 columns of covariance.
TUM_POSES = Layout(
    "poses",
    (_STAMP, *_POSITION, *_vector("q", _QUATERNION, {}, "xyzw")),
    "s",
    (1e-5, 1e3),
    unnamed_widths=(20,),
    any_time_unit=False,
)
_ERRORS = ("rx", "ry", "rz", "px", "py", "pz")
COVARIANCES = Layout(
    "covariances",
    (_STAMP, *(Column(f"{a}_{b}", a + b) for k, a in enumerate(_ERRORS) for b in _ERRORS[k:])),
    "s",
    (1e-5, 1e3),
)
