"""Reads a well-formed `mimc run` without Typer, whose imports are a sixth of the time to a first pose.

Anything else, such as a mistake or --help, is left to Typer. A test holds the two to the same options and values.
"""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple


def _path(text: str) -> Path:
    if os.path.exists(text) and not os.access(text, os.R_OK):  # noqa: PTH110  # Path's own may raise.
        raise ValueError(text)
    return Path(text)


def _matching(pattern: str, kind: Callable[[str], Any] = str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        if not re.fullmatch(pattern, text):
            raise ValueError(text)
        return kind(text)

    return convert


class Option(NamedTuple):
    parameter: str
    convert: Callable[[str], Any] | None
    """None for a flag that takes no value."""
    default: Any = None
    repeats: bool = False


_seconds = _matching(r"[0-9]+(\.[0-9]+)?", float)
OPTIONS = {
    "--rig": Option("rig", _path, repeats=True),
    "--out": Option("out", _path, Path("mimc-out")),
    "--config": Option("config", _path),
    "--set": Option("assignments", str, repeats=True),
    "--sensors": Option("sensors", str, ""),
    "--start": Option("start", _matching("auto|truth"), "auto"),
    "--fail": Option("fail", str, repeats=True),
    "--realtime": Option("realtime", None, False),
    "--view": Option("view", None, False),
    "--from": Option("from_s", _seconds, 0.0),
    "--to": Option("to_s", _seconds),
    "--output-frame": Option("output_frame", str),
    "--states": Option("states", _matching("steps|imu"), "steps"),
    "--video": Option("video", None, False),
    "--map": Option("saved_map", _path),
    "--force": Option("force", None, False),
}


def run_options(arguments: Sequence[str]) -> dict[str, Any] | None:
    """The arguments of `commands.run` by name, or None if Typer must decide. On Windows, it also expands patterns."""
    is_plain = os.name != "nt" and all(argument and argument.isprintable() for argument in arguments)
    try:
        return _parsed(list(arguments[1:])) if is_plain and arguments and arguments[0] == "run" else None
    except (ValueError, LookupError):
        return None


def _parsed(words: list[str]) -> dict[str, Any]:
    values, recordings = {option.parameter: option.default for option in OPTIONS.values()}, []
    while words:
        if not (word := words.pop(0)).startswith("-"):
            recordings.append(_path(word))
            continue
        flag, equals, text = word.partition("=")
        parameter, convert, _, repeats = OPTIONS[flag]
        if equals and not (convert and text):
            raise ValueError(word)
        value = convert(text or words.pop(0)) if convert else True
        values[parameter] = [*(values[parameter] or ()), value] if repeats else value
    (values["recording"],) = recordings
    return values
