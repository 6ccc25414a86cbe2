"""Section 2: how the two buffer levels change in a cycle, and the totals over cycles.

Ours: the speeds may be in any order, and machine 3 may fail. A cycle may then have to
`wait_for_filling`, whereas the paper's buffer 2 begins to fill at once. Also, each cycle has its
own stream of random numbers.
"""

from typing import NamedTuple

from fluidlib.jit import step
from fluidlib.overflow.model import Phases
from fluidlib.replication.progress import Monitor, stopped
from fluidlib.streams import Stream, Streams, bits, exponential, uniform

SOURCES = 2
SEEDS, PATH = range(SOURCES)  # the streams


class Sums(NamedTuple):
    """Totals over cycles. A hit is an overflow, and the value of a cycle is I L.

    With importance sampling, values are in units of exp(alpha k), so that their powers do not
    underflow.
    """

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
    """Seed a stream for one cycle, so that two designs have common random numbers in each cycle."""
    seeds, path = streams[SEEDS], streams[PATH]
    path.a, path.b, path.c = bits(seeds), bits(seeds), bits(seeds)
    path.counter = 1
    return path


@step
def wait_for_filling(
    phases: Phases, capacity: float, stream: Stream, monitor: Monitor
) -> tuple[int, float]:
    """Simulate until buffer 2 starts to fill. Return the state and the level of buffer 1."""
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
    """Return the level of buffer 2 after a `stay` in one state, and the length of the stay.

    The stay is shortened if the cycle ends during it.
    """
    fed = stay  # the time until buffer 1 is empty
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
    """Clip `value` to the range from 0 to `top`."""
    return min(max(value, 0.0), top)
