"""All gradients of any line, from one forward pass and one backward pass.

A machine ages with its output. Its failures therefore lie at fixed *positions* q of its cumulative
output, whatever the capacities are. The time F_j(q) at which machine j has made q is then the
length of a longest path, with three kinds of move. A path may run along a machine s, which takes
the time 1 / v_s for each unit of output, plus that machine's repairs. It may step downstream, which
takes no time. Or it may step upstream across a buffer, which skips as much output as that buffer's
capacity. The time T to make the output Q is the length of the *critical path*, and the throughput
is Q / T.

The derivatives of T have three parts:

- Longer repairs of a machine increase T in proportion to their time on the critical path.
- Each time the path crosses a buffer upstream, one more unit of capacity saves the time 1 / v_s.
  Here s is the machine along which the path runs between the repairs before and after the
  crossing. This is the IPA term.
- More capacity also lets a machine j work slightly longer where a repair downstream stopped it, at
  the position x, from the time t0 to t1. If j fails exactly there, with the repair time y, that
  repair starts at t0 instead of t1. Let B = B_j(x) be the longest path from there to the end. Then
  T falls from max(T, t1 + y + B) to max(T, t0 + y + B). This is Fu and Xie's jump term, and B is F
  of the reversed line, from the backward pass.

The jump term is weighted by the rate of that failure, given all other failures of machine j. If the
nearest two lie at the working times a before and b after it, the rate is f(a) f(b) / f(a + b),
where f is the density of the up time. That is the Papangelou intensity of a renewal process. For an
exponential law it is simply the failure rate.

This weight has a very large variance if the up times are nearly constant, because one sequence of
failures serves as both the past and the future of the stop. Such a machine gets a second,
independent sequence for its future, and its *own* backward pass B', in addition to the *shared*
one. At a moment during the stop, let machine i be at the position q_i and free to work from the
time u_i. No path from there meets a failure of j before x. So the real past and the second future
join into a run that ends at T' = max over i of u_i + B'_i(q_i), which replaces T. The weight is
then h(a) m h(b'), where h is the hazard rate and m the mean up time. The factor h(a) is Fu and
Xie's. The factor m h(b') is the likelihood ratio of a new up time to the residual up time of a
stationary sequence.

Both weights estimate the same integral over b, so they can be combined as in multiple importance
sampling. If a machine's own pass covers the fraction r of the run, each stop of either pass gets
the weight w, with 1 / w = 1 / w_shared + r / w_own. This has a small variance if either weight
does, so r can be small. Each pass also needs a margin for its warm-up. In a very long line, only
every k-th such machine therefore gets its own pass in a window, starting from a random one. Then r
is the fraction that its pass covers on average.

A long run is divided into overlapping windows, so that memory does not grow with the horizon.
"""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from fluidlib.checks import Floats
from fluidlib.diagnostics import BATCHES
from fluidlib.jit import kernel
from fluidlib.laws import Law
from fluidlib.laws.kernels import fill
from fluidlib.replication.progress import Monitor, running
from fluidlib.streams import Stream, Streams, uniform
from fluidlib.transfer_line.beyond import scales
from fluidlib.transfer_line.beyond.any_line import SPELL, Draws, Records, Run, draw
from fluidlib.transfer_line.model import Line, mean_repairs

_MOST_FAILURES = 2**24  # of one machine in one window, which limits the memory
# The largest `unevenness` for which the shared pass is enough: Weibull shapes from 0.55 to 1.8
_MOST_UNEVEN = 30
_REPAIRS = 8  # sampled at each stop of a machine with its own pass; they cost far less than a pass
_OWN_RUNS = 2  # the total length of all own passes is at most this multiple of the run
_MOST_OWN = 20  # own passes in a window; if more are needed, up to 10 machines at a time get one
_LEVEL_SAMPLES = 8  # positions in each batch of a window at which the levels are sampled
_LARGEST_DRAW = 2**20  # failures drawn at a time, which limits the memory of one draw
_JUST_PAST = 1e-10  # of a window's length: a shift in position that exceeds rounding error


