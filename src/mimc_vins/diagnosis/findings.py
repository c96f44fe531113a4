"""What a diagnosis finds."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Fault(NamedTuple):
    """`kind` is a fixed word for scripts. `text` gives the cause, then the remedy."""

    sensor: str
    kind: str
    text: str


@dataclass
class Findings:
    faults: list[Fault] = field(default_factory=list)
    unjudged: list[str] = field(default_factory=list)
    """Sentences on what this recording can show to be neither right nor wrong. These are not faults."""
