"""The tables from which `cycles` samples."""

import functools
import math
from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.overflow.beyond.cycles import Knots, Sampler
from fluidlib.overflow.model import FlowLine
from fluidlib.overflow.paper.conjugate import Conjugate, conjugate
from fluidlib.overflow.paper.uniformization import check_beta, factors


def sampler(flow: FlowLine, method: str, level: float, beta: float | None = None) -> Sampler:
    """The `Sampler` of a method."""
    true = flow.phases.rates
    if method == "standard":
        walls = Knots(flow.capacity, 0.0, 1 / flow.capacity)
        table = _Table(walls, np.stack([true, true]), np.zeros((2, len(true))))
        first_ratio = 1.0
    else:
        table = _tabulate(conjugate(flow))
        first_ratio = math.exp(-conjugate(flow).decay_rate * level)
    fastest = table.rates.sum(axis=2).max(axis=0)
    beta = check_beta(flow, beta) if method == "uniformization" else math.inf
    return Sampler(
        apart=1 / fastest,
        spares_apart=1 / (beta - fastest),
        chances=_knots_last(table.rates / fastest[:, None]),
        targets=np.column_stack([flow.phases.neighbour, np.arange(len(true))]),
        factors=_knots_last(factors(true, table.rates, beta)),
        log_weights=_knots_last(table.log_weights),
        knots=table.knots,
        per_event=method == "uniformization",
        first_ratio=first_ratio,
    )


def _knots_last(values: Floats) -> Floats:
    """The last knot is repeated, since a level that lies on it looks one further."""
    return np.moveaxis(np.concatenate([values, values[-1:]]), 0, -1).copy()


class _Table(NamedTuple):
    knots: Knots
    rates: Floats  # [knot, state, machine]
    log_weights: Floats  # [knot, state]


@functools.lru_cache(maxsize=8)
def _tabulate(tilt: Conjugate) -> _Table:
    """Knots between which straight lines are within 1e-6 of the rates and of log w.

    Even spacing is quicker to look up, so it is tried first.
    """
    capacity, grading = tilt.flow.capacity, tilt.grading
    for cells, even in [(2**10, True), (2**12, True), (2**13, False), (2**16, False)]:
        coordinates = np.linspace(0, 1, cells + 1)
        levels = capacity * coordinates if even else grading.level(coordinates)
        rates, logs = tilt.rates(levels), tilt.log_weights(levels)
        if max(abs(np.diff(table, 2, axis=0)).max() for table in (np.log(rates), logs)) < 8e-6:
            break
    if even:
        return _Table(Knots(capacity, 0.0, cells / capacity), rates, logs)
    return _Table(Knots(capacity, grading.width, cells / grading.span), rates, logs)
