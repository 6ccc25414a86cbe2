"""Yu and Cassandras's method: the stochastic fluid model, its IPA, and the iteration that uses it.

The main loops are `run_fluid`, for sections 2 to 4, and `run_discrete`, for section 5. Both add to
a `Ledger`. Divided by its time, `fed` is Q and `over` is R, each followed by its two derivatives.

Ours: IPA keeps d_r = dx/dz_r, the `extra` content from a higher threshold r. That is the recursion
(9) rewritten: d_r changes only when the level reaches its threshold, or 0. Other choices of ours
are marked where they stand.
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
    """What holds between two exogenous events."""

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
    """Equations (1) to (3): the path until the threshold or 0 is met, or for the `longest` time."""
    threshold = marks.thresholds[rates.on]
    if level == threshold:
        feed = _holding_feed(rates)
    else:
        feed = rates.high if level < threshold else rates.low
    drift = feed - rates.service
    if level == 0:  # the server can take no more than it is fed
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
    """The feed at the threshold: the one that comes nearest to holding the level there."""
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
    """A term of (12): a fuller buffer crosses B sooner on the way up, and later on the way down."""
    for r in range(2):
        ledger.over[GRADIENT + r] += ledger.extra[r] / speed


@step
def reach_threshold(
    ledger: Ledger, rates: Rates, before: float, after: float, printed: bool
) -> None:
    """A step of (9), and a term of (8): the level reaches its threshold at the drift `before`.

    It leaves at the drift `after`, which is 0 if it sticks.
    As `printed`, (9) takes the first such event of a buffering period to come from below.
    Ours: otherwise it comes from the side from which it did come.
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
    """The buffering period ends, and with it all effect of the thresholds."""
    ledger.extra[0] = ledger.extra[1] = 0.0
    ledger.fresh = True


# Section 5: the discrete system, and the iteration


@kernel
def run_discrete(
    phases: Phases, marks: Marks, horizon: float, ledger: Ledger, streams: Streams, monitor: Monitor
) -> None:
    """Simulate the discrete system part by part, and apply the fluid's IPA, as printed, to it."""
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
    """The time until a part arrives or leaves, at most the `longest`; and the level then."""
    arrival_rate = rates.high if level < marks.thresholds[rates.on] else rates.low
    total_rate = arrival_rate + (rates.service if level > 0 else 0.0)
    stay = exponential(stream) / total_rate if total_rate > 0 else math.inf
    if stay >= longest:
        return longest, level
    arrives = uniform(stream) * total_rate < arrival_rate
    return stay, level + 1 if arrives else level - 1


@step
def observe(ledger: Ledger, rates: Rates, marks: Marks, end: float, printed: bool) -> None:
    """The fluid's IPA on any path: the level was seen to move straight to `end`.

    It needs the marks that were passed and the `rates` at that moment, and nothing else. Drifts
    keep their signs, so a chance crossing of a discrete path and its return cancel.
    Ours: a crossing with no drift, which Assumption 3 rules out, is passed over.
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
    """Iterations (13) and (14), with steps that fall as n^0.99. The paper's `first_step` is 1/50.

    Ours: each point is moved to the nearest with 1 <= z0 <= z1 <= B - 1, where B is the `top`.
    """
    for n in count(1):
        z0, z1 = point + first_step / n**0.99 * gradient(point)
        if z0 > z1:
            z0 = z1 = (z0 + z1) / 2
        point = np.clip([z0, z1], 1, top - 1)
        yield point
