"""Which sensors are out of use, and the events that report each change once."""


class SensorStatus:
    def __init__(self) -> None:
        self.out: dict[str, str] = {}
        """For each sensor that is out of use, the kind of event that took it out."""
        self.events: list[tuple[str | None, str, str]] = []
        """Sensor, kind and detail of the events that have not been handed on yet."""

    def report(self, sensor: str | None, kind: str, detail: str) -> None:
        self.events.append((sensor, kind, detail))

    def take_out(self, sensor: str, kind: str, detail: str) -> None:
        if self.out.get(sensor) != kind:
            self.out[sensor] = kind
            self.report(sensor, kind, detail)

    def take_back(self, sensor: str, detail: str = "It is in use again, with the calibration already learnt.") -> None:
        if self.out.pop(sensor, None):
            self.report(sensor, "rejoined", detail)
