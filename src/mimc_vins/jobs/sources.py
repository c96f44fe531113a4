"""Opens a recording with its rig, and checks that the two belong together."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mimc_vins.errors import InputError, suggest
from mimc_vins.formats.masks import with_masks
from mimc_vins.formats.recordings.opening import Recording, open_recording
from mimc_vins.formats.rigs import body_frame
from mimc_vins.formats.rigs.loading import read_rig
from mimc_vins.measurements import Trajectory
from mimc_vins.rig import Rig
from mimc_vins.settings import Settings

SHIFTED_NS = 300_000_000


class Source(NamedTuple):
    recording: Recording
    whole_rig: Rig
    rig: Rig
    """The sensors in use."""
    notes: list[str]
    given_files: Sequence[Path] = ()
    """Those that were read for --rig."""
    uncut_ns: tuple[int, int] | None = None
    """For an excerpt, the span of the whole."""

    @property
    def rig_files(self) -> list[Path]:
        """Every calibration file that was read."""
        return list(dict.fromkeys([*self.given_files, *self.recording.rig_files]))

    @property
    def offsets_s(self) -> dict[str, float]:
        return {sensor.name: sensor.time_offset_s for sensor in self.rig.sensors}

    @property
    def spans_ns(self) -> dict[str, tuple[int, int]]:
        """Each sensor's first and last time, in the body's clock."""
        spans, offsets = self.recording.spans_ns, {name: round(s * 1e9) for name, s in self.offsets_s.items()}
        return {name: (spans[name][0] + offset, spans[name][1] + offset) for name, offset in offsets.items()}

    @property
    def span_ns(self) -> tuple[int, int]:
        firsts, lasts = zip(*self.spans_ns.values(), strict=True)
        return min(firsts), max(lasts)

    @property
    def whole_span_ns(self) -> tuple[int, int]:
        return self.uncut_ns or self.span_ns

    @property
    def shifted(self) -> list[str]:
        """The sensors that both begin and end later than the first IMU, or both earlier, as if on another clock."""
        spans = self.spans_ns
        begin, end = spans[self.rig.imus[0].name]
        shifts = {name: (first - begin, last - end) for name, (first, last) in spans.items()}
        return [name for name, both in shifts.items() if min(both) > SHIFTED_NS or max(both) < -SHIFTED_NS]

    def truth(self) -> Trajectory | None:
        """The ground truth of the body, over the time in use."""
        truth = self.recording.truth()
        return truth and self.of_body(truth)

    def of_body(self, truth: Trajectory) -> Trajectory:
        """The body's part of imu0's truth."""
        truth = truth.moved(self.whole_rig.T_imu0_body)
        return truth.between(*self.span_ns) if self.uncut_ns else truth


def open_source(path: Path, rig_files: Sequence[Path], sensors: Sequence[str], settings: Settings) -> Source:
    """Without `sensors`, all that have both data and a calibration are used."""
    given, given_files = read_rig(*rig_files) if rig_files else (None, [])
    return source_of(open_recording(path, settings, given), given, given_files, sensors, settings)


def source_of(
    recording: Recording, given: Rig | None, given_files: Sequence[Path], sensors: Sequence[str], settings: Settings
) -> Source:
    """As `open_source`, for a recording that is open and the rig of any --rig files."""
    path, rig = recording.path, given or recording.rig()
    notes: list[str] = []
    if given and not (rig.imus and rig.cameras):
        rig = _completed(rig, recording, notes)
    require_named_sensors(settings, rig)
    if sensors:
        used = rig.select(sensors)
        for name in used.names:
            if name not in recording.sensors:
                raise InputError(f"{path}: there is no data of {name}. It holds {', '.join(recording.sensors)}.")
    else:
        used = rig.select(name for name in rig.names if name in recording.sensors)
        notes += [f"{name} is in the rig but has no data." for name in rig.names if name not in recording.sensors]
        notes += [f"{name} is left out: it is not in the rig." for name in recording.sensors if name not in rig.names]
    if not (used.imus and used.cameras):
        raise InputError(
            f"{path}: odometry needs an IMU and a camera, each with data and a calibration. The recording holds "
            f"{', '.join(recording.sensors) or 'nothing'}, and the {'choice' if sensors else 'rig'} is "
            f"{', '.join(sensors or rig.names)}. Check --rig and --sensors."
        )
    source = Source(recording, rig, with_masks(used, settings), notes + _body_notes(rig), given_files)
    _require_overlap(source)
    return source


def excerpt(source: Source, from_s: float, to_s: float) -> Source:
    """The part of the whole recording between two times, in seconds from its start in the body's clock."""
    if not 0 <= from_s < to_s:
        raise InputError(
            f"--from is {from_s:g} and --to is {to_s:g}. Give seconds from the recording's start, the earlier first."
        )
    if from_s == 0 and to_s == math.inf:
        return source
    whole, spans = source._replace(recording=source.recording.whole), {}
    start_ns, last_ns = whole.span_ns
    length_s = (last_ns - start_ns) * 1e-9
    begin_ns, end_ns = (start_ns + round(min(t, length_s + 1.0) * 1e9) for t in (from_s, to_s))
    for name, offset_s in source.offsets_s.items():
        (first, last), offset_ns = whole.recording.spans_ns[name], round(offset_s * 1e9)
        if (first := max(first, begin_ns - offset_ns)) < (last := min(last, end_ns - offset_ns)):
            spans[name] = first, last
    rig, lacking = source.rig.select(spans), [name for name in source.rig.names if name not in spans]
    if not (rig.imus and rig.cameras):
        until = "on" if to_s == math.inf else f"to {to_s:g} s"
        raise InputError(
            f"{source.recording.path}: it lasts {length_s:.2f} s, and has no data of {', '.join(lacking)} from "
            f"{from_s:g} s {until}. --from and --to count seconds from its start."
        )
    notes = source.notes + [f"{name} is left out: it has no data between --from and --to." for name in lacking]
    return source._replace(recording=whole.recording.excerpt(spans), rig=rig, notes=notes, uncut_ns=whole.span_ns)