class Window(NamedTuple):
    """The failures of all machines at the positions from 0 to `length`.

    Each machine's `positions` include the last failure before the window and the first one after
    it. Its `repairs` include neither.
    """

    positions: list[Floats]
    repairs: list[Floats]
    length: float

    def forwards(self) -> Draws:
        """Return the lives and repairs, with an infinite repair at the end of the window."""
        lives = [np.diff(np.clip(marks, 0, self.length)) for marks in self.positions]
        return Draws(
            [np.append(own, 0.0) for own in lives],
            [np.append(own, [math.inf, 0.0]) for own in self.repairs],
        )

    def latest_finish(self, line: Line) -> float:
        """Return an upper bound on T: twice the time that the line would need with no buffers."""
        return 2 * (self.length / line.speeds.min() + sum(map(np.sum, self.repairs)))

    def with_future(self, j: int, second: "Window") -> "Window":
        """Return this window, but with the failures of machine j from the `second` window."""
        positions, repairs = list(self.positions), list(self.repairs)
        positions[j], repairs[j] = second.positions[j], second.repairs[j]
        return Window(positions, repairs, self.length)

    def first(self, length: float) -> "Window":
        """Return the part of the window up to the position `length`."""
        length = min(length, self.length)
        ends = [int(np.searchsorted(marks, length)) for marks in self.positions]
        return Window(
            [marks[: end + 1] for marks, end in zip(self.positions, ends, strict=True)],
            [own[: end - 1] for own, end in zip(self.repairs, ends, strict=True)],
            length,
        )

    def mirrored(self) -> "Window":
        """Return the window of the reversed line: last machine first, and last failure first."""
        positions = [self.length - marks[::-1] for marks in self.positions[::-1]]
        return Window(positions, [own[::-1] for own in self.repairs[::-1]], self.length)


class Failures:
    """The infinite sequence of each machine's failures, of which only one window is stored."""

    def __init__(self, line: Line, streams: Streams) -> None:
        self.line = line
        self.streams = streams
        self.origin = 0.0
        self.positions = [np.zeros(1) for _ in line.machines]  # counted from the `origin`
        self.repairs = [np.zeros(1) for _ in line.machines]

    def window(self, begin: float, end: float) -> Window:
        """Return the failures between two positions. Neither may decrease from call to call."""
        window = Window([], [], end - begin)
        for i, machine in enumerate(self.line.machines):
            marks = self.positions[i] - (begin - self.origin)
            repairs = self.repairs[i]
            while marks[-1] <= window.length:
                passed = max(int(np.searchsorted(marks, 0)) - 1, 0)
                if len(marks) - passed > _MOST_FAILURES:
                    raise ValueError(f"the up time of machine {i + 1} is too skewed to simulate")
                expected = (window.length - marks[-1]) / machine.output_per_life
                count = min(max(expected, len(marks) / 16) + 16, _LARGEST_DRAW)
                lives, more = draw(self.line, i, self.streams, int(count))
                marks = np.append(marks[passed:], marks[-1] + np.cumsum(lives))
                repairs = np.append(repairs[passed:], more)
            first, last = np.searchsorted(marks, [0, window.length])
            first = max(first - 1, 0)
            self.positions[i] = marks[first:]
            self.repairs[i] = repairs[first:]
            window.positions.append(marks[first : last + 1])
            window.repairs.append(repairs[first + 1 : last])
        self.origin = begin
        return window


