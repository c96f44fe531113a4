"""Results as a few lines of plain text."""

from typing import Any


def run_lines(summary: dict[str, Any]) -> list[str]:
    """A run's summary."""
    lines = [verdict(summary)]
    lines += [f"Likely cause, in {fault['sensor']}: {fault['text']}" for fault in summary.get("faults", [])]
    if summary.get("faults") == []:
        lines.append("The tests of `mimc check` found no fault in the rig or the recording.")
    if summary["poses"]:
        wall_s, span_s = summary["timing_s"]["wall"], summary["last_pose_s"]
        lines.append(
            f"{summary['poses']} poses from {summary['first_pose_s']:.2f} to {span_s:.2f} s, with "
            f"{', '.join(summary['sensors'])}. It took {wall_s:.1f} s: {span_s / wall_s:.1f} times real time."
        )
    if summary["shed"] and not any(any(counts.values()) for counts in summary["shed"].values()):
        lines.append("It kept up with the true pace, and shed nothing.")
    if errors := summary.get("errors"):
        ate = errors["ate"]
        lines.append(f"Error: {ate['metres']:.3f} m and {ate['degrees']:.2f} degrees, over {errors['path_m']:.1f} m.")
    return lines + [f"Warning: {text} ({count} in all)." for text, count in summary["warnings"].items()]


def verdict(summary: dict[str, Any]) -> str:
    if not summary["complete"]:
        return "Stopped early. The results so far are whole."
    if not summary["poses"]:
        return (
            "Never started. It needs half a second of rest, or a few seconds of varied motion, with texture in view. "
            "If it had those, check the rig's transforms and time offsets, and the IMU's units."
        )
    if summary["status"] == "lost":
        return "Lost at the end. The trajectory stops at the last good pose."
    return "Tracked to the end."


def evaluation_lines(errors: dict[str, Any]) -> list[str]:
    """The figures of `metrics.evaluate`."""
    lines = [
        f"{errors['poses']} poses over {errors['path_m']:.1f} m, covering {errors['coverage']:.1%} of the truth",
        f"ATE ({errors['alignment']}): {_error(errors['ate'])}",
    ]
    if errors["alignment"] == "sim3":
        lines.append(f"Scale to the truth: {errors['scale']:.4f}")
    lines += [f"RPE {length:>2} m: {_error(error)}" for length, error in errors["rpe"].items()]
    if nees := errors["nees"]:
        lines.append(f"NEES: {nees['orientation']:.2f} orientation, {nees['position']:.2f} position (3 is consistent)")
    return lines


def _error(error: dict[str, float]) -> str:
    return f"{error['degrees']:.3f} degrees, {error['metres']:.4f} m"
