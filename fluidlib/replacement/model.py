"""The replacement policy, and the results that describe it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fluidlib import checks, diagnostics
from fluidlib.checks import Floats
from fluidlib.estimates import Number, Printable, Vector
from fluidlib.laws import Gamma, Law, Uniform, Weibull, as_law, ties

MOST_COMPONENTS = 1000  # the work per epoch and the length of the warm-up grow with this number
_NEVER = 1e-12  # a probability so small that no simulation would see the event
_SMALLEST_JUMP = 0.01  # a rule of thumb: a smaller jump of density * mean is taken for none

REPLACED, LENGTH, FAILURES = range(3)  # the last axis of an epoch's `means`
COST, RATE = range(2)  # the last axis of `Policy.price`: J and C


class Rule(NamedTuple):
    """A policy in the form that kernels accept."""

    law: Floats
    invertible: Floats  # the same law, in a form whose quantiles are quick to compute
    threshold: float
    cap: float  # infinite if there is no cap


class Kinks(NamedTuple):
    """The values of each parameter at which the left and right derivatives of the costs differ."""

    thresholds: list[float]
    caps: list[float]


@dataclass(frozen=True)
class Policy:
    """A system of identical components, and the rule by which they are replaced.

    An intervention (an epoch) occurs whenever a component fails or reaches `age_cap`. That
    component is replaced, and so is every component that is older than `threshold`. Replacement
    takes no time.

    Parameters
    ----------
    components : int
        Number of components (N in the paper), from 1 to 1,000.
    lifetime : Law
        Distribution of the lifetime of each component (F). Lifetimes are independent.
    threshold : float
        Age above which a working component is replaced at an epoch (theta2), in the lifetime's
        unit of time. With `math.inf`, no component is replaced for this reason.
    intervention_cost : float
        Fixed cost of each epoch (c_I).
    replacement_cost : float
        Cost of each component that is replaced (c_R).
    age_cap : float, optional
        Age at which a component causes an epoch although it has not failed (theta1), in the same
        unit of time. By default, or with `math.inf`, there is no cap.
    failure_cost : float, default 0.0
        Additional cost of an epoch that is caused by a failure, and not by the cap.

    Raises
    ------
    ValueError
        If an argument is out of range; or if there are several components, and `age_cap` does not
        exceed a finite `threshold`.

    Notes
    -----
    A component whose age equals the threshold is kept. Components that fail or reach the cap at the
    same time share one epoch. A lifetime that equals the cap ends in a planned replacement, and not
    in a failure.
    """

    components: int
    lifetime: Law
    threshold: float
    intervention_cost: float
    replacement_cost: float
    age_cap: float | None = None
    failure_cost: float = 0.0

    def __post_init__(self) -> None:
        checks.fields(
            self,
            components=partial(checks.count, most=MOST_COMPONENTS),
            lifetime=as_law,
            threshold=checks.nonnegative_or_infinite,
            intervention_cost=checks.nonnegative,
            replacement_cost=checks.nonnegative,
            age_cap=_check_cap,
            failure_cost=checks.nonnegative,
        )
        *_, threshold, cap = ties.merged([*self.lifetime.support, self.threshold, self.cap])
        object.__setattr__(self, "threshold", threshold)
        object.__setattr__(self, "age_cap", self.age_cap and cap)
        if self.components > 1 and self.cap <= self.threshold < math.inf:
            raise ValueError(
                f"age_cap must exceed threshold, but {self.cap:g} <= {self.threshold:g}"
            )

    @property
    def theta1(self) -> float:
        """The parameter with respect to which the first entry of each gradient is taken.

        This is `age_cap`, if there is one. Otherwise it is a scale parameter, with which all
        lifetimes change in proportion: the `scale` of a Weibull or gamma law, the `high` of a
        uniform law, and the mean of any other law.
        """
        law = self.lifetime
        if self.age_cap is not None:
            return self.age_cap
        if isinstance(law, Weibull | Gamma):
            return law.scale
        return law.high if isinstance(law, Uniform) else law.mean

    @property
    def cap(self) -> float:
        """The value of `age_cap`, or infinity if there is no cap."""
        return self.age_cap or math.inf

    @property
    def rule(self) -> Rule:
        """The lifetime, threshold and cap, in the form that the compiled simulators accept."""
        return Rule(self.lifetime.packed, self.lifetime.invertible, self.threshold, self.cap)

    @property
    def threshold_is_reached(self) -> bool:
        """Whether a component can be older than the threshold when another component fails."""
        if self.components == 1 or self.threshold == math.inf:
            return False
        return bool(self.lifetime.survival(self.threshold) > _NEVER)

    @property
    def kinks(self) -> Kinks:
        """The thresholds and the caps at which the costs are not differentiable.

        There is a kink where the cap is twice the threshold, and where the threshold, the cap or
        their difference lies at a jump of the lifetime's density.
        """
        law = self.lifetime
        low, high = law.support
        if not self.threshold_is_reached:
            return Kinks([], [low, high] if self.failure_cost > 0 else [])
        inside = ties.tolerance(law.mean)
        jumps = law.has_density and law.density(low + inside) * law.mean > _SMALLEST_JUMP
        thresholds, caps = [], []
        if jumps and (low > 0 or law.density(0) == math.inf):
            thresholds += [low, self.cap - low]
            caps += [low, self.threshold + low]
        if law.survival(self.cap) > 0 and law.cdf(self.threshold) > 0:
            thresholds.append(self.cap / 2)
            caps.append(2 * self.threshold)
        if self.failure_cost > 0:
            caps.append(high)
        return Kinks(thresholds, caps)

    @property
    def at_kink(self) -> bool:
        """Whether the threshold or the cap is at one of the `kinks`."""
        for age, kinks in zip((self.threshold, self.cap), self.kinks, strict=True):
            if age < math.inf and any(abs(age - kink) <= ties.tolerance(age) for kink in kinks):
                return True
        return False

    @property
    def keeps_cohorts(self) -> bool:
        """Whether components of different ages are brought together only by failures.

        This is so if the cap is below twice the threshold, and a component can fail while another
        is younger than the threshold. The system then forgets its initial state slowly, and needs
        a longer warm-up.
        """
        spared = self.lifetime.cdf(min(self.threshold, self.cap * (1 - ties.RELATIVE))) > 0
        return bool(self.components > 1 and spared and ties.below(self.cap, 2 * self.threshold))

    def warm_up(self, epochs: int) -> int:
        """Return the length of the warm-up, which allows about 20 failures of each component.

        Parameters
        ----------
        epochs : int
            Number of epochs that are counted after the warm-up.

        Returns
        -------
        int
            Number of epochs to discard, which is at most `epochs`.
        """
        failures = self.lifetime.cdf(self.cap) if self.keeps_cohorts else 1.0
        length = diagnostics.warm_up(self.components / failures, epochs)
        return math.ceil(length * (1 - ties.RELATIVE))  # rounding error must not add an epoch

    def price(self, means: Floats) -> Floats:
        """Compute the cost per epoch (J) and the cost per unit of time (C).

        Parameters
        ----------
        means : numpy.ndarray
            Along the last axis: the mean number of replacements in an epoch, the mean time between
            epochs, and the fraction of epochs that are caused by a failure.

        Returns
        -------
        numpy.ndarray
            J and C, along the last axis.
        """
        cost = self.intervention_cost + means @ self._prices
        return np.stack([cost, cost / means[..., LENGTH]], axis=-1)

    def price_slopes(self, means: Floats, slopes: Floats) -> Floats:
        """Compute the derivatives of `price` by the chain rule.

        Parameters
        ----------
        means : numpy.ndarray
            The three means of an epoch, as for `price`.
        slopes : numpy.ndarray
            The derivatives of the `means` with respect to some parameter, along the last axis.

        Returns
        -------
        numpy.ndarray
            The derivatives of J and C with respect to that parameter, along the last axis.
        """
        of_cost = slopes @ self._prices
        rate = self.price(means)[..., RATE]
        of_rate = (of_cost - rate * slopes[..., LENGTH]) / means[..., LENGTH]
        return np.stack([of_cost, of_rate], axis=-1)

    def costs(self, means: ArrayLike, slopes: Floats) -> dict[str, Any]:
        """Compute the costs and their gradients from the means of an epoch.

        Parameters
        ----------
        means : array_like
            The three means of an epoch, as for `price`. If the third is left out, every epoch is
            taken to be caused by a failure.
        slopes : numpy.ndarray
            The derivatives of the `means` with respect to theta1 (row 0) and theta2 (row 1).

        Returns
        -------
        dict
            The fields `cost`, `cost_rate`, `cost_gradient` and `cost_rate_gradient` of a
            `Performance`.
        """
        table = np.vstack([means, slopes])
        if table.shape[1] == 2:  # no column of failures
            table = np.column_stack([table, [1, 0, 0]])
        cost, rate = self.price(table[0])
        of_cost, of_rate = self.price_slopes(table[0], table[1:]).T + 0.0  # no negative zero
        return {
            "cost": float(cost),
            "cost_rate": float(rate),
            "cost_gradient": of_cost,
            "cost_rate_gradient": of_rate,
        }

    def by_scale(self, length: float | Floats, slopes: Floats) -> Floats:
        """Compute the derivatives of an epoch's means with respect to the scale of the lifetimes.

        Multiplying the lifetimes and the threshold by one factor only changes the unit of time. So
        these derivatives follow from those with respect to the threshold, if there is no cap.

        Parameters
        ----------
        length : float or numpy.ndarray
            Mean time between epochs.
        slopes : numpy.ndarray
            The derivatives of the means (see `price`) with respect to the threshold.

        Returns
        -------
        numpy.ndarray
            The derivatives of the means with respect to `theta1`, in the shape of `slopes`.
        """
        if self.threshold_is_reached:
            changes = -self.threshold * slopes
        else:
            changes = np.zeros_like(slopes, float)
        changes[..., LENGTH] += length
        return changes / self.theta1

    @property
    def _prices(self) -> Floats:
        return np.array([self.replacement_cost, 0.0, self.failure_cost])


def _check_cap(name: str, value: Any) -> float | None:
    return None if value is None or checks.is_infinity(value) else checks.positive(name, value)


@dataclass(frozen=True, repr=False, eq=False)
class Performance(Printable, Generic[Number, Vector]):
    """The long-run costs of a replacement policy, and their gradients.

    Each quantity is an `Estimate` if it was simulated, and a float or an array if it comes from
    `exact`. A gradient has two entries: the derivative with respect to `Policy.theta1`, which is
    the age cap or the scale of the lifetimes, and the derivative with respect to the threshold.

    Attributes
    ----------
    cost : Estimate or float
        Mean cost per epoch (J in the paper).
    cost_rate : Estimate or float
        Mean cost per unit of time (C).
    cost_gradient : Estimate or numpy.ndarray
        Gradient of `cost`.
    cost_rate_gradient : Estimate or numpy.ndarray
        Gradient of `cost_rate`.
    method : str
        The estimator that was used, or "exact".
    events : int or None
        Number of epochs simulated in all replications, including warm-ups and side paths. None for
        an exact solution.
    undefined : float or None
        Fraction of the epochs at which the paper's equation (2), as printed, divides by zero. Those
        terms are left out. None unless the paper's estimator ran without the repair "window".
    """

    cost: Number
    cost_rate: Number
    cost_gradient: Vector
    cost_rate_gradient: Vector
    method: str = "exact"
    events: int | None = None
    undefined: float | None = None
