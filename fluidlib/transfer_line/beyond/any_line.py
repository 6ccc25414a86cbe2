"""The simulator for any number of machines, at any speeds.

A machine runs at the rate of its *leader*. The leader is the machine itself, unless an empty buffer
couples it to a slower machine upstream, or a full buffer to a slower machine downstream. An event
therefore propagates only along empty and full buffers, and only the machines that it reaches are
updated. A buffer of capacity 0 is treated as one that fills or empties instantly.

Ties follow `laws.ties`. A machine does fail if its up time ends just as it is blocked or starved.
Simultaneous events are handled in the order of the line, and the event of a buffer comes before
that of the machine that feeds it.

The kernel draws no random numbers. It reads *lives* (up times, in units of output) and repair times
from arrays. The same code therefore serves a plain run, which refills those arrays as it goes, and
both passes of `longest_path`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fluidlib.checks import Floats
from fluidlib.diagnostics import BATCHES
from fluidlib.jit import kernel, step
from fluidlib.laws import ties
from fluidlib.laws.kernels import fill
from fluidlib.replication.progress import Monitor, running
from fluidlib.streams import Streams
from fluidlib.transfer_line.beyond.scales import batch_ends
from fluidlib.transfer_line.model import Line

FAILURE, REPAIR, FULL, EMPTY, PAUSE = range(5)  # events; a buffer is FULL, EMPTY or BETWEEN
BETWEEN = -1
STARVED, DOWN, BLOCKED = range(3)  # the leader is upstream, the machine itself, or downstream

# A machine and the buffer after it. The last buffer is infinite, and collects the output.
STATION = np.dtype(
    [
        ("speed", float),
        ("capacity", float),
        ("tolerance", float),  # a life with no more than this much output left is over
        ("able", float),  # its speed while it is up, and 0 in repair
        ("fails_at", float),  # the output at which this life ends
        ("back_at", float),  # the time at which this repair ends
        ("rate", float),
        ("leader", np.int64),
        ("wall", np.int64),  # FULL, EMPTY or BETWEEN
        ("draw", np.int64),  # its index in the arrays of lives and repairs
        ("last_draw", np.int64),  # the end of its part of those arrays
        ("spell", np.int64),  # its index in the record of spells
        # The values at the time `since`, when the station was last updated:
        ("since", float),
        ("made", float),
        ("level", float),
        ("old_rate", float),
        ("old_leader", np.int64),
        ("net", float),  # the rate at which the buffer fills
        ("hits_at", float),  # the time at which it will be full or empty
        ("area", float),  # the integral of the level over time
        ("lost", float, 3),  # output lost while STARVED, DOWN and BLOCKED
    ]
)
# A spell is a period in which a machine has one rate and one `leader`. It begins at `time`, when
# the machine's cumulative output is `made`. `stopped` says whether the rate is 0.
SPELL = np.dtype(
    [("time", float), ("made", float), ("leader", np.int32), ("stopped", np.int32)], align=True
)
Station = Any  # one record of type STATION
Records = NDArray[np.void]

_NO_SPELLS = np.empty((0, 0), SPELL)
_NO_STATES = np.empty((0, 0), STATION)
_NO_EVENTS = np.empty((0, 2), np.int64)
_BLOCK = 4096  # failures drawn at a time for each machine


class Draws(NamedTuple):
    """Each machine's lives, in units of output, and the repairs that follow them."""

    lives: list[Floats]
    repairs: list[Floats]


class Run:
    """A simulation of a line with given `draws`, from empty buffers and new machines."""

    def __init__(self, line: Line, draws: Draws) -> None:
        self.lives = np.concatenate(draws.lives)
        self.repairs = np.concatenate(draws.repairs)
        counts = [len(lives) for lives in draws.lives]
        self.stations = stations = np.zeros(len(counts), STATION)
        stations["speed"] = stations["able"] = line.speeds
        stations["capacity"] = [*line.buffers, math.inf]
        stations["wall"] = [EMPTY] * len(line.buffers) + [BETWEEN]
        stations["tolerance"] = _tolerances(line)
        stations["last_draw"] = np.cumsum(counts)
        stations["draw"] = stations["last_draw"] - counts
        stations["fails_at"] = self.lives[stations["draw"]]
        stations["old_leader"] = -1
        self.clock = 0.0
        self.events = 0
        self.instant = 0.0  # events that are this close in time are simultaneous

    def advance(
        self,
        until: float,
        spells: Records = _NO_SPELLS,
        log: NDArray[np.int64] = _NO_EVENTS,
        states: Records = _NO_STATES,
    ) -> None:
        """Simulate until `clock` reaches `until`, the draws are used up, or a record is full.

        `spells` has a row for each machine. `log` receives the kind and station of each event, and
        `states` the state of all stations just after it. The first row of both is for the start.
        """
        due = np.empty(len(self.stations))
        self.clock, events = _advance(
            self.stations, self.lives, self.repairs, until, self.instant, due, spells, log, states
        )
        self.events += events


