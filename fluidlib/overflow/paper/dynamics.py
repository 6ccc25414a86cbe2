"""Section 2: how the two buffers move in a cycle, and what cycles add up to.

Ours: the speeds may be in any order, and machine 3 may fail. A cycle may then have to
`wait_for_filling`, where the paper's begins to fill at once. And each cycle has its own stream.
"""

from typing import NamedTuple

from fluidlib.jit import step
from fluidlib.overflow.model import Phases
from fluidlib.replication.progress import Monitor, stopped
from fluidlib.streams import Stream, Streams, bits, exponential, uniform

SOURCES = 2
SEEDS, PATH = range(SOURCES)  # the streams


class Sums(NamedTuple):
    """Over cycles. Values are in units of exp(alpha k), so that their squares do not underflow."""

    cycles: int
    events: int
    hits: int
    values: float
    squares: float
    cubes: float


NO_CYCLES = Sums(0, 0, 0, 0.0, 0.0, 0.0)


@step
def add_cycle(sums: Sums, value: float, events: int) -> Sums:
    """Count one more cycle, whose `value` is I L."""
    square = value * value
    return Sums(
        sums.cycles + 1,
        sums.events + events,
        sums.hits + int(value > 0),
        sums.values + value,
        sums.squares + square,
        sums.cubes + square * value,
    )


@step
def new_cycle(streams: Streams) -> Stream:
    """A stream for one cycle. Two designs with one seed then stay paired, cycle by cycle."""
    seeds, path = streams[SEEDS], streams[PATH]
    path.a, path.b, path.c = bits(seeds), bits(seeds), bits(seeds)
    path.counter = 1
    return path


@step
def wait_for_filling(
    phases: Phases, capacity: float, stream: Stream, monitor: Monitor
) -> tuple[int, float]:
    """The state, and the level of buffer 1, when buffer 2 first starts to fill."""
    state = len(phases.first) - 1  # all machines are up
    first = 0.0
    while (phases.second[state] if first > 0 else phases.second_at_empty[state]) <= 0:
        total = 0.0
        for rate in phases.rates[state]:
            total += rate
        first = within(first + phases.first[state] * exponential(stream) / total, capacity)
        machine = 0
        coin = uniform(stream) * total - phases.rates[state, 0]
        while coin >= 0 and machine + 1 < phases.rates.shape[1]:
            machine += 1
            coin -= phases.rates[state, machine]
        state = phases.neighbour[state, machine]
        if stopped(monitor):
            break
    return state, first


@step
def fill(
    phases: Phases, state: int, first: float, second: float, stay: float, level: float
) -> tuple[float, float]:
    """Buffer 2 after a `stay` in one state; and that stay, cut short if the cycle ends in it."""
    fed = stay  # the time until buffer 1 runs dry
    if phases.first[state] < 0:
        fed = min(first * phases.draining[state], stay)
    rise = phases.second[state]
    second += rise * fed
    if 0 <= second < level:
        rise = phases.second_at_empty[state]
        second += rise * (stay - fed)
        if 0 <= second < level:
            return second, stay
        fed = stay
    end = within(second, level)
    return end, fed - (second - end) / rise


@step
def within(value: float, top: float) -> float:
    """The nearest level between 0 and `top`."""
    return min(max(value, 0.0), top)
