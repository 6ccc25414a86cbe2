"""The designer's question: how large must the second buffer be?"""

import functools
import math

from scipy.optimize import brentq

from fluidlib import checks
from fluidlib.errors import AssumptionWarning, NoExactSolution, warn
from fluidlib.overflow.exact import TOLERANCE, exact
from fluidlib.overflow.model import FlowLine, Model, check_model
from fluidlib.overflow.paper.conjugate import decay_rate


def smallest_buffer(flow: Model, *, probability: float, tolerance: float = TOLERANCE) -> float:
    """The least level that a cycle reaches with at most this `probability`.

    At that level `exact` equals `probability`, within the relative `tolerance`. If the third
    machine always keeps up, the answer can be a bound instead, which a warning explains.
    """
    flow, tolerance = check_model(flow), checks.positive("tolerance", tolerance)
    if not 1e-250 <= checks.number("probability", probability) < 1:
        raise ValueError(f"probability must lie between 1e-250 and 1, not {probability}")
    highest = flow.highest_level if isinstance(flow, FlowLine) else math.inf
    if highest == 0:
        warn("buffer 2 never fills, so its size has no effect: 0 will do", AssumptionWarning)
        return 0.0

    @functools.cache
    def excess(level: float) -> float:
        """The logarithm of p over its target; 0 if the solver cannot tell them apart."""
        if level == 0:
            return -math.log(probability)
        for allowed in (300 * tolerance, tolerance):  # far from the answer, a rough value serves
            reached = exact(flow, level=level, tolerance=allowed).probability
            gap = math.log(max(reached, 1e-300) / probability)
            if abs(gap) > 2 * allowed:
                break
        return gap if abs(gap) > tolerance / 30 else 0.0

    low = 0.0
    if highest == math.inf:
        high = math.log(probability) / decay_rate(flow)
        while excess(high) > 0:
            low, high = high, 1.5 * high
        return brentq(excess, low, high, xtol=1e-12 * high)
    for share in (0.5, 0.8, 0.95):
        try:
            if excess(share * highest) <= 0:
                return brentq(excess, low, share * highest, xtol=1e-12 * highest)
        except NoExactSolution:
            if low == 0:
                raise
            break
        low = share * highest
    message = (
        f"the answer is at a bound: buffer 2 never passes {highest:.6g}, so that size cannot "
        f"overflow. A size of {low:.3g} is too small, and the solver cannot judge those between"
    )
    warn(message, AssumptionWarning)
    return highest
