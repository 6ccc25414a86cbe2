"""A server that comes and goes, fed by a source that slows down when the buffer is high."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.estimates import Number, Printable, Vector
from fluidlib.laws import ties

METHODS = {"fluid": ("ipa", "smoothed", "printed"), "discrete": ("finite", "ipa", "literal")}
MODELS = tuple(METHODS)
OFF, ON = range(2)
MOST_REGIMES = 50  # the exact solvers' work grows with the cube of this number
_MOST_PARTS = 1e9  # the highest discrete B; levels must fit in 32-bit integers
_SEPARATION = 1e-11  # relative to B; above rounding error, and too small to change a result

Thresholds = Sequence[float] | Floats  # (z0, z1)


@dataclass(frozen=True, kw_only=True)
class Workcenter:
    """The feed is `max_feed` while the buffer is below its threshold, and otherwise `min_feed`.

    The threshold is z0 while the server is off and z1 while it is on. The buffer is unbounded.

    Parameters
    ----------
    service_rate, failure_rate, repair_rate
        The rate of service while on (mu), of going off (q_u), and of coming back (q_d).
    max_feed, min_feed
        lambda_max and lambda_min, one for each regime of the source.
    regime_rates
        The rate of leaving each regime (q_l) for the next; after the last comes the first.
    overflow_level, penalty
        Each unit of time at or above this level (B) costs the penalty (gamma).
    """

    service_rate: float
    failure_rate: float
    repair_rate: float
    max_feed: Sequence[float]
    min_feed: Sequence[float]
    regime_rates: Sequence[float] = ()
    overflow_level: float
    penalty: float

    def __post_init__(self) -> None:
        def feeds(name: str, value: object, *lengths: int) -> tuple[float, ...]:
            return checks.each(
                name, value if np.iterable(value) else [value], checks.nonnegative, *lengths
            )

        checks.fields(self, max_feed=feeds)
        regimes = checks.count("the length of max_feed", len(self.max_feed), most=MOST_REGIMES)
        checks.fields(
            self,
            service_rate=checks.positive,
            failure_rate=checks.positive,
            repair_rate=checks.positive,
            min_feed=lambda *given: feeds(*given, regimes),
            regime_rates=checks.sequence_of(checks.positive, regimes if regimes > 1 else 0),
            overflow_level=checks.positive,
            penalty=checks.nonnegative,
        )
        _, *rates = ties.merged([self.service_rate, *self.max_feed, *self.min_feed])
        object.__setattr__(self, "max_feed", tuple(rates[:regimes]))
        object.__setattr__(self, "min_feed", tuple(rates[regimes:]))
        if any(np.greater(self.min_feed, self.max_feed)) or not any(self.max_feed):
            raise ValueError("max_feed must be at least min_feed in every regime, and not all zero")
        if not ties.below(self.least_load, 1):
            raise ValueError(
                "unstable workcenter: min_feed averages "
                f"{self.least_load * self.capacity:.4g}, and service_rate with its "
                f"outages only {self.capacity:.4g}"
            )

    @property
    def capacity(self) -> float:
        """The long-run rate of service, were there always work."""
        return self.service_rate * self.repair_rate / (self.failure_rate + self.repair_rate)

    @property
    def least_load(self) -> float:
        """The mean of `min_feed` over the `capacity`: the load while the buffer is high."""
        return float(self.regime_shares @ self.min_feed) / self.capacity

    @property
    def regime_shares(self) -> Floats:
        """The share of time in each regime."""
        stays = 1 / np.array(self.regime_rates or [1.0])
        return stays / stays.sum()

    @property
    def slowest_cycle(self) -> float:
        """The mean time of a round of the server's states, or of the regimes if that is longer."""
        return max(
            1 / self.failure_rate + 1 / self.repair_rate, sum(1 / q for q in self.regime_rates)
        )

    @property
    def switch_rate(self) -> float:
        """Changes of server or regime per unit of time."""
        of_regime = self.regime_shares @ self.regime_rates if self.regime_rates else 0
        return float(2 / (1 / self.failure_rate + 1 / self.repair_rate) + of_regime)

    @property
    def phases(self) -> "Phases":
        regimes = len(self.max_feed)
        return Phases(
            high=np.repeat(self.max_feed, 2),
            low=np.repeat(self.min_feed, 2),
            service=np.tile([0, self.service_rate], regimes),
            server_rate=np.tile([self.repair_rate, self.failure_rate], regimes),
            regime_rate=np.repeat(self.regime_rates or [0.0], 2),
        )


