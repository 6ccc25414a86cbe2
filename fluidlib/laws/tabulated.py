"""Laws from observed values, and from the distributions of scipy.stats."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.laws import kernels
from fluidlib.laws.base import Law
from fluidlib.laws.parametric import Exponential, Gamma, Lognormal, Uniform, Weibull
from fluidlib.laws.scipy_stats import Distribution, describe


@dataclass(frozen=True, eq=False)
class Empirical(Law):
    """Empirical distribution: each observed value has the same probability.

    Parameters
    ----------
    values : array_like
        The observed durations. They must be finite, not negative, and not all zero. Masked entries
        are omitted. The law keeps a sorted copy.
    """

    values: Floats
    has_density = False
    _in_units_of_time = ("values",)

    def __post_init__(self) -> None:
        values = np.sort(checks.durations("values", self.values))
        if values[-1] == 0:
            raise ValueError("values must not all be zero")
        values.flags.writeable = False
        object.__setattr__(self, "values", values)

    @functools.cached_property
    def mean(self) -> float:
        """Mean of the observed values."""
        return float(self.values.mean())

    @property
    def variance(self) -> float:
        return float(self.values.var())

    @property
    def support(self) -> tuple[float, float]:
        return float(self.values[0]), float(self.values[-1])

    @functools.cached_property
    def atoms(self) -> Floats:
        return np.unique(self.values)

    def _encode(self) -> kernels.Packed:
        return kernels.encode(kernels.ATOMS, table=self.values)

    def __repr__(self) -> str:
        return f"Empirical({len(self.values):,} values of mean {self.mean:.4g})"


@dataclass(frozen=True)
class SciPyLaw(Law):
    """A `frozen` continuous distribution of scipy.stats, multiplied by `scale`.

    Kernels cannot call SciPy. Unless they implement the family themselves, they use a table, whose
    distribution function is accurate to about 1e-5.
    """

    frozen: Any
    scale: float = 1.0
    _in_units_of_time = ("scale",)

    @property
    def _unscaled(self) -> Distribution:
        return describe(self.frozen)

    @property
    def mean(self) -> float:
        return self.scale * self._unscaled.mean

    @property
    def variance(self) -> float:
        return self.scale**2 * self._unscaled.variance

    @property
    def tail_index(self) -> float:
        return self._unscaled.tail_index

    @property
    def support(self) -> tuple[float, float]:
        return self.scale * self._unscaled.low, self.scale * self._unscaled.high

    def _encode(self) -> kernels.Packed:
        given = self._unscaled
        if familiar := _as_own_family(given):
            packed = familiar.scaled(self.scale).packed.copy()
            packed[kernels.SHIFT] = self.scale * given.low
            if packed[kernels.KIND] == kernels.EXPONENTIAL:  # its fast sampler ignores the shift
                packed[kernels.KIND] = kernels.WEIBULL
            return packed
        kind = kernels.PIECEWISE if self.has_density else kernels.STEPS
        table = given.table * [[self.scale], [1]]
        return kernels.encode(kind, shape=self.support[1], table=table)

    def _evaluate(self, function: int, values: Floats) -> Floats:
        given = self._unscaled
        if _as_own_family(given) or not self.has_density:
            return super()._evaluate(function, values)
        if function == kernels.AGE_AT:
            return self.scale * given.age_at(values)
        ages = values / self.scale
        if function == kernels.CUMULATIVE_HAZARD:
            return given.exposure(ages)
        log_density = given.log_density(ages) - math.log(self.scale)
        if function == kernels.LOG_DENSITY:
            return log_density
        exposure = given.exposure(ages)
        return np.exp(log_density + np.where(exposure < math.inf, exposure, -math.inf))

    def __repr__(self) -> str:
        return f"SciPyLaw({self._unscaled.name} of mean {self.mean:.4g})"


class DiscreteSciPyLaw(SciPyLaw, Empirical):
    """A discrete distribution, multiplied by `scale`. Its moments are the exact ones."""

    has_density = False

    @functools.cached_property
    def values(self) -> Floats:
        """About a million quantiles, which represent the law where an `Empirical` is expected."""
        return self.quantile((np.arange(2**20) + 0.5) / 2**20)

    @property
    def atoms(self) -> Floats:
        return self.scale * self._unscaled.table[0]


def as_law(name: str, value: Any) -> Law:
    """Convert a distribution of scipy.stats to a law.

    Every model does this to the laws that it is given, so you need it only to inspect the result.

    Parameters
    ----------
    name : str
        The name by which error messages refer to `value`.
    value : Law or scipy.stats distribution
        A frozen distribution, continuous or discrete; a histogram; or one of SciPy's random
        variables. A `Law` is returned unchanged.

    Returns
    -------
    Law
        The equal law of fluidlib for SciPy's ``uniform``, and for its ``expon``, ``gamma``,
        ``erlang``, ``weibull_min`` and ``lognorm`` with no shift. Otherwise a wrapper of `value`.

    Raises
    ------
    ValueError
        If `value` is not a single distribution, can be negative, or has no positive and finite
        mean.

    Examples
    --------
    >>> from scipy import stats
    >>> from fluidlib import laws
    >>> laws.as_law("repair", stats.expon(scale=2))
    Exponential(mean=2.0)
    """
    if isinstance(value, Law):
        return value
    if hasattr(value, "freeze") and type(value).__name__ in ("rv_histogram", "rv_sample"):
        value = value.freeze()  # built from data, these have no parameters left to give
    if not (hasattr(value, "support") and (hasattr(value, "dist") or hasattr(value, "iccdf"))):
        raise ValueError(
            f"{name} must be a law such as Exponential(mean=1), or a frozen scipy.stats "
            f"distribution, not {type(value).__name__}"
        )
    low = value.support()[0]
    if np.ndim(low) or math.isnan(low):
        raise ValueError(f"{name} must be a single distribution, with valid parameters")
    given = describe(value)
    if given.low < 0:
        raise ValueError(f"{name} must never be negative, but its support begins at {low:g}")
    if not 0 < given.mean < math.inf:
        raise ValueError(f"{name} must have a positive and finite mean, not {given.mean:g}")
    if given.family == "uniform_gen":
        return Uniform(given.low, given.high)
    if given.low == 0 and (familiar := _as_own_family(given)):
        return familiar
    return DiscreteSciPyLaw(value) if given.discrete else SciPyLaw(value)


def _as_own_family(given: Distribution) -> Law | None:
    """Return the law shifted to start at 0, if it belongs to one of our families; else None."""
    if given.family == "expon_gen":
        standard: Law = Exponential(1)
    elif given.family == "lognorm_gen":
        standard = Lognormal(1, math.sqrt(math.expm1(given.shapes[0] ** 2)))
    elif given.family in ("gamma_gen", "erlang_gen"):
        standard = Gamma(given.shapes[0], 1)
    elif given.family == "weibull_min_gen":
        standard = Weibull(given.shapes[0], 1)
    else:
        return None
    return standard.scaled((given.mean - given.low) / standard.mean)
