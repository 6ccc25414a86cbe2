"""A random walk that takes eight steps at a time.

A byte is a pattern of eight steps, up for a 1 and down for a 0. Walker's alias method draws a whole
pattern from one random word, and tables give the level at its end. Only near the edge of a band are
the steps taken one by one.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from fluidlib.jit import pick, step
from fluidlib.streams import Stream, bits

Aliases = NDArray[np.uint64]

LEAP = 8
PATTERNS = 2**LEAP
_BYTE = np.uint64(PATTERNS - 1)
_UPS = (np.arange(PATTERNS)[:, None] >> np.arange(LEAP)) & 1  # [pattern, step]
_WALKS = np.cumsum(2 * _UPS - 1, axis=1)
_NET = _WALKS[:, -1].copy()
_DEEPEST = _WALKS.min(axis=1).clip(max=0)
_MOST_UPS = _UPS.sum(axis=1)


@functools.lru_cache(maxsize=256)
def alias_table(up: float) -> Aliases:
    """Return the alias table of the patterns, for steps that go up with the probability `up`.

    The low byte of each word is a pattern's alias. The other bits are the probability of keeping
    the pattern itself.
    """
    weights = list(PATTERNS * up**_MOST_UPS * (1 - up) ** (LEAP - _MOST_UPS))
    light = [pattern for pattern, weight in enumerate(weights) if weight < 1]
    heavy = [pattern for pattern, weight in enumerate(weights) if weight >= 1]
    table = list(range(PATTERNS))
    while light and heavy:
        pattern = light.pop()
        alias = heavy[-1]
        keep = int(weights[pattern] * 2**56)  # the probability, in a word's upper 56 bits
        table[pattern] = (keep << LEAP) | alias
        weights[alias] = weights[alias] - 1 + weights[pattern]
        if weights[alias] < 1:
            light.append(heavy.pop())
    return np.array(table, np.uint64)


@step
def wander(
    level: int, floor: int, ceiling: int, most: int, table: Aliases, stream: Stream
) -> tuple[int, int]:
    """Walk until the level leaves [floor, ceiling), or for `most` steps, never going below 0.

    Returns the level and the number of steps. A `floor` of -LEAP is no floor.
    """
    steps = 0
    while steps < most:
        word = bits(stream)
        entry = table[word & _BYTE]
        pattern = np.int64(pick(word < entry, word, entry) & _BYTE)
        inside = (level + _DEEPEST[pattern] >= floor) & (level + _MOST_UPS[pattern] < ceiling)
        if inside & (steps + LEAP <= most):
            level = max(level, -_DEEPEST[pattern]) + _NET[pattern]
            steps += LEAP
            continue
        for k in range(min(LEAP, most - steps)):
            up = (int(pattern) >> k) & 1
            level = max(level + 2 * up - 1, 0)
            steps += 1
            if not floor <= level < ceiling:
                return level, steps
    return level, steps
