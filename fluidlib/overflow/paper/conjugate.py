"""Sections 4 and 5: the decay rate alpha, the eigenfunction w, and the conjugate rates."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike, NDArray

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.errors import NoExactSolution
from fluidlib.estimates import Printable
from fluidlib.overflow import eigenproblem
from fluidlib.overflow.model import FlowLine, FluidQueue, Model, check_model
from fluidlib.overflow.paper import fluid_queue

_WIDEST_LAYER = 4  # in decay lengths, -1 / alpha: a rule of thumb for how fast w can change
_SAMPLED_LEVELS = 2049  # to find the largest rate; several for each degree of the series

# The Chebyshev series of log w. Its last coefficients measure its error.
_DEGREES = (32, 96, 288)  # tried in turn
_TAIL = 6  # number of those last coefficients
_RESOLVED = 1e-11  # relative to the largest coefficient; below it, the degree is high enough
_ACCEPTED = 1e-7  # the error that is accepted at the highest degree
_ACCEPTED_RELATIVE = 1e-10  # or this fraction of a large log w, whose rounding error is larger
_NEVER_ACCEPTED = 1e-5  # but never an error as large as this


def decay_rate(flow: Model) -> float:
    """Compute the exponential rate at which the probability of overflow falls with the level.

    For a high level k, the probability is approximately proportional to exp(alpha k). The relative
    error of alpha is about 1e-14 / (1 - load)^2, so digits are lost if the load is within 0.001
    of 1.

    Parameters
    ----------
    flow : FlowLine or FluidQueue
        The model.

    Returns
    -------
    float
        The negative number alpha, per unit of fluid. It is minus infinity if the line's
        `highest_level` is finite.

    Raises
    ------
    NoExactSolution
        If the eigenvalue cannot be found.

    References
    ----------
    Dirk P. Kroese and Victor F. Nicola, "Efficient Simulation of Backlogs in Fluid Flow Lines",
    equation (2).

    Examples
    --------
    >>> from fluidlib import overflow
    >>> flow = overflow.FlowLine(
    ...     failure_rates=(5, 2), repair_rates=(1, 1), speeds=(3, 2, 1), capacity=1
    ... )
    >>> round(overflow.decay_rate(flow), 6)
    -3.804642
    """
    return _decay_rate(check_model(flow))


@functools.lru_cache(maxsize=64)
def _decay_rate(flow: Model) -> float:
    if isinstance(flow, FluidQueue):
        return fluid_queue.eigenpair(flow)[0]
    return -eigenproblem.solve(flow) if flow.highest_level == math.inf else -math.inf


@dataclass(frozen=True)
class Grading:
    """A coordinate from 0 to 1 across buffer 1, which stretches two boundary layers of `width`."""

    capacity: float
    width: float

    @property
    def span(self) -> float:
        return 2 * math.log1p(self.capacity / self.width)

    def coordinate(self, level: Floats) -> Floats:
        return 0.5 + np.log((self.width + level) / (self.width + self.capacity - level)) / self.span

    def level(self, coordinate: Floats) -> Floats:
        middle = self.capacity / 2
        level = middle + (middle + self.width) * np.tanh((coordinate - 0.5) * self.span / 2)
        return np.clip(level, 0, self.capacity)


def natural_grading(flow: FlowLine) -> Grading:
    """Return a grading whose layers are about as wide as the flow between two events."""
    alpha = decay_rate(flow)
    width = min(flow.speeds[:2]) / flow.phases.rates.sum(axis=1).max()
    if math.isfinite(alpha):
        width = min(width, -_WIDEST_LAYER / alpha)
    return Grading(flow.capacity, width)


@dataclass(frozen=True, repr=False, eq=False)
class Conjugate(Printable):
    """The conjugate line, which behaves as the original line does on its way to an overflow.

    Its failure and repair rates depend on the level of buffer 1. The machines that can fail have
    their states in the paper's order: 00, 01, 10, 11 for two machines, where 1 means up.

    Attributes
    ----------
    decay_rate : float
        The eigenvalue alpha of the paper's equation (2), per unit of fluid.
    largest_rate : float
        Largest total conjugate rate out of any state, at any level of buffer 1.
    flow : FlowLine
        The original line.
    grading : object
        The map from the level of buffer 1 to the coordinate in which `series` is expanded.
    series : numpy.ndarray
        Chebyshev coefficients of the logarithm of the eigenfunction w. `log_weights` evaluates
        them.
    """

    decay_rate: float
    largest_rate: float = field(init=False)
    flow: FlowLine = field(repr=False)
    grading: Grading = field(repr=False)
    series: Floats = field(repr=False)  # Chebyshev coefficients of log w

    def __post_init__(self) -> None:
        levels = self.grading.level(np.linspace(0, 1, _SAMPLED_LEVELS))
        object.__setattr__(self, "largest_rate", float(self.rates(levels).sum(axis=-1).max()))

    def log_weights(self, level: ArrayLike) -> Floats:
        """Evaluate the logarithm of the eigenfunction w.

        Parameters
        ----------
        level : float or array_like
            Levels of buffer 1 (x in the paper), from 0 to its capacity.

        Returns
        -------
        numpy.ndarray
            The values, indexed by level and state. As in the paper, w is 1 in the first state at
            level 0.

        Raises
        ------
        ValueError
            If a level is outside the buffer.
        """
        level = np.asarray(level, float)
        if not ((level >= 0) & (level <= self.flow.capacity)).all():
            raise ValueError(f"level must lie between 0 and the capacity, {self.flow.capacity:g}")
        logs = chebyshev.chebval(2 * self.grading.coordinate(level) - 1, self.series)
        return np.moveaxis(np.asarray(logs, float), 0, -1)

    def rates(self, level: ArrayLike) -> Floats:
        """Evaluate the conjugate failure and repair rates, the paper's equation (3).

        Parameters
        ----------
        level : float or array_like
            Levels of buffer 1 (x in the paper), from 0 to its capacity.

        Returns
        -------
        numpy.ndarray
            Rates per unit of time, indexed by level, state and machine. Each is a failure rate if
            the machine is up in that state, and otherwise a repair rate. Machines that cannot fail
            are left out.

        Raises
        ------
        ValueError
            If a level is outside the buffer.
        """
        logs = self.log_weights(level)
        phases = self.flow.phases
        return phases.rates * np.exp(logs[..., phases.neighbour] - logs[..., None])


def conjugate(flow: FlowLine) -> Conjugate:
    """Find the conjugate line, which is the change of measure for importance sampling.

    This solves the paper's equation (2) for the eigenfunction w, with an error of about 1e-9.

    Parameters
    ----------
    flow : FlowLine
        The model.

    Returns
    -------
    Conjugate
        The decay rate, the eigenfunction and the conjugate rates.

    Raises
    ------
    ValueError
        If no conjugate line exists, because the line's `highest_level` is finite.
    NoExactSolution
        If the eigenfunction cannot be computed accurately.

    References
    ----------
    Dirk P. Kroese and Victor F. Nicola, "Efficient Simulation of Backlogs in Fluid Flow Lines",
    section 4.

    Examples
    --------
    The two failure rates when both machines are up and buffer 1 is half full:

    >>> from fluidlib import overflow
    >>> flow = overflow.FlowLine(
    ...     failure_rates=(5, 2), repair_rates=(1, 1), speeds=(3, 2, 1), capacity=1
    ... )
    >>> overflow.conjugate(flow).rates(0.5)[-1].round(2).tolist()
    [1.61, 0.39]
    """
    return _conjugate(checks.instance("flow", flow, FlowLine))


@functools.lru_cache(maxsize=64)
def _conjugate(flow: FlowLine) -> Conjugate:
    alpha = decay_rate(flow)
    grading = natural_grading(flow)
    if alpha == -math.inf:
        raise ValueError(
            "machine 3 is so fast that the level of buffer 2 is bounded, so no conjugate line "
            "exists: use method='standard'"
        )
    tilted = eigenproblem.tilt(flow, -alpha)
    for degree in _DEGREES:
        points = chebyshev.chebpts2(degree + 1)
        levels = grading.level((points + 1) / 2)
        series = chebyshev.chebfit(points, tilted.log_weights(levels), degree)
        tail = abs(series[-_TAIL:]).max()
        size = abs(series).max()
        if tail < _RESOLVED * max(1, size):
            break
    if not tail < max(_ACCEPTED, min(_ACCEPTED_RELATIVE * size, _NEVER_ACCEPTED)):
        raise NoExactSolution("the eigenfunction w of this line could not be computed accurately")
    return Conjugate(alpha, flow, grading, series.astype(float))


def mode_expansion(flow: FlowLine) -> tuple[NDArray[np.complex128], pd.DataFrame]:
    """Write the eigenfunction w as a sum of exponential modes, as in the paper's Table 1.

    Parameters
    ----------
    flow : FlowLine
        The model.

    Returns
    -------
    eigenvalues : numpy.ndarray
        Eigenvalues of the matrix in the paper's equation (4), by decreasing real part. Of a complex
        conjugate pair, only the one with a positive imaginary part is listed.
    coefficients : pandas.DataFrame
        A row for each state, and columns in the order of the eigenvalues. A real eigenvalue g has
        the column ``exp(g x)``. A complex pair z ± iy has the columns ``exp(z x) cos(y x)`` and
        ``exp(z x) sin(y x)``. Here x is the level of buffer 1.

    Raises
    ------
    ValueError
        If no conjugate line exists, because the line's `highest_level` is finite.
    NoExactSolution
        If the eigenfunction cannot be computed accurately.

    References
    ----------
    Dirk P. Kroese and Victor F. Nicola, "Efficient Simulation of Backlogs in Fluid Flow Lines",
    section 5.
    """
    tilted = eigenproblem.tilt(flow, -conjugate(flow).decay_rate)
    at_zero = np.exp(tilted.log_weights(np.zeros(1))[0])[tilted.moving]
    values, vectors = np.linalg.eig(-tilted.inside / flow.phases.first[tilted.moving, None])
    modes = np.empty((len(tilted.moving), len(values)), complex)
    modes[tilted.moving] = vectors * np.linalg.solve(vectors, at_zero)
    modes[~tilted.moving] = tilted.still @ modes[tilted.moving]
    order = [k for k in np.argsort(-values.real) if values[k].imag >= 0]
    columns: dict[str, Floats] = {}
    for value, mode in zip(values[order], modes.T[order], strict=True):
        grows = f"exp({value.real:.4g} x)"
        turns = f"({value.imag:.4g} x)"
        if value.imag:
            columns[f"{grows} cos{turns}"] = 2 * mode.real
            columns[f"{grows} sin{turns}"] = -2 * mode.imag
        else:
            columns[grows] = mode.real
    return values[order], pd.DataFrame(columns, pd.Index(flow.phases.names, name="state"))
