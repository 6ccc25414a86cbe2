"""Yu and Cassandras's method: the stochastic fluid model, its IPA, and stochastic approximation.

The main loops are `run_fluid`, for sections 2 to 4, and `run_discrete`, for section 5. Both add to
a `Ledger`. Divided by the ledger's time, `fed` is the throughput Q and `over` is the overflow R.
Each holds its VALUE, followed by its GRADIENT with respect to z0 and z1.

Ours: IPA keeps d_r = dx/dz_r, the `extra` content of the buffer per unit increase of threshold r.
This is another form of the recursion (9), in which d_r changes only when the level reaches its
threshold or 0. "Ours" also marks our other departures from the paper.
"""

import math
from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.hedging import environment
from fluidlib.hedging.environment import PARTS
from fluidlib.hedging.ledger import GRADIENT, VALUE, Ledger
from fluidlib.hedging.model import Marks, Phases
from fluidlib.jit import kernel, step
from fluidlib.replication.progress import Monitor, running
from fluidlib.streams import Stream, Streams, exponential, uniform


class Rates(NamedTuple):
    """The server's state and the rates, which are constant between two exogenous events."""

    on: int
    high: float
    low: float
    service: float  # 0 while the server is off


class Piece(NamedTuple):
    """A straight piece of the fluid's path, from the level `start` to `end`. Neither is below 0."""

    start: float
    end: float
    length: float  # of time
    feed: float  # u
    drift: float  # u - v


@step
def rates_in(phases: Phases, phase: int) -> Rates:
    """Return the rates of one phase."""
    return Rates(phase & 1, phases.high[phase], phases.low[phase], phases.service[phase])


# Sections 2 to 4: the fluid model


@kernel
def run_fluid(
    phases: Phases,
    marks: Marks,
    printed: bool,
    horizon: float,
    ledger: Ledger,
    streams: Streams,
    monitor: Monitor,
) -> None:
    """Simulate the fluid model with its IPA, up to the `horizon`."""
    now = environment.begin(ledger.phase, phases, streams)
    while running(monitor, ledger.time, horizon):
        rates = rates_in(phases, now.phase)
        left, now = environment.switch(now, phases, streams, horizon - ledger.time)
        ledger.time += left
        while left > 0:
            piece = flow(ledger.level, rates, marks, left)
            add_piece(ledger, piece, rates, marks, printed)
            left -= piece.length
    ledger.phase = now.phase


@step
def flow(level: float, rates: Rates, marks: Marks, longest: float) -> Piece:
    """Equations (1) to (3): the path until it reaches the threshold or 0, or for time `longest`."""
    threshold = marks.thresholds[rates.on]
    if level == threshold:
        feed = _holding_feed(rates)
    else:
        feed = rates.high if level < threshold else rates.low
    drift = feed - rates.service
    if level == 0:  # an empty buffer cannot fall further
        drift = max(drift, 0.0)

    if drift > 0:
        mark = threshold if level < threshold else math.inf
    else:
        mark = threshold if level > threshold else 0.0
    if drift != 0 and abs(mark - level) <= abs(drift) * longest:
        return Piece(level, mark, min((mark - level) / drift, longest), feed, drift)
    return Piece(level, level + drift * longest, longest, feed, drift)


@step
def _holding_feed(rates: Rates) -> float:
    """Return the feed at the threshold: the allowed rate that is closest to the service rate."""
    return min(rates.high, max(rates.service, rates.low))


@step
def add_piece(ledger: Ledger, piece: Piece, rates: Rates, marks: Marks, printed: bool) -> None:
    """Add a piece to the integrals (4) and (5), and its events to their derivatives."""
    ledger.fed[VALUE] += piece.feed * piece.length
    low, high = min(piece.start, piece.end), max(piece.start, piece.end)
    if low >= marks.overflow:
        ledger.over[VALUE] += piece.length
    elif high >= marks.overflow:
        ledger.over[VALUE] += (high - marks.overflow) / abs(piece.drift)
        _cross_overflow(ledger, abs(piece.drift))

    if piece.end == 0:
        reach_zero(ledger)
    elif piece.end == marks.thresholds[rates.on] != piece.start:
        reach_threshold(ledger, rates, piece.drift, _holding_feed(rates) - rates.service, printed)
    ledger.level = piece.end
    ledger.events += 1


@step
def _cross_overflow(ledger: Ledger, speed: float) -> None:
    """Add a term of (12): a fuller buffer crosses B earlier going up, and later going down."""
    for r in range(2):
        ledger.over[GRADIENT + r] += ledger.extra[r] / speed


