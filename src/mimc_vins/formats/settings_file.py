"""Settings from a YAML file and from KEY=VALUE texts."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mimc_vins.errors import InputError
from mimc_vins.formats.rigs.loading import is_calibration
from mimc_vins.formats.text.yaml_file import Section, load_yaml
from mimc_vins.settings import Settings


def load_settings(config: str | Path | None = None, assignments: Sequence[str] = ()) -> Settings:
    """The defaults, changed by the file and then by the assignments."""
    changes: dict[str, Any] = {}
    origins: dict[str, tuple[Section, str]] = {}
    file = load_yaml(Path(config)) if config is not None else None
    for section, key in _leaves(file) if file else ():
        dotted = section.dotted(key)
        if dotted in origins:
            raise section.error(key, "is set twice. Remove one of the two.")
        changes[dotted], origins[dotted] = _with_path(dotted, section[key], section.path.parent), (section, key)
    for key, value in map(split_assignment, assignments):
        changes[key] = None if value in ("", "null") else _with_path(key, value, Path())
        origins.pop(key, None)
    try:
        # All at once, because some settings are valid only together.
        return Settings().changed(changes)
    except InputError as error:
        if file and is_calibration(file) and any(_complaint(dotted, changes[dotted]) for dotted in origins):
            raise InputError(
                f"{file.path}: this holds a calibration. Give it with --rig, and only settings with --config."
            ) from error
        for dotted, (section, key) in origins.items():
            if _complaint(dotted, changes[dotted]) == str(error):
                raise InputError(f"{section.place(key)}: {error}") from error
        raise


def split_assignment(assignment: str) -> tuple[str, str]:
    key, equals, value = (part.strip() for part in assignment.partition("="))
    if not (key and equals):
        raise InputError(f"{assignment!r} is no assignment. Write KEY=VALUE, such as filter.landmarks=25.")
    return key, value


def _leaves(section: Section) -> Iterator[tuple[Section, str]]:
    for key, value in section.items():
        if isinstance(value, Section):
            yield from _leaves(value)
        elif value is not None or section.dotted(key) not in Settings.names():  # A group may be left empty.
            yield section, key


def _with_path(key: str, value: Any, folder: Path) -> Any:
    if not (key.endswith(".mask") and isinstance(value, str)):
        return value
    # A shell does not expand the tilde after "cam0.mask=".
    return Path.home() / value[2:] if value.startswith("~/") else folder / value


def _complaint(key: str, value: Any) -> str | None:
    try:
        Settings().changed({key: value})
    except InputError as error:
        return str(error)
    return None
