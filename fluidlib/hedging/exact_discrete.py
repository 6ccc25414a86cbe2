"""The discrete system without simulation: a quasi-birth-death process in four layers.

A band is a range of levels with the same feed rates. It is summarized by the probability of each
way of leaving it, and by the mean time and feed until then. Two bands can be stacked into one, so
the work grows only with the logarithm of B. The passages between layers then form a small Markov
chain. The algorithm never subtracts, so it loses no digits to cancellation.
"""

import functools
from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.hedging.model import Phases
from fluidlib.markov_fluid import until_exit

BOTTOM, TOP = range(2)
_LAYERS = 4  # separated by z0, z1 and B
_UNREACHABLE = 1e-30  # a probability of climbing the top layer that is far below rounding error
_MOST_ENTRIES = 10**6  # in the matrices that are solved together, to limit the memory used
_SMALLEST_PIVOT = 1e-290  # replaces a pivot of 0, and leaves room to divide without overflow


class Band(NamedTuple):
    """The summary of a band of levels, indexed by the side and the phase of entry."""

    exits: Floats  # [side, phase, side, phase]: the probability of each way of leaving
    earned: Floats  # [side, phase, 2]: the mean time inside, and the mean feed in that time


def solve(phases: Phases, thresholds: Floats, top: float) -> Floats:
    """Return Q and R (rows) for each pair of integer thresholds (columns). B is `top`."""

    @functools.cache
    def band(throttled: tuple[bool, bool], height: int) -> Band:
        if height > 1:
            return _stack(band(throttled, height // 2), band(throttled, height - height // 2))
        feed = np.where(np.resize(throttled, len(phases.high)), phases.low, phases.high)
        return _single_level(phases, feed) if height else _empty_band(len(feed))

    def layers(z0: int, z1: int) -> list[Band]:
        bottoms = [0, *sorted([z0, z1, int(top)])]
        heights = [*np.diff(bottoms).tolist(), endless]
        return [band((z0 <= x, z1 <= x), h) for x, h in zip(bottoms, heights, strict=True)]

    endless = 1  # a height that stands for the unbounded top layer
    while band((True, True), endless).exits[BOTTOM, :, TOP].max() > _UNREACHABLE:
        endless *= 2
    together = max(1, _MOST_ENTRIES // (2 * _LAYERS * len(phases.high)) ** 2)  # points in a group
    points = thresholds.astype(int).tolist()
    groups = (points[i : i + together] for i in range(0, len(points), together))
    earned = np.concatenate([_long_run_totals([layers(*z) for z in group]) for group in groups])
    time, fed = earned[..., 0], earned[..., 1]
    bottoms = np.sort([[0, z0, z1, top] for z0, z1 in points])
    over = np.where(bottoms >= top, time, 0)
    return np.sum([fed, over], axis=2) / time.sum(axis=1)


def _empty_band(count: int) -> Band:
    """Return a band with no levels, which a path crosses in no time."""
    return Band(np.eye(2 * count).reshape(2, count, 2, count)[::-1], np.zeros((2, count, 2)))


def _single_level(phases: Phases, feed: Floats) -> Band:
    """Return the band of one level, which a path leaves by a service or an arrival."""
    ways = np.hstack([np.diag(phases.service), np.diag(feed)])
    exits, earned = until_exit(phases.generator, ways, np.column_stack([np.ones(len(feed)), feed]))
    return Band(np.stack([exits.reshape(len(feed), 2, -1)] * 2), np.stack([earned] * 2))


def _stack(lower: Band, upper: Band) -> Band:
    """Join two bands: follow a path back and forth across their seam until it leaves both."""
    count = lower.earned.shape[1]
    none = np.zeros((count, count))
    down, up = lower.exits[TOP], upper.exits[BOTTOM]  # from the seam, into either band
    exits, earned = until_exit(
        np.block([[none, down[:, TOP]], [up[:, BOTTOM], none]]),
        np.block([[down[:, BOTTOM], none], [none, up[:, TOP]]]),
        np.vstack([lower.earned[TOP], upper.earned[BOTTOM]]),
    )
    to_seam = np.block([[none, lower.exits[BOTTOM, :, TOP]], [upper.exits[TOP, :, BOTTOM], none]])
    back = np.block([[lower.exits[BOTTOM, :, BOTTOM], none], [none, upper.exits[TOP, :, TOP]]])
    exits = back + to_seam @ exits
    exits /= exits.sum(axis=1, keepdims=True)  # or rounding error would double with the height
    earned = np.vstack([lower.earned[BOTTOM], upper.earned[TOP]]) + to_seam @ earned
    return Band(exits.reshape(2, count, 2, count), earned.reshape(2, count, 2))


def _long_run_totals(stacks: list[list[Band]]) -> Floats:
    """Return the long-run time and feed in each layer, up to one factor for each stack."""
    exits = np.array([[band.exits for band in stack] for stack in stacks])
    earned = np.array([[band.earned for band in stack] for stack in stacks])
    entries = earned.shape[1:4]  # layer, side, phase
    moves = np.zeros((len(stacks), *entries, *entries))
    for j in range(_LAYERS):
        below = (j - 1, TOP) if j else (0, BOTTOM)  # a service at 0 leaves the level there
        above = (j + 1, BOTTOM) if j + 1 < _LAYERS else (j, TOP)
        moves[:, j, :, :, *below] = exits[:, j, :, :, BOTTOM]
        moves[:, j, :, :, *above] = exits[:, j, :, :, TOP]
    size = np.prod(entries)
    rates = _stationary_weights(moves.reshape(-1, size, size)).reshape(-1, *entries, 1)
    return (rates * earned).sum(axis=(2, 3))


def _stationary_weights(moves: Floats) -> Floats:
    """Return the stationary vectors of many chains, not normalized. Overwrites `moves`."""
    size = moves.shape[1]
    leaving = np.ones((len(moves), size))
    weights = np.zeros((len(moves), size))
    for k in reversed(range(1, size)):
        leaving[:, k] = moves[:, k, :k].sum(axis=1).clip(min=_SMALLEST_PIVOT)
        onward = moves[:, k, None, :k] / leaving[:, k, None, None]
        moves[:, :k, :k] += moves[:, :k, k, None] * onward
    weights[:, 0] = 1
    for k in range(1, size):
        weights[:, k] = (weights[:, :k] * moves[:, :k, k]).sum(axis=1) / leaving[:, k]
        weights /= weights.max(axis=1, keepdims=True)
    return weights
