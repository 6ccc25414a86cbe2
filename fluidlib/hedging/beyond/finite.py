"""Finite perturbation analysis: the exact effect on a discrete path of a threshold one part higher.

Beside the path, imagine a copy with the threshold z_r + 1. The copy holds the same number of parts,
or one more. Let d_r be the probability that it holds one more, given the path x. Then:

- While x = z_r in server state r, only the copy is fed at lambda_max, so d_r rises towards 1.
- When an arrival takes x up to the other threshold, in that threshold's server state, a fuller copy
  is already throttled. So d_r is multiplied by lambda_min / lambda_max.
- While the server is on and x = 0, the copy serves its extra part. This is its gain in throughput.
- While x = B - 1, a fuller copy is in overflow and the path is not.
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
    """Update both copies for a stay of `length` at the present level, and then a move to `end`.

    If `averaged`, the stay is exponential with that mean, and we take the expectation over it.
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
    """Solve d' = rise (1 - d) - fall d over one stay, and return the integral of d."""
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