@step
def reach_threshold(
    ledger: Ledger, rates: Rates, before: float, after: float, printed: bool
) -> None:
    """Apply a step of (9), and add a term of (8), when the level reaches its threshold.

    The level arrives with the drift `before`, and leaves with the drift `after`, which is 0 if it
    stays at the threshold. As `printed`, (9) assumes that the first such event of a buffering
    period comes from below. Ours: if `printed` is false, the actual direction is used.
    """
    below = rates.high - rates.service
    approach = below if printed and ledger.fresh and below else before
    for r in range(2):
        shift = 1.0 if r == rates.on else 0.0  # the derivative of the threshold that was reached
        delay = (shift - ledger.extra[r]) / approach  # the derivative of the event's time
        ledger.fed[GRADIENT + r] += (before - after) * delay
        ledger.extra[r] = shift - after * delay
    ledger.fresh = False


@step
def reach_zero(ledger: Ledger) -> None:
    """End the buffering period. An empty buffer does not depend on the thresholds."""
    ledger.extra[0] = ledger.extra[1] = 0.0
    ledger.fresh = True


# Section 5: the discrete system, and the iteration


@kernel
def run_discrete(
    phases: Phases, marks: Marks, horizon: float, ledger: Ledger, streams: Streams, monitor: Monitor
) -> None:
    """Simulate the discrete system part by part, and apply the printed fluid IPA to its path."""
    now = environment.begin(ledger.phase, phases, streams)
    while running(monitor, ledger.time, horizon):
        rates = rates_in(phases, now.phase)
        left, now = environment.switch(now, phases, streams, horizon - ledger.time)
        ledger.time += left
        while left > 0:
            stay, end = next_part(ledger.level, rates, marks, left, streams[PARTS])
            if end > ledger.level:
                ledger.fed[VALUE] += 1
            if ledger.level >= marks.overflow:
                ledger.over[VALUE] += stay
            observe(ledger, rates, marks, end, printed=True)
            ledger.events += 1
            left -= stay
    ledger.phase = now.phase


@step
def next_part(
    level: float, rates: Rates, marks: Marks, longest: float, stream: Stream
) -> tuple[float, float]:
    """Return the time to the next arrival or departure, up to `longest`, and the level after it."""
    arrival_rate = rates.high if level < marks.thresholds[rates.on] else rates.low
    total_rate = arrival_rate + (rates.service if level > 0 else 0.0)
    stay = exponential(stream) / total_rate if total_rate > 0 else math.inf
    if stay >= longest:
        return longest, level
    arrives = uniform(stream) * total_rate < arrival_rate
    return stay, level + 1 if arrives else level - 1


@step
def observe(ledger: Ledger, rates: Rates, marks: Marks, end: float, printed: bool) -> None:
    """Apply the fluid IPA to an observed move of the level to `end`, on any kind of path.

    The estimator needs only the levels that were crossed, and the `rates` at that time. Drifts keep
    their signs, so a random crossing of a discrete path cancels with the crossing back.
    Ours: a crossing with zero drift, which Assumption 3 excludes, is ignored.
    """
    start = ledger.level
    threshold = marks.thresholds[rates.on]
    below = rates.high - rates.service
    above = rates.low - rates.service
    if end < marks.overflow <= start and above:
        _cross_overflow(ledger, -above)
    sticks = above <= 0 <= below
    from_above = end < threshold <= start or (sticks and end == threshold < start)
    if start < threshold <= end and below:
        reach_threshold(ledger, rates, below, 0.0 if sticks else above, printed)
    elif from_above and above:
        reach_threshold(ledger, rates, above, 0.0 if sticks else below, printed)
    if start < marks.overflow <= end and above:
        _cross_overflow(ledger, above)
    if end == 0 < start:
        reach_zero(ledger)
    ledger.level = end


def iterate(
    gradient: Callable[[Floats], Floats], point: Floats, first_step: float, top: float
) -> Iterator[Floats]:
    """Yield the iterates of (13) and (14), with the step sizes `first_step` / n^0.99.

    The paper's `first_step` is 1/50. Ours: each iterate is projected onto 1 <= z0 <= z1 <= B - 1,
    where B is `top`.
    """
    for n in count(1):
        z0, z1 = point + first_step / n**0.99 * gradient(point)
        if z0 > z1:
            z0 = z1 = (z0 + z1) / 2
        point = np.clip([z0, z1], 1, top - 1)
        yield point
