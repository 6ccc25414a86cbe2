"""Section 2: the dynamics of two machines of speed 1.

`advance` jumps from one failure or repair to the next. The buffer may fill or empty on the way,
which only stops one machine's clock; so each step draws exactly one number. The level is linear in
a step until a machine is forced down, and then stands still for the rest of the step.

Ours: the paper has no ties, since its laws have densities. By the rule of `fluidlib.laws.ties`, a
failure that is due at the instant when its machine would be forced down does happen. A stop of no
length is no stop, so a kink gets its right-hand slope.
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
    """A line as kernels see it. The capacity is the time that a machine needs to fill it."""

    laws: Floats
    capacity: float
    tie: float  # times closer than this are equal


def system_of(line: Line) -> System:
    """A line of two machines of equal speed, in the units in which that speed is 1."""
    laws = [law for machine in line.machines for law in (machine.up, machine.repair)]
    tie = tolerance(*(law.mean for law in laws if not law.has_density))  # no others can tie
    return System(line.packed, line.buffers[0] / line.machines[0].speed, tie)


class Clock(NamedTuple):
    """A machine's present up or repair time: its whole `length`, and what is `left` of it."""

    up: bool
    length: float
    left: float


class State(NamedTuple):
    time: float
    made: float  # by machine 2
    level: float
    first: Clock
    second: Clock


class Move(NamedTuple):
    """The state after a step, and for how long machines were forced down at its end."""

    state: State
    blocked: float
    starved: float


# Empty, with both repairs just ending: the first two steps take no time, and draw the up times.
START = State(0.0, 0.0, 0.0, Clock(False, 0.0, 0.0), Clock(False, 0.0, 0.0))


@step
def fork(capacity: float, overlap: float) -> State:
    """Machine 1 about to fail at a full buffer, with `overlap` left of machine 2's repair."""
    return State(0.0, 0.0, capacity, Clock(True, 0.0, 0.0), Clock(False, overlap, overlap))


@step
def advance(state: State, system: System, streams: Streams) -> Move:
    """Go to the next failure or repair, and wind that machine's clock again."""
    move, source = flow(state, system.capacity, system.tie)
    after = wind(move.state, source, sample(system.laws[source], streams[source]))
    return Move(after, move.blocked, move.starved)


@step
def flow(state: State, capacity: float, tie: float) -> tuple[Move, int]:
    """Run until a clock is out, and say from which source its next time is to come."""
    first, second = state.first, state.second
    # For how long each machine can run, before it is blocked or starved
    room = capacity - state.level if first.up & (not second.up) else math.inf
    stock = state.level if second.up & (not first.up) else math.inf

    # A machine that is forced down does not wear, so its clock cannot run out.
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
    """Put a time `drawn` from a `source` on its machine's clock."""
    first = Clock(state.first.up, drawn, drawn) if source < UP_2 else state.first
    second = Clock(state.second.up, drawn, drawn) if source >= UP_2 else state.second
    return State(state.time, state.made, state.level, first, second)


@step
def made_by(horizon: float, before: State, after: State) -> float:
    """The output at the end of a step, or at the `horizon` if that comes first."""
    return min(after.made, before.made + (horizon - before.time))


@step
def count_cycle(move: Move, was_full: bool) -> tuple[bool, bool]:
    """Whether a step ends a cycle, as the first starvation after a blocking; and `was_full` now."""
    starved = move.starved > 0
    return was_full & starved, (move.blocked > 0) | (was_full & (not starved))


@step
def copy_streams(streams: Streams, replayed: Streams) -> None:
    """Make `replayed` give the numbers that `streams` is about to give."""
    for source in range(SOURCES):
        replayed[source] = streams[source]
