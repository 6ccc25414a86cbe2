"""The rule for ties, which makes results independent of rounding error and of the unit of time.

Two times, or two levels, are equal if they differ by less than 1e-9 of the model's own scale. A
value that equals a limit (a `mark`) has reached that limit: the part has failed, the age is at its
threshold, or the buffer is full. Simultaneous events are all handled before the clock advances.

The rule is applied to the inputs when a model is created. `checks.number` replaces a number within
rounding error of a short decimal by that decimal, and `merged` makes tied speeds or rates exactly
equal. Later code can therefore compare them exactly.

Rounding error must stay below the tolerance. So a kernel should store ages and remaining times,
which stay small, rather than absolute times, which grow without limit.
"""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from fluidlib.jit import step

RELATIVE = 1e-9  # far above rounding error, and far below any difference that matters in a model
_FINEST = 10**5  # most steps of a `grid`; with many more, any numbers would seem to lie on one
_ROUNDING = 1e-12  # distance from a grid that counts as rounding error, relative to its length


def tolerance(*scales: float) -> float:
    """Return the largest difference that is a tie, given typical sizes such as laws' means."""
    return RELATIVE * max((abs(scale) for scale in scales if math.isfinite(scale)), default=0.0)


def merged(values: ArrayLike) -> list[float]:
    """Replace each of the `values` by the first value with which it ties."""
    sizes = np.asarray(values, float)
    tied = np.isclose(sizes[:, None], sizes, rtol=RELATIVE, atol=0)
    return sizes[tied.argmax(axis=1)].tolist()


def below(value: float, mark: float) -> bool:
    """Whether a non-negative `value` is below `mark`, and does not tie with it."""
    return value < mark * (1 - RELATIVE)


@step
def reached(value: float, mark: float, tolerance: float) -> bool:
    """Whether `value` ties with `mark` or exceeds it."""
    return value >= mark - tolerance


@step
def snap(remainder: float, tolerance: float) -> float:
    """Return a remaining time or level, or exactly 0 if it is negative or ties with 0."""
    return remainder if remainder > tolerance else 0.0


def grid(values: ArrayLike) -> float:
    """Return the largest spacing of which all `values` are integer multiples, as in rounded data.

    Return 0 if no such spacing reaches the largest value within 100,000 steps.
    """
    sizes = np.unique(np.abs(np.asarray(values, float)))
    if not sizes.any():
        return 0.0
    ratios = sizes / sizes[-1]
    steps = 1  # the largest value is `steps` times the spacing
    while steps <= _FINEST:
        positions = ratios * steps
        misses = np.abs(positions - np.round(positions)) > _ROUNDING * steps
        if not misses.any():
            return float(sizes[-1] / steps)
        missed = Fraction(ratios[misses][0]).limit_denominator(_FINEST)
        if steps % missed.denominator == 0:
            break
        steps = math.lcm(steps, missed.denominator)
    return 0.0
