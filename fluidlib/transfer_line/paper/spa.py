"""Section 4: the long-run estimators, equations (3) to (5).

Each estimator is the IPA term L Q / t plus a sum over the blockings. Q is the number of completed
cycles, in each of which the buffer goes from empty to full and back to empty.

A larger buffer lets machine 1 work slightly longer before it is blocked. At its hazard rate, it
then fails instead of being blocked. Two side paths describe the effect of that change:

- In the perturbed path (PP), the repair of machine 1 overlaps the remaining repair time of machine
  2, which is called `wait`. This path starts from `fork(capacity, wait)`.
- In the degenerate nominal path (DNP), machine 1 is blocked with no up time left, and fails as soon
  as machine 2 is repaired. This path is the wait, followed by `fork(capacity, 0)`.

The estimators differ only in how they evaluate the difference between PP and DNP.
"""

import math
from typing import Any, NamedTuple

from fluidlib.checks import Floats
from fluidlib.jit import kernel, step
from fluidlib.laws.kernels import cdf, density, hazard
from fluidlib.replication.progress import Monitor, running, stopped
from fluidlib.streams import Stream, Streams, uniform
from fluidlib.transfer_line.model import Line
from fluidlib.transfer_line.paper.dynamics import (
    REPAIR_1,
    SOURCES,
    START,
    UP_1,
    UP_2,
    State,
    System,
    advance,
    count_cycle,
    fork,
    made_by,
)

COIN = SOURCES  # side paths have a stream for each source, and this one for coin tosses
PerPath = Any  # a number, or an array with one for each of several paths


class Nominal(NamedTuple):
    """The totals of a nominal path up to the horizon, in the units of its `System`."""

    horizon: float  # t
    throughput: PerPath  # L_t
    cycles: PerPath  # Q
    blockings: PerPath  # #(t, BF)
    sum_4: PerPath  # the sum of (4)
    time_saved: PerPath = 0.0  # the first sum of (3)
    output_gained: PerPath = 0.0  # the second sum of (3)


class Regeneration(NamedTuple):
    """A regeneration point: the end of a starvation (`source` is `UP_2`) or a blocking (`UP_1`).

    At that moment, one machine has just been repaired. The machine that was idle must also be as
    good as new. That always holds if its up time is exponential (`rate` is 0). If its up time is
    of phase type, it holds as long as the machine has not left its first phase.

    Ours: the paper adds the phase to the state. We draw whole up times, so a coin toss decides
    whether the first phase, uniformized at `rate`, has ended. The probability is conditional on the
    machine's age and its whole up time. We toss only once for each up time, which keeps the tosses
    independent.
    """

    source: int
    rate: float


@kernel
def nominal_path(
    system: System,
    point: Regeneration,
    horizon: float,
    streams: Streams,
    side_streams: Streams,
    monitor: Monitor,
) -> Nominal:
    """Run the main loop: one replication, with the side paths of (3) at each blocking."""
    state = START
    was_full = False
    made = sum_4 = time_saved = output_gained = 0.0
    cycles = blockings = 0
    while running(monitor, state.time, horizon):
        move = advance(state, system, streams)  # the last move ends beyond the horizon
        made = made_by(horizon, state, move.state)
        state = move.state
        wait = move.blocked

        completed, was_full = count_cycle(move, was_full)
        if completed and state.time <= horizon:
            cycles += 1
        if wait > 0 and state.time - wait < horizon:
            blockings += 1
            rate = hazard(system.laws[UP_1], state.first.length - state.first.left)
            # PP gains only if machine 1 is repaired within the wait.
            sum_4 += rate * cdf(system.laws[REPAIR_1], wait)
            pp = side_path(fork(system.capacity, wait), system, point, side_streams, monitor)
            dnp = side_path(fork(system.capacity, 0.0), system, point, side_streams, monitor)
            time_saved += rate * (wait + dnp.time - pp.time)
            output_gained += rate * (pp.made - dnp.made)
    return Nominal(horizon, made / horizon, cycles, blockings, sum_4, time_saved, output_gained)


@kernel
def side_path(
    state: State, system: System, point: Regeneration, streams: Streams, monitor: Monitor
) -> State:
    """Simulate from `state` to the regeneration `point`, and return the state there."""
    tossed_for = math.nan  # the up time for which the coin was last tossed
    while not stopped(monitor):
        move = advance(state, system, streams)
        state = move.state
        idle_time = move.starved if point.source == UP_2 else move.blocked
        idle = state.second if point.source == UP_2 else state.first
        if idle_time > 0 and idle.length != tossed_for:
            tossed_for = idle.length
            law = system.laws[point.source]
            if as_good_as_new(law, point.rate, idle.length, idle.left, streams[COIN]):
                break
    return state


def ipa(path: Nominal) -> PerPath:
    """The IPA term L_t / (t / Q), from Lemma 1."""
    return path.throughput * path.cycles / path.horizon


def spa0(path: Nominal) -> PerPath:
    """Equation (3), for side paths that end in the same state."""
    return ipa(path) + (path.throughput * path.time_saved + path.output_gained) / path.horizon


def spa1(line: Line, path: Nominal) -> PerPath:
    """Equation (4), for exponential repair times of machine 1 and up times of machine 2."""
    first, second = line.machines
    worth = (1 - path.throughput / second.efficiency) * first.up.mean
    return ipa(path) + worth * path.sum_4 / path.horizon


def spa2(line: Line, path: Nominal) -> PerPath:
    """Equation (5), for four exponential laws."""
    first, second = line.machines
    mends_first = second.repair.mean / (first.repair.mean + second.repair.mean)
    worth = (1 - path.throughput / second.efficiency) * mends_first
    return ipa(path) + worth * path.blockings / path.horizon


def regeneration_point(line: Line) -> Regeneration | None:
    """Return the point at which SPA0 ends its side paths, or None if we have none for (A4)."""
    candidates = {UP_2: line.machines[1].up, UP_1: line.machines[0].up}
    for source, law in candidates.items():
        if law.is_exponential:
            return Regeneration(source, 0.0)
    for source, law in candidates.items():
        if phases := law.phase_type():
            return Regeneration(source, float(-phases[1].diagonal()[phases[0] > 0].min()))
    return None


@step
def as_good_as_new(law: Floats, rate: float, life: float, left: float, coin: Stream) -> bool:
    """Toss a coin for whether a machine, with `left` of its up time, is in its first phase."""
    if rate == 0:
        return True
    weight = math.exp(-rate * (life - left)) * density(law, left)
    return uniform(coin) * density(law, life) < weight
