"""Picks out the IMU samples that are evidently false, by their values alone."""

import math

import numpy as np

from mimc_vins.geometry.small import Array, Integers
from mimc_vins.jit import kernel

SOUND, NOT_FINITE, FROZEN, SATURATED = range(4)
CAUSES = {
    NOT_FINITE: "held values that are not finite, or absurd",
    FROZEN: "were frozen at one value",
    SATURATED: "were saturated",
}
LARGEST_READING = 1e4  # rad/s or m/s^2
# A run of equal values is false once the chance of it is under exp(-SURPRISE). Coarse sensors repeat values often, so
# each axis's own rate of repeats is learnt.
SURPRISE, LEAST_CHANCE, LEARNING = 20.0, 0.02, 0.01
# Noise makes a value's changes reverse often. An IMU without noise is simulated, and may well be constant.
LEAST_REVERSALS = 0.1
_LAST, _CHANGE, _CHANCE, _RUN, _REVERSALS = range(5)


class Screen:
    def __init__(self) -> None:
        self._memory = np.zeros((5, 6))
        self._memory[_CHANCE] = 1.0

    def verdicts(self, readings: Array) -> Integers | None:
        """Each row's cause of rejection, or SOUND. None if all are sound."""
        verdicts = np.empty(len(readings), np.int64)
        return verdicts if _judge(readings, self._memory, verdicts) else None


@kernel
def _judge(readings: Array, memory: Array, verdicts: Integers) -> int:
    rejected = 0
    for n in range(len(readings)):
        finite, repeats, total, worst, reversals = True, 0, 0.0, 0.0, 0.0
        for k in range(6):
            finite &= abs(readings[n, k]) < LARGEST_READING
        for k in range(6 if finite else 0):
            change = readings[n, k] - memory[_LAST, k]
            if change == 0.0:
                repeats += 1
                # A value that has repeated is likely the commonest, and repeats more often than the rest.
                memory[_RUN, k] -= math.log(max(math.sqrt(memory[_CHANCE, k]), LEAST_CHANCE))
            else:
                memory[_REVERSALS, k] += LEARNING * ((change * memory[_CHANGE, k] < 0.0) - memory[_REVERSALS, k])
                memory[_LAST, k], memory[_CHANGE, k], memory[_RUN, k] = readings[n, k], change, 0.0
            if memory[_RUN, k] < SURPRISE:
                memory[_CHANCE, k] += LEARNING * ((change == 0.0) - memory[_CHANCE, k])
            total, worst = total + memory[_RUN, k], max(worst, memory[_RUN, k])
            reversals = max(reversals, memory[_REVERSALS, k] if k < 3 else 0.0)
        verdicts[n] = SOUND if finite else NOT_FINITE
        if reversals > LEAST_REVERSALS:
            if repeats == 6 and total > SURPRISE:
                verdicts[n] = FROZEN
            elif worst > SURPRISE and _is_pinned(readings[n], memory):
                verdicts[n] = SATURATED
        rejected += verdicts[n] != SOUND
    return rejected


@kernel
def _is_pinned(reading: Array, memory: Array) -> bool:
    """Some drivers report a quiet axis as exactly zero, which is no saturation."""
    pinned = False
    for k in range(6):
        pinned |= memory[_RUN, k] > SURPRISE and reading[k] != 0.0
    return pinned
