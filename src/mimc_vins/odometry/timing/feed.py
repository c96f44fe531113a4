"""A feed carries one sensor's measurements, in order and on the local clock, to the filter's inputs."""

from abc import ABC, abstractmethod
from collections import Counter, deque
from dataclasses import dataclass
from typing import Any

from mimc_vins.odometry.timing.ordering import NEVER, Ordering
from mimc_vins.odometry.timing.respacing import Respacer


@dataclass
class Timeline:
    """Body times that all feeds share."""

    origin_ns: int = 0
    """From when seconds are counted: the earliest measurement's time."""
    waited_ns: int = NEVER
    """Nothing more is expected up to this."""


class Feed(ABC):
    """Times without a unit are seconds from the origin, in the sensor's own clock."""

    def __init__(self, name: str, offset_s: float, timeline: Timeline, respacer: Respacer) -> None:
        self.name, self.respacer = name, respacer
        self.offset_ns = round(offset_s * 1e9)
        self.ordering = Ordering()
        self.timeline = timeline
        self.skipped: Counter[str] = Counter()
        self.latest = -offset_s
        """The newest stamp handed on, or else the origin."""
        self._silences: deque[tuple[float, float]] = deque(maxlen=64)

    @property
    def waited_ns(self) -> int:
        return max(NEVER, min(self.timeline.waited_ns - self.offset_ns, 2**63 - 1))

    @property
    def reach_ns(self) -> int:
        """By how much the next measurement may be handed on earlier than it is stamped."""
        return 0

    @property
    @abstractmethod
    def timeout(self) -> float:
        """After how many seconds without a measurement the sensor is silent."""

    @abstractmethod
    def add(self, measurement: Any) -> None:
        """Take a measurement of the sensor's own kind."""

    @abstractmethod
    def release(self) -> None:
        """Hand on what is in order."""

    def is_complete(self, t: float, patience: float = 0.0) -> bool:
        """Whether all measurements up to t are in: a later one is, or none came for `patience` more seconds."""
        if self.latest >= t:
            return True
        self.release()
        settled = (max(self.ordering.released_ns, self.waited_ns) - self.reach_ns - self.timeline.origin_ns) * 1e-9
        return self.latest >= t or settled >= t + patience

    def was_silent(self, t: float) -> bool:
        """Whether the sensor had timed out at a time up to which it is complete."""
        return t > self.latest + self.timeout or (bool(self._silences) and any(a < t < b for a, b in self._silences))

    def heard_after(self, t: float) -> float:
        """The body time at which the first silence that lasts past a body time ends, or else the wait for it does."""
        offset = self.offset_ns * 1e-9
        ends = [end for _, end in self._silences if end + offset > t]
        return offset + (ends[0] if ends else max(self.latest, (self.waited_ns - self.timeline.origin_ns) * 1e-9))

    def warnings(self) -> Counter[str]:
        """What was left out or restamped, by cause."""
        late = "came too late to be put in order (see timing.max_delay_s)"
        causes = self.skipped + Counter({"had a repeated stamp": self.ordering.repeated, late: self.ordering.late})
        texts = {f"measurements left out because they {cause}": n for cause, n in causes.items()}
        if self.respacer.moved:
            flaw = "came in bursts" if self.respacer.had_bursts else "jittered"
            texts[f"stamps were respaced evenly because they {flaw}"] = self.respacer.moved
        return Counter({f"{self.name}: {text}": n for text, n in texts.items()})

    def _heard(self, first: float, last: float) -> None:
        """Note measurements with no silence between them."""
        if first > self.latest + self.timeout:
            self._silences.append((self.latest + self.timeout, first))
        self.latest = last