class EndlessRun(Run):
    """A simulation that draws its durations as it goes. Its `time` counts from the start."""

    def __init__(self, line: Line, horizon: float, streams: Streams) -> None:
        self.line = line
        self.streams = streams
        self.block = int(min(16 + horizon * line.failure_rate / len(line.machines), _BLOCK))
        blocks = [draw(line, i, streams, self.block) for i in range(len(line.machines))]
        lives, repairs = zip(*blocks, strict=True)
        super().__init__(line, Draws(list(lives), list(repairs)))
        self.time = 0.0
        if not all(m.up.has_density and m.repair.has_density for m in line.machines):
            self.instant = ties.tolerance(min(m.up.mean + m.repair.mean for m in line.machines))

    def proceed(
        self, time: float, log: NDArray[np.int64] = _NO_EVENTS, states: Records = _NO_STATES
    ) -> None:
        """Simulate some way towards `time`. Then reset the clocks, to keep rounding error small."""
        until = time - self.time
        stations = self.stations
        self.advance(until, _NO_SPELLS, log, states)
        self.time = time if self.clock == until else self.time + self.clock
        stations["back_at"] -= self.clock
        stations["fails_at"] -= stations["made"]
        stations["since"] = stations["made"] = 0
        for i in np.flatnonzero(stations["draw"] == stations["last_draw"]).tolist():
            stations["draw"][i] -= self.block
            own = slice(i * self.block, (i + 1) * self.block)
            self.lives[own], self.repairs[own] = draw(self.line, i, self.streams, self.block)


def replication(line: Line, horizon: float, streams: Streams, monitor: Monitor) -> dict[str, Any]:
    """Run one replication with no gradient, and return its batch means after the warm-up."""
    run = EndlessRun(line, horizon, streams)
    marks = np.empty((BATCHES + 1, len(line.machines)), STATION)
    times = batch_ends(horizon)
    length = times[1] - times[0]
    for mark, time in zip(marks, times.tolist(), strict=True):
        while run.time < time and running(monitor, run.time, horizon):
            run.proceed(time)
        mark[:] = run.stations
    lost = np.diff(marks["lost"], axis=0) / (line.speeds[:, None] * length)
    return {
        "throughput": np.diff(marks["level"][:, -1]) / length,
        "down": lost[..., DOWN],
        "blocked": lost[..., BLOCKED],
        "starved": lost[..., STARVED],
        "levels": np.diff(marks["area"][:, :-1], axis=0) / length,
        "events": run.events,
    }


def draw(line: Line, i: int, streams: Streams, count: int) -> tuple[Floats, Floats]:
    """Draw the next lives and repair times of machine i, from the streams 2i and 2i + 1."""
    machine = line.machines[i]
    lives, repairs = np.empty((2, count))
    fill(machine.up.packed, streams[2 * i], lives)
    fill(machine.repair.packed, streams[2 * i + 1], repairs)
    return lives * machine.speed, repairs


def _tolerances(line: Line) -> list[float]:
    """Return, for each machine, the remaining life that counts as 0 when the machine stops.

    A tie is possible only if at least two machines have up times without a density.
    """
    if sum(not machine.up.has_density for machine in line.machines) < 2:
        return [0.0] * len(line.machines)
    return [0.0 if m.up.has_density else ties.tolerance(m.output_per_life) for m in line.machines]


@kernel
def _advance(
    line: Records,
    lives: Floats,
    repairs: Floats,
    until: float,
    instant: float,
    due: Floats,
    spells: Records,
    log: NDArray[np.int64],
    states: Records,
) -> tuple[float, int]:
    """Run the event loop, and return the time reached and the number of events.

    Each iteration updates the stations from `first` to `last`, and then applies the next event.
    Before a pause, one last iteration updates all stations.
    """
    size = len(line)
    for i in range(size):
        _follow_leader(line, i)
    now = line[0].since
    events = 0
    kind, where = PAUSE, 0  # the latest event, and its station
    first, last = 0, size - 1
    pausing = False
    while True:
        for i in range(first, last + 1):
            station = line[i]
            _catch_up(station, i, now)
            if len(spells):
                pausing |= _record_spell(station, spells[i], now)
            due[i] = _look_ahead(station, line[i + 1].rate if i + 1 < size else 0.0, now)
        if len(states):
            log[events, 0], log[events, 1] = kind, where
            for i in range(size):
                states[events, i] = line[i]
            pausing |= events + 1 == len(states)
        if pausing and last - first + 1 == size:
            return now, events

        where, soonest = _earliest(due, instant)
        first, last = 0, size - 1
        if pausing or soonest >= until:
            if not pausing:
                now = until
            kind = PAUSE
            pausing = True
        else:
            station = line[where]
            now = soonest
            kind = _apply_event(station, now, instant, lives, repairs)
            pausing = station.draw == station.last_draw
            reached = _propagate_rates(line, where + 1 if kind == EMPTY else where)
            if not (pausing or len(states)):
                first, last = reached
        events += 1


