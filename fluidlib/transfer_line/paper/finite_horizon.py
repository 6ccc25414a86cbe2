"""Equation (1): at each blocking, both side paths are simulated up to the horizon.

The side paths are the perturbed path (PP) and the degenerate nominal path (DNP); see `spa`.

Ours: the paper does not simulate (1). We run PP and DNP on common random numbers, and also compute
a finite difference for comparison.
"""

from fluidlib.jit import kernel
from fluidlib.laws.kernels import hazard
from fluidlib.replication.progress import Monitor, running, stopped
from fluidlib.streams import Streams
from fluidlib.transfer_line.paper.dynamics import (
    START,
    UP_1,
    State,
    System,
    advance,
    copy_streams,
    count_cycle,
    fork,
    made_by,
)


@kernel
def equation_1(
    system: System,
    below: System,
    above: System,
    horizon: float,
    runs: int,
    streams: Streams,
    side: Streams,
    spare: Streams,
    monitor: Monitor,
) -> tuple[float, float, float]:
    """Return three sums over the runs: the terms of (1), and `above`'s output less `below`'s."""
    ipa = jumps = rise = 0.0
    for run in range(runs):
        state = START
        cycles = 0
        was_full = False
        while running(monitor, run + state.time / horizon, runs):
            move = advance(state, system, streams)
            to_go = horizon - move.state.time  # once the blocking has ended
            if move.blocked > 0 and to_go > 0:
                copy_streams(side, spare)
                pp = fork(system.capacity, move.blocked)
                dnp = fork(system.capacity, 0.0)
                gain = _output(pp, system, move.blocked + to_go, side, monitor)
                gain -= _output(dnp, system, to_go, spare, monitor)
                age = move.state.first.length - move.state.first.left
                jumps += hazard(system.laws[UP_1], age) * gain
            if to_go <= 0:
                if state.second.up and horizon <= move.state.time - move.starved:  # producing
                    ipa += cycles  # the paper's v_t is always 0 for this measure
                break
            completed, was_full = count_cycle(move, was_full)
            if completed:
                cycles += 1
            state = move.state
        if stopped(monitor):
            break
        copy_streams(side, spare)
        rise += _output(START, above, horizon, side, monitor)
        rise -= _output(START, below, horizon, spare, monitor)
    return ipa, jumps, rise


@kernel
def _output(
    state: State, system: System, horizon: float, streams: Streams, monitor: Monitor
) -> float:
    """Return the cumulative output at the `horizon` of a path that starts in `state`."""
    before = state
    while state.time < horizon and not stopped(monitor):
        before = state
        state = advance(state, system, streams).state
    return made_by(horizon, before, state)
