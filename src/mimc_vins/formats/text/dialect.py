"""How the lines of a table split into values."""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)[,;\t]")


@dataclass(frozen=True)
class Dialect:
    """A delimiter of None is any white space."""

    delimiter: str | None

    @classmethod
    def of(cls, lines: Sequence[str]) -> "Dialect":
        """The dialect of the last of some lines, since the first may be a title."""
        rows = [line.strip() for line in lines if line.strip(" \t,;") and not line.startswith("#")][-20:]
        # A comma may be a decimal one, so it counts only where there is no other delimiter.
        found = [next((mark for mark in _marks(row) if mark in row), None) for row in reversed(rows)]
        return cls(Counter(found).most_common(1)[0][0] if found else ",")

    def split(self, line: str) -> list[str]:
        """A line's values, without the empty ones at its end. A comment has none."""
        if line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line):
            return []
        values = list(map(str.strip, self.fields(line.partition(" #")[0])))
        while values and not values[-1]:
            values.pop()
        return values

    def fields(self, line: str) -> list[str]:
        if '"' in line and self.delimiter:
            with contextlib.suppress(csv.Error):
                return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        return line.split(self.delimiter)

    def labels(self, line: str) -> list[str]:
        """The names in a line above the rows, which may be a comment and need not share their delimiter."""
        line = re.sub(r"^\s*(%|//)+", "", line.replace("#", ""))
        own = self if self.delimiter and self.delimiter in line else Dialect.of([line])
        if own.delimiter is None:
            return re.findall(r"[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?", line)
        return own.split(line)


def _marks(row: str) -> str:
    """The possible delimiters. A tab after a comma is only padding."""
    return ";|," if ",\t" in row else ";\t|,"
