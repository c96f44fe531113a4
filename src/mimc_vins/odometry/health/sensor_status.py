"""Which sensors are out of use, and the events that tell of each change once."""


class Ledger:
    def __init__(self) -> None:
        self.out: dict[str, str] = {}
        """The kind of event that took each sensor out."""
        self.events: list[tuple[str | None, str, str]] = []
        """Sensor, kind and detail of what has not been handed on yet."""

    def tell(self, sensor: str | None, kind: str, detail: str) -> None:
        self.events.append((sensor, kind, detail))

    def take_out(self, sensor: str, kind: str, detail: str) -> None:
        if self.out.get(sensor) != kind:
            self.out[sensor] = kind
            self.tell(sensor, kind, detail)

    def take_back(self, sensor: str, detail: str = "It is in use again, with the calibration already learnt.") -> None:
        if self.out.pop(sensor, None):
            self.tell(sensor, "rejoined", detail)
