"""YAML files as sections that know their lines, so that every complaint can name its place."""

import contextlib
import difflib
import functools
import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError, YAMLWarning
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode

from mimc_vins.errors import InputError
from mimc_vins.formats.files import open_text, require_file
from mimc_vins.geometry.small import Array

MOST_BYTES = 500_000
MOST_VALUES = 100_000  # after aliases are expanded
MOST_DEPTH = 20

# OpenCV's "%YAML:1.0" is no valid directive, and no version changes the meaning of anything that is read here.
_DIRECTIVE = re.compile(r"^%YAML.*$", re.MULTILINE)
_OPENCV_DIRECTIVE = re.compile(r"^%YAML:", re.MULTILINE)
_TIGHT_KEY = re.compile(r"^( *[A-Za-z_][\w.]*:)(?=\S)", re.MULTILINE)


class Section(Mapping[str, Any]):
    """A YAML mapping. Its values are sections, lists, None or text: the reader of a key decides what text means."""

    def __init__(self, path: Path, name: str, line: int) -> None:
        self.path, self.name, self.line = path, name, line
        self._values: dict[str, Any] = {}
        self._lines: dict[str, int] = {}

    def __getitem__(self, key: str) -> Any:
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def put(self, key: str, value: Any, line: int) -> None:
        if key in self:
            raise self.error(key, f"is given again on line {line}. Remove one of the two.")
        self._values[key], self._lines[key] = value, line

    def has(self, key: str) -> bool:
        """Whether the key is there with a value."""
        return self.get(key) is not None

    def line_of(self, key: str | None) -> int:
        return self._lines.get(key or "", self.line)

    def place(self, key: str | None = None) -> str:
        return f"{self.path}, line {self.line_of(key)}"

    def dotted(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def error(self, key: str, complaint: str) -> InputError:
        """An error to raise, whose sentence starts with the key."""
        return InputError(f"{self.place(key)}: {self.dotted(key)} {complaint}")

    @contextlib.contextmanager
    def locating_errors(self, key: str | None = None) -> Iterator[None]:
        """Put the place in front of an InputError from code that knows nothing of files."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(str(self.path)):
                raise
            raise InputError(f"{self.place(key)}: {error}") from error

    def refuse_misspelt(self, known: Collection[str]) -> None:
        """Other tools' keys may be ignored, but a slip in an optional key would silently lose its value."""
        by_lower = {name.lower(): name for name in known}
        for key in self:
            if key not in known and (near := difflib.get_close_matches(key.lower(), by_lower, n=1, cutoff=0.8)):
                raise self.error(key, f"is not a known key. Did you mean {by_lower[near[0]]}?")

    def section(self, key: str) -> "Section":
        value = self._required(key)
        if not isinstance(value, Section):
            raise self.error(key, "must hold `key: value` lines, indented below it.")
        return value

    def text(self, key: str) -> str:
        value = self._required(key)
        if not isinstance(value, str):
            raise self.error(key, "must be a single word.")
        return value

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and not self.has(key):
            return default
        return self._finite(key, self._required(key))

    def numbers(self, key: str, count: int | None = None) -> list[float]:
        values = self._required(key)
        if isinstance(values, Section):
            return values.numbers("data", count)
        if not isinstance(values, list):
            raise self.error(key, "must be a list of numbers, such as [1.0, 2.0].")
        if count is not None and len(values) != count:
            raise self.error(key, f"has {len(values)} values, where {count} are needed.")
        return [self._finite(key, value) for value in values]

    def matrix(self, key: str, size: int) -> Array:
        """A square matrix: a list of rows, or all the numbers row by row, bare or under `data`."""
        rows = self._required(key)
        if isinstance(rows, Section):
            return rows.matrix("data", size)
        if not isinstance(rows, list) or not any(isinstance(row, list) for row in rows):
            return np.reshape(self.numbers(key, size * size), (size, size))
        if len(rows) != size or not all(isinstance(row, list) and len(row) == size for row in rows):
            raise self.error(key, f"must have {size} rows of {size} numbers.")
        return np.array([[self._finite(key, value) for value in row] for row in rows])

    def _required(self, key: str) -> Any:
        if not self.has(key):
            raise self.error(key, "has no value. Give one." if key in self else "is missing. Add it.")
        return self[key]

    def _finite(self, key: str, value: Any) -> float:
        with contextlib.suppress(TypeError, ValueError):
            if math.isfinite(number := float(value)):
                return number
        shown = repr(value[:40]) if isinstance(value, str) else "a list, a block or a blank"
        raise self.error(key, f"holds {shown}, where a finite number such as 0.5 or 1e-4 is needed.")


def load_yaml(path: Path) -> Section:
    """The file's top level, which must be a mapping or empty. Tags are ignored, so nothing is ever constructed."""
    if require_file(path) > MOST_BYTES:
        raise InputError(f"{path}: a YAML file may have at most {MOST_BYTES:,} bytes. Is this the right file?")
    with open_text(path) as file:
        node = _compose(path, _standard(file.read()))
    top = None if node is None else _Expansion(path).value(node, "", 1, 0)
    if top is None:
        return Section(path, "", 1)
    if not isinstance(top, Section):
        raise InputError(f"{path}: this is not a YAML file of `key: value` lines. Is it the right file?")
    return top


def _standard(text: str) -> str:
    """The text as the parser takes it, with every line in its place."""
    # Text copied from a web page has no-break spaces, which look like indentation but are not.
    text = text.replace("\u00a0", " ")
    if _OPENCV_DIRECTIVE.search(text):  # OpenCV needs no space after a key, and ORB-SLAM3's examples have `data:[`.
        text = _TIGHT_KEY.sub(r"\1 ", text)
    text = _DIRECTIVE.sub("", text)
    if text.lstrip().startswith("{"):  # JSON is YAML, except that it may be indented with tabs.
        return text.replace("\t", " ")
    return "\n".join(map(_without_loose_tabs, text.split("\n")))


def _without_loose_tabs(line: str) -> str:
    """Only a tab that indents a value is ambiguous, but the parser refuses those before a comment or a value too."""
    content = line.lstrip(" \t")
    indent = line[: len(line) - len(content)] if content and not content.startswith("#") else ""
    return indent + content.replace("\t", " ")


@functools.lru_cache(maxsize=16)  # Opening a recording reads its small files several times.
def _compose(path: Path, text: str) -> Node | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", YAMLWarning)
            return YAML(typ="safe", pure=True).compose(text)
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        context = f" ({error.context} from line {error.context_mark.line + 1})" if error.context_mark else ""
        raise InputError(
            f"{path}, line {mark.line + 1}: this is not valid YAML: {error.problem}{context}. "
            "Check the brackets and colons, and indent with spaces, not tabs."
        ) from error
    except (YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: this is not YAML text: {str(error).splitlines()[0]}.") from error
    except RecursionError as error:
        raise InputError(f"{path}: values are nested more than {MOST_DEPTH} deep. Is this the right file?") from error


class _Expansion:
    """Turns nodes into values within a budget, since a few lines of aliases can stand for billions."""

    def __init__(self, path: Path) -> None:
        self._path, self._count = path, 0

    def value(self, node: Node, name: str, line: int, depth: int) -> Any:
        self._count += 1
        if self._count > MOST_VALUES or depth > MOST_DEPTH:
            raise InputError(
                f"{self._path}, line {line}: with aliases expanded, a file may hold {MOST_VALUES:,} values, "
                f"nested {MOST_DEPTH} deep. Is this the right file?"
            )
        if isinstance(node, ScalarNode):
            return None if str(node.tag).endswith(":null") else node.value.strip()
        if isinstance(node, MappingNode):
            return self._section(node, name, line, depth)
        return [self.value(item, name, line, depth + 1) for item in node.value]

    def _section(self, node: MappingNode, name: str, line: int, depth: int) -> Section:
        section, inherited = Section(self._path, name, line), []
        for key_node, value_node in node.value:
            at = key_node.start_mark.line + 1
            if not isinstance(key_node, ScalarNode):
                raise InputError(f"{self._path}, line {at}: a key must be a single word.")
            key = key_node.value.strip()
            value = self.value(value_node, name if key == "<<" else section.dotted(key), at, depth + 1)
            if key == "<<":
                inherited += [(parent, at) for parent in (value if isinstance(value, list) else [value])]
            else:
                section.put(key, value, at)
        for parent, at in inherited:
            if not isinstance(parent, Section):
                raise InputError(f"{self._path}, line {at}: << must refer to a block of `key: value` lines.")
            for key in [key for key in parent if key not in section]:
                section.put(key, parent[key], at)
        return section