class Phases(NamedTuple):
    """Rates by phase, which is 2 * regime + (1 if the server is on)."""

    high: Floats
    low: Floats
    service: Floats
    server_rate: Floats
    regime_rate: Floats

    @property
    def generator(self) -> Floats:
        identity = np.eye(len(self.high))
        server = identity[np.arange(len(identity)) ^ 1]
        regime = np.roll(identity, 2, axis=1)
        moves = self.server_rate[:, None] * server + self.regime_rate[:, None] * regime
        return moves - np.diag(self.server_rate + self.regime_rate)

    def feed(self, level: float, thresholds: Sequence[float]) -> Floats:
        """The feed in each phase, at a `level` or just above it."""
        return np.where(level < np.resize(thresholds, len(self.high)), self.high, self.low)

    def dwells(self, still: NDArray[np.bool_]) -> Floats:
        """The mean time spent at a level, for each unit of time spent passing it in each phase.

        It is more than 1 if the phase can give way to one in which the level stands `still`. Such
        stays are rare at any one level, and long, so estimators count their mean in this way.
        """
        rates = self.generator
        waits = np.linalg.solve(-rates[np.ix_(still, still)], np.ones(still.sum()))
        return np.where(still, 1, 1 + rates[:, still] @ waits)


class Marks(NamedTuple):
    """The levels that matter: z0, z1 and B."""

    thresholds: tuple[float, float]
    overflow: float


def check_marks(thresholds: Thresholds, overflow_level: float, model: str) -> Marks:
    """Parts are whole, so the discrete model rounds up. In the fluid one, thresholds that touch
    each other, 0 or B are parted by a gap, which settles the side from which gradients are taken.
    """
    given = checks.each("thresholds", thresholds, lambda _, value: value, 2)
    z0, z1 = checks.each("thresholds", given, checks.nonnegative)
    if ties.below(z1, z0):
        raise ValueError(f"thresholds must have z0 <= z1, not z0 = {z0:g} > z1 = {z1:g}")
    if max(given) >= overflow_level:  # as given, so that the last float below it still serves
        raise ValueError(
            f"thresholds must be below overflow_level, {overflow_level:g}, not z1 = {z1:g}"
        )
    if checks.choice("model", model, MODELS) == "discrete":
        checks.count("overflow_level", math.ceil(overflow_level), most=_MOST_PARTS)
        tie = ties.tolerance(min(overflow_level, 1000))  # far below one part, however large B is
        z0, z1, top = (float(math.ceil(level - tie)) for level in (min(z0, z1), z1, overflow_level))
        return Marks((z0, z1), top)
    gap = _SEPARATION * overflow_level
    z1 = min(max(z1, 2 * gap), overflow_level - gap)
    z0 = min(max(z0, gap), z1 - gap)
    return Marks((z0, z1), overflow_level)


def check_points(thresholds: ArrayLike, overflow_level: float, model: str) -> list[Marks]:
    """`check_marks` for each row (z0, z1)."""
    points = checks.array("thresholds", thresholds, dimensions=2)
    return [check_marks(point, overflow_level, model) for point in points.tolist()]


def check_method(model: str, method: str) -> str:
    """A method of this model, with "auto" resolved."""
    options = METHODS[checks.choice("model", model, MODELS)]
    checks.choice(f"{model} method", method, ("auto", *options))
    return options[0] if method == "auto" else method


@dataclass(frozen=True, repr=False, eq=False)
class Performance(Printable, Generic[Number, Vector]):
    """`Estimate`s from `estimate` and `from_log`; floats and arrays from `exact`.

    Attributes
    ----------
    throughput, overflow, objective
        The mean feed (Q), the share of time at or above B (R), and J = Q - gamma R.
    gradient, throughput_gradient, overflow_gradient
        Those of J, Q and R by (z0, z1). In the discrete model they are forward differences,
        such as J(z + e_r) - J(z).
    method, events
        The estimator used, and the events simulated or read in all.
    """

    throughput: Number
    overflow: Number
    objective: Number
    gradient: Vector
    throughput_gradient: Vector
    overflow_gradient: Vector
    method: str = "exact"
    events: int | None = None
