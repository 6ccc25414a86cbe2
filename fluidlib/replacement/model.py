"""Identical components, replaced on failure and, while the crew is there, for their age."""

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

MOST_COMPONENTS = 1000  # the work of an epoch and the length of the warm-up both grow with it
_NEVER = 1e-12  # a probability so small that no simulation would see the event
_SMALLEST_JUMP = 0.01  # of the density, times the mean lifetime, that counts as a jump

REPLACED, LENGTH, FAILURES = range(3)  # the last axis of an epoch's `means`
COST, RATE = range(2)  # that of their `Policy.price`: J and C


class Rule(NamedTuple):
    """A policy as kernels take it."""

    law: Floats
    invertible: Floats  # the same law, with quantiles that are quick to find
    threshold: float
    cap: float  # infinite if there is none


class Kinks(NamedTuple):
    """The values of each parameter at which the costs have two slopes."""

    thresholds: list[float]
    caps: list[float]


@dataclass(frozen=True)
class Policy:
    """Whenever a component fails or reaches `age_cap`, all older than `threshold` go with it.

    Parameters
    ----------
    components, lifetime
        How many there are (N), and the law of each one's life (F).
    threshold
        The age above which a working component is replaced at an intervention (theta2).
        `math.inf` stands for never.
    intervention_cost, replacement_cost
        For each intervention, or epoch (c_I), and for each component replaced (c_R).
    age_cap
        The age that forces an intervention, if any. It must exceed a finite threshold.
    failure_cost
        What an epoch costs on top if a failure caused it, rather than the cap.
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
        """The cap if there is one. Otherwise the scale of the law, all lives changing with it:
        `scale` of a Weibull or gamma law, `high` of a uniform one, and the mean of any other.
        """
        law = self.lifetime
        if self.age_cap is not None:
            return self.age_cap
        if isinstance(law, Weibull | Gamma):
            return law.scale
        return law.high if isinstance(law, Uniform) else law.mean

    @property
    def cap(self) -> float:
        """`age_cap`, or infinity if there is none."""
        return self.age_cap or math.inf

    @property
    def rule(self) -> Rule:
        return Rule(self.lifetime.packed, self.lifetime.invertible, self.threshold, self.cap)

    @property
    def threshold_is_reached(self) -> bool:
        """Whether a part can be older than the threshold when another fails."""
        if self.components == 1 or self.threshold == math.inf:
            return False
        return bool(self.lifetime.survival(self.threshold) > _NEVER)

    @property
    def kinks(self) -> Kinks:
        """They lie where the cap is twice the threshold, and where the density jumps."""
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
        """Whether the cap is so tight that parts of different ages are mixed only by failures."""
        spared = self.lifetime.cdf(min(self.threshold, self.cap * (1 - ties.RELATIVE))) > 0
        return bool(self.components > 1 and spared and ties.below(self.cap, 2 * self.threshold))

    def warm_up(self, epochs: int) -> int:
        """How many epochs to discard before so many are counted: about 20 failures a part."""
        failures = self.lifetime.cdf(self.cap) if self.keeps_cohorts else 1.0
        length = diagnostics.warm_up(self.components / failures, epochs)
        return math.ceil(length * (1 - ties.RELATIVE))  # rounding error must not add an epoch

    def price(self, means: Floats) -> Floats:
        """(J, C), from the (replacements, length, failures) of an epoch. Both are the last axis."""
        cost = self.intervention_cost + means @ self._prices
        return np.stack([cost, cost / means[..., LENGTH]], axis=-1)

    def price_slopes(self, means: Floats, slopes: Floats) -> Floats:
        """The derivatives of `price(means)`, from those of the `means`."""
        of_cost = slopes @ self._prices
        rate = self.price(means)[..., RATE]
        of_rate = (of_cost - rate * slopes[..., LENGTH]) / means[..., LENGTH]
        return np.stack([of_cost, of_rate], axis=-1)

    def costs(self, means: ArrayLike, slopes: Floats) -> dict[str, Any]:
        """The fields of a `Performance`, from the `means` of an epoch.

        `slopes[i]` holds their derivatives by theta1 (i = 0) and theta2 (i = 1). If the failures
        are left out, every epoch is one.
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
        """The derivatives of an epoch's means by the scale, from its `slopes` by the threshold:
        stretching the lives and the threshold together only changes the unit of time.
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
    """`Estimate`s from `estimate`; floats and arrays from `exact`.

    Attributes
    ----------
    cost, cost_rate
        The long-run cost of an epoch (J), and of a unit of time (C).
    cost_gradient, cost_rate_gradient
        Their derivatives by (theta1, theta2); see `Policy.theta1`.
    method, events
        The estimator used, and the epochs simulated in all, side paths included.
    undefined
        For the paper's estimator as printed: the share of epochs at which equation (2) divides
        by zero. Those terms are left out.
    """

    cost: Number
    cost_rate: Number
    cost_gradient: Vector
    cost_rate_gradient: Vector
    method: str = "exact"
    events: int | None = None
    undefined: float | None = None
