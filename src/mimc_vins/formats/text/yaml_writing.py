"""Writes YAML in block style, with each innermost list on one line."""

import io
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.nodes import Node, ScalarNode
from ruamel.yaml.representer import SafeRepresenter

_WIDTH = 200
_WORD = re.compile(r"[A-Za-z/][\w/-]{0,99}", re.ASCII)
_RESERVED = ("true", "false", "null")


class _UnusualError(Exception):
    """A value needs quoting, wrapping or the like."""


def dump_yaml(values: Mapping[str, Any], indent_lists: bool = False) -> str:
    """OpenCV reads a list only if it is indented below its key.

    Words, numbers and their rows are written here, since ruamel.yaml would take 30 ms over the files of a run.
    """
    try:
        lines = list(_block(values, "", "  " * indent_lists))
    except _UnusualError:
        return dumped_by_library(values, indent_lists)
    return "".join(lines) if max(map(len, lines)) < _WIDTH else dumped_by_library(values, indent_lists)


def dumped_by_library(values: Mapping[str, Any], indent_lists: bool) -> str:
    yaml = YAML(typ="safe", pure=True)
    yaml.Representer, yaml.default_flow_style, yaml.width = _Representer, False, _WIDTH
    yaml.representer.sort_base_mapping_type_on_output = False
    if indent_lists:
        yaml.indent(mapping=2, sequence=4, offset=2)
    text = io.StringIO()
    yaml.dump(dict(values), text)
    return text.getvalue()


def _block(values: Mapping[str, Any], indent: str, list_indent: str) -> Iterator[str]:
    if not values:
        raise _UnusualError
    for key, value in values.items():
        if type(value) is dict:
            yield f"{indent}{_scalar(key)}:\n"
            yield from _block(value, indent + "  ", list_indent)
        elif type(value) is list and any(type(row) is list for row in value):
            yield f"{indent}{_scalar(key)}:\n"
            yield from (f"{indent}{list_indent}- {_row(row)}\n" for row in value)
        else:
            yield f"{indent}{_scalar(key)}: {_row(value)}\n"


def _row(value: Any) -> str:
    return f"[{', '.join(map(_scalar, value))}]" if type(value) is list else _scalar(value)


def _scalar(value: Any) -> str:
    if type(value) is float and math.isfinite(value):
        return _number(value)
    if type(value) in (int, bool):
        return str(value).lower()
    if type(value) is str and _WORD.fullmatch(value) and value.lower() not in _RESERVED:
        return value
    raise _UnusualError


def _number(value: float) -> str:
    """Kalibr reads with PyYAML, to which 1e-05 is text and only 1.0e-05 a number."""
    text = repr(value)
    return text if "." in text else text.replace("e", ".0e")


class _Representer(SafeRepresenter):
    def number(self, value: float) -> ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:float", _number(value))

    def row(self, values: list[Any]) -> Node:
        innermost = not any(isinstance(value, list) for value in values)
        return self.represent_sequence("tag:yaml.org,2002:seq", values, flow_style=innermost)


_Representer.add_representer(float, _Representer.number)
_Representer.add_representer(list, _Representer.row)
