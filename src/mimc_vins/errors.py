"""The errors that the library raises on purpose."""

import difflib
from collections.abc import Iterable


class MimcError(Exception):
    """Base of every error that is the user's to mend. Its text names the place, the cause and the remedy."""


class InputError(MimcError, ValueError):
    """A file, setting or measurement that cannot be used."""


class OutputError(MimcError):
    """A result that cannot be written."""


def suggest(wrong: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest of the known words, or all of them when none is near."""
    names = list(known)
    near = difflib.get_close_matches(wrong.lower(), names, n=1)
    return f"Did you mean {near[0]}?" if near else f"Choose from: {', '.join(names)}."