class Pass:
    """A simulation of one window. Each machine's `spells` are the linear pieces of its F."""

    def __init__(self, line: Line, window: Window, until: float | None = None) -> None:
        draws = window.forwards()
        until = until or window.latest_finish(line)
        run = Run(line, draws)
        counts = [len(lives) for lives in draws.lives]
        room = 4 * max(counts) + 16 * sum(counts) // len(counts)  # a guess, doubled if too small
        rows = np.empty((len(counts), room), SPELL)
        rows["time"][:, 0] = 0
        run.advance(until, rows)
        while run.clock < until:
            full = rows
            rows = np.empty((len(full), 2 * full.shape[1]), SPELL)
            rows[:, : full.shape[1]] = full
            run.advance(until, rows)
        self.rows = rows
        self.last_spells = run.stations["spell"]
        self.events = run.events
        self.spells = [row[: last + 1] for row, last in zip(rows, self.last_spells, strict=True)]

    @property
    def finish(self) -> float:
        """T: the time at which the last machine reached the end of the window."""
        return float(self.spells[-1]["time"][-1])

    def time_at(self, machine: int, positions: Floats) -> Floats:
        """Return F: the times at which the machine's cumulative output reached the `positions`."""
        spells = self.spells[machine]
        return np.interp(positions, spells["made"], spells["time"])

    def critical_path(self, time: float) -> Records:
        """Return the critical path up to `time`, as spells of machines that are their own leaders.

        Each spell lasts until the next one begins.
        """
        path = np.empty(self.last_spells.sum() + len(self.rows), SPELL)
        begin = _trace_back(self.rows, self.last_spells.copy(), time, path)
        return path[begin:]


@kernel
def _trace_back(spells: Records, places: NDArray[np.int64], time: float, path: Records) -> int:
    """Go back in time from the last machine, always moving to the leader.

    Fill `path` from its end, and return the index of its first spell.
    """
    machine = len(spells) - 1
    begin = len(path)
    while time > 0:
        while spells[machine, places[machine]].time >= time:
            places[machine] -= 1
        spell = spells[machine, places[machine]]
        if spell.leader == machine:
            begin -= 1
            path[begin] = spell
            time = spell.time
        machine = spell.leader
    return begin


def replication(
    line: Line,
    horizon: float,
    streams: Streams,
    monitor: Monitor,
    *,
    shared: Collection[int] = (),
    own: Sequence[int] = (),
) -> dict[str, Any]:
    """Run one replication, whose output is what the line would make by `horizon` at its ceiling.

    Jump terms are computed for the machines in `shared`, which use only the shared backward pass,
    and for those in `own`, which also have their own pass. If both are empty, only the repair
    gradient is unbiased. A batch is the same part of every window, because every window starts from
    empty buffers.
    """
    size = len(line.machines)
    cuts = scales.windows(line, horizon)
    mirror = Line(line.machines[::-1], line.buffers[::-1])
    failures = Failures(line, streams)
    coin = streams[2 * size]
    futures = Failures(line, streams[2 * size + 1 :])
    for j in own:  # a random phase, so that even regular lives differ from the real ones
        futures.positions[j] -= uniform(coin) * line.machines[j].output_per_life

    # Totals for each batch. saved[b, j, m] is the time saved by one more unit of capacity anywhere
    # between machines j and m.
    saved = np.zeros((BATCHES, size, size))
    repairs = np.zeros((BATCHES, size))  # time that the critical path spends in repairs
    lags = np.zeros((BATCHES, size - 1))  # time that material spends in each buffer
    times = np.zeros(BATCHES)
    events = done = 0

    counted = np.linspace(cuts.margin, cuts.margin + cuts.span, _LEVEL_SAMPLES * BATCHES + 1)
    edges = counted[::_LEVEL_SAMPLES]
    stride = 1 if len(own) <= _MOST_OWN else math.ceil(2 * len(own) / _MOST_OWN)
    share = min(1, _OWN_RUNS * stride / max(len(own), 1))
    mean_share = share / stride
    own_edges = edges[-1] - share * (edges[-1] - edges)  # an own pass covers the end of the span
    while running(monitor, float(done), float(cuts.number)):
        begin = cuts.first + done * cuts.span
        reach = begin - cuts.margin, begin + cuts.span + cuts.margin
        window = failures.window(*reach)
        ahead = Pass(line, window)
        passing = np.array([ahead.time_at(j, counted) for j in range(size)])
        times += np.diff(passing[-1, ::_LEVEL_SAMPLES])
        in_buffers = np.diff(passing[:, 1:], axis=0)  # a row for each buffer
        batched = in_buffers.reshape(-1, BATCHES, _LEVEL_SAMPLES)
        lags += batched.mean(axis=2).T
        _add_critical_path(line, ahead.critical_path(ahead.finish), edges, repairs, saved)
        events += ahead.events

        if shared or own:
            behind = Pass(mirror, window.mirrored())
            for j in (*shared, *own):
                mixed = mean_share if j in own else 0.0
                saved[:, j] += _jump_terms(
                    line, j, window, window, ahead, behind, edges, mixed, coin
                )
            events += behind.events
            del behind  # free its memory before the next pass is recorded
        second = futures.window(*reach) if own else window
        first = int(stride * uniform(coin)) if stride > 1 else 0
        for j in own[first::stride]:
            future = window.with_future(j, second)
            needed = window.length - own_edges[0] + sum(line.buffers[j:])  # later machines lag
            behind = Pass(mirror, future.mirrored().first(needed))
            saved[:, j] += _jump_terms(
                line, j, window, future, ahead, behind, own_edges, mean_share, coin
            )
            events += behind.events
            del behind
        del ahead
        done += 1

    time = times.mean() or math.nan  # of a batch; NaN if the run was interrupted
    rate = cuts.number * cuts.span / BATCHES / time
    # Buffer k lies between machines j and m if j <= k < m.
    from_upstream = saved.cumsum(axis=1)  # [b, k, m]: the sum over j <= k
    across = np.triu(from_upstream, 1)  # only m > k
    by_buffer = across.sum(axis=2)[:, :-1]
    by_repair = repairs / mean_repairs(line)

    def by_batch(totals: Floats, power: int) -> Floats:
        """Correct `totals` for each batch's own time, by which they are divided to that `power`.

        The correction is of first order, so that the mean over the batches does not change.
        """
        return totals - power * np.multiply.outer(times / time - 1, totals.mean(axis=0))

    return {
        "throughput": by_batch(np.full(BATCHES, rate), 1),
        "gradient": by_batch(rate * by_buffer / time, 2),
        "repair_gradient": 0 - by_batch(rate * by_repair / time, 2),  # avoids a negative zero
        "levels": by_batch(rate * lags / cuts.number, 1),  # by Little's law
        "events": events,
        "windows": cuts.number,
    }