@step
def _earliest(due: Floats, instant: float) -> tuple[int, float]:
    """Return the first station that has an event at the earliest time, and that time."""
    where, soonest = 0, due[0]
    for i in range(1, len(due)):
        if due[i] < soonest:
            where, soonest = i, due[i]
    if instant:
        where = 0
        while due[where] > soonest + instant:
            where += 1
    return where, soonest


@step
def _apply_event(
    station: Station, now: float, instant: float, lives: Floats, repairs: Floats
) -> int:
    """Apply the station's next event, and return its kind."""
    if station.hits_at <= now + instant:
        station.wall = FULL if station.net > 0 else EMPTY
        return station.wall
    if station.able:
        station.able = 0.0
        station.back_at = now + repairs[station.draw]
        station.draw += 1
        return FAILURE
    station.able = station.speed
    station.fails_at = station.made + lives[station.draw]
    return REPAIR


@step
def _propagate_rates(line: Records, origin: int) -> tuple[int, int]:
    """Propagate a change of rate, and return the first and the last station that it affects."""
    _follow_leader(line, origin)
    first = last = origin
    while line[last].wall == EMPTY and _follow_leader(line, last + 1):
        last += 1
    while line[first - 1].wall == FULL and _follow_leader(line, first - 1):
        first -= 1
    return max(first - 1, 0), last


@step
def _follow_leader(line: Records, i: int) -> bool:
    """Give machine i the lowest rate of those coupled to it. Return whether anything changed."""
    station = line[i]
    before = line[i - 1]  # for the first machine, the infinite last buffer
    after = line[min(i + 1, len(line) - 1)]
    rate, leader = station.able, i
    if (before.wall == EMPTY) & (before.rate < rate):  # starved
        rate, leader = before.rate, before.leader
    if (station.wall == FULL) & (after.rate < rate):  # blocked
        rate, leader = after.rate, after.leader
    changed = (rate != station.rate) | (leader != station.leader)
    station.rate, station.leader = rate, leader
    return changed


@step
def _catch_up(station: Station, i: int, now: float) -> None:
    """Add what has flowed since the station was last updated."""
    elapsed = now - station.since
    station.since = now
    station.made += station.old_rate * elapsed
    cause = DOWN
    if station.old_leader < i:
        cause = STARVED
    if station.old_leader > i:
        cause = BLOCKED
    station.lost[cause] += (station.speed - station.old_rate) * elapsed
    level = min(max(station.level + station.net * elapsed, 0.0), station.capacity)
    if station.wall == EMPTY:
        level = 0.0
    if station.wall == FULL:
        level = station.capacity
    station.area += (station.level + level) / 2 * elapsed
    station.level = level


@step
def _record_spell(station: Station, spells: Records, now: float) -> bool:
    """Record a change of rate or leader, and return whether the record is full.

    The new spell overwrites the previous one if that had length 0.
    """
    if (station.rate != station.old_rate) | (station.leader != station.old_leader):
        if spells[station.spell].time < now:
            station.spell += 1
        spell = spells[station.spell]
        spell.time, spell.made = now, station.made
        spell.leader, spell.stopped = station.leader, station.rate == 0
    return station.spell + 1 == len(spells)


@step
def _look_ahead(station: Station, taken: float, now: float) -> float:
    """Adopt the new rates, and return the time of the station's next event."""
    station.old_rate, station.old_leader = station.rate, station.leader
    net = station.net = station.rate - taken
    station.wall = station.wall if net == 0 else BETWEEN
    way = station.capacity - station.level if net > 0 else station.level
    station.hits_at = math.inf if net == 0 else now + way / abs(net)
    left = station.fails_at - station.made
    fails = now if left <= station.tolerance else now + left / station.rate
    return min(fails if station.able > 0 else station.back_at, station.hits_at)
