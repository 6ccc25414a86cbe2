"""Samples of durations: lifetimes that may be incomplete, and the gaps between arrivals."""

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
    """What is known of some lives. Each attribute has an entry a row; one value serves for all.

    Attributes
    ----------
    time
        The age at which the unit failed or was found failed; or else the last at which it ran.
    failed
        False for a unit that was still running, or was taken out in working order.
    count
        How many units the row stands for.
    entry
        The age at which watching began. Units that failed before it are not in the data.
    survived
        The last age at which the unit was known to work. It is `time`, unless the failure lies
        between two inspections.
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
            raise ValueError("count must not be 0 throughout")
        fields = {"time": ages, "failed": flags == 1, "count": units.astype(np.int64)}
        fields |= {"entry": entered, "survived": np.maximum(working, entered)}
        for name, values in fields.items():
            object.__setattr__(self, name, values[units > 0])

    @property
    def units(self) -> int:
        """How many units were watched."""
        return int(self.count.sum())

    @property
    def failures(self) -> int:
        """How many of them failed."""
        return int(self.count[self.failed].sum())

    @property
    def inspected(self) -> NDArray[np.bool_]:
        """Which rows are failures that lie between two inspections."""
        return self.survived < self.time

    @property
    def complete(self) -> bool:
        """Whether every life was watched from its beginning to its end."""
        return bool(self.failed.all() and not self.entry.any() and not self.inspected.any())

    def scaled(self, factor: float) -> "Lifetimes":
        """The same lives in another unit: `1 / 86400` turns seconds into days."""
        factor = checks.positive("factor", factor)
        return Lifetimes(
            factor * self.time, self.failed, self.count, factor * self.entry, factor * self.survived
        )

    def kaplan_meier(self) -> pd.Series:
        """The share that outlives each age of failure, with no law assumed.

        At each such age the share falls by the failures over the units then watched (Kaplan and
        Meier). A failure between inspections is shared among the ages that it may have had, in
        proportion to the curve's own steps, until nothing changes (Turnbull).
        """
        ages = np.unique(self.time[self.failed])
        size = len(ages)
        running = ~self.failed

        def tally(places: NDArray[np.intp], weights: ArrayLike) -> Floats:
            return np.bincount(places, weights, size + 1).astype(float)

        # A row may have failed at ages[first:last], and is watched from ages[entered] on.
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
        """What `kaplan_meier` estimates: the `law`'s survival, given that of the earliest entry."""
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
    """An array of gaps whose leading 0 only holds the place of the first arrival."""

    def __getitem__(self, index: Any) -> Any:
        part = np.asarray(self)[index]
        keeps_first = isinstance(index, slice) and not index.start and (index.step or 1) > 0
        return part.view(Gaps) if keeps_first else part

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(Gaps)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def has_placeholder(values: object) -> bool:
    """Whether these are `Gaps` whose first entry is no observation."""
    return isinstance(values, Gaps) and len(values) > 1 and values[0] == 0


def as_lifetimes(values: ArrayLike | Lifetimes, censored: ArrayLike = ()) -> Lifetimes:
    """Any sample that `fit` takes. `censored` holds more durations, or a flag for each value."""
    if isinstance(values, Lifetimes):
        if np.size(censored):
            raise ValueError("Lifetimes say themselves which are censored: leave out censored=")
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
    """The correlation of a series with itself at each lag, from 0; none if it hardly varies."""
    if np.ptp(values) <= NO_VARIATION * abs(values).max():
        return np.zeros(len(values))
    padded_size = 2 ** (2 * len(values)).bit_length()  # so that the series does not wrap around
    spectrum = np.fft.rfft(values - values.mean(), padded_size)
    covariances = np.fft.irfft(abs(spectrum) ** 2)[: len(values)]
    return covariances / covariances[0]
