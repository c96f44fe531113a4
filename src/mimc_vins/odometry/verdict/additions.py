"""Adds to a verdict what later work on the run has found."""

from collections.abc import Iterable
from dataclasses import replace

from mimc_vins.measurements import Finding, Stretch, Verdict
from mimc_vins.odometry.verdict.limits import GRADES, gravest


def with_findings(verdict: Verdict, findings: Iterable[Finding]) -> Verdict:
    """The span of any finding that is not good becomes an untrusted stretch."""
    added = list(findings)
    stretches = [
        Stretch(one.from_ns, one.to_ns, (one.kind,))
        for one in added
        if one.grade != "good" and one.from_ns is not None and one.to_ns is not None
    ]
    return replace(
        verdict,
        grade=gravest([verdict.grade, *(one.grade for one in added)]),
        findings=tuple(sorted([*added, *verdict.findings], key=lambda one: -GRADES.index(one.grade))),
        untrusted=tuple(sorted([*verdict.untrusted, *stretches], key=lambda stretch: stretch.from_ns)),
    )
