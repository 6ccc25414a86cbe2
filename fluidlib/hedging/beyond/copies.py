"""Many copies of the discrete system, each with its own thresholds, on common random numbers.

The copies must share their arrivals and services as well as their outages and regimes. So their
Markov chain is uniformized: it ticks at the rate lambda_max + mu, and one random number makes each
tick an arrival for all copies, an arrival for those below their threshold, or a service. A tick has
no branch, so the compiler vectorizes it over the copies. Its duration is that of a step in
`discrete`.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fluidlib.checks import Floats
from fluidlib.hedging import environment
from fluidlib.hedging.beyond.discrete import BURST, step_length
from fluidlib.hedging.environment import PARTS, Environment
from fluidlib.hedging.model import ON, Marks, Phases
from fluidlib.hedging.paper import Rates, rates_in
from fluidlib.jit import kernel, pick
from fluidlib.replication.progress import Monitor, running
from fluidlib.streams import Stream, Streams, uniform

_WIDTH = 64  # copies in a group; a constant, so that the compiler can vectorize a tick
_CACHE_LINE = 64  # bytes
_COPIES = np.dtype(
    [(name, np.int32, _WIDTH) for name in ("level", "limit", "throttled", "overflowing")]
    + [("thresholds", np.int32, (2, _WIDTH)), ("fed", float, _WIDTH), ("over", float, _WIDTH)]
)
Copies = Any  # one record of type _COPIES


def run(
    phases: Phases, marks: list[Marks], lengths: list[float], streams: Streams, monitor: Monitor
) -> dict[str, Floats]:
    """Return the totals `fed` and `over`, with a row for each length and a column for each copy."""
    groups = _aligned_records(math.ceil(len(marks) / _WIDTH))
    points = np.resize([each.thresholds for each in marks], (len(groups), _WIDTH, 2))
    groups["thresholds"] = points.swapaxes(1, 2)
    ticks = step_length(phases.server_rate + phases.regime_rate, phases.high + phases.service)
    top = int(marks[0].overflow)
    totals = np.empty((2, len(lengths), len(groups), _WIDTH))
    for g, copies in enumerate(groups):
        own = streams.copy()
        now = environment.begin(ON, phases, own)
        for k, length in enumerate(lengths):
            copies["fed"] = copies["over"] = 0
            now = _run_group(now, phases, ticks, top, length, copies, own, monitor)
            totals[:, k, g] = copies["fed"], copies["over"]
    fed, over = totals.reshape(2, len(lengths), -1)[..., : len(marks)]
    return {"fed": fed, "over": over}


def _aligned_records(count: int) -> NDArray[np.void]:
    """Return zeroed records that start on a cache line. Otherwise a tick takes 50% longer."""
    size = count * _COPIES.itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    offset = -raw.ctypes.data % _CACHE_LINE
    return raw[offset:][:size].view(_COPIES)


@kernel
def _run_group(
    now: Environment,
    phases: Phases,
    lengths: Floats,
    top: int,
    horizon: float,
    copies: Copies,
    streams: Streams,
    monitor: Monitor,
) -> Environment:
    """Simulate one group of copies from the state `now`, for the time `horizon`."""
    time = 0.0
    while time < horizon:
        left, after = environment.switch(now, phases, streams, horizon - time)
        rates = rates_in(phases, now.phase)
        each = lengths[now.phase]
        time = time + left
        now = after
        for k in range(_WIDTH):
            copies.limit[k] = copies.thresholds[rates.on, k]
        while left > 0:
            if not running(monitor, time - left, horizon + left):
                return now
            spent = min(left, BURST * each)
            ticks = int(spent / each)
            _tick(copies, ticks, rates, top, streams[PARTS])
            rest = spent - ticks * each
            left = left - spent
            for k in range(_WIDTH):
                throttled = copies.throttled[k] * each
                if copies.level[k] >= copies.limit[k]:
                    throttled += rest
                overflowing = copies.overflowing[k] * each
                if copies.level[k] >= top:
                    overflowing += rest
                copies.fed[k] += rates.high * spent - (rates.high - rates.low) * throttled
                copies.over[k] += overflowing
    return now


@kernel
def _tick(copies: Copies, ticks: int, rates: Rates, top: int, stream: Stream) -> None:
    """Simulate the `ticks`, and count how many each copy spends throttled, and at or above B."""
    for k in range(_WIDTH):
        copies.throttled[k] = copies.overflowing[k] = 0
    zero = np.int32(0)
    overflow = np.int32(top)

    for _ in range(ticks):
        # The change of level: 1, 0 or -1. Choosing it with `pick` was about a fifth slower.
        coin = uniform(stream) * (rates.high + rates.service)
        if_free = np.int32(2 * (coin < rates.high) - 1)
        if_throttled = np.int32(int(coin < rates.low) - int(coin >= rates.high))
        for k in range(_WIDTH):
            level = copies.level[k]
            throttled = level >= copies.limit[k]
            copies.throttled[k] += throttled
            copies.overflowing[k] += level >= overflow
            copies.level[k] = max(np.int32(level + pick(throttled, if_throttled, if_free)), zero)
