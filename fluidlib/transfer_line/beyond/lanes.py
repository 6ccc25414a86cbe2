"""Many paths of the two-machine line, simulated together with vector (SIMD) instructions.

Each path occupies one *lane*. A step has no branch that depends on the random numbers, and each
field of the state is an array over the lanes, so the compiler advances many paths at once.
Durations are drawn in advance, in blocks, in the order of their streams. The path in a lane is
therefore the one that `dynamics.advance` would give, whatever the other lanes contain.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fluidlib.checks import Floats
from fluidlib.jit import kernel, step
from fluidlib.laws.kernels import fill
from fluidlib.replication.progress import Monitor, running
from fluidlib.streams import Streams
from fluidlib.transfer_line.paper.dynamics import (
    SOURCES,
    Clock,
    State,
    System,
    count_cycle,
    flow,
    wind,
)

LANES = 24
_VECTOR = 8  # lanes in the widest instructions; fewer would be stepped one by one
STEPS = 32  # in a round; the ring buffers are refilled between rounds
_ROUNDS = 999  # in a stretch of path
_RING = 256  # durations in a ring buffer; a power of 2
_FLOATS = (
    *("time", "made", "level", "length1", "left1", "length2", "left2"),  # the `State`
    *("drawn", "blocked", "starved"),  # in the last step
    "lead",  # output minus time, at the start of the last step
    *("pending1", "pending2"),  # time in repair since a machine was last forced down
    *("critical1", "critical2"),  # time in repair that has delayed the whole line
    "levels",  # summed over the events, each taking the level at the end of its round
    "mark",  # the time at which `TOTALS` are next recorded
)
_INTEGERS = (
    *("up1", "up2", "source", "was_full", "completed"),
    *("cycles", "blockings", "logged", "marks_passed"),
)
_LANES = np.dtype(
    [(name, float, LANES) for name in _FLOATS]
    + [(name, np.int64, LANES) for name in _INTEGERS]
    + [("events", np.int64)]
)
_BLOCKING = np.dtype([(name, float) for name in ("time", "age", "wait")])
# The cumulative totals of a path at a given time
TOTALS = np.dtype(
    [(name, float) for name in ("made", "cycles", "blockings", "levels", "events")]
    + [("delays", float, 2)]  # caused by each machine's repairs
)
Lanes = Any  # one record of type _LANES
Records = NDArray[np.void]


def new_lanes() -> Lanes:
    """Return lanes that are all in the state `dynamics.START`, which is all zeros."""
    return np.zeros(1, _LANES)[0]


class Draws(NamedTuple):
    """For each lane and source, a ring buffer of durations, and the counts `filled` and `used`."""

    streams: Streams
    rings: Floats
    used: NDArray[np.int64]
    filled: NDArray[np.int64]


def new_draws(streams: Streams, width: int) -> Draws:
    """Allocate the draws of `width` lanes. Each has a row of `streams`, or all share one row."""
    used, filled = np.zeros((2, width * SOURCES), np.int64)
    return Draws(streams, np.empty(len(used) * _RING), used, filled)


class Paths:
    """The nominal paths of several replications, one for each row of `streams`.

    `totals[row, k]` holds the `TOTALS` of a path at the time `marks[k]`. The paths end at the last
    mark.
    """

    def __init__(self, system: System, marks: Floats, streams: Streams) -> None:
        self._system = system
        self._marks = marks
        self._lanes = new_lanes()
        self._draws = new_draws(streams, len(streams))
        self.totals = np.zeros((len(streams), len(marks)), TOTALS)

    def walk(self, monitor: Monitor, logged: bool) -> Iterator[tuple[int, Records]]:
        """Simulate to the end. If `logged`, yield the blockings of one stretch of a path at a time.

        Each item is the row, and its blockings between the first mark and the last. A blocking has
        the `time` at which it began, the `age` of machine 1, and its length, `wait`.
        """
        log = np.empty((len(self.totals) if logged else 0, _ROUNDS * STEPS), _BLOCKING)
        marks = np.append(self._marks, math.inf)
        self._lanes["mark"] = marks[0]
        unfinished = True
        while unfinished:
            self._lanes["logged"] = 0
            unfinished = _run_stretch(
                self._lanes, self._system, marks, self._draws, self.totals, log, monitor
            )
            for row, entries in enumerate(log):
                blockings = entries[: self._lanes["logged"][row]]
                first, last = np.searchsorted(blockings["time"], self._marks[[0, -1]])
                yield row, blockings[first:last]


@kernel
def _run_stretch(
    lanes: Lanes,
    system: System,
    marks: Floats,
    draws: Draws,
    totals: Records,
    log: Records,
    monitor: Monitor,
) -> bool:
    """Take a fixed number of steps, log the blockings, and return whether to continue."""
    rows = len(draws.streams)
    width = _VECTOR * math.ceil(rows / _VECTOR)
    horizon = marks[-2]
    for _ in range(_ROUNDS):
        top_up(system.laws, draws)
        for _ in range(STEPS):
            step_all(lanes, width, system.capacity, system.tie)
            lanes.events += 1
            for lane in range(rows):
                lanes.drawn[lane] = draw(draws, lane, lanes.source[lane])
                if lanes.time[lane] >= lanes.mark[lane]:
                    _record_totals(lanes, lane, marks, totals)
            for lane in range(len(log)):
                entry = log[lane, np.uint64(lanes.logged[lane])]  # kept only if it is counted
                entry.wait = lanes.blocked[lane]
                entry.time = lanes.time[lane] - entry.wait
                entry.age = lanes.length1[lane] - lanes.left1[lane]
                lanes.logged[lane] += entry.wait > 0
        slowest = horizon
        for lane in range(rows):
            slowest = min(slowest, lanes.time[lane])
            lanes.levels[lane] += lanes.level[lane] * STEPS
        if not running(monitor, slowest, horizon):
            return False
    return True


@kernel
def _record_totals(lanes: Lanes, lane: int, marks: Floats, totals: Records) -> None:
    """Record the totals at each mark within the last step, excluding what followed that mark."""
    time = lanes.time[lane]
    blocked = lanes.blocked[lane]
    while time >= lanes.mark[lane]:
        mark = lanes.mark[lane]
        noted = totals[lane, lanes.marks_passed[lane]]
        noted.made = min(lanes.made[lane], lanes.lead[lane] + mark)
        noted.cycles = lanes.cycles[lane]
        if lanes.completed[lane] and time > mark:
            noted.cycles -= 1
        noted.blockings = lanes.blockings[lane]
        if blocked > 0 and time - blocked >= mark:
            noted.blockings -= 1
        noted.levels = lanes.levels[lane] + lanes.level[lane] * (lanes.events % STEPS or STEPS)
        noted.events = lanes.events
        noted.delays[0] = lanes.critical1[lane]
        noted.delays[1] = lanes.critical2[lane] + lanes.pending2[lane]
        lanes.marks_passed[lane] += 1
        lanes.mark[lane] = marks[lanes.marks_passed[lane]]


@kernel
def top_up(laws: Floats, draws: Draws) -> None:
    """Refill half of each ring buffer that has fewer than `STEPS` durations left."""
    for ring in range(len(draws.used)):
        if draws.filled[ring] - draws.used[ring] < STEPS:
            lane, source = ring // SOURCES, ring % SOURCES
            stream = draws.streams[lane % len(draws.streams), source]
            first = _RING * ring + draws.filled[ring] % _RING
            fill(laws[source], stream, draws.rings[first : first + _RING // 2])
            draws.filled[ring] += _RING // 2


@step
def draw(draws: Draws, lane: int, source: int) -> float:
    """Return the next duration of a source. Unsigned indices avoid the test for a negative one."""
    ring = SOURCES * lane + source
    used = draws.used[np.uint64(ring)]
    draws.used[np.uint64(ring)] = used + 1
    return draws.rings[np.uint64(_RING * ring + (used & (_RING - 1)))]


@kernel
def step_all(lanes: Lanes, width: int, capacity: float, tie: float) -> None:
    """Simulate one event in every lane."""
    for lane in range(width):
        before = wind(_load(lanes, lane), lanes.source[lane], lanes.drawn[lane])
        move, lanes.source[lane] = flow(before, capacity, tie)
        starved = move.starved > 0
        blocked = move.blocked > 0
        store(lanes, lane, move.state)
        lanes.lead[lane] = before.made - before.time
        lanes.blocked[lane], lanes.starved[lane] = move.blocked, move.starved
        lanes.completed[lane], lanes.was_full[lane] = count_cycle(move, lanes.was_full[lane] != 0)
        lanes.cycles[lane] += lanes.completed[lane]
        lanes.blockings[lane] += blocked

        # A machine that forces the other down passes on the delay of its recent repairs.
        elapsed = move.state.time - before.time
        pending1 = lanes.pending1[lane] + (0.0 if before.first.up else elapsed)
        pending2 = lanes.pending2[lane] + (0.0 if before.second.up else elapsed)
        lanes.critical1[lane] += pending1 if starved else 0.0
        lanes.critical2[lane] += pending2 if blocked else 0.0
        lanes.pending1[lane] = 0.0 if starved | blocked else pending1
        lanes.pending2[lane] = 0.0 if starved | blocked else pending2


@step
def _load(lanes: Lanes, lane: int) -> State:
    first = Clock(lanes.up1[lane] != 0, lanes.length1[lane], lanes.left1[lane])
    second = Clock(lanes.up2[lane] != 0, lanes.length2[lane], lanes.left2[lane])
    return State(lanes.time[lane], lanes.made[lane], lanes.level[lane], first, second)


@step
def store(lanes: Lanes, lane: int, state: State) -> None:
    """Put a state into a lane."""
    lanes.time[lane], lanes.made[lane], lanes.level[lane] = state.time, state.made, state.level
    lanes.up1[lane], lanes.length1[lane], lanes.left1[lane] = state.first
    lanes.up2[lane], lanes.length2[lane], lanes.left2[lane] = state.second
