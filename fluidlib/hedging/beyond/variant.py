"""Our variant of section 5's heuristic, which applies the fluid estimator to a discrete path.

The paper's form, `paper.observe`, divides by the drift at each crossing. A discrete level also
crosses at random, even against the drift. In a phase with almost no drift, such a crossing gets a
huge weight. So here a threshold counts only if the level passes it in the direction of the drift
between two exogenous events, and the time at B - 1 and B replaces the crossings of B.
"""

from fluidlib.hedging.ledger import GRADIENT, Ledger
from fluidlib.hedging.model import Marks
from fluidlib.hedging.paper import Rates, reach_threshold, reach_zero
from fluidlib.jit import step


@step
def open_stretch(ledger: Ledger) -> None:
    """Begin the summary of the path between two exogenous events."""
    ledger.start = ledger.lowest = ledger.highest = ledger.level
    ledger.near = 0.0


@step
def note(ledger: Ledger, marks: Marks, length: float, end: float) -> None:
    """Add to the summary a stay of `length` at the present level, and then a move to `end`."""
    if marks.overflow - 1 <= ledger.level <= marks.overflow:
        ledger.near += length
    ledger.lowest = min(ledger.lowest, end)
    ledger.highest = max(ledger.highest, end)


@step
def close_stretch(ledger: Ledger, rates: Rates, marks: Marks) -> None:
    """Apply the fluid recursion to the summary."""
    start = ledger.start
    end = ledger.level
    threshold = marks.thresholds[rates.on]
    below = rates.high - rates.service
    above = rates.low - rates.service
    rises = start < threshold <= end and above > 0
    falls = end < threshold <= start and below < 0
    reached = ledger.lowest <= threshold <= ledger.highest
    sticks = reached and above <= 0 <= below and above < below
    emptied = ledger.lowest == 0 and rates.on
    if emptied and below > 0:
        reach_zero(ledger)
    if rises:
        reach_threshold(ledger, rates, below, above, printed=False)
    for r in range(2):
        ledger.over[GRADIENT + r] += ledger.extra[r] * ledger.near / 2
    if falls:
        reach_threshold(ledger, rates, above, below, printed=False)
    elif sticks:  # the drift of approach then cancels, so any value serves
        reach_threshold(ledger, rates, 1.0, 0.0, printed=False)
    if emptied and below <= 0:
        reach_zero(ledger)
