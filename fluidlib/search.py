"""What the optimizers share: climbing a noisy gradient, and checking an answer.

An optimizer's `note` describes a good answer that is no ordinary one. It begins with "at a bound",
"no effect" or "never". A warning means that the answer itself is in doubt.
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

NEGLIGIBLE = 1e-4  # of the objective's own size: a simulated answer may be this far from the best
_CONFIDENCE = 0.999  # of the one-sided test for a better point; high, as many points are tested
_SMALLEST_SLOPE = 1e-6  # relative to the largest; it keeps the gain of a flat variable finite

# Rules of thumb for `climb`: the factor by which a variable's step changes
_GROWTH = 1.25  # if the variable keeps its direction
_SHRINKAGE = 0.5  # if it turns back
_DECAY = 0.95  # if noise hides its direction


class Slope(Protocol):
    """A simulated objective, as `climb` needs it."""

    def gradient(self, point: Floats) -> Estimate[Floats]:
        """From random numbers that no earlier call has used."""

    def scales(self, point: Floats) -> Floats:
        """For each variable, the longest step that makes sense from here."""

    def move(self, point: Floats, gradient: Floats, gains: Floats) -> Floats:
        """The allowed point nearest to `point + gains * gradient`, in the metric of the gains."""


def fresh(options: RunOptions) -> Iterator[RunOptions]:
    """The `options` for one simulation after another, each with a seed of its own."""
    return (options | RunOptions(seed=subseed(options["seed"], n)) for n in count())


def gains_for(gradient: Estimate[Floats], reach: Floats) -> Floats:
    """A clear gradient moves a variable by its whole `reach`, and one lost in noise by less."""
    size = abs(gradient.mean) + 2 * np.nan_to_num(gradient.std_error)
    floor = _SMALLEST_SLOPE * size.max() or 1.0  # 1 if the whole gradient is zero
    return reach / np.maximum(size, floor)


def climb(slope: Slope, point: Floats) -> Iterator[Floats]:
    """Steps uphill that need no tuning and no units.

    Each variable's step grows while it keeps its direction, and is halved when it turns back.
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
    """The first so many `steps`, under a progress bar."""
    iterates = []
    with progress_bar(iterations, progress, "optimizing") as bar:
        for point in islice(steps, iterations):
            iterates.append(point)
            bar.update()
    return iterates


def second_half(rows: Sequence[Floats]) -> Floats:
    """The mean of the later `rows`, in which the noise of single steps cancels."""
    return np.mean(rows[len(rows) // 2 :], axis=0)


def measurable(gains: Estimate[Any], negligible: float) -> NDArray[np.bool_]:
    """Which `gains` exceed what is `negligible`, by more than chance would once in 1,000 times."""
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
    """Hold an `answer` against its `rivals`, and go on to a better one if there is any.

    The rivals are the start, the obvious choices, and the points that the conditions of an optimum
    rule out. `compare` gives the objective at several points, on fresh common random numbers.
    If a rival still wins after so many `moves`, there is a warning.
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