def _add_critical_path(
    line: Line, path: Records, edges: Floats, repairs: Floats, saved: Floats
) -> None:
    """Add the critical path's time in repairs to `repairs`, and its upstream steps to `saved`."""
    size = len(line.machines)
    left, entered = path[:-1], path[1:]
    inside = (edges[0] <= entered["made"]) & (entered["made"] < edges[-1])
    in_repair = np.flatnonzero(inside & (left["stopped"] == 1))
    batches = _batch_index(edges, entered["made"][in_repair])
    durations = entered["time"][in_repair] - left["time"][in_repair]
    np.add.at(repairs.ravel(), batches * size + left["leader"][in_repair], durations)

    steps = np.flatnonzero(inside & (entered["leader"] < left["leader"]))
    source, target = left["leader"][steps], entered["leader"][steps]
    working = np.where(entered["stopped"][steps], source, target)
    batches = _batch_index(edges, entered["made"][steps])
    cells = (batches * size + target) * size + source  # [batch, target, source], flattened
    np.add.at(saved.ravel(), cells, 1 / line.speeds[working])


def _batch_index(edges: Floats, positions: Floats) -> NDArray[np.intp]:
    return np.searchsorted(edges[1:-1], positions, "right")


def _jump_terms(
    line: Line,
    j: int,
    window: Window,
    future: Window,
    ahead: Pass,
    behind: Pass,
    edges: Floats,
    share: float,
    stream: Stream,
) -> Floats:
    """Return the jump terms of machine j's stops, by batch and by the machine that caused them.

    `share` is the fraction of the run that the own pass of machine j covers.
    """
    machine = line.machines[j]
    spells = ahead.spells[j]
    size = len(line.machines)
    first, last = np.searchsorted(spells["made"], edges[[0, -1]])
    within = spells[first:last]
    stops = first + np.flatnonzero((within["leader"] > j) & (within["stopped"] == 1))
    positions = spells["made"][stops]
    began, ended = spells["time"][stops], spells["time"][stops + 1]
    # Look just past each position. With a capacity of 0, the repair that caused the stop is at
    # exactly that position, and must be excluded.
    end = window.length * (1 - _JUST_PAST)
    finish = np.full(len(stops), ahead.finish)
    if future is not window:
        _joined_finish_times(
            ahead.rows,
            ahead.last_spells,
            behind.rows,
            behind.last_spells,
            line.speeds,
            end,
            (began + ended) / 2,
            finish,
        )
    repairs = np.empty((_REPAIRS if share else 1, len(stops)))
    fill(machine.repair.packed, stream, repairs.reshape(-1))
    onward = behind.time_at(size - 1 - j, end - positions)  # B_j(x)
    excess = repairs + onward - finish
    savings = np.clip(ended + excess, 0, ended - began).mean(axis=0)
    critical = np.flatnonzero(savings)

    positions = positions[critical]
    past, coming = window.positions[j], future.positions[j]
    last_failure = past[np.searchsorted(past, positions) - 1]
    next_failure = coming[np.searchsorted(coming, positions)]
    before = (positions - last_failure) / machine.speed
    after = (next_failure - positions) / machine.speed
    rates = _weights(machine.up, before, after, share)
    cells = _batch_index(edges, positions) * size + spells["leader"][stops[critical]]
    totals = np.bincount(cells, rates * savings[critical] / machine.speed, BATCHES * size)
    return totals.astype(float).reshape(-1, size)


