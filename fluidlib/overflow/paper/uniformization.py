"""Section 6, and the main loop: importance sampling of cycles by uniformization.

Candidate events occur at the rate beta. At each candidate, machine m fails or is repaired with the
probability q*_m(x) / beta, and otherwise the candidate is rejected. The likelihood ratio L of a
cycle starts at 1, and is multiplied by a factor at every candidate. The estimate of p is the mean
of I L, where I is 1 if the cycle overflows and otherwise 0. With the original rates q in place of
q*, L remains 1, and the method is standard simulation.

Ours: q* is read from a `RateTable`, whereas the paper evaluates the formula of its example. Also,
`cycle` can keep a `log`, which `sample_path` uses.
"""

from typing import NamedTuple

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.jit import kernel, step
from fluidlib.laws import ties
from fluidlib.overflow.model import FlowLine, Phases
from fluidlib.overflow.paper.conjugate import conjugate
from fluidlib.overflow.paper.dynamics import (
    NO_CYCLES,
    Sums,
    add_cycle,
    fill,
    new_cycle,
    wait_for_filling,
    within,
)
from fluidlib.overflow.rate_table import RateTable, look_up
from fluidlib.replication.progress import Monitor, running, stopped
from fluidlib.streams import Stream, Streams, exponential, uniform

# Values of beta, in multiples of the largest total rate
_DEFAULT_BETA = 8  # about the paper's choice in section 7
_LEAST_BETA = 1 + 1e-6  # the margin covers the error of the `RateTable`
_MOST_BETA = 1e9  # about this many candidates are then rejected for each real event


class Sampler(NamedTuple):
    """A line, and how to simulate it."""

    phases: Phases  # with the original rates, q
    table: RateTable  # the rates to simulate with, q*
    betas: Floats  # the uniformization rate in each state
    log: Floats  # any rows receive each stay's length, state and two initial levels


class End(NamedTuple):
    """How a cycle ended."""

    overflowed: bool  # I
    ratio: float  # L
    events: int
    state: int
    first: float  # the level of buffer 1


@kernel
def run(
    sampler: Sampler, level: float, unit: float, cycles: int, streams: Streams, monitor: Monitor
) -> Sums:
    """Simulate `cycles` cycles, and add up I L in multiples of `unit`."""
    sums = NO_CYCLES
    while running(monitor, sums.cycles, cycles):
        stream = new_cycle(streams)
        state, first = wait_for_filling(sampler.phases, sampler.table.capacity, stream, monitor)
        end = cycle(sampler, state, first, level, stream, monitor)
        sums = add_cycle(sums, end.ratio / unit if end.overflowed else 0.0, end.events)
    return sums


@step
def cycle(
    sampler: Sampler, state: int, first: float, level: float, stream: Stream, monitor: Monitor
) -> End:
    """Follow buffer 2 from 0 until it is empty again or reaches `level`.

    `first` and `second` are the levels of the two buffers. A stay is the time between two candidate
    events. The levels need not be linear during a stay, as buffer 1 may become full or empty.
    """
    phases, table, betas, log = sampler
    level *= 1 + ties.RELATIVE  # ours: a path that only touches the level does not overflow
    second = 0.0
    ratio = 1.0
    events = 0
    while not stopped(monitor):
        # The fluid flows until the next candidate event.
        beta = betas[state]
        stay = exponential(stream) / beta
        _record(log, events, (stay, float(state), first, second))
        second, stay = fill(phases, state, first, second, stay, level)
        first = within(first + phases.first[state] * stay, table.capacity)
        events += 1
        if not 0 < second < level:
            break

        # The candidate changes one machine, or none. L corrects for sampling with q*.
        coin = uniform(stream) * beta
        true_total = sampled_total = 0.0
        for machine, true_rate in enumerate(phases.rates[state]):
            sampled_rate = look_up(table, table.rates[state, machine], first)
            true_total += true_rate
            sampled_total += sampled_rate
            if coin < sampled_total:
                ratio *= true_rate / sampled_rate
                state = phases.neighbour[state, machine]
                break
        else:
            ratio *= (beta - true_total) / (beta - sampled_total)
    return End(second >= level, ratio, events, state, first)


@step
def _record(log: Floats, row: int, values: tuple[float, ...]) -> None:
    if row < len(log):
        for column, value in enumerate(values):
            log[row, column] = value


def largest_rate(flow: FlowLine) -> float:
    """Return the largest total rate of any state, original or conjugate. Beta must exceed it."""
    return max(conjugate(flow).largest_rate, flow.phases.rates.sum(axis=1).max())


def check_beta(flow: FlowLine, beta: float | None) -> float:
    """Check the uniformization rate, or return the default of 8 times the largest rate."""
    largest = largest_rate(flow)
    if beta is None:
        return _DEFAULT_BETA * largest
    if checks.positive("beta", beta) <= largest * _LEAST_BETA:
        raise ValueError(
            f"beta must exceed the largest original or conjugate rate, {largest:.6g}, not {beta:g}"
        )
    if beta > _MOST_BETA * largest:
        raise ValueError(
            f"beta must be at most {_MOST_BETA * largest:.3g}, or no cycle would ever end"
        )
    return float(beta)
