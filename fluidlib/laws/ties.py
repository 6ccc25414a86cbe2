"""The one rule for ties, which neither rounding error nor a change of unit can alter.

Two times, or two levels, are equal if they differ by less than a billionth of the model's own
scale. A mark that is equalled has been reached: such a life is over, such an age is at its
threshold, such a buffer is full. Events at equal times all happen before anything moves on.

The rule reaches the inputs when a model is built. `checks.number` takes a number within rounding
error of a short decimal for that decimal, and `merged` makes speeds or rates that tie equal. So
the code that follows may compare them exactly.

Rounding error must stay below that billionth, so a kernel should keep ages and remaining times,
which stay small, rather than readings of a clock that grows without end.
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
    """The gap below which two values tie, from typical sizes of them, such as the laws' means."""
    return RELATIVE * max((abs(scale) for scale in scales if math.isfinite(scale)), default=0.0)


def merged(values: ArrayLike) -> list[float]:
    """The `values`, each replaced by the first of them with which it ties."""
    sizes = np.asarray(values, float)
    tied = np.isclose(sizes[:, None], sizes, rtol=RELATIVE, atol=0)
    return sizes[tied.argmax(axis=1)].tolist()


def below(value: float, mark: float) -> bool:
    """Whether a `value` that is not negative is below the `mark`, and does not tie with it."""
    return value < mark * (1 - RELATIVE)


@step
def reached(value: float, mark: float, tolerance: float) -> bool:
    """Whether `value` is at `mark` or beyond it."""
    return value >= mark - tolerance


@step
def snap(remainder: float, tolerance: float) -> float:
    """What is left of a time or a level: exactly 0 if it is used up, or ties with that."""
    return remainder if remainder > tolerance else 0.0


def grid(values: ArrayLike) -> float:
    """The largest spacing of which all `values` are whole multiples, as rounded data are.

    It is 0 if there is none that reaches the largest value in 100,000 steps.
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
