"""Paths of the two-machine line, side by side in vector lanes.

Nothing in a step branches on chance. With each field of the state laid out lane by lane, the
compiler does the step for many paths at once. Numbers are drawn ahead in blocks, in the order of
their streams: a lane's path is the one that `dynamics.advance` would give, whatever runs
beside it.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fluidlib.checks import Floats
from fluidlib.jit import kernel, pick, step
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
    made_by,
    wind,
)

LANES = 24
_VECTOR = 8  # lanes in the widest instructions; fewer would be stepped one by one
STEPS = 32  # in a round, which is as long as the draws are sure to last
_ROUNDS = 999  # in a stretch of path
_RING = 256  # durations; a power of 2
_FLOATS = (
    *("time", "made", "level", "length1", "left1", "length2", "left2"),  # the `State`
    *("drawn", "blocked", "starved"),  # by the last step
    *("pending1", "pending2"),  # time in repair since a machine was last forced down
    *("critical1", "critical2"),  # time in repair that has delayed the whole line
)
_INTEGERS = ("up1", "up2", "source", "was_full", "events", "cycles", "blockings", "logged")
_LANES = np.dtype(
    [(name, float, LANES) for name in _FLOATS] + [(name, np.int64, LANES) for name in _INTEGERS]
)
_BLOCKING = np.dtype([("age", float), ("wait", float)])
Lanes = Any  # one record of type _LANES


def new_lanes() -> Lanes:
    """Every lane at `dynamics.START`, which is all zeros."""
    return np.zeros(1, _LANES)[0]


class Draws(NamedTuple):
    """For each lane and source, a ring of durations drawn ahead: so many `filled`, and `used`."""

    streams: Streams
    rings: Floats
    used: NDArray[np.int64]
    filled: NDArray[np.int64]


def new_draws(streams: Streams, width: int) -> Draws:
    """Draws for `width` lanes. Each has a row of `streams`, or all share the only row."""
    used, filled = np.zeros((2, width * SOURCES), np.int64)
    return Draws(streams, np.empty(len(used) * _RING), used, filled)


class Paths:
    """The nominal paths of replications, one for each row of `streams`."""

    def __init__(self, system: System, horizon: float, streams: Streams) -> None:
        self._system, self._horizon, self._rows = system, horizon, len(streams)
        self._lanes, self._draws = new_lanes(), new_draws(streams, len(streams))

    def walk(self, monitor: Monitor, logged: bool) -> Iterator[tuple[int, Floats, Floats]]:
        """Go to the horizon; if `logged`, yield the blockings of a stretch of one path at a time.

        Each item is the row, machine 1's age at each blocking, and for how long it was blocked.
        """
        log = np.empty((self._rows if logged else 0, _ROUNDS * STEPS), _BLOCKING)
        unfinished = True
        while unfinished:
            self._lanes["logged"] = 0
            unfinished = _stretch(
                self._lanes, self._system, self._horizon, self._draws, log, monitor
            )
            for row, entries in enumerate(log):
                blockings = entries[: self._lanes["logged"][row]]
                yield row, blockings["age"].copy(), blockings["wait"].copy()

    def total(self, field: str) -> NDArray[Any]:
        """One field of the lanes, for each path."""
        return self._lanes[field][: self._rows]


@kernel
def _stretch(
    lanes: Lanes, system: System, horizon: float, draws: Draws, log: NDArray[Any], monitor: Monitor
) -> bool:
    """Take a fixed number of steps, log the blockings, and say whether to go on."""
    rows = len(draws.streams)
    width = _VECTOR * math.ceil(rows / _VECTOR)
    for _ in range(_ROUNDS):
        top_up(system.laws, draws)
        for _ in range(STEPS):
            step_all(lanes, width, system.capacity, system.tie, horizon)
            for lane in range(rows):
                lanes.drawn[lane] = draw(draws, lane, lanes.source[lane])
            for lane in range(len(log)):
                entry = log[lane, np.uint64(lanes.logged[lane])]  # kept only if it is counted
                entry.age, entry.wait = lanes.length1[lane] - lanes.left1[lane], lanes.blocked[lane]
                lanes.logged[lane] += lanes.blocked[lane] > 0
        slowest = horizon
        for lane in range(rows):
            slowest = min(slowest, lanes.time[lane])
        if not running(monitor, slowest, horizon):
            return False
    return True


@kernel
def top_up(laws: Floats, draws: Draws) -> None:
    """Fill half of each ring that would not last for `STEPS` draws."""
    for ring in range(len(draws.used)):
        if draws.filled[ring] - draws.used[ring] < STEPS:
            lane, source = ring // SOURCES, ring % SOURCES
            stream = draws.streams[lane % len(draws.streams), source]
            first = _RING * ring + draws.filled[ring] % _RING
            fill(laws[source], stream, draws.rings[first : first + _RING // 2])
            draws.filled[ring] += _RING // 2


@step
def draw(draws: Draws, lane: int, source: int) -> float:
    """The next duration of a source. Unsigned indices spare the test for a negative one."""
    ring = SOURCES * lane + source
    used = draws.used[np.uint64(ring)]
    draws.used[np.uint64(ring)] = used + 1
    return draws.rings[np.uint64(_RING * ring + (used & (_RING - 1)))]


@kernel
def step_all(lanes: Lanes, width: int, capacity: float, tie: float, horizon: float) -> None:
    """One event in every lane. A lane past the horizon steps on, but no longer counts."""
    for lane in range(width):
        before = wind(_load(lanes, lane), lanes.source[lane], lanes.drawn[lane])
        move, lanes.source[lane] = flow(before, capacity, tie)
        live = before.time < horizon
        starved, blocked = live & (move.starved > 0), live & (move.blocked > 0)
        store(lanes, lane, move.state)
        lanes.made[lane] = pick(live, made_by(horizon, before, move.state), before.made)
        wait = pick(move.state.time - move.blocked < horizon, move.blocked, 0.0)
        lanes.blocked[lane], lanes.starved[lane] = wait, move.starved
        completed, lanes.was_full[lane] = count_cycle(move, lanes.was_full[lane] != 0)
        lanes.events[lane] += live
        lanes.cycles[lane] += completed & (move.state.time <= horizon)
        lanes.blockings[lane] += wait > 0

        # A machine that forces the other down passes on the delay of its recent repairs.
        elapsed = pick(live, move.state.time - before.time, 0.0)
        pending1 = lanes.pending1[lane] + pick(before.first.up, 0.0, elapsed)
        pending2 = lanes.pending2[lane] + pick(before.second.up, 0.0, elapsed)
        lanes.critical1[lane] += pick(starved, pending1, 0.0)
        lanes.critical2[lane] += pick(blocked, pending2, 0.0)
        lanes.pending1[lane] = pick(starved | blocked, 0.0, pending1)
        lanes.pending2[lane] = pick(starved | blocked, 0.0, pending2)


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