def require_named_sensors(settings: Settings, rig: Rig) -> None:
    for name in (*settings.imus, *settings.cameras):
        if name not in rig.names:
            raise InputError(f"A setting names {name}, which is not in the rig. {suggest(name, rig.names)}")


def _body_notes(rig: Rig) -> list[str]:
    if not any(imu.name == "imu0" and body_frame.is_away(imu) for imu in rig.imus):
        return []
    T = rig.T_imu0_body
    degrees = math.degrees(math.acos(min(1.0, max(-1.0, (T[:3, :3].trace() - 1.0) / 2.0))))
    taken, other = ("imu0", "body") if rig.carries_cameras else ("the body", "imu0")
    return [
        f"imu0's T_i_b puts the body {math.hypot(*T[:3, 3]):.2f} m and {degrees:.1f} degrees from it. T_cam_imu is "
        f"taken from {taken}. If it is not, give imu0 `{body_frame.KEY}: {other}` in the rig."
    ]


def _completed(rig: Rig, recording: Recording, notes: list[str]) -> Rig:
    """Take the kind of sensor that the rig files lack from the recording's own calibration, if it has one."""
    try:
        own = recording.rig()
    except InputError as error:
        lacking = "camera" if rig.imus else "IMU"
        raise InputError(f"The --rig files hold no {lacking}. Add that file with another --rig. ({error})") from error
    whole = rig.completed(own)
    notes += [f"{name} has the recording's own calibration." for name in whole.names if name not in rig.names]
    return whole


def _require_overlap(source: Source) -> None:
    """A sensor that shares no time with any of the other kind must be on another clock."""
    spans, rig = source.spans_ns, source.rig
    for own, others in ((rig.cameras, rig.imus), (rig.imus, rig.cameras)):
        for sensor in own:
            first, last = spans[sensor.name]
            if not any(first <= spans[other.name][1] and spans[other.name][0] <= last for other in others):
                other_first, other_last = spans[others[0].name]
                raise InputError(
                    f"{source.recording.path}: {sensor.name} runs from {first * 1e-9:.3f} to {last * 1e-9:.3f} s, and "
                    f"{others[0].name} from {other_first * 1e-9:.3f} to {other_last * 1e-9:.3f} s, so they never "
                    "overlap. Stamp both with one clock, or give the difference as a time offset in the rig."
                )
