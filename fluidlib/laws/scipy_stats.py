"""Reliable moments, tails and tables for the distributions of scipy.stats.

SciPy evaluates its formula for a moment even if the moment does not exist: it gives a negative
variance for `invweibull(1.9)`. So we first measure the tail index, which tells which moments exist.
"""

import contextlib
import functools
import math
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from fluidlib.checks import Floats
from fluidlib.laws import tables, ties

# SciPy's newer random variables, such as `truncate(Normal(), 0)`, have other names for methods.
_NEWER_NAMES = {"sf": "ccdf", "logsf": "logccdf", "ppf": "icdf", "isf": "iccdf", "var": "variance"}
_FILTERS = threading.RLock()  # two threads must not change the warning filters at once

# Rules of thumb for measuring a tail, from the log density at successive powers of ten
_LARGEST_LOG_DENSITY = 650  # in absolute value; near underflow, a density loses its digits
_STRAIGHT = 2e-3  # largest change of slope from one decade to the next in a power law
_STRAIGHT_DECADES = 10  # a later bend is rounding error, and an earlier one ends the power law

_UPPER_TAIL = 0.99  # above this probability, `sf` keeps more digits than `cdf`
_UNDERFLOW = 700  # a cumulative hazard near which `sf` underflows, so that `logsf` is needed
_NEGLIGIBLE_TAIL = 1e-4  # if more of a moment lies beyond the table, it is taken to be infinite


