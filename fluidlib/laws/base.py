"""The base class of all laws."""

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
    """Probability distribution of a duration X, which is never negative.

    This is the base class of all laws. A law cannot be changed after it is created. Its unit of
    time is your choice, and must be the same throughout a model.

    Attributes
    ----------
    mean : float
        Mean of the duration. It is positive and finite.
    has_density : bool
        Whether the law is continuous. Only then does it have `density`, `log_density` and `hazard`.

    Examples
    --------
    >>> from fluidlib import laws
    >>> repair = laws.Erlang(stages=2, mean=3)
    >>> repair.variance
    4.5
    >>> repair.cdf([1, 3, 10]).round(4)
    array([0.1443, 0.594 , 0.9902])
    """

    has_density: ClassVar[bool] = True
    _in_units_of_time: ClassVar[tuple[str, ...]]
    __setstate__ = compat.restore

    if TYPE_CHECKING:  # `mean` is a field in some laws and a property in others

        @property
        def mean(self) -> float: ...

    @property
    @abc.abstractmethod
    def variance(self) -> float:
        """Variance of the duration. It may be infinite."""

    @property
    def tail_index(self) -> float:
        """The index k of a survival function that decays like ``x ** -k``.

        It is infinite if the tail is lighter than any power. Only moments of lower order are
        finite.
        """
        return math.inf

    def has_moment(self, order: float) -> bool:
        """Tell whether a moment is finite.

        Parameters
        ----------
        order : float
            Order of the moment, such as 2 for the variance.

        Returns
        -------
        bool
            Whether the mean of ``X ** order`` is finite.
        """
        return order < self.tail_index

    @property
    def support(self) -> tuple[float, float]:
        """Smallest and largest possible values. The largest may be infinite."""
        return 0.0, math.inf

    @property
    def atoms(self) -> Floats:
        """Sorted array of the values with positive probability. A continuous law has none."""
        return np.empty(0)

    @abc.abstractmethod
    def _encode(self) -> kernels.Packed: ...

    @functools.cached_property
    def packed(self) -> kernels.Packed:
        """The law as one array of floats, which the functions of `fluidlib.laws.kernels` take."""
        return self._encode()

    @functools.cached_property
    def invertible(self) -> kernels.Packed:
        """The law as an array like `packed`, in a form whose quantiles are fast to compute.

        A law whose quantiles need an iterative solver is approximated by a table.
        """
        slow = (kernels.GAMMA, kernels.HYPEREXPONENTIAL, kernels.ERLANG_MIXTURE)
        if self.packed[kernels.KIND] not in slow:
            return self.packed
        exposure = functools.partial(self._apply, kernels.CUMULATIVE_HAZARD)
        table = tables.piecewise(exposure, *self.support, self.mean)
        return kernels.encode(kernels.PIECEWISE, shape=math.inf, table=table)

    def phase_type(self) -> tuple[Floats, Floats] | None:
        """Return the law's representation as a phase-type distribution, if it has one.

        Returns
        -------
        tuple of numpy.ndarray, or None
            The initial probabilities and the rate matrix, as `PhaseType` takes them. None if the
            law is not of phase type, or needs more than 200 phases.
        """
        return None

    @property
    def is_exponential(self) -> bool:
        """Whether the law is exponential, in whatever family: ``Gamma(1, 2)`` is, for example."""
        phases = self.phase_type()
        if phases is None:
            return False
        _, rates = phases
        exit_rates = -rates.sum(axis=1)
        return np.allclose(exit_rates * self.mean, 1, rtol=_ROUNDING, atol=0)

    def scaled(self, factor: float) -> "Law":
        """Return the law of a multiple of the duration, for example in another unit of time.

        Parameters
        ----------
        factor : float
            The positive number by which every duration is multiplied.

        Returns
        -------
        Law
            A law of the same family. With the same seed, its draws are `factor` times those of this
            law.
        """
        factor = checks.positive("factor", factor)
        changes = {
            name: np.multiply(getattr(self, name), factor) for name in self._in_units_of_time
        }
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def sample(self, size: int, *, seed: int | None = None) -> Floats:
        """Draw independent durations.

        Parameters
        ----------
        size : int
            Number of draws, up to 1e9.
        seed : int, optional
            Seed of the random numbers. Calls with the same seed use common random numbers, even for
            different laws. So give arrivals and services different seeds, or none.

            A call with no seed is independent of every other call, but a program that is run again
            repeats its draws. In a worker process, the draws repeat only if you give a seed.

        Returns
        -------
        numpy.ndarray
            The `size` durations.
        """
        draws = np.empty(checks.count("size", size, least=0, most=_MOST_DRAWS))
        seed = streams.unused_seed() if seed is None else seed
        kernels.fill(self.packed, streams.spawn(seed, 1)[0], draws)
        return draws

    def cdf(self, x: ArrayLike) -> Any:
        """Evaluate the cumulative distribution function.

        Parameters
        ----------
        x : float or array_like
            One duration or several.

        Returns
        -------
        float or numpy.ndarray
            P(X <= x), in the shape of `x`.
        """
        return -np.expm1(self.log_survival(x))

    def survival(self, x: ArrayLike) -> Any:
        """Evaluate the survival function.

        Parameters
        ----------
        x : float or array_like
            One duration or several.

        Returns
        -------
        float or numpy.ndarray
            P(X > x), in the shape of `x`.
        """
        return np.exp(self.log_survival(x))

    def log_survival(self, x: ArrayLike) -> Any:
        """Evaluate the logarithm of the survival function, even where that function underflows.

        Parameters
        ----------
        x : float or array_like
            One duration or several.

        Returns
        -------
        float or numpy.ndarray
            The natural logarithm of P(X > x), in the shape of `x`.
        """
        return -self._apply(kernels.CUMULATIVE_HAZARD, x)

    def hazard(self, x: ArrayLike) -> Any:
        """Evaluate the hazard rate: the density divided by the survival function.

        Parameters
        ----------
        x : float or array_like
            One duration or several.

        Returns
        -------
        float or numpy.ndarray
            The rate per unit of time, or 0 outside the support, in the shape of `x`.

        Raises
        ------
        ValueError
            If the law has no density.
        """
        self._require_density()
        return self._apply(kernels.HAZARD, x)

    def density(self, x: ArrayLike) -> Any:
        """Evaluate the probability density function.

        Parameters
        ----------
        x : float or array_like
            One duration or several.

        Returns
        -------
        float or numpy.ndarray
            The density, in the shape of `x`.

        Raises
        ------
        ValueError
            If the law has no density.
        """
        return np.exp(self.log_density(x))

    def log_density(self, x: ArrayLike) -> Any:
        """Evaluate the logarithm of the density, even where the density underflows.

        Parameters
        ----------
        x : float or array_like
            One duration or several.

        Returns
        -------
        float or numpy.ndarray
            The natural logarithm of the density, in the shape of `x`.

        Raises
        ------
        ValueError
            If the law has no density.
        """
        self._require_density()
        return self._apply(kernels.LOG_DENSITY, x)

    def quantile(self, probability: ArrayLike) -> Any:
        """Evaluate the quantile function, which is the inverse of `cdf`.

        Parameters
        ----------
        probability : float or array_like
            One probability or several. The values 0 and 1 give the ends of the `support`.

        Returns
        -------
        float or numpy.ndarray
            The smallest duration at which `cdf` reaches each probability.

        Raises
        ------
        ValueError
            If a probability is not between 0 and 1.
        """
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
    """Put several laws into one array, to pass them to a compiled function.

    Parameters
    ----------
    laws : iterable of Law
        One law or more.

    Returns
    -------
    numpy.ndarray
        A row for each law, which holds its `Law.packed` array, padded with NaN. The functions of
        `fluidlib.laws.kernels` take such a row.
    """
    rows = [law.packed for law in laws]
    table = np.full((len(rows), max(map(len, rows))), math.nan)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table
