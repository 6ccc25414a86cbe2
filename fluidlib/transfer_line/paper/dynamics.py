"""Section 2: the dynamics of two machines of speed 1.

`advance` moves from one failure or repair to the next. If the buffer fills or empties on the way,
that only stops one machine's clock, so each step draws exactly one random duration. Within a step,
the level changes linearly until a machine is forced down (blocked or starved), and then stays
constant. The conditions use `&` and `|`, which let the compiler vectorize a step.

Ours: the paper has no ties, because its laws have densities. By the rule of `fluidlib.laws.ties`, a
machine does fail if its failure is due at the instant when it would be forced down. A blocking or
starvation of length 0 is not counted, so at a kink the estimators give the derivative from the
right.
"""

import math
from typing import NamedTuple

from fluidlib.checks import Floats
from fluidlib.jit import step
from fluidlib.laws.kernels import sample
from fluidlib.laws.ties import reached, snap, tolerance
from fluidlib.streams import Streams
from fluidlib.transfer_line.model import Line

UP_1, REPAIR_1, UP_2, REPAIR_2 = range(4)  # rows of the laws, and of the streams
SOURCES = 4


class System(NamedTuple):
    """A line in the form that kernels use. The capacity is the time needed to fill the buffer."""

    laws: Floats
    capacity: float
    tie: float  # times closer than this are equal


def system_of(line: Line) -> System:
    """Convert a line of two machines of equal speed to the units in which that speed is 1."""
    laws = [law for machine in line.machines for law in (machine.up, machine.repair)]
    tie = tolerance(*(law.mean for law in laws if not law.has_density))  # only these can tie
    return System(line.packed, line.buffers[0] / line.machines[0].speed, tie)


class Clock(NamedTuple):
    """A machine's current up time or repair time: its whole `length`, and the part still `left`."""

    up: bool
    length: float
    left: float


class State(NamedTuple):
    """The state of the line just after an event."""

    time: float
    made: float  # cumulative output of machine 2
    level: float
    first: Clock
    second: Clock


class Move(NamedTuple):
    """The state after a step, and how long a machine was blocked or starved at the step's end."""

    state: State
    blocked: float
    starved: float


# The buffer is empty and both repairs are just ending. The first two steps therefore take no time,
# and draw the first up times.
START = State(0.0, 0.0, 0.0, Clock(False, 0.0, 0.0), Clock(False, 0.0, 0.0))


@step
def fork(capacity: float, overlap: float) -> State:
    """Return the first state of a side path: the buffer is full, and machine 1 is about to fail.

    `overlap` is the remaining repair time of machine 2.
    """
    return State(0.0, 0.0, capacity, Clock(True, 0.0, 0.0), Clock(False, overlap, overlap))


@step
def advance(state: State, system: System, streams: Streams) -> Move:
    """Move to the next failure or repair, and draw that machine's next duration."""
    move, source = flow(state, system.capacity, system.tie)
    after = wind(move.state, source, sample(system.laws[source], streams[source]))
    return Move(after, move.blocked, move.starved)


@step
def flow(state: State, capacity: float, tie: float) -> tuple[Move, int]:
    """Run until a clock expires. Return the move, and the source of that clock's next duration."""
    first, second = state.first, state.second
    # For how long each machine can run, before it is blocked or starved
    room = capacity - state.level if first.up & (not second.up) else math.inf
    stock = state.level if second.up & (not first.up) else math.inf

    # A machine that is forced down does not age, so its clock cannot expire.
    due1 = first.left if reached(room, first.left, tie) else math.inf
    due2 = second.left if reached(stock, second.left, tie) else math.inf
    first_fires = due1 <= due2
    elapsed = min(due1, due2)
    ran1 = min(elapsed, room)
    ran2 = min(elapsed, stock)

    fed = ran1 if first.up else 0.0
    made = ran2 if second.up else 0.0
    after = State(
        state.time + elapsed,
        state.made + made,
        state.level + (fed - made) if elapsed < room else capacity,
        Clock(first.up != first_fires, first.length, snap(first.left - ran1, tie)),
        Clock(second.up == first_fires, second.length, snap(second.left - ran2, tie)),
    )
    source1 = REPAIR_1 if first.up else UP_1
    source2 = REPAIR_2 if second.up else UP_2
    source = source1 if first_fires else source2
    return Move(after, snap(elapsed - ran1, tie), snap(elapsed - ran2, tie)), source


@step
def wind(state: State, source: int, drawn: float) -> State:
    """Set a machine's clock to the duration that was `drawn` from one of its two sources."""
    first = Clock(state.first.up, drawn, drawn) if source < UP_2 else state.first
    second = Clock(state.second.up, drawn, drawn) if source >= UP_2 else state.second
    return State(state.time, state.made, state.level, first, second)


@step
def made_by(horizon: float, before: State, after: State) -> float:
    """Return the cumulative output at the end of a step, or at the `horizon` if that is earlier."""
    return min(after.made, before.made + (horizon - before.time))


@step
def count_cycle(move: Move, was_full: bool) -> tuple[bool, bool]:
    """Return whether a step completes a cycle, and the new value of `was_full`.

    A cycle is completed by the first starvation after a blocking.
    """
    starved = move.starved > 0
    return was_full & starved, (move.blocked > 0) | (was_full & (not starved))


@step
def copy_streams(streams: Streams, replayed: Streams) -> None:
    """Make `replayed` give the random numbers that `streams` will give next."""
    for source in range(SOURCES):
        replayed[source] = streams[source]
