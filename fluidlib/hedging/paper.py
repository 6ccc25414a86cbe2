"""Yu and Cassandras's method: the stochastic fluid model, its IPA, and the iteration that uses it.

Between exogenous events the level moves one way, in at most two straight pieces: to its threshold,
and on from there. IPA keeps d_r = dx/dz_r, the `extra` content from a higher threshold r.
That is the recursion (9) rewritten: d_r changes only when the level reaches its threshold, or 0.
"""

from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.hedging.ledger import Ledger
from fluidlib.hedging.model import Marks, Phases
from fluidlib.jit import step


class Rates(NamedTuple):
    """What holds between two exogenous events."""

    on: int
    high: float
    low: float
    service: float  # 0 while the server is off


class Piece(NamedTuple):
    """A straight piece of path. Its `low` and `high` ends are measured from B."""

    low: float
    high: float
    drift: float
    length: float
    extra: tuple[float, float]


@step
def rates_in(phases: Phases, phase: int) -> Rates:
    return Rates(phase & 1, phases.high[phase], phases.low[phase], phases.service[phase])


@step
def flow(
    ledger: Ledger, rates: Rates, marks: Marks, printed: bool, length: float
) -> tuple[Piece, Piece]:
    """Equations (1) to (3): let `length` of time pass with no exogenous event."""
    threshold = marks.thresholds[rates.on]
    holding = min(rates.high, max(rates.service, rates.low))  # the feed at the threshold
    feed = rates.high if ledger.level < threshold else rates.low
    if ledger.level == threshold:
        feed = holding
    drift = feed - rates.service
    to_threshold = (threshold - ledger.level) / drift
    meets = 0 < to_threshold <= length
    first = _move(ledger, feed, drift, to_threshold if meets else length, marks)
    second = Piece(-np.inf, -np.inf, 0.0, 0.0, first.extra)  # none
    if meets:
        reach_threshold(ledger, rates, drift, holding - rates.service, printed)
        ledger.level, ledger.events = threshold, ledger.events + 1
        second = _move(ledger, holding, holding - rates.service, length - to_threshold, marks)
    if ledger.level <= 0:
        ledger.level = 0.0
        reach_zero(ledger)
    ledger.events += 1
    return first, second


@step
def _move(ledger: Ledger, feed: float, drift: float, length: float, marks: Marks) -> Piece:
    """Add one piece to the integrals (4) and (5), and its crossing of B, if any, to (12)."""
    start = ledger.level
    ledger.level += drift * length
    ledger.fed[0] += feed * length
    low, high = min(start, ledger.level) - marks.overflow, max(start, ledger.level) - marks.overflow
    if low >= 0:
        ledger.over[0] += length
    elif high >= 0:
        ledger.over[0] += high / abs(drift)
        _cross_overflow(ledger, abs(drift))
    return Piece(low, high, drift, length, (ledger.extra[0], ledger.extra[1]))


@step
def _cross_overflow(ledger: Ledger, speed: float) -> None:
    """A term of (12): a fuller buffer crosses B sooner on the way up, and later on the way down."""
    for r in range(2):
        ledger.over[1 + r] += ledger.extra[r] / speed


@step
def reach_threshold(
    ledger: Ledger, rates: Rates, before: float, after: float, printed: bool
) -> None:
    """A step of (9), and a term of (8): the level reaches its threshold at the drift `before`.

    It leaves at the drift `after`, which is 0 if it sticks.
    As `printed`, (9) takes the first such event of a buffering period to come from below.
    """
    below = rates.high - rates.service
    approach = below if printed and ledger.fresh and below else before
    for r in range(2):
        delay = ((r == rates.on) - ledger.extra[r]) / approach  # the derivative of the event's time
        ledger.fed[1 + r] += (before - after) * delay
        ledger.extra[r] = (r == rates.on) - after * delay
    ledger.fresh = False


@step
def reach_zero(ledger: Ledger) -> None:
    """The buffering period ends, and with it all effect of the thresholds."""
    ledger.extra[0] = ledger.extra[1] = 0.0
    ledger.fresh = True


@step
def observe(ledger: Ledger, rates: Rates, marks: Marks, end: float, printed: bool) -> None:
    """Section 5's use of IPA on any path: the level was seen to move straight to `end`.

    It needs the marks that were passed and the `rates` at that moment, and nothing else. Drifts
    keep their signs, so a chance crossing of a discrete path and its return cancel. A crossing
    with no drift, which Assumption 3 rules out, is passed over.
    """
    start, threshold = ledger.level, marks.thresholds[rates.on]
    below, above = rates.high - rates.service, rates.low - rates.service
    if end < marks.overflow <= start and above:
        _cross_overflow(ledger, -above)
    sticks = above <= 0 <= below
    if start < threshold <= end and below:
        reach_threshold(ledger, rates, below, 0.0 if sticks else above, printed)
    elif (end < threshold <= start or (sticks and end == threshold < start)) and above:
        reach_threshold(ledger, rates, above, 0.0 if sticks else below, printed)
    if start < marks.overflow <= end and above:
        _cross_overflow(ledger, above)
    if end == 0 < start:
        reach_zero(ledger)
    ledger.level = end


def iterate(
    gradient: Callable[[Floats], Floats], point: Floats, first_step: float, top: float
) -> Iterator[Floats]:
    """Iterations (13) and (14), with steps that fall as n^0.99, within 1 <= z0 <= z1 <= B - 1."""
    for n in count(1):
        z0, z1 = point + first_step / n**0.99 * gradient(point)
        point = np.clip([z0, z1] if z0 <= z1 else [(z0 + z1) / 2] * 2, 1, top - 1)
        yield point
