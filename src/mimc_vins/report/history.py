"""The time series that the report plots. However long the run, it keeps a bounded, evenly spaced sample."""

from collections import Counter
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from mimc_vins.measurements import Estimate, Status
from mimc_vins.odometry.insight import Step
from mimc_vins.odometry.odometry import Odometry
from mimc_vins.rig import Rig

MOST_POSES, MOST_STATUSES = 3000, 2000
MOST_SENSOR_SAMPLES, MOST_SAMPLES = 2400, 400  # of the calibration: over all sensors, and of each
Item = TypeVar("Item")


class Thinned(Generic[Item]):
    """Items at least `step_ns` apart. When it is full, every other one is dropped and the step doubles."""

    def __init__(self, most: int, step_ns: int) -> None:
        self.t_ns: list[int] = []
        self.items: list[Item] = []
        self._most, self._step_ns = most, step_ns

    def is_due(self, t_ns: int) -> bool:
        return not self.t_ns or t_ns - self.t_ns[-1] >= self._step_ns

    def add(self, t_ns: int, item: Item) -> None:
        if len(self.items) >= self._most:
            self.t_ns, self.items, self._step_ns = self.t_ns[::2], self.items[::2], 2 * self._step_ns
        self.t_ns.append(t_ns)
        self.items.append(item)


class Sample(NamedTuple):
    calibration: Callable[[Rig], Rig]
    sigmas: dict[str, dict[str, Any]]
    seen: dict[str, float]
    """For each camera, the mean number of features in a frame since the last sample."""
    used: dict[str, float]
    """For each camera, the mean number of tracks that updated the state in a step."""
    learnt: dict[str, dict[str, Any]]


class History:
    def __init__(self, odometry: Odometry) -> None:
        self._odometry, self.first_rig = odometry, odometry.rig
        self.poses = Thinned[Estimate](MOST_POSES, 40_000_000)
        self.samples = Thinned[Sample](min(MOST_SAMPLES, MOST_SENSOR_SAMPLES // len(self.first_rig.names)), 450_000_000)
        self.statuses: list[tuple[int, Status]] = []
        """Each change of status."""
        self._features, self._frames, self._used, self._steps = Counter[str](), Counter[str](), Counter[str](), 0

    def add(self, estimate: Estimate) -> None:
        if not self.statuses or estimate.status != self.statuses[-1][1]:
            self.statuses[MOST_STATUSES:] = [(estimate.t_ns, estimate.status)]
        if estimate.status != "lost" and self.poses.is_due(estimate.t_ns):
            self.poses.add(estimate.t_ns, estimate)

    def step(self, step: Step) -> None:
        for name, count in step.seen:
            self._features[name] += count
            self._frames[name] += 1
        for name, count in (used := step.used).items():
            self._used[name] += count
        self._steps += 1
        if self.samples.is_due(step.t_ns):
            seen = {name: self._features[name] / max(self._frames[name], 1) for name in used}
            means = {name: self._used[name] / self._steps for name in used}
            sigmas, learnt = self._odometry.calibration_sigmas, self._odometry.learnt
            self.samples.add(step.t_ns, Sample(step.calibration(), sigmas, seen, means, learnt))
            self._features, self._frames, self._used, self._steps = Counter(), Counter(), Counter(), 0