@kernel
def _joined_finish_times(
    ahead: Records,
    last_ahead: NDArray[np.int64],
    behind: Records,
    last_behind: NDArray[np.int64],
    speeds: Floats,
    end: float,
    moments: Floats,
    finish: Floats,
) -> None:
    """Fill `finish` with T' for the state of the forward pass at each of the `moments`."""
    finish[:] = 0.0
    for i in range(len(speeds)):
        past, future = ahead[i], behind[-1 - i]
        here, there = last_ahead[i], 0
        for k in range(len(moments) - 1, -1, -1):
            while past[here].time > moments[k]:
                here -= 1
            spell = past[here]
            free = moments[k]
            left = end - spell.made
            if not spell.stopped:
                left -= speeds[spell.leader] * (free - spell.time)
            elif spell.leader == i and here < last_ahead[i]:  # in repair
                free = past[here + 1].time
            while there < last_behind[-1 - i] and future[there + 1].made <= left:
                there += 1
            spell = future[there]
            onward = spell.time + (left - spell.made) / speeds[-1 - spell.leader]
            finish[k] = max(finish[k], free + onward)


def passes(line: Line) -> tuple[list[int], list[int]]:
    """Divide the machines that can fail and be blocked into two lists.

    The shared backward pass is enough for those in the first. The others need their own pass.
    """
    own = [j for j, up in line.blockable.items() if unevenness(up) > _MOST_UNEVEN]
    return [j for j in line.blockable if j not in own], own


def intensity(up: Law, before: Floats, after: Floats) -> Floats:
    """Return the rate of one more failure, given the working times to the two nearest failures."""
    return np.exp(up.log_density(before) + up.log_density(after) - up.log_density(before + after))


def _weights(up: Law, before: Floats, after: Floats, share: float) -> Floats:
    """Combine the `intensity` with the weight of an own pass over this `share` of the run."""
    if not share:
        return intensity(up, before, after)
    with np.errstate(all="ignore"):
        own = up.hazard(before) * up.mean * up.hazard(after)
        return np.where(own > 0, 1 / (1 / intensity(up, before, after) + share / own), 0.0)


def unevenness(up: Law) -> float:
    """Return the mean square of the `intensity` divided by its squared mean.

    The ratio is 1 for an exponential law. It is infinite if two up times can add up to a length
    that a single up time cannot have. Up times that are rarer than 1 in 100 million are ignored, so
    other infinite ratios are computed as large finite ones.
    """
    if up.is_exponential:
        return 1.0
    log_odds, spacing = np.linspace(-18, 18, 49, retstep=True)  # exp(-18) is about 1e-8
    lives = up.quantile(expit(log_odds))
    masses = expit(log_odds) * expit(-log_odds) * spacing
    with np.errstate(all="ignore"):
        rates = intensity(up, lives[:, None], lives)
        rates[np.isnan(rates)] = math.inf
        return float(up.mean * masses @ rates @ masses)
