"""The workcenter, the validation of its thresholds, and the results that describe it."""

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
_SEPARATION = 1e-11  # relative to B; above rounding error, and too small to matter

Thresholds = Sequence[float] | Floats  # (z0, z1)


@dataclass(frozen=True, kw_only=True)
class Workcenter:
    """An unreliable server, fed by a source that slows down when the buffer is high.

    The feed rate is `max_feed` while the buffer's level is below the threshold, and `min_feed`
    above it. The threshold is z0 while the server is off, and z1 while it is on. The buffer is
    unbounded, so overflow costs a penalty but loses no parts. The times for which the server is on
    or off, and the durations of the source's regimes, are exponential. All rates must use the same
    unit of time.

    Parameters
    ----------
    service_rate : float
        Parts served per unit of time while the server is on (mu in the paper).
    failure_rate : float
        Rate at which the server goes off, whether or not it has work (q_u).
    repair_rate : float
        Rate at which the server comes back on (q_d).
    max_feed : float or sequence of float
        Parts fed per unit of time below the threshold (lambda_max). Give one rate for each regime
        of the source, for up to 50 regimes.
    min_feed : float or sequence of float
        Parts fed per unit of time above the threshold (lambda_min), for each regime. It may be 0.
    regime_rates : sequence of float, optional
        Rate at which each regime ends (q_l). The regimes follow each other in a cycle. Omit this
        argument if there is only one regime.
    overflow_level : float
        The level, in parts, at or above which the buffer is in overflow (B). The discrete model
        allows up to a billion parts.
    penalty : float
        Cost of one unit of time in overflow, in parts of throughput (gamma).

    Raises
    ------
    ValueError
        If an argument is out of range, `min_feed` exceeds `max_feed` in a regime, or the mean of
        `min_feed` is not below the `capacity`, so that the buffer would grow without limit.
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
            raise ValueError(
                "max_feed must be at least min_feed in every regime, and positive in at least one"
            )
        if not ties.below(self.least_load, 1):
            raise ValueError(
                "unstable workcenter: the mean of min_feed, "
                f"{self.least_load * self.capacity:.4g}, must be below the mean service rate "
                f"including outages, {self.capacity:.4g}"
            )

    @property
    def capacity(self) -> float:
        """Long-run service rate if the server always has work, in parts per unit of time."""
        return self.service_rate * self.repair_rate / (self.failure_rate + self.repair_rate)

    @property
    def least_load(self) -> float:
        """Load while the buffer is above both thresholds: mean `min_feed` over `capacity`."""
        return float(self.regime_shares @ self.min_feed) / self.capacity

    @property
    def regime_shares(self) -> Floats:
        """Long-run fraction of the time that the source spends in each regime."""
        stays = 1 / np.array(self.regime_rates or [1.0])
        return stays / stays.sum()

    @property
    def slowest_cycle(self) -> float:
        """Mean duration of an on-off cycle, or of a cycle of the regimes if that is longer."""
        return max(
            1 / self.failure_rate + 1 / self.repair_rate, sum(1 / q for q in self.regime_rates)
        )

    @property
    def switch_rate(self) -> float:
        """Mean number of failures, repairs and changes of regime per unit of time."""
        of_regime = self.regime_shares @ self.regime_rates if self.regime_rates else 0
        return float(2 / (1 / self.failure_rate + 1 / self.repair_rate) + of_regime)

    @property
    def phases(self) -> "Phases":
        """The rates for each pair of a regime and a server state, as the simulators use them."""
        regimes = len(self.max_feed)
        return Phases(
            high=np.repeat(self.max_feed, 2),
            low=np.repeat(self.min_feed, 2),
            service=np.tile([0, self.service_rate], regimes),
            server_rate=np.tile([self.repair_rate, self.failure_rate], regimes),
            regime_rate=np.repeat(self.regime_rates or [0.0], 2),
        )


class Phases(NamedTuple):
    """The rates in each phase. A phase is numbered 2 * regime + (1 if the server is on)."""

    high: Floats
    low: Floats
    service: Floats
    server_rate: Floats
    regime_rate: Floats

    @property
    def generator(self) -> Floats:
        """The generator of the Markov chain of the phases."""
        identity = np.eye(len(self.high))
        server = identity[np.arange(len(identity)) ^ 1]
        regime = np.roll(identity, 2, axis=1)
        moves = self.server_rate[:, None] * server + self.regime_rate[:, None] * regime
        return moves - np.diag(self.server_rate + self.regime_rate)

    def feed(self, level: float, thresholds: Sequence[float]) -> Floats:
        """Return the feed rate in each phase, at `level` or just above it."""
        return np.where(level < np.resize(thresholds, len(self.high)), self.high, self.low)

    def dwells(self, still: NDArray[np.bool_]) -> Floats:
        """Return the mean time at a level, per unit of time spent passing it in each phase.

        The factor exceeds 1 if the phase can change to one in which the level stands `still`.
        Such stops are long, and rare at any given level, so the estimators count their mean in
        this way instead of waiting to observe them.
        """
        rates = self.generator
        waits = np.linalg.solve(-rates[np.ix_(still, still)], np.ones(still.sum()))
        return np.where(still, 1, 1 + rates[:, still] @ waits)


class Marks(NamedTuple):
    """The levels at which the feed or the cost changes: the thresholds z0 and z1, and B."""

    thresholds: tuple[float, float]
    overflow: float


def check_marks(thresholds: Thresholds, overflow_level: float, model: str) -> Marks:
    """Validate the thresholds, and return the levels that the `model` uses.

    The discrete model rounds them up to whole parts. In the fluid model, a threshold that equals 0,
    B or the other threshold is moved away by a tiny gap, which fixes the side of its derivative.
    """
    given = checks.each("thresholds", thresholds, lambda _, value: value, 2)
    z0, z1 = checks.each("thresholds", given, checks.nonnegative)
    if ties.below(z1, z0):
        raise ValueError(f"thresholds must have z0 <= z1, not z0 = {z0:g} > z1 = {z1:g}")
    if max(given) >= overflow_level:  # unrounded, so that any float below B is accepted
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
    """Apply `check_marks` to each row (z0, z1)."""
    points = checks.array("thresholds", thresholds, dimensions=2)
    return [check_marks(point, overflow_level, model) for point in points.tolist()]


def check_method(model: str, method: str) -> str:
    """Validate a method of this `model`, and replace "auto" by the default method."""
    options = METHODS[checks.choice("model", model, MODELS)]
    checks.choice(f"{model} method", method, ("auto", *options))
    return options[0] if method == "auto" else method


@dataclass(frozen=True, repr=False, eq=False)
class Performance(Printable, Generic[Number, Vector]):
    """The throughput, overflow and objective of a workcenter, and their gradients.

    Each quantity is an `Estimate` if it comes from `estimate` or `from_log`, and a float or an
    array if from `exact`. A gradient has two entries, the derivatives with respect to z0 and z1. In
    the discrete model they are forward differences: the change if that threshold is one part
    higher. In the fluid model with z0 = z1, the derivative with respect to z0 is taken from the
    left, because z0 may not exceed z1.

    Attributes
    ----------
    throughput : Estimate or float
        Mean feed rate, in parts per unit of time (Q in the paper).
    overflow : Estimate or float
        Fraction of the time for which the level is at or above `overflow_level` (R).
    objective : Estimate or float
        ``throughput - penalty * overflow`` (J), in parts per unit of time.
    gradient : Estimate or numpy.ndarray
        Gradient of the objective with respect to the thresholds.
    throughput_gradient : Estimate or numpy.ndarray
        Gradient of the throughput with respect to the thresholds.
    overflow_gradient : Estimate or numpy.ndarray
        Gradient of the overflow with respect to the thresholds.
    method : str
        The estimator that was used, or "exact".
    events : int or None
        Number of events simulated in all replications, without the warm-up, or read from the log.
        None for an exact solution.
    """

    throughput: Number
    overflow: Number
    objective: Number
    gradient: Vector
    throughput_gradient: Vector
    overflow_gradient: Vector
    method: str = "exact"
    events: int | None = None
