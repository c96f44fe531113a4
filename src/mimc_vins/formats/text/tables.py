"""Delimited tables of timed rows, as people save them, read in large chunks and in time order."""

import contextlib
import functools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.formats.files import open_text
from mimc_vins.formats.text.columns import Column, Layout
from mimc_vins.formats.text.dialect import Dialect
from mimc_vins.formats.text.exporters import PLOTJUGGLER, exporter_of, known_labels
from mimc_vins.formats.text.headers import Placed, place_columns
from mimc_vins.formats.text.stamps import LATEST_NS, parse_stamp, scaled, seconds_text
from mimc_vins.formats.text.time_order import Rows, in_time_order
from mimc_vins.formats.text.time_unit import UNITS_NS, evident_unit, usual_step
from mimc_vins.geometry.small import Array

CHUNK_CHARACTERS = 1 << 18
_SAMPLE_CHARACTERS = 1 << 16
_SAMPLE_ROWS = 200
_SIGNATURE_CHARACTERS = 256
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_CUT = "last line cut short, left out"
_NUMPY_TRUNCATES = np.lib.NumpyVersion(np.__version__) < "2.3.0"  # It would read 1.5 as the integer 1.
_TYPES = {"stamp": np.int64, "integer": np.int64, "number": np.float64, "text": object}
_SWAP_POINT_AND_COMMA = str.maketrans(".,", ",.")
_NUMBER = re.compile(r"[-+\u2212]?([.,]?\d[\d.,]*(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)


class Table:
    """One file. Making it reads only the start. `units` overrides the header's, by column name.

    `sensor` is the one whose settings an error may name.
    """

    def __init__(self, path: Path, layout: Layout, units: Mapping[str, str] | None = None, sensor: str = "") -> None:
        self.path, self.layout, self._sensor = path, layout, sensor
        self.tolerated: Counter[str] = Counter()
        """Counts of the defects that reading the rows tolerated, and of the assumptions that it made."""
        lines = first_lines(path)
        self._dialect = Dialect.of(lines)
        self._start = next((k for k, line in enumerate(lines) if self._is_data(line)), len(lines))
        above = [self._dialect.labels(line) for line in lines[: self._start]]
        header = next((k for k, labels in enumerate(above) if exporter_of(layout, labels)), None)
        self.exporter = None if header is None else exporter_of(layout, above[header])
        """The program that wrote the file, if its header needs translating."""
        if header is not None:  # The first rows may hold too few numbers to be told from a title.
            self._start = header + 1
        self._head = lines[self._start :]
        sample = list(islice(filter(None, map(self._dialect.split, self._head)), _SAMPLE_ROWS))
        self.is_empty = not sample
        self._width = Counter(map(len, sample)).most_common(1)[0][0] if sample else len(layout.columns)
        if header is not None and self.exporter == PLOTJUGGLER:
            self._width = len(above[header])
        self._above = [self._labels(line) for line in lines[: self._start]]
        self._check_above(lines[: self._start])
        self._placed = place_columns(path, layout, self._above if sample else [], self._width, units or {})
        self._dtype = np.dtype([("line", np.int64), *((p.column.name, _TYPES[p.column.kind]) for p in self._placed)])
        places = [placed.index for placed in self._placed if placed.column.kind != "text"]
        numbers = "".join([values[k] for values in islice(self._whole_rows(), _SAMPLE_ROWS) for k in places])
        self._decimal_comma = "," in numbers and "." not in numbers
        self._settle_time_unit()

    def first_rows(self) -> Rows:
        """The rows at the start of the file, in the file's order."""
        return self._parse(self._head, self._start + 1, lenient=True)

    @property
    def is_cut(self) -> bool:
        """Whether a pass over the rows has left out the last."""
        return _CUT in self.tolerated

    def raw_chunks(self) -> Iterator[Rows]:
        """All rows in the file's order."""
        number = self._start + 1
        for lines in self._line_chunks():
            yield self._parse(lines, number)
            number += len(lines)

    def chunks(self) -> Iterator[Rows]:
        """All rows by rising time, each once. Rows of one time are never split between chunks."""
        disorder: Counter[str] = Counter()
        yield from in_time_order(f"{self.path}, line", self.raw_chunks(), self.layout.key, disorder)
        self.tolerated |= disorder

    def all_rows(self) -> Rows:
        return np.concatenate([np.empty(0, self._dtype), *self.chunks()])

    def error(self, line: int, complaint: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {complaint}")

    def _is_data(self, line: str) -> bool:
        values = self._dialect.split(line)
        if len(values) > 2 and values == [str(k) for k in range(len(values))]:  # pandas's names for unnamed columns
            return False
        return 2 * sum(bool(_NUMBER.fullmatch(value)) for value in values) >= len(self.layout.columns)

    def _labels(self, line: str) -> list[str]:
        labels = known_labels(self.path, self.layout, self._dialect.labels(line))
        # Any sentence splits into words, so words are names only if one of them is known.
        return [] if Dialect.of([line.lstrip("#")]).delimiter is None and not self.layout.find(labels) else labels

    def _values(self, line: str) -> list[str]:
        """PlotJuggler gives each message a row, with the other topics' cells empty. Their rows have no values here."""
        values = self._dialect.split(line)
        if self.exporter != PLOTJUGGLER or not values or len(self._dialect.fields(line)) < self._width:
            return values
        values += [""] * (self._width - len(values))
        return values if any(values[placed.index] for placed in self._placed[1:]) else []

    def _whole_rows(self) -> Iterator[list[str]]:
        return (values for values in map(self._values, self._head) if len(values) == self._width)

    def _is_header(self, line: str) -> bool:
        """Files that were joined end to end repeat their header."""
        return bool(labels := self._labels(line)) and labels in self._above

    def _check_above(self, lines: list[str]) -> None:
        """Only a title may be passed over. A damaged first row, or a row of units, must not pass for one."""
        named = [len(self.layout.find(labels)) >= 2 for labels in self._above]
        for k, line in enumerate(lines):
            values = self._dialect.split(line)
            below_header = any(named[:k])
            # With neither a header nor rows, the file is no table at all.
            stray = len(values) > 1 if below_header else bool(values) and self.is_empty and not any(named)
            if self.layout.are_units(self._above[k]):
                raise self.error(k + 1, "units on a line of their own are not read. Put each after its name: t [ms].")
            if stray and not named[k]:
                raise self.error(k + 1, f"{line[:60]!r} is no row of {self.layout.header}. Mend or remove the line.")

    def _settle_time_unit(self) -> None:
        stamp, times = self._placed[0], set()
        texts: list[str] = []
        distinct: set[str] = set()
        for values in self._whole_rows():
            with contextlib.suppress(ValueError):  # A full pass reports it, with its line.
                texts.append(self._plain(self._text(stamp, values)))
                distinct.add(texts[-1])
            if len(distinct) == _SAMPLE_ROWS:
                break
        for text in distinct:
            with contextlib.suppress(ValueError):
                times.add(scaled(text, 1))
        if len(times) == 1 and len(texts) > 2 and (self.layout.key is None or "e" in texts[0].lower()):
            raise self.error(
                self._start + 1,
                f"the first {len(texts)} rows all have the time {texts[0]}. "
                "A spreadsheet may have rounded the stamps: export them again with all their digits.",
            )
        unit = stamp.unit or None
        if unit is None and self.layout.any_time_unit:
            unit = evident_unit(list(times), self.layout.step_s, self.layout.time_unit)
        factor, step = stamp.column.units[unit or self.layout.time_unit], usual_step(list(times))
        if step is not None and not self.layout.step_s[0] <= step * factor * 1e-9 <= self.layout.step_s[1]:
            setting = f", or set {self._sensor}.time_unit" if self._sensor else ""
            raise self.error(
                self._start + 1,
                f"read in {unit or self.layout.time_unit}, stamps such as {texts[0]} are {step * factor * 1e-9:.3g} s "
                f"apart, which cannot be. Name their unit in the header, as in `timestamp [us]`{setting}: "
                f"{', '.join(UNITS_NS)}.",
            )
        self._placed[0] = replace(stamp, factor=factor)
        if unit not in (None, stamp.unit, self.layout.time_unit):
            self.tolerated[f"the stamps have no unit, and look like {unit}"] = 1

    def _line_chunks(self) -> Iterator[list[str]]:
        with open_text(self.path) as file:
            for _ in range(self._start):
                file.readline()
            text = file.read(CHUNK_CHARACTERS) + file.readline(CHUNK_CHARACTERS)
            while following := file.read(CHUNK_CHARACTERS) + file.readline(CHUNK_CHARACTERS):
                if len(following) < _SAMPLE_CHARACTERS:  # A cut line is judged by the ones before it.
                    text += following
                    continue
                yield text.removesuffix("\n").split("\n")
                text = following
        lines, cut = self._without_cut_line(text.split("\n"))
        if cut:
            self.tolerated[_CUT] = 1
        yield lines

    def _without_cut_line(self, lines: list[str]) -> tuple[list[str], bool]:
        """A recorder that is killed leaves part of a line, which may even end inside its last number."""
        end = len(lines)
        while end and not self._values(lines[end - 1]):
            end -= 1
        earlier = [values for values in map(self._values, lines[max(0, end - 50) : max(0, end - 1)]) if values]
        if not earlier:
            return lines[:end], False
        last, unended = self._values(lines[end - 1]), end == len(lines)
        cut = len(last) < self._width
        if unended and len(last) == self._width:
            usual, found = {_decimals(values[-1]) for values in earlier}, _decimals(last[-1])
            cut = len(earlier) >= 5 and found < min(usual) and (len(usual) == 1 or found < 3)
            cut = cut or not len(self._parse(lines[-1:], 1, lenient=True))
        return lines[: end - cut], cut

    def _parse(self, lines: list[str], first_number: int, lenient: bool = False) -> Rows:
        """`lenient` passes over bad lines, which a full pass will report with their numbers."""
        try:
            rows = self._parse_at_once(lines)
        except ValueError:
            rows = self._parse_one_by_one(lines, lenient, first_number)
        rows["line"] += first_number
        for placed in self._placed:
            if placed.column.kind == "number" and placed.factor != 1:
                with np.errstate(over="ignore"):
                    rows[placed.column.name] *= placed.factor
        return rows

    def _parse_at_once(self, lines: list[str]) -> Rows:
        """NumPy's parser, for chunks that hold nothing but regular rows and empty lines."""
        first = next((line for line in lines if line.strip()), "")
        fields = self._dialect.fields(first)
        if len(fields) != self._width or not first or self._placed[0].nanoseconds is not None:
            raise ValueError("irregular")
        types: list[Any] = ["U1"] * self._width
        converters: dict[int | str, Callable[[str], Any]] = {}
        for placed in self._placed:
            kind = placed.column.kind
            types[placed.index] = _TYPES[kind]
            plain_integer = placed.factor == 1 and fields[placed.index].strip().isdigit()
            if kind == "text" or (self._decimal_comma if kind == "number" else not plain_integer):
                converters[placed.index] = functools.partial(self._convert, placed)
            elif kind != "number" and _NUMPY_TRUNCATES:
                converters[placed.index] = int
        dtype = [(str(k), kind) for k, kind in enumerate(types)]
        parsed = np.loadtxt(
            lines, dtype, comments=None, delimiter=self._dialect.delimiter, converters=converters, ndmin=1
        )
        rows = np.empty(len(parsed), self._dtype)
        rows["line"] = np.arange(len(lines)) if len(lines) == len(rows) else np.flatnonzero([*map(str.strip, lines)])
        for placed in self._placed:
            rows[placed.column.name] = parsed[str(placed.index)]
        if not -LATEST_NS < rows["timestamp"].min() <= rows["timestamp"].max() < LATEST_NS:
            raise ValueError("out of range")
        return rows

    def _parse_one_by_one(self, lines: list[str], lenient: bool, first_number: int) -> Rows:
        rows = []
        for k, line in enumerate(lines):
            if values := self._values(line):
                try:
                    rows.append((k, *self._parse_row(line, values)))
                except ValueError as error:
                    if not lenient and not self._is_header(line):
                        raise self.error(first_number + k, f"{error}. Mend or remove the line.") from error
        return np.array(rows, self._dtype)

    def _parse_row(self, line: str, values: list[str]) -> Iterator[Any]:
        if len(values) < self._width <= len(self._dialect.fields(line)):
            values = values + [""] * (self._width - len(values))
        if len(values) != self._width:
            raise ValueError(f"there are {len(values)} values, where the other rows have {self._width}")
        for placed in self._placed:
            try:
                yield self._convert(placed, self._text(placed, values))
            except ValueError as error:
                raise ValueError(f"the {placed.column.name} {values[placed.index][:40]!r} {error}") from error

    def _text(self, placed: Placed, values: list[str]) -> str:
        """A stamp that is split into seconds and nanoseconds is joined, as the file would write one number."""
        if placed.nanoseconds is None:
            return values[placed.index]
        with contextlib.suppress(ValueError):
            whole, part = (_integer(self._plain(values[k])) for k in (placed.index, placed.nanoseconds))
            if 0 <= part < 10**9:
                return seconds_text(whole * 10**9 + part).replace(".", "," if self._decimal_comma else ".")
        raise ValueError(
            f"and {values[placed.nanoseconds][:40]!r} are not whole seconds and the nanoseconds after them"
        )

    def _convert(self, placed: Placed, text: str) -> Any:
        kind = placed.column.kind
        if kind == "stamp":
            return parse_stamp(self._plain(text), int(placed.factor))
        return _PARSERS[kind](text if kind == "text" else self._plain(text))

    def _plain(self, number: str) -> str:
        return (number.translate(_SWAP_POINT_AND_COMMA) if self._decimal_comma else number).replace("\u2212", "-")


def stacked(rows: Rows, columns: Sequence[Column]) -> Array:
    """Some of the rows' columns as one matrix."""
    return np.column_stack([rows[column.name] for column in columns])


def delimiter_of(path: Path) -> str | None:
    """What separates the values in a file's first rows. None is white space."""
    return Dialect.of(first_lines(path)).delimiter


def first_lines(path: Path) -> list[str]:
    """Enough whole lines of a text file to tell its layout."""
    with open_text(path) as file:
        text = file.read(_SAMPLE_CHARACTERS)
        whole = not file.read(1)
    # A recorder that loses power can leave zeros at the end of its text.
    if len(_CONTROL.findall(text.rstrip("\0")[:_SIGNATURE_CHARACTERS])) > 1:
        raise InputError(f"{path}: this is a binary file, not a table of text. Export it as CSV, or give another file.")
    lines = text.split("\n")
    if not whole and not any(line.strip() and not line.startswith("#") for line in lines[:-1]):
        raise InputError(f"{path}: there is no row in the first {_SAMPLE_CHARACTERS:,} characters. Is it a table?")
    return lines if whole else lines[:-1]


def _decimals(text: str) -> int:
    return len(text.replace(",", ".").partition(".")[2])


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError("is not a number") from None


def _integer(text: str) -> int:
    value = scaled(text, 1)
    if not -(2**63) <= value < 2**63 or value != int(value):
        raise ValueError("is not a whole number of at most 63 bits")
    return int(value)


def _text(text: str) -> str:
    if not (name := text.strip().strip('"')):
        raise ValueError("is empty")
    return name


_PARSERS: dict[str, Callable[[str], Any]] = {"number": _number, "integer": _integer, "text": _text}
