"""What a run's localisation adds to its verdict."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

from mimc_vins.mapping.localisation.search import Search
from mimc_vins.measurements import Finding, Verdict
from mimc_vins.odometry.verdict.additions import with_findings

LONG_GAP_NS = 10 * 10**9

Spans = Mapping[int, tuple[int, int]]
"""The first and last time of each piece of the odometry."""


def with_localisation(verdict: Verdict, search: Search, pieces: Spans) -> Verdict:
    return with_findings(verdict, _findings(search, pieces))


def gaps(search: Search, pieces: Spans) -> list[tuple[int, int]]:
    """The spans between fixes, and those before the first and after the last."""
    ends = [t_ns for span in pieces.values() for t_ns in span]
    times = [fix.alignment.moment.t_ns for fix in search.fixes]
    return list(pairwise([min(ends), *times, max(ends)])) if ends else []


def _findings(search: Search, pieces: Spans) -> Iterator[Finding]:
    if not search.fixes:
        alike = f" {search.ambiguous} of them fit more than one place." * bool(search.ambiguous)
        yield Finding(
            None,
            "never_localised",
            f"The rig was not found in the map, in {search.tried} images.{alike} The poses are in the odometry's own "
            "frame, and not in the map's.",
            "Give a map of this place, made in like light and looking the same way. Pass something that stands out.",
            "failed",
        )
        return
    found = {fix.alignment.moment.piece for fix in search.fixes}
    for piece in sorted(pieces.keys() - found):
        detail = "The rig was not found in the map in this piece of the path, which a restart parts from the rest."
        remedy = "Its place in the map is a guess, so leave it out."
        yield Finding(None, "piece_not_localised", detail, remedy, "doubtful", *pieces[piece])
    for span in search.doubted.items():
        detail = "The map placed the rig here, and later somewhere that the odometry could not have reached."
        remedy = "Two places look alike, or the odometry jumped. Check the poses on both sides of this stretch's end."
        yield Finding(None, "map_contradicted", detail, remedy, "doubtful", *span)
    if long := [(begin, end) for begin, end in gaps(search, pieces) if end - begin > LONG_GAP_NS]:
        seconds = sum(end - begin for begin, end in long) * 1e-9
        detail = f"For {seconds:.0f} s, the cameras saw nothing of the map, and the poses rest on the odometry alone."
        remedy = "Their covariances grow to match. Map that part too if it matters."
        yield Finding(None, "outside_map", detail, remedy, "good", long[0][0], long[-1][1])
