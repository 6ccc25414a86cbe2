"""What every law offers."""

import abc
import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fluidlib import checks, compat, streams
from fluidlib.checks import Floats
from fluidlib.laws import kernels, tables

MOST_PHASES = 200  # the exact solvers use dense matrices, whose cost grows as the cube of this
_MOST_DRAWS = 10**9  # in one sample, which then takes 8 GB
_ROUNDING = 1e-12  # relative difference between two rates that counts as rounding error


class Law(abc.ABC):
    """The distribution of a duration. Its functions take a number or an array."""

    has_density: ClassVar[bool] = True
    _in_units_of_time: ClassVar[tuple[str, ...]]
    __setstate__ = compat.restore

    if TYPE_CHECKING:  # a field in some laws and a property in others

        @property
        def mean(self) -> float: ...

    @property
    @abc.abstractmethod
    def variance(self) -> float:
        """The variance."""

    @property
    def tail_index(self) -> float:
        """The k of a tail that falls like x ** -k; infinite for a tail lighter than any power."""
        return math.inf

    def has_moment(self, order: float) -> bool:
        """Whether the mean of X ** `order` is finite."""
        return order < self.tail_index

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value, which may be infinite."""
        return 0.0, math.inf

    @property
    def atoms(self) -> Floats:
        """The values that have a probability of their own, in order: none if there is a density."""
        return np.empty(0)

    @abc.abstractmethod
    def _encode(self) -> kernels.Packed: ...

    @functools.cached_property
    def packed(self) -> kernels.Packed:
        """The law as the functions of `fluidlib.laws.kernels` take it."""
        return self._encode()

    @functools.cached_property
    def invertible(self) -> kernels.Packed:
        """`packed`; or, for a law whose quantiles are slow to find, a table of it."""
        slow = (kernels.GAMMA, kernels.HYPEREXPONENTIAL, kernels.ERLANG_MIXTURE)
        if self.packed[kernels.KIND] not in slow:
            return self.packed
        exposure = functools.partial(self._apply, kernels.CUMULATIVE_HAZARD)
        table = tables.piecewise(exposure, *self.support, self.mean)
        return kernels.encode(kernels.PIECEWISE, shape=math.inf, table=table)

    def phase_type(self) -> tuple[Floats, Floats] | None:
        """Initial probabilities and rate matrix, if this law is of phase type and small enough."""
        return None

    @property
    def is_exponential(self) -> bool:
        """Whether the law is memoryless, in whatever family it is written."""
        phases = self.phase_type()
        if phases is None:
            return False
        _, rates = phases
        exit_rates = -rates.sum(axis=1)
        return np.allclose(exit_rates * self.mean, 1, rtol=_ROUNDING, atol=0)

    def scaled(self, factor: float) -> "Law":
        """The law of `factor` times the duration; from one stream, draws scale one for one."""
        factor = checks.positive("factor", factor)
        changes = {
            name: np.multiply(getattr(self, name), factor) for name in self._in_units_of_time
        }
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def sample(self, size: int, *, seed: int | None = None) -> Floats:
        """Independent draws.

        Calls with the same `seed` use common random numbers, even for different laws. A call with
        no seed is independent of every other call. A program that is run again repeats its draws.
        """
        draws = np.empty(checks.count("size", size, least=0, most=_MOST_DRAWS))
        seed = streams.unused_seed() if seed is None else seed
        kernels.fill(self.packed, streams.spawn(seed, 1)[0], draws)
        return draws

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x)."""
        return -np.expm1(self.log_survival(x))

    def survival(self, x: ArrayLike) -> Any:
        """P(X > x)."""
        return np.exp(self.log_survival(x))

    def log_survival(self, x: ArrayLike) -> Any:
        """log P(X > x), also where the probability would underflow."""
        return -self._apply(kernels.CUMULATIVE_HAZARD, x)

    def hazard(self, x: ArrayLike) -> Any:
        """The density divided by the survival function; 0 outside the support."""
        self._require_density()
        return self._apply(kernels.HAZARD, x)

    def density(self, x: ArrayLike) -> Any:
        """The probability density."""
        return np.exp(self.log_density(x))

    def log_density(self, x: ArrayLike) -> Any:
        """The logarithm of the density, also where that would underflow."""
        self._require_density()
        return self._apply(kernels.LOG_DENSITY, x)

    def quantile(self, probability: ArrayLike) -> Any:
        """The least x at which `cdf` reaches `probability`; 0 and 1 give the `support`."""
        probabilities = np.asarray(probability, float)
        if not ((probabilities >= 0) & (probabilities <= 1)).all():
            raise ValueError(f"probability must lie between 0 and 1, not {probability!r}")
        with np.errstate(divide="ignore"):
            return self._apply(kernels.AGE_AT, -np.log1p(-probabilities))

    def _require_density(self) -> None:
        if not self.has_density:
            raise ValueError(f"{self!r} has no density")

    def _apply(self, function: int, x: ArrayLike) -> Any:
        values = np.asarray(x, float).copy()  # np.array would not copy a Series of pandas 2.2
        if np.isnan(values).any():
            raise ValueError("x must not be NaN")
        return self._evaluate(function, values.reshape(-1)).reshape(values.shape)[()]

    def _evaluate(self, function: int, values: Floats) -> Floats:
        kernels.apply(self.packed, function, values)
        return values


def pack(laws: Iterable[Law]) -> Floats:
    """Several laws for one kernel, one a row."""
    rows = [law.packed for law in laws]
    table = np.full((len(rows), max(map(len, rows))), math.nan)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table
