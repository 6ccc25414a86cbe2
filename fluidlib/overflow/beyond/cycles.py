"""Cycles of the flow line, under three ways of sampling.

Candidate events come at a constant rate in each state, and are accepted as a failure or repair in
proportion to the sampled rates at the present level of buffer 1. With the true rates this is
standard simulation. With the conjugate rates and the paper's beta it is the paper's estimator,
whose likelihood ratio is updated at every candidate, accepted or not. But rejected candidates are
no part of the path: the ratio of the path itself telescopes to w(start) / w(end) exp(alpha k), as
in any exponential change of measure of a Markov additive process.

The paper's candidates are drawn as two Poisson processes whose rates add up to beta. The first has
the state's largest conjugate rate, and moves the line. The rest are *spare*: they are rejected for
certain, so each needs only a time and its factor of the ratio.
"""

import math
from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.jit import kernel, step
from fluidlib.overflow.model import Integers, Phases
from fluidlib.overflow.paper.dynamics import (
    SPARES,
    Sums,
    add_cycle,
    fill,
    new_cycle,
    wait_for_filling,
    within,
)
from fluidlib.replication.progress import Monitor, running, stopped
from fluidlib.streams import Stream, Streams, exponential, uniform


class Knots(NamedTuple):
    """The levels of buffer 1 at which rates are tabulated."""

    capacity: float
    width: float  # of the `Grading` that spaces them, or 0 if they are evenly spaced
    per_unit: float  # of that coordinate


class Sampler(NamedTuple):
    """The rates to simulate with, tabulated at knots along buffer 1."""

    apart: Floats  # [state]: the mean time between candidates that may be accepted
    spares_apart: Floats  # [state]: that between spare ones
    chances: Floats  # [state, machine, knot]: that a candidate changes this machine
    targets: Integers  # [state, machine or none]: the state that follows
    factors: Floats  # [state, machine or none, knot]: q / q*, or (beta - q) / (beta - q*)
    log_weights: Floats  # [state, knot]
    knots: Knots
    per_event: bool  # whether to weigh each candidate, as the paper does
    first_ratio: float  # exp(-alpha k), the unit of the values


@kernel
def run(
    phases: Phases,
    sampler: Sampler,
    level: float,
    cycles: int,
    streams: Streams,
    monitor: Monitor,
    log: Floats,
) -> Sums:
    """Simulate `cycles`. Rows of `log`, if any, take each stay's length, state and levels."""
    sums, knots, spares = Sums(0, 0, 0, 0.0, 0.0, 0.0), sampler.knots, streams[SPARES]
    while running(monitor, sums.cycles, cycles):
        stream = new_cycle(streams)
        state, first = wait_for_filling(phases, knots.capacity, stream, monitor)
        second, ratio, events = 0.0, sampler.first_ratio, 0
        knot, part = _locate(knots, first)
        log_start = _between(sampler.log_weights[state], knot, part)
        while not stopped(monitor):
            stay = exponential(stream) * sampler.apart[state]
            if events < len(log):
                log[events, 0] = stay
                log[events, 1] = state
                log[events, 2] = first
                log[events, 3] = second
            second, stay = fill(phases, state, first, second, stay, level)
            drift = phases.first[state]
            if sampler.per_event:
                factors, apart = sampler.factors[state, -1], sampler.spares_apart[state]
                factor, count = _spares(
                    factors, knots, first, drift * apart, stay / apart, spares, monitor
                )
                ratio *= factor
                events += count
            first = within(first + drift * stay, knots.capacity)
            knot, part = _locate(knots, first)
            events += 1
            if not 0 < second < level:
                break
            machine = _choose(sampler.chances[state], knot, part, uniform(stream))
            if sampler.per_event:
                ratio *= _between(sampler.factors[state, machine], knot, part)
            state = sampler.targets[state, machine]
        if second < level:
            ratio = 0.0
        elif not sampler.per_event:
            ratio = math.exp(log_start - _between(sampler.log_weights[state], knot, part))
        sums = add_cycle(sums, ratio, events)
    return sums


@kernel
def _spares(
    factors: Floats,
    knots: Knots,
    first: float,
    drift: float,
    expected: float,
    stream: Stream,
    monitor: Monitor,
) -> tuple[float, int]:
    """The product of the factors of a stay's spare candidates, and their number.

    Time is counted in candidates: the stay lasts for the `expected` number, and `drift` is the
    change of buffer 1 in one. Each takes the factor of its nearest knot. The errors cancel across
    a cell, and so are of the same order as those of `_between`.
    """
    time, product, count = exponential(stream), 1.0, 0
    if knots.width == 0:  # the usual case is quicker in a loop of its own
        start, slope = first * knots.per_unit + 0.5, drift * knots.per_unit
        last = knots.capacity * knots.per_unit + 0.5
        while time < expected and not stopped(monitor):
            product *= factors[np.uint64(np.int64(within(start + slope * time, last)))]
            time += exponential(stream)
            count += 1
        return product, count
    while time < expected and not stopped(monitor):
        position = _position(knots, within(first + drift * time, knots.capacity))
        product *= factors[np.uint64(np.int64(position + 0.5))]
        time += exponential(stream)
        count += 1
    return product, count


@step
def _choose(chances: Floats, knot: np.uint64, part: float, coin: float) -> np.uint64:
    """The machine that a candidate changes; one past the last, for none."""
    machine = 0
    for other in range(len(chances)):
        coin -= _between(chances[other], knot, part)
        machine += coin >= 0
    return np.uint64(machine)


@step
def _position(knots: Knots, first: float) -> float:
    """Where a level of buffer 1 lies among the knots."""
    if knots.width > 0:
        above = knots.width + knots.capacity
        first = math.log((knots.width + first) * above / (knots.width * (above - first)))
    return first * knots.per_unit


@step
def _locate(knots: Knots, first: float) -> tuple[np.uint64, float]:
    """The knot below a level of buffer 1, and how far it is on to the next."""
    position = _position(knots, first)
    return np.uint64(np.int64(position)), position - np.int64(position)


@step
def _between(table: Floats, knot: np.uint64, part: float) -> float:
    return table[knot] + part * (table[knot + np.uint64(1)] - table[knot])
