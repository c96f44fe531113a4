"""What the mapping adds to the odometry's verdict."""

from mimc_vins.mapping.mapper import Map, Refusal
from mimc_vins.measurements import Finding, Verdict
from mimc_vins.odometry.verdict.additions import with_findings

# An error over 1% of the path makes a run wrong. The metres are for a rig that hardly moves.
MOST_DISAGREEMENT, LEAST_METRES = 0.01, 0.1


def with_mapping(verdict: Verdict, result: Map | Refusal) -> Verdict:
    """The odometry's findings stand, since the adjustment has no other measurements than it had."""
    return with_findings(verdict, _findings(result))


def _findings(result: Map | Refusal) -> list[Finding]:
    if isinstance(result, Refusal):
        detail = f"{result.cause} The odometry's path is kept, and there is no map."
        return [Finding(None, "not_adjusted", detail, "Look for the cause with `mimc check`.", "doubtful")]
    findings, (apart_m, path_m) = [], result.disagreement
    if apart_m > max(MOST_DISAGREEMENT * path_m, LEAST_METRES):
        detail = (
            f"From the same measurements, the odometry and the adjustment give paths {apart_m:.2f} m apart, over "
            f"{path_m:.0f} m. At least one is far off, and it is usually the odometry."
        )
        remedy = "Compare the two in the report, and test the rig with `mimc check`."
        findings.append(Finding(None, "paths_disagree", detail, remedy, "doubtful"))
    if result.refused_loops:
        detail = (
            f"{result.refused_loops} loops were found, but closing them did not fit the other measurements. The path "
            "is adjusted without any."
        )
        remedy = "Either places look alike or the odometry went astray. Compare the path with what you know of it."
        findings.append(Finding(None, "loops_refused", detail, remedy, "doubtful"))
    for first_ns, last_ns, group in result.pieces[1:]:
        if group:
            detail = (
                "This piece of the path shares no recognised place with the first, so the two are apart. Its position "
                "and yaw are only the odometry's guess at the restart."
            )
            remedy = "Record so that the rig returns to a place that it saw before the loss, or use the pieces alone."
            findings.append(Finding(None, "pieces_apart", detail, remedy, "doubtful", first_ns, last_ns))
        else:
            detail = "This piece of the path follows a restart, and loops have joined it to the first."
            findings.append(Finding(None, "pieces_joined", detail, "Nothing needs doing.", "good", first_ns, last_ns))
    return findings
