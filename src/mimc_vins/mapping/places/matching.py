"""Matches between two sets of descriptors: anywhere, along epipolar lines, or near predicted directions."""

import math

import numpy as np

from mimc_vins.geometry.small import Array, Integers, dot, vec_at
from mimc_vins.jit import inlined, long_kernel
from mimc_vins.jit.intrinsics import popcount
from mimc_vins.mapping.places.keypoints import Descriptors

MOST_BITS = 64  # in which two descriptors of one point may differ
_RATIO = 0.85
_SAME_CORNER = math.cos(0.012)  # One corner is often found at several scales, and is no rival of itself.
_NONE = 256

Pairs = tuple[Integers, Integers]


def match(ours: Descriptors, theirs: Descriptors, their_directions: Array) -> Pairs:
    """The rows of the mutually nearest descriptors that pass the ratio test."""
    return _pairs(ours, theirs, np.zeros((len(ours), 3)), their_directions, -1.0, 1.0)


def match_in_planes(ours: Descriptors, theirs: Descriptors, normals: Array, directions: Array, angle: float) -> Pairs:
    """The same, among their directions that lie within an angle of the plane that each of ours has."""
    return _pairs(ours, theirs, normals, directions, -angle, angle)


def match_nearby(ours: Descriptors, theirs: Descriptors, predicted: Array, directions: Array, angle: float) -> Pairs:
    """The same, among their directions that lie within an angle of the one predicted for each of ours."""
    return _pairs(ours, theirs, predicted, directions, math.cos(angle), 2.0)


def _pairs(ours: Descriptors, theirs: Descriptors, axes: Array, directions: Array, low: float, high: float) -> Pairs:
    partners = _partners(ours, theirs, np.ascontiguousarray(axes), np.ascontiguousarray(directions), low, high)
    rows = np.flatnonzero(partners >= 0)
    return rows, partners[rows]


@inlined
def hamming(a: Descriptors, i: int, b: Descriptors, j: int) -> int:
    m, n = np.uint64(i), np.uint64(j)
    first = popcount(a[m, 0] ^ b[n, 0]) + popcount(a[m, 1] ^ b[n, 1])
    return first + popcount(a[m, 2] ^ b[n, 2]) + popcount(a[m, 3] ^ b[n, 3])


@long_kernel
def _partners(
    ours: Descriptors, theirs: Descriptors, axes: Array, directions: Array, low: float, high: float
) -> Integers:
    """Each of ours' partner, or -1. A pair is allowed if its axis and direction have a product from low to high."""
    partners, distances = np.empty(len(ours), np.int64), np.empty(len(theirs), np.int64)
    allowed, suitor, nearest = np.empty_like(distances), np.empty_like(distances), np.empty_like(distances)
    for j in range(len(theirs)):
        suitor[j], nearest[j] = -1, _NONE
    for i in range(len(ours)):
        x, y, z = axes[i, 0], axes[i, 1], axes[i, 2]
        count, best, least = 0, -1, MOST_BITS + 1
        for j in range(len(theirs)):
            if low <= x * directions[j, 0] + y * directions[j, 1] + z * directions[j, 2] <= high:
                distance = hamming(ours, i, theirs, j)
                if distance < nearest[j]:
                    suitor[j], nearest[j] = i, distance
                if _RATIO * distance <= least:
                    allowed[count], distances[count], count = j, distance, count + 1
                    if distance < least:
                        best, least = j, distance
        partners[i] = best
        for k in range(count if best >= 0 else 0):
            apart = dot(vec_at(directions[best], 0), vec_at(directions[allowed[k]], 0)) < _SAME_CORNER
            if apart and _RATIO * distances[k] <= least:
                partners[i] = -1
    for i in range(len(ours)):
        if partners[i] >= 0 and suitor[partners[i]] != i:
            partners[i] = -1
    return partners
