"""The size that the second buffer needs, for a target probability of overflow."""

import functools
import math

from scipy.optimize import brentq

from fluidlib import checks
from fluidlib.errors import AssumptionWarning, NoExactSolution, warn
from fluidlib.overflow.exact import TOLERANCE, exact
from fluidlib.overflow.model import FlowLine, Model, check_model
from fluidlib.overflow.paper.conjugate import decay_rate

_LEAST_PROBABILITY = 1e-250  # leaves room above `_FLOOR` for a bracket around the answer
_FLOOR = 1e-300  # stands for a probability of 0, which has no logarithm
_LEVEL_TOLERANCE = 1e-12  # relative; so fine that the probability's tolerance ends the search

# Rules of thumb that save calls of the solver
_ROUGH = 300  # times the tolerance; this accuracy is enough far from the answer
_CLOSE = 30  # the search stops within the tolerance divided by this
_GROWTH = 1.5  # factor by which the bracket grows, from where exp(alpha k) equals the target
_BELOW_HIGHEST = (0.5, 0.8, 0.95)  # fractions of the highest level; the solver fails nearer to it


def smallest_buffer(flow: Model, *, probability: float, tolerance: float = TOLERANCE) -> float:
    """Find the lowest level whose probability of overflow in a cycle is at most a target.

    Parameters
    ----------
    flow : FlowLine or FluidQueue
        The model.
    probability : float
        The target: at least 1e-250, and below 1.
    tolerance : float, default 0.0001
        Relative tolerance within which `exact`, at the answer, equals `probability`.

    Returns
    -------
    float
        The size of buffer 2, or of the queue's only buffer, in units of fluid.

    Raises
    ------
    ValueError
        If an argument is out of range.
    NoExactSolution
        If `exact` fails at a level that must be tried.

    Warns
    -----
    AssumptionWarning
        If buffer 2 never fills, so that the answer is 0. Also if the answer is the line's
        `highest_level`, which is safe, but may be larger than necessary.

    Examples
    --------
    >>> from fluidlib import overflow
    >>> flow = overflow.FlowLine(
    ...     failure_rates=(5, 2), repair_rates=(1, 1), speeds=(3, 2, 1), capacity=1
    ... )
    >>> round(overflow.smallest_buffer(flow, probability=1e-9), 2)
    5.36
    """
    flow = check_model(flow)
    tolerance = checks.positive("tolerance", tolerance)
    if not _LEAST_PROBABILITY <= checks.number("probability", probability) < 1:
        raise ValueError(f"probability must lie between 1e-250 and 1, not {probability}")
    highest = flow.highest_level if isinstance(flow, FlowLine) else math.inf
    if highest == 0:
        warn("buffer 2 never fills, so its size has no effect: 0 is enough", AssumptionWarning)
        return 0.0

    @functools.cache
    def excess(level: float) -> float:
        """Return log(p / target), or 0 if the solver cannot distinguish the two."""
        if level == 0:
            return -math.log(probability)
        for allowed in (_ROUGH * tolerance, tolerance):
            reached = exact(flow, level=level, tolerance=allowed).probability
            log_ratio = math.log(max(reached, _FLOOR) / probability)
            if abs(log_ratio) > 2 * allowed:
                break
        return log_ratio if abs(log_ratio) > tolerance / _CLOSE else 0.0

    low = 0.0
    if highest == math.inf:
        high = math.log(probability) / decay_rate(flow)
        while excess(high) > 0:
            low, high = high, _GROWTH * high
        return brentq(excess, low, high, xtol=_LEVEL_TOLERANCE * high)
    for fraction in _BELOW_HIGHEST:
        try:
            if excess(fraction * highest) <= 0:
                return brentq(excess, low, fraction * highest, xtol=_LEVEL_TOLERANCE * highest)
        except NoExactSolution:
            if low == 0:
                raise
            break
        low = fraction * highest
    message = (
        f"the answer is at a bound: buffer 2 never exceeds {highest:.6g}, so that size cannot "
        f"overflow. A size of {low:.3g} is too small, and the solver cannot evaluate the sizes "
        "in between"
    )
    warn(message, AssumptionWarning)
    return highest