class Distribution:
    """A frozen distribution or a random variable of SciPy, with slow results cached."""

    def __init__(self, given: Any) -> None:
        self.given = given
        self.frozen = hasattr(given, "dist")
        self.low, self.high = map(float, given.support())
        if self.low and abs(self.low) <= ties.tolerance(self._call("median")):
            self.low = 0.0
        self.name = given.dist.name if self.frozen else type(given).__name__
        # A user may give any name to a distribution, so only its class tells its family.
        kind = type(getattr(given, "dist", given))
        self.family = kind.__name__ if kind.__module__.startswith("scipy.") else None
        self.shapes: list[float] = []
        if self.frozen:
            self.discrete = not hasattr(given, "pdf")
            names = (given.dist.shapes or "").replace(",", " ").split()
            by_name = dict(zip(names, given.args, strict=False)) | given.kwds
            self.shapes = [by_name[name] for name in names]
        else:
            self.discrete = "DiscreteDistribution" in [base.__name__ for base in type(given).mro()]

    @functools.cached_property
    def tail_index(self) -> float:
        """The k of a tail like x ** -k, from the slope of the log density against log x."""
        if self.high < math.inf:
            return math.inf
        if self.discrete:
            distances = np.round(self._call("median") - self.low + 1) * 10.0 ** np.arange(1, 8)
            heights = self._log_mass(distances)
        else:
            distances = (self._call("median") - self.low) * 10.0 ** np.arange(1, 41)
            heights = self.log_density(self.low + distances)
        accurate = np.logical_and.accumulate(abs(heights) < _LARGEST_LOG_DENSITY)
        slopes = -np.diff(heights[accurate]) / math.log(10)
        bends = abs(np.diff(slopes))
        straight = np.flatnonzero((bends < _STRAIGHT) & (slopes[1:] > 1)) + 1
        if straight.size and straight[-1] >= min(_STRAIGHT_DECADES, len(slopes) - 1):
            best = straight[np.argmin(bends[straight - 1])]
            return round(float(slopes[best]) - 1, 3)
        return math.inf

    @functools.cached_property
    def mean(self) -> float:
        return self._moment("mean", 1, about=0.0)

    @functools.cached_property
    def variance(self) -> float:
        return self._moment("var", 2, about=self.mean)

    @functools.cached_property
    def table(self) -> Floats:
        """A row of ages and a row of cumulative hazards, for kernels."""
        if not self.discrete:
            return tables.piecewise(self.exposure, self.low, self.high, self._call("median"))
        family = getattr(self.given, "dist", self.given)
        if hasattr(family, "xk"):  # built from a list of values, which need not be integers
            return tables.steps(self.low + (family.xk - family.xk[0]), family.pk)
        median = np.round(self._call("median") - self.low)
        excesses, widths = tables.whole_numbers(0, median, np.round(self.high - self.low))
        masses = np.nan_to_num(np.exp(self._log_mass(excesses)))
        return tables.steps(self.low + excesses, widths * masses)

    def exposure(self, ages: Floats) -> Floats:
        """Return the cumulative hazard, computed from whichever tail is more accurate."""
        found = np.where(ages < self.high, 0.0, math.inf)
        inside = (self.low < ages) & (ages < self.high)
        with _quietly():
            below = np.clip(self._call("cdf", ages[inside]), 0, 1)
            exposures = -np.log1p(-below)
            late = ~(below < _UPPER_TAIL)  # also where `cdf` gave NaN
            exposures[late] = -np.log(np.clip(self._call("sf", ages[inside][late]), 0, 1))
            lost = exposures > _UNDERFLOW
            exposures[lost] = -self._call("logsf", ages[inside][lost])
        found[inside] = np.where(np.isnan(exposures), math.inf, exposures)
        return found

    def log_density(self, ages: Floats) -> Floats:
        found = np.full(len(ages), -math.inf)
        inside = (self.low <= ages) & (ages <= self.high) & (ages < math.inf)
        found[inside] = self._call("logpdf", ages[inside])
        return np.where(np.isnan(found), -math.inf, found)

    def age_at(self, exposures: Floats) -> Floats:
        """Return the ages at which the cumulative hazard reaches the `exposures`."""
        ages = np.empty(len(exposures))
        early = exposures < 1
        ages[early] = self._call("ppf", -np.expm1(-exposures[early]))
        ages[~early] = self._call("isf", np.exp(-exposures[~early]))
        return np.maximum(ages, self.low)

    def _log_mass(self, excesses: Floats) -> Floats:
        """Return the log probabilities at integer `excesses` over the smallest value.

        The shift is left out, because adding a shift such as 0.1 would cause rounding errors.
        """
        if not self.frozen:
            return self._call("logpmf", self.low + excesses)
        least = self.given.dist.support(*self.shapes)[0]
        with _quietly():
            return self.given.dist.logpmf(least + excesses, *self.shapes)

    def _moment(self, method: str, order: int, about: float) -> float:
        """Return SciPy's moment; infinity if it does not exist; or the table's, if SciPy fails."""
        if order >= self.tail_index:
            return math.inf
        stated = float(self._call(method))
        if 0 <= stated < math.inf:
            return stated
        ages, exposures = self.table
        probabilities = -np.diff(np.exp(-exposures), prepend=1)
        centres = ages if self.discrete else (ages + np.append(ages[0], ages[:-1])) / 2
        terms = probabilities * (centres - about) ** order
        cut_off = math.exp(-exposures[-1]) * ages[-1] ** order
        if self.tail_index == math.inf:  # a tail that was not measured may still be heavy
            return float(terms.sum()) if cut_off < _NEGLIGIBLE_TAIL * terms.sum() else math.inf
        return float(terms.sum() + cut_off / (1 - order / self.tail_index))

    def _call(self, method: str, *arguments: Floats) -> Any:
        if any(np.size(argument) == 0 for argument in arguments):
            return np.empty(0)
        name = method if hasattr(self.given, method) else _NEWER_NAMES[method]
        with _quietly():
            return getattr(self.given, name)(*arguments)


@functools.lru_cache(maxsize=256)
def describe(given: Any) -> Distribution:
    """Return the `Distribution` of `given`, which all rescaled copies of its law share."""
    return Distribution(given)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Silence SciPy's overflows and integration warnings, which arise in negligible tails."""
    with _FILTERS, np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"scipy\.")
        yield
