"""Code that the optimizers share: stochastic gradient ascent, and checking a solution.

An optimizer's `note` describes a valid but unusual solution. It begins with "at a bound",
"no effect" or "never". A warning means that the solution itself is in doubt.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import count, islice
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from fluidlib.checks import Floats
from fluidlib.errors import IntervalWarning, warn
from fluidlib.estimates import Estimate
from fluidlib.replication import RunOptions
from fluidlib.replication.progress import progress_bar
from fluidlib.streams import subseed

Point = TypeVar("Point")

NEGLIGIBLE = 1e-4  # a simulated optimum may miss the best objective by this fraction of it
_CONFIDENCE = 0.999  # of the one-sided test for a better point; high, as many points are tested
_SMALLEST_SLOPE = 1e-6  # relative to the largest; it keeps the gain of a flat variable finite

# Rules of thumb for `climb`: the factor by which a variable's step changes
_GROWTH = 1.25  # if the variable keeps its direction
_SHRINKAGE = 0.5  # if it turns back
_DECAY = 0.95  # if noise hides its direction


class Slope(Protocol):
    """The interface of a simulated objective that `climb` maximizes."""

    def gradient(self, point: Floats) -> Estimate[Floats]:
        """Estimate the gradient, from random numbers that no earlier call has used."""

    def scales(self, point: Floats) -> Floats:
        """Return the longest reasonable step from `point` in each variable."""

    def move(self, point: Floats, gradient: Floats, gains: Floats) -> Floats:
        """Project `point + gains * gradient` onto the feasible set, in the metric of the gains."""


def fresh(options: RunOptions) -> Iterator[RunOptions]:
    """Yield the `options` for successive simulations, each with an independent seed."""
    return (options | RunOptions(seed=subseed(options["seed"], n)) for n in count())


def gains_for(gradient: Estimate[Floats], reach: Floats) -> Floats:
    """Return the factors by which to multiply the gradient to get a step.

    A precise gradient then moves each variable by its whole `reach`, and a noisy one by less.
    """
    size = abs(gradient.mean) + 2 * np.nan_to_num(gradient.std_error)
    floor = _SMALLEST_SLOPE * size.max() or 1.0  # 1 if the whole gradient is zero
    return reach / np.maximum(size, floor)


def climb(slope: Slope, point: Floats) -> Iterator[Floats]:
    """Yield the iterates of a gradient ascent that needs no tuning and is independent of units.

    The step of each variable grows while its direction stays the same, and is halved when the
    direction reverses.
    """
    fractions = np.full(len(point), 0.5)  # of the longest steps
    last_heading = np.zeros(len(point))
    while True:
        found = slope.gradient(point)
        gains = gains_for(found, fractions * slope.scales(point))
        after = slope.move(point, found.mean, gains)
        clear = abs(after - point) > 2 * gains * np.nan_to_num(found.std_error)
        heading = np.where(clear, np.sign(after - point), 0)
        agreement = heading * last_heading
        factors = np.select([agreement > 0, agreement < 0], [_GROWTH, _SHRINKAGE], _DECAY)
        fractions = np.minimum(fractions * factors, 1)
        last_heading = heading
        point = after
        yield point


def follow(steps: Iterator[Floats], iterations: int, progress: bool | None) -> list[Floats]:
    """Collect the first `iterations` of the `steps`, and show a progress bar."""
    iterates = []
    with progress_bar(iterations, progress, "optimizing") as bar:
        for point in islice(steps, iterations):
            iterates.append(point)
            bar.update()
    return iterates


def second_half(rows: Sequence[Floats]) -> Floats:
    """Average the second half of the `rows`, to reduce the noise of single iterates."""
    return np.mean(rows[len(rows) // 2 :], axis=0)


def measurable(gains: Estimate[Any], negligible: float) -> NDArray[np.bool_]:
    """Tell which `gains` exceed `negligible`, by a one-sided t-test at the 0.1% level."""
    critical_t = stdtrit(max(gains.replications - 1, 1), _CONFIDENCE)
    return np.asarray(gains.mean > negligible + critical_t * np.nan_to_num(gains.std_error))


def check(
    answer: Point,
    rivals: Callable[[Point], Sequence[Point]],
    compare: Callable[[list[Point]], Estimate[Floats]],
    negligible: float,
    remedy: str,
    moves: int = 4,
) -> Point:
    """Compare a solution with other candidates, and move to a better one if there is any.

    `rivals` gives the candidates: the starting point, the obvious alternatives, and the points that
    the optimality conditions say are no better. `compare` estimates the objective at several
    points, on new common random numbers. If a candidate is still better after `moves` moves, a
    warning is given, which ends with `remedy`.
    """
    for moves_left in range(moves, -1, -1):
        points = [answer, *rivals(answer)]
        values = compare(points)
        gains = values - values[0]
        better = measurable(gains, negligible)
        if not better.any():
            return answer
        best = int(np.argmax(np.where(better, gains.mean, -np.inf)))
        if moves_left:
            answer = points[best]
    rival = np.array2string(np.array(points[best]), precision=4, separator=", ")
    message = f"the search has not reached the optimum: {rival} is better by {gains[best]}"
    warn(f"{message}: {remedy}", IntervalWarning)
    return answer
