"""The Markov fluid queue whose generator and drifts do not depend on the level."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.errors import NoExactSolution
from fluidlib.estimates import Printable
from fluidlib.markov_fluid.chains import stationary_vector
from fluidlib.markov_fluid.layers import Layer, Occupancy, occupancy
from fluidlib.markov_fluid.profile import Profile

MOST_STATES = 400  # the solver's work grows with the cube of this number
_ROUNDING = 1e-14  # a drift this small, relative to the largest, is 0 but for rounding error
_STABILITY_MARGIN = 1e-9  # relative to the mean absolute drift; a smaller mean drift ties with 0


@dataclass(frozen=True, repr=False, eq=False)
class Stationary(Printable):
    """The stationary distribution of the level of a Markov fluid queue.

    Attributes
    ----------
    mean : float
        Mean level.
    empty : float
        Probability that the level is 0.
    full : float
        Probability that the level equals `capacity`.
    capacity : float
        Capacity of the buffer, which may be infinite.
    generator : numpy.ndarray
        Generator of the Markov chain.
    drifts : numpy.ndarray
        Rate of change of the level in each state.
    """

    mean: float
    empty: float
    full: float
    capacity: float
    generator: Floats = field(repr=False)
    drifts: Floats = field(repr=False)

    def cdf(self, x: ArrayLike) -> Any:
        """Compute the probability that the level is at most `x`.

        Parameters
        ----------
        x : float or array_like
            One or more levels.

        Returns
        -------
        float or numpy.ndarray
            The probabilities, in the shape of `x`.
        """
        return self._split(x)[0][()]

    def survival(self, x: ArrayLike) -> Any:
        """Compute the probability that the level exceeds `x`.

        Unlike ``1 - cdf(x)``, the result keeps its relative accuracy far into the tail.

        Parameters
        ----------
        x : float or array_like
            One or more levels.

        Returns
        -------
        float or numpy.ndarray
            The probabilities, in the shape of `x`.
        """
        return self._split(x)[1][()]

    @functools.cached_property
    def _profile(self) -> Profile:
        return Profile(self.generator, self.drifts, self.capacity)

    @functools.cached_property
    def _entering(self) -> Floats:
        """The rate at which the level leaves a border in each state."""
        leaving = _solve(self.generator, self.drifts, self.capacity).borders @ self.generator
        return np.where(self.drifts > 0, leaving[0], leaving[1:].sum(axis=0))

    def _split(self, x: ArrayLike) -> tuple[Floats, Floats]:
        """Return P(level <= x) and P(level > x)."""
        levels = np.asarray(x, float)
        if np.isnan(levels).any():
            raise ValueError("x must not be NaN")
        below = np.where(levels >= 0, 1.0, 0.0)
        above = np.where(levels >= 0, 0.0, 1.0)
        inside = (levels >= 0) & (levels < self.capacity)
        if inside.any():
            lower, upper = self._profile.split(self._entering, levels[inside])
            below[inside] = np.minimum(self.empty + lower, 1)
            above[inside] = np.minimum(self.full + upper, 1)
        return below, above


def stationary(generator: ArrayLike, drifts: ArrayLike, capacity: float = math.inf) -> Stationary:
    """Compute the stationary distribution of the level of a Markov fluid queue.

    The level changes at the rate ``drifts[i]`` while a Markov chain is in state i, and is kept
    between 0 and `capacity`.

    Parameters
    ----------
    generator : array_like of shape (n, n)
        Transition rates of the Markov chain, with rows that sum to 0. The chain must have one
        recurrent class.
    drifts : array_like of shape (n,)
        Rate of change of the level in each state, in the generator's unit of time. Some may be 0.
    capacity : float, default inf
        Capacity of the buffer. If it is infinite, the mean drift must be negative.

    Returns
    -------
    Stationary
        The mean level, the probabilities of an empty and a full buffer, and the distribution
        function.

    Raises
    ------
    ValueError
        If an argument is invalid, the queue is unstable, the chain has several recurrent classes,
        or all its recurrent states have zero drift.
    NoExactSolution
        If the chain has more than `MOST_STATES` (400) states.

    Examples
    --------
    >>> from fluidlib import markov_fluid
    >>> level = markov_fluid.stationary([[-1, 1], [1, -1]], drifts=[1, -1], capacity=3)
    >>> level
    mean      1.5
    empty     0.125
    full      0.125
    capacity  3
    >>> level.cdf([0, 1, 2, 3]).round(3).tolist()
    [0.125, 0.375, 0.625, 1.0]
    """
    rates = checks.generator("generator", generator).copy()
    slopes = checks.array("drifts", drifts)
    slopes = np.where(abs(slopes) > _ROUNDING * abs(slopes).max(), slopes, 0.0)
    if len(slopes) != len(rates):
        raise ValueError(f"drifts must have one entry for each of the {len(rates)} states")
    if len(rates) > MOST_STATES:
        raise NoExactSolution(f"generator has {len(rates)} states; the limit is {MOST_STATES}")
    if capacity != math.inf:
        capacity = checks.nonnegative("capacity", capacity)

    classes, label = connected_components(rates > 0, connection="strong")
    leaking = ((rates > 0) & np.not_equal.outer(label, label)).any(axis=1)
    recurrent_classes = classes - len(set(label[leaking]))
    if recurrent_classes > 1:
        raise ValueError(
            "generator has several recurrent classes, so the stationary distribution is not unique"
        )
    shares = stationary_vector(rates)
    if not slopes[shares > 0].any():
        raise ValueError(
            "drifts are zero in all recurrent states, so the long-run level depends on the start"
        )
    if capacity == math.inf and shares @ slopes >= -_STABILITY_MARGIN * shares @ abs(slopes):
        raise ValueError(
            f"unstable: the mean of drifts is {shares @ slopes:.3g}, but with an infinite "
            "capacity it must be negative by more than rounding error"
        )
    found = _solve(rates, slopes, capacity)
    empty, full = found.borders[0].sum(), found.borders[1:].sum()
    if capacity == 0:
        empty = full = 1.0
    return Stationary(float(found.mean.real), float(empty), float(full), capacity, rates, slopes)


def _solve(generator: Floats, drifts: Floats, capacity: float) -> Occupancy:
    borders = 2 if capacity < math.inf else 1
    return occupancy([Layer(generator, drifts, capacity)], [generator] * borders)
