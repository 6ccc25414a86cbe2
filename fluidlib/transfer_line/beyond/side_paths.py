"""The side paths of `paper.spa`: the paper's independent ones in lanes, and ours in pairs."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fluidlib.checks import Floats
from fluidlib.jit import kernel
from fluidlib.replication.progress import Monitor, stopped
from fluidlib.streams import Streams
from fluidlib.transfer_line.beyond.lanes import (
    LANES,
    STEPS,
    Draws,
    Lanes,
    draw,
    new_draws,
    new_lanes,
    step_all,
    store,
    top_up,
)
from fluidlib.transfer_line.paper.dynamics import UP_1, UP_2, System, advance, copy_streams, fork
from fluidlib.transfer_line.paper.spa import COIN, Regeneration, as_good_as_new

# SPA0 gives up after this many events, as its side paths could otherwise run almost without end.
_EVENTS_PER_BLOCKING = 10**4
_SPARE_EVENTS = 10**7  # in addition, so that a few long side paths do not end a short run


class Gains(NamedTuple):
    """What PP gains over DNP at each blocking, and the number of events in all side paths."""

    time_saved: Floats
    output_gained: Floats
    events: int


def independent(system: System, waits: Floats, point: Regeneration, streams: Streams) -> Gains:
    """Run the paper's side paths: PP and DNP go independently to a regeneration point."""
    overlaps = np.concatenate([waits, np.zeros(len(waits))])
    times, made = np.zeros((2, len(overlaps)))
    budget = _SPARE_EVENTS + _EVENTS_PER_BLOCKING * len(waits)
    lanes = new_lanes()
    draws = new_draws(streams[None], LANES)
    jobs = np.full(LANES, -1)
    tossed = np.empty(LANES)
    events = _run_to_regeneration(
        lanes, draws, jobs, tossed, system, point, overlaps, budget, times, made
    )
    if events >= budget:
        raise ValueError(
            "this line's regeneration point is too rare for method='spa0': use method='paired'"
        )
    pp_time, dnp_time = times.reshape(2, -1)
    pp_made, dnp_made = made.reshape(2, -1)
    return Gains(waits + dnp_time - pp_time, pp_made - dnp_made, events)


@kernel
def _run_to_regeneration(
    lanes: Lanes,
    draws: Draws,
    jobs: NDArray[np.int64],
    tossed: Floats,
    system: System,
    point: Regeneration,
    overlaps: Floats,
    budget: int,
    times: Floats,
    made: Floats,
) -> int:
    """Run a side path from each overlap, and return the number of events.

    The length of each path is stored in `times`, and its output in `made`. `jobs` holds the index
    of the overlap on which each lane is working, or -1. A lane that finishes takes the next
    overlap. `tossed` holds the up time for which each lane last tossed the coin.
    """
    stops = lanes.starved if point.source == UP_2 else lanes.blocked
    lives = lanes.length2 if point.source == UP_2 else lanes.length1
    lefts = lanes.left2 if point.source == UP_2 else lanes.left1
    law = system.laws[point.source]
    begun = finished = events = steps = 0
    while finished < len(overlaps) and events < budget:
        if steps % STEPS == 0:
            top_up(system.laws, draws)
        for lane in range(len(jobs)):
            lanes.drawn[lane] = draw(draws, lane, lanes.source[lane])
            free = steps == 0
            if stops[lane] > 0 and jobs[lane] >= 0 and lives[lane] != tossed[lane]:
                coin = draws.streams[0, COIN]
                free = as_good_as_new(law, point.rate, lives[lane], lefts[lane], coin)
                tossed[lane] = lives[lane]
                if free:
                    times[jobs[lane]] = lanes.time[lane]
                    made[jobs[lane]] = lanes.made[lane]
                    finished += 1
            if free:
                jobs[lane] = -1
                tossed[lane] = math.nan
                if begun < len(overlaps):
                    store(lanes, lane, fork(system.capacity, overlaps[begun]))
                    lanes.source[lane] = UP_1
                    lanes.drawn[lane] = 0.0
                    jobs[lane] = begun
                    begun += 1
        step_all(lanes, len(jobs), system.capacity, system.tie)
        steps += 1
        events += begun - finished
    return events


def paired(
    system: System, waits: Floats, longest: float, streams: Streams, monitor: Monitor
) -> Gains:
    """Run our side paths: PP and DNP use common random numbers, until only a time shift remains.

    When DNP is next blocked, PP is blocked too, because machine 1 is never behind in PP. At the end
    of that repair of machine 2, both paths have the same output and the same state. If blocking is
    so rare that DNP reaches the time `longest`, starvation has coupled the two paths long before.
    """
    leads, nothing = np.zeros((2, len(waits)))
    events = _run_pairs(system, waits, longest, streams, streams.copy(), leads, monitor)
    return Gains(leads, nothing, events)


@kernel
def _run_pairs(
    system: System,
    waits: Floats,
    longest: float,
    streams: Streams,
    replayed: Streams,
    leads: Floats,
    monitor: Monitor,
) -> int:
    events = 0
    for k in range(len(waits)):
        copy_streams(streams, replayed)
        dnp = fork(system.capacity, 0.0)
        repairs = 0
        met = False
        while not (met or stopped(monitor)):
            move = advance(dnp, system, streams)
            repaired = move.state.second.up & (not dnp.second.up)
            repairs += repaired  # counted without a branch, which could not be predicted
            dnp = move.state
            events += 1
            met = (move.blocked > 0) | (repaired & (dnp.time > longest))
        pp = fork(system.capacity, waits[k])
        while repairs > 0 and not stopped(monitor):
            after = advance(pp, system, replayed).state
            repairs -= after.second.up & (not pp.second.up)
            pp = after
            events += 1
        leads[k] = waits[k] + dnp.time - pp.time
    return events
