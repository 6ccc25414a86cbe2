"""The rule for comparing two numbers, and the errors that it can detect. See docs/reviewing.md."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from fluidlib.checks import Floats
from fluidlib.estimates import Estimate

# The probability that one comparison fails by chance. The five notebooks make fewer than 600.
FALSE_ALARM = 0.01 / 600
_ROUNDING = 1e-10  # the relative difference that we put down to floating-point error


class Value(NamedTuple):
    """A number with its uncertainty.

    `freedom` is the degrees of freedom of `std_error`. `slack` bounds any error that is not random,
    such as that of rounding or of a solver.
    """

    mean: float
    std_error: float = 0.0
    freedom: float = math.inf
    slack: float = 0.0

    @classmethod
    def of(cls, quantity: Any) -> "Value":
        if isinstance(quantity, Estimate):
            return cls(quantity.mean, quantity.std_error, quantity.replications - 1)
        return quantity if isinstance(quantity, cls) else cls(float(quantity))

    @property
    def half_width(self) -> float | None:
        """The half-width of the 95% confidence interval, or None if there is no sampling error."""
        return float(stdtrit(self.freedom, 0.975) * self.std_error) if self.std_error else None


def _welch_freedom(errors: Sequence[float], freedoms: Sequence[float]) -> float:
    """Return Welch's degrees of freedom for a sum of independent errors."""
    total = math.hypot(*errors) or 1.0
    inverse = sum((e / total) ** 4 / f for e, f in zip(errors, freedoms, strict=True) if e)
    return 1 / max(inverse, 1e-9)  # exact numbers get a large finite value


def difference(first: Any, second: Any) -> Value:
    """Subtract two independent quantities, each a number, a `Value` or an `Estimate`."""
    one, two = Value.of(first), Value.of(second)
    errors = one.std_error, two.std_error
    slack = one.slack + two.slack + _ROUNDING * min(abs(one.mean), abs(two.mean))
    freedom = _welch_freedom(errors, (one.freedom, two.freedom))
    return Value(one.mean - two.mean, math.hypot(*errors), freedom, slack)


def allowance(gap: Value) -> float:
    """Return how far from 0 a `difference` may lie: Welch's t bound, plus the slack."""
    return float(gap.slack - stdtrit(gap.freedom, FALSE_ALARM / 2) * gap.std_error)


def agree(first: Any, second: Any) -> bool:
    """Return whether two numbers or estimates differ by no more than their `allowance`."""
    gap = difference(first, second)
    return bool(abs(gap.mean) <= allowance(gap))


def passing(ours: Any, against: Any) -> tuple[float, float]:
    """Return the lowest and the highest value of `ours` that would `agree` with `against`."""
    centre = Value.of(against).mean
    reach = allowance(difference(ours, against))
    return centre - reach, centre + reach


def resolution(ours: Any, limits: tuple[float, float]) -> float:
    """Return the largest relative error that would leave `ours` within the `limits`."""
    mean = Value.of(ours).mean
    return max(abs(limit - mean) for limit in limits) / abs(mean) if mean else math.inf


class Gap(NamedTuple):
    """One row of a pooled test."""

    relative: Value  # the difference, as a fraction of the quantity
    path: Hashable  # a label that is equal for rows from the same sample paths
    values: Floats | None = None  # one for each replication, to estimate the correlations


def pooled(gaps: Sequence[Gap]) -> Value:
    """Estimate the relative difference common to all rows, as a mean weighted by inverse variance.

    Rows from different sample paths are independent. For rows from the same paths, the correlation
    is estimated from their values, and is taken as 1 if they have none. We assume that the paper's
    rows have the same correlations as ours.
    """
    means, errors, freedoms, slacks = np.transpose([gap.relative for gap in gaps])
    weights = 1 / (errors**2 + slacks**2 / 3)  # a rounding error is uniform within ± slack
    weights /= weights.sum()
    spreads = []
    path_freedoms = []
    for path in dict.fromkeys(gap.path for gap in gaps):
        rows = [k for k, gap in enumerate(gaps) if gap.path == path]
        contributions = (weights * errors)[rows]
        spreads.append(
            math.sqrt(contributions @ _correlations([gaps[k] for k in rows]) @ contributions)
        )
        path_freedoms.append(freedoms[rows].min())
    meier = 1 + 4 * np.sum(weights * (1 - weights) / freedoms)  # corrects for estimated weights
    error = math.hypot(*spreads) * math.sqrt(meier)
    return Value(weights @ means, error, _welch_freedom(spreads, path_freedoms), weights @ slacks)


def from_log(log: Value) -> Value:
    """Convert the logarithm of a ratio to the ratio, by the delta method."""
    ratio = math.exp(log.mean)
    return Value(ratio, ratio * log.std_error, log.freedom, ratio * log.slack)


def _correlations(gaps: Sequence[Gap]) -> Floats:
    """Estimate the rows' correlations.

    A negative estimate is replaced by 0, because a few replications are weak evidence for it.
    """
    values = [gap.values for gap in gaps if gap.values is not None and np.ptp(gap.values)]
    if len(values) < len(gaps) or len({len(row) for row in values}) > 1:
        return np.ones((len(gaps), len(gaps)))
    return np.atleast_2d(np.corrcoef(values)).clip(0, 1)
