"""Sections 4 and 5: the decay rate alpha, the function w, and the rates q w' / w."""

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
_SAMPLED_LEVELS = 2049  # for the largest rate: several for each degree of the series

# The Chebyshev series of log w. Its last coefficients measure its error.
_DEGREES = (32, 96, 288)  # tried in turn
_TAIL = 6  # coefficients
_RESOLVED = 1e-11  # times the largest coefficient: no higher degree is needed
_ACCEPTED = 1e-7  # the error that is accepted at the highest degree
_ACCEPTED_RELATIVE = 1e-10  # or this much of a large log w, whose rounding error is larger
_NEVER_ACCEPTED = 1e-5  # but never this much


def decay_rate(flow: Model) -> float:
    """alpha, which is negative: p(k) falls like exp(alpha k). It is -inf if the level is bounded.

    The relative error is about 1e-14 / (1 - load)^2, so a load within 1e-3 of 1 loses digits.
    """
    return _decay_rate(check_model(flow))


@functools.lru_cache(maxsize=64)
def _decay_rate(flow: Model) -> float:
    if isinstance(flow, FluidQueue):
        return fluid_queue.eigenpair(flow)[0]
    return -eigenproblem.solve(flow) if flow.highest_level == math.inf else -math.inf


@dataclass(frozen=True)
class Grading:
    """A coordinate from 0 to 1 across buffer 1 that stretches layers of `width` at both walls."""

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
    """Layers are about as wide as what flows between two events."""
    alpha = decay_rate(flow)
    width = min(flow.speeds[:2]) / flow.phases.rates.sum(axis=1).max()
    if math.isfinite(alpha):
        width = min(width, -_WIDEST_LAYER / alpha)
    return Grading(flow.capacity, width)


@dataclass(frozen=True, repr=False, eq=False)
class Conjugate(Printable):
    """The conjugate line: how the line behaves on its way to an overflow.

    Attributes
    ----------
    decay_rate
        alpha.
    largest_rate
        The largest total rate out of a state, at any level of buffer 1.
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
        """log w at levels of buffer 1: `[level, state]`, with w_00(0) = 1."""
        level = np.asarray(level, float)
        if not ((level >= 0) & (level <= self.flow.capacity)).all():
            raise ValueError(f"level must lie between 0 and the capacity, {self.flow.capacity:g}")
        logs = chebyshev.chebval(2 * self.grading.coordinate(level) - 1, self.series)
        return np.moveaxis(np.asarray(logs, float), 0, -1)

    def rates(self, level: ArrayLike) -> Floats:
        """Equation (3): `[level, state, machine]`, the rate at which that machine changes."""
        logs = self.log_weights(level)
        phases = self.flow.phases
        return phases.rates * np.exp(logs[..., phases.neighbour] - logs[..., None])


def conjugate(flow: FlowLine) -> Conjugate:
    """Solve equation (2) for w, to about 1e-9."""
    return _conjugate(checks.instance("flow", flow, FlowLine))


@functools.lru_cache(maxsize=64)
def _conjugate(flow: FlowLine) -> Conjugate:
    alpha = decay_rate(flow)
    grading = natural_grading(flow)
    if alpha == -math.inf:
        raise ValueError("machine 3 always keeps up, so no conjugate line exists: use 'standard'")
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
        raise NoExactSolution("the function w of this line could not be resolved")
    return Conjugate(alpha, flow, grading, series.astype(float))


def mode_expansion(flow: FlowLine) -> tuple[NDArray[np.complex128], pd.DataFrame]:
    """Section 5: the eigenvalues of the matrix in (4), and w as a sum of their modes (Table 1).

    Each row of the table is a state. A real eigenvalue g has the column `exp(g x)`; a complex pair
    z ± iy has the columns `exp(z x) cos(y x)` and `exp(z x) sin(y x)`, in the eigenvalues' order.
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
