"""Samples of durations: lifetimes that may be incomplete, and interarrival times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.laws import Law
from fluidlib.traces.account import Accounted

NO_VARIATION = 1e-6  # values whose range is under this fraction of their size count as constant
# Turnbull's iteration
_MOST_ITERATIONS = 2000
_TOLERANCE = 1e-8  # on the change in the curve
_SMALLEST_STEP = 1e-10  # of the curve; the iteration multiplies, so a step of 0 could never grow


@dataclass(frozen=True, eq=False, init=False)
class Lifetimes(Accounted):
    """A sample of lifetimes, which may be censored or truncated.

    Each argument has an entry for each row, and all but `time` can be one value for all rows. Each
    becomes an array attribute of the same name. Rows with a `count` of 0 are dropped.

    Parameters
    ----------
    time : array_like
        The age at which the unit failed or was found failed. For a unit that did not fail, the last
        age at which it was running.
    failed : array_like of bool, default True
        False for a unit that was still running, or was removed in working order (right censoring).
    count : array_like of int, default 1
        The number of units that the row stands for.
    entry : array_like, default 0
        The age at which observation began. Units that failed earlier are not in the data (left
        truncation).
    survived : array_like, optional
        The last age at which the unit was known to work. By default it is `time`. It is earlier for
        a failure between two inspections (interval censoring).

    Raises
    ------
    ValueError
        If an age is negative, `entry` or `survived` is after `time`, or the lengths differ.

    Notes
    -----
    The result of `read_lifetimes` also has the attributes that `Stoppages` describes, except that
    `periods` is None. Its `account` has the units "failed" and "running", and the total time under
    observation, "time_watched".

    Examples
    --------
    >>> from fluidlib import traces
    >>> lives = traces.Lifetimes([1, 2, 3, 4], failed=[True, False, True, False])
    >>> lives
    Lifetimes(4 units: 2 failed, 2 still running)
    >>> lives.kaplan_meier().to_dict()
    {1.0: 0.75, 3.0: 0.375}
    """

    time: Floats
    failed: NDArray[np.bool_]
    count: NDArray[np.int64]
    entry: Floats
    survived: Floats

    def __init__(
        self,
        time: ArrayLike,
        failed: ArrayLike = True,
        count: ArrayLike = 1,
        entry: ArrayLike = 0,
        survived: ArrayLike | None = None,
    ) -> None:
        ages = checks.durations("time", time)

        def column(name: str, values: ArrayLike) -> Floats:
            if np.ndim(values) and np.shape(values) != ages.shape:
                raise ValueError(f"{name} must be one value, or one for each of {len(ages)} times")
            return checks.durations(name, np.broadcast_to(values, ages.shape))

        flags = column("failed", failed)
        units = column("count", count)
        entered = column("entry", entry)
        last_passed = ages if survived is None else column("survived", survived)
        working = np.where(flags, last_passed, ages)
        for wrong, problem in (
            ((flags != 0) & (flags != 1), "failed[{}] must be true or false"),
            (units % 1 != 0, "count[{}] must be a whole number"),
            (entered > ages, "entry[{}] must not be after its time"),
            (working > ages, "survived[{}] must not be after its time"),
        ):
            if wrong.any():
                raise ValueError(problem.format(wrong.argmax()))
        if not units.any():
            raise ValueError("count must not be 0 in every row")
        fields = {"time": ages, "failed": flags == 1, "count": units.astype(np.int64)}
        fields |= {"entry": entered, "survived": np.maximum(working, entered)}
        for name, values in fields.items():
            object.__setattr__(self, name, values[units > 0])

    @property
    def units(self) -> int:
        """The number of units that were observed."""
        return int(self.count.sum())

    @property
    def failures(self) -> int:
        """The number of units that failed."""
        return int(self.count[self.failed].sum())

    @property
    def inspected(self) -> NDArray[np.bool_]:
        """For each row, whether it is a failure between two inspections."""
        return self.survived < self.time

    @property
    def complete(self) -> bool:
        """Whether every lifetime is known exactly, with no censoring or truncation."""
        return bool(self.failed.all() and not self.entry.any() and not self.inspected.any())

    def scaled(self, factor: float) -> "Lifetimes":
        """Convert the ages to another unit.

        Parameters
        ----------
        factor : float
            The positive number by which every age is multiplied. ``1 / 86400`` turns seconds into
            days.

        Returns
        -------
        Lifetimes
            The converted sample, without the account of its table.
        """
        factor = checks.positive("factor", factor)
        return Lifetimes(
            factor * self.time, self.failed, self.count, factor * self.entry, factor * self.survived
        )

    def kaplan_meier(self) -> pd.Series:
        """Estimate the survival function, without assuming a law.

        At each age of failure, the Kaplan-Meier estimate is multiplied by the fraction of the units
        at risk that did not fail. A failure between inspections is divided among its possible ages,
        in proportion to the steps of the curve. That is repeated until the curve converges
        (Turnbull's method).

        Returns
        -------
        pandas.Series
            The probability of surviving beyond each age of failure, indexed by that age.
        """
        ages = np.unique(self.time[self.failed])
        size = len(ages)
        running = ~self.failed

        def tally(places: NDArray[np.intp], weights: ArrayLike) -> Floats:
            return np.bincount(places, weights, size + 1).astype(float)

        # A row may have failed at ages[first:last], and is at risk from ages[entered] on.
        last = np.searchsorted(ages, self.time, "right")
        latest = np.where(self.failed, last - 1, last)  # a failure has at least its own age
        first = np.minimum(np.searchsorted(ages, self.survived, "right"), latest)
        entered = np.minimum(np.searchsorted(ages, self.entry, "right"), first)
        present = np.cumsum(tally(entered, self.count) - tally(last[running], self.count[running]))
        first, last, count = first[self.failed], last[self.failed], self.count[self.failed]

        steps: Floats = np.full(size, 1 / max(size, 1))
        share: Floats = np.ones(size)
        failures = tally(first, count)[:-1]
        for _ in range(_MOST_ITERATIONS):
            # The lower bounds on the two divisors prevent a division by zero.
            if self.inspected.any():
                total = np.append(0, np.cumsum(steps))
                claims = count / np.maximum(total[last] - total[first], 1e-12)
                failures = steps * np.cumsum(tally(first, claims) - tally(last, claims))[:-1]
            earlier_failures = np.cumsum(failures) - failures
            at_risk = np.maximum(present[:-1] - earlier_failures, 1e-300)
            hazard = np.clip(failures / at_risk, 0, 1)
            before = share
            share = np.cumprod(1 - hazard, dtype=float)
            steps = np.maximum(-np.diff(share, prepend=1), _SMALLEST_STEP)
            if np.allclose(share, before, rtol=0, atol=_TOLERANCE):
                break
        return pd.Series(share, pd.Index(ages, name="age"), name="share")

    def expected(self, law: Law, ages: ArrayLike) -> Floats:
        """Compute the curve that `kaplan_meier` would estimate if the lifetimes followed a law.

        Parameters
        ----------
        law : Law
            The law of the lifetimes.
        ages : array_like
            The ages at which to evaluate the curve.

        Returns
        -------
        numpy.ndarray
            The probability of surviving beyond each age, given survival to the earliest `entry`.
        """
        return np.exp(np.minimum(law.log_survival(ages) - law.log_survival(self.entry.min()), 0))

    def __repr__(self) -> str:
        parts = {
            "failed": self.failures,
            "of them between inspections": self.count[self.inspected].sum(),
            "still running": self.units - self.failures,
            "entered late": self.count[self.entry > 0].sum(),
        }
        told = ", ".join(f"{number:,} {what}" for what, number in parts.items() if number)
        return f"Lifetimes({self.units:,} units: {told})"


class Gaps(np.ndarray):
    """An array of interarrival times whose leading 0 is a placeholder for the first arrival."""

    def __getitem__(self, index: Any) -> Any:
        part = np.asarray(self)[index]
        keeps_first = isinstance(index, slice) and not index.start and (index.step or 1) > 0
        return part.view(Gaps) if keeps_first else part

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(Gaps)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def has_placeholder(values: object) -> bool:
    """Whether these are `Gaps` whose first entry is not an observation."""
    return isinstance(values, Gaps) and len(values) > 1 and values[0] == 0


def as_lifetimes(values: ArrayLike | Lifetimes, censored: ArrayLike = ()) -> Lifetimes:
    """Convert any sample that `fit` takes. `censored` holds more durations, or flags."""
    if isinstance(values, Lifetimes):
        if np.size(censored):
            raise ValueError(
                "Lifetimes already record which units are censored: leave out censored="
            )
        return values
    seen = checks.durations("values", values)
    if not np.size(censored):
        return Lifetimes(seen[1:] if has_placeholder(values) else seen)
    others = checks.durations("censored", censored)
    flags = np.asarray(censored).dtype == bool
    if flags and len(others) != len(seen):
        raise ValueError(f"censored has {len(others)} flags, for {len(seen)} values")
    zeros_and_ones = len(others) == len(seen) and set(others) in ({0}, {0, 1})
    if flags or zeros_and_ones:
        return Lifetimes(seen, failed=others == 0)
    times = np.append(seen, others)
    return Lifetimes(times, failed=np.arange(len(times)) < len(seen))


def correlations(values: Floats) -> Floats:
    """Return the autocorrelation at each lag, from 0. It is all zeros for a constant series."""
    if np.ptp(values) <= NO_VARIATION * abs(values).max():
        return np.zeros(len(values))
    padded_size = 2 ** (2 * len(values)).bit_length()  # so that the series does not wrap around
    spectrum = np.fft.rfft(values - values.mean(), padded_size)
    covariances = np.fft.irfft(abs(spectrum) ** 2)[: len(values)]
    return covariances / covariances[0]
