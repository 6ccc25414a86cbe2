"""The exact effect on a discrete path of a threshold one part higher.

Beside the path, imagine a copy with z_r + 1. It holds the same number of parts or one more; let
d_r be the chance of one more, given the path. Then

- while x = z_r in state r, only the copy is fed at lambda_max, so d_r rises towards 1;
- an arrival that takes x up to the other threshold, in that threshold's state, found the fuller
  copy already throttled, so d_r shrinks by the factor lambda_min / lambda_max;
- while the server is on and x = 0, the copy serves its extra part: that is its gain in throughput;
- while x = B - 1, the copy overflows and the path does not.
"""

import math

from fluidlib.hedging.ledger import GRADIENT, Ledger
from fluidlib.hedging.model import Marks
from fluidlib.hedging.paper import Rates
from fluidlib.jit import step

# A falling d_r below this probability becomes 0, so that the walk need not stop at level 0 again.
_NEGLIGIBLE = 1e-8


@step
def follow_copies(
    ledger: Ledger, rates: Rates, marks: Marks, length: float, end: float, averaged: bool
) -> None:
    """The level rests for `length`, and then moves to `end`.

    If `averaged`, the rest lasts an exponential time of that mean, which we need not draw.
    """
    level = ledger.level
    threshold = marks.thresholds[rates.on]
    if level in (0.0, threshold, marks.overflow - 1):
        for r in range(2):
            rise = rates.high - rates.low if level == threshold and r == rates.on else 0.0
            fall = rates.service if level == 0 else 0.0
            with_extra = _relax(ledger, r, rise, fall, length, averaged)
            ledger.fed[GRADIENT + r] += fall * with_extra
            if level == marks.overflow - 1:
                ledger.over[GRADIENT + r] += with_extra
    if level < threshold <= end:
        ledger.extra[1 - rates.on] *= rates.low / rates.high


@step
def _relax(
    ledger: Ledger, r: int, rise: float, fall: float, length: float, averaged: bool
) -> float:
    """Solve d' = rise (1 - d) - fall d over a rest, and return the integral of d."""
    extra = ledger.extra[r]
    rate = rise + fall
    if rate == 0 or extra + rise == 0:
        return extra * length
    limit = rise / rate
    exposure = rate * length
    fraction = exposure / (1 + exposure) if averaged else -math.expm1(-exposure)
    moved = (limit - extra) * fraction
    ledger.extra[r] = extra + moved if rise or extra + moved > _NEGLIGIBLE else 0.0
    return limit * length - moved / rate
