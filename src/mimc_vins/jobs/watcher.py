"""How a job tells of its progress, and is told to stop."""

from mimc_vins.measurements import Event


class Watcher:
    """Ignores everything. The command line overrides these."""

    stop_asked = False

    def progress(self, done: float, total: float) -> None:
        """So much of the work is done."""

    def note(self, text: str) -> None:
        """Something that the user should know."""

    def event(self, event: Event, t_s: float) -> None:
        """An event, t_s seconds into the recording."""
