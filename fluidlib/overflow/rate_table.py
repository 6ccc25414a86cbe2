"""The rates to simulate with, tabulated along buffer 1 so that a kernel can look them up."""

import functools
import math
from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.jit import step
from fluidlib.overflow.model import FlowLine
from fluidlib.overflow.paper.conjugate import conjugate

# The error of linear interpolation is an eighth of the second difference, so this allows 1e-6.
_LARGEST_SECOND_DIFFERENCE = 8e-6


class RateTable(NamedTuple):
    """Rates and log w at levels of buffer 1, called knots. Both are linear between the knots."""

    rates: Floats  # [state, machine, knot]: the rate at which that machine fails or is repaired
    log_weights: Floats  # [state, knot]
    capacity: float
    width: float  # of the `Grading` that spaces the knots, or 0 if they are evenly spaced
    knots_per_unit: float  # of the level, or of the grading's logarithmic coordinate

    @property
    def largest_totals(self) -> Floats:
        """For each state, the largest total rate out of it at any level."""
        return self.rates.sum(axis=1).max(axis=1)


def true_rates(flow: FlowLine) -> RateTable:
    """Tabulate the original rates q, which are the same at every level."""
    rates = np.stack([flow.phases.rates] * 2)
    logs = np.zeros(rates.shape[:2])
    return RateTable(_knots_last(rates), _knots_last(logs), flow.capacity, 0.0, 1 / flow.capacity)


@functools.lru_cache(maxsize=8)
def conjugate_rates(flow: FlowLine) -> RateTable:
    """Tabulate the conjugate rates q* and log w, with an interpolation error of at most 1e-6.

    Evenly spaced knots are quicker to look up, so they are tried first.
    """
    tilt = conjugate(flow)
    capacity = flow.capacity
    for cells, even in [(2**10, True), (2**12, True), (2**13, False), (2**16, False)]:
        coordinates = np.linspace(0, 1, cells + 1)
        levels = capacity * coordinates if even else tilt.grading.level(coordinates)
        rates = tilt.rates(levels)
        logs = tilt.log_weights(levels)
        curvature = max(abs(np.diff(table, 2, axis=0)).max() for table in (np.log(rates), logs))
        if curvature < _LARGEST_SECOND_DIFFERENCE:
            break
    width, span = (0.0, capacity) if even else (tilt.grading.width, tilt.grading.span)
    return RateTable(_knots_last(rates), _knots_last(logs), capacity, width, cells / span)


def _knots_last(values: Floats) -> Floats:
    """Move the knots to the last axis, and repeat the last knot.

    `look_up` reads one knot further, even for a level that lies on the last knot.
    """
    return np.moveaxis(np.concatenate([values, values[-1:]]), 0, -1).copy()


@step
def look_up(table: RateTable, values: Floats, level: float) -> float:
    """Interpolate `values`, one row of the `table`, at a `level` of buffer 1."""
    coordinate = level
    if table.width > 0:
        top = table.width + table.capacity
        coordinate = math.log((table.width + level) * top / (table.width * (top - level)))
    position = coordinate * table.knots_per_unit
    knot = np.uint64(np.int64(position))  # an unsigned index avoids the test for a negative one
    below, above = values[knot], values[knot + np.uint64(1)]
    return below + (position - np.int64(position)) * (above - below)
