"""The models, and the pieces of experiments that the notebook's cells share."""

import functools
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fluidlib import checks, hedging
from fluidlib.checks import Floats
from fluidlib.companion.comparison import Value, allowance
from fluidlib.companion.notebook import Run
from fluidlib.companion.subject import made_with
from fluidlib.companion.tables import Spelled
from fluidlib.errors import FluidlibWarning
from fluidlib.estimates import Estimate
from fluidlib.hedging import Optimum, Workcenter
from fluidlib.laws import Weibull

Scenarios = Mapping[int, Workcenter]


Walks = Mapping[tuple[int, str], Optimum]  # by scenario, and by one of the `WALKS`
WALKS: dict[str, dict[str, Any]] = {  # the settings that each name stands for
    "SFM": {"model": "fluid", "method": "ipa"},
    "DES, literal": {"model": "discrete", "method": "literal"},
    "DES, ours": {"model": "discrete", "method": "ipa"},
}


PIECES = 50  # of one run's time, to measure its error


# Neither scenario ever sticks at a hedging point, which needs min_feed < service_rate < max_feed.
STICKING = Workcenter(
    service_rate=20,
    failure_rate=0.1,
    repair_rate=0.3,
    max_feed=[28, 8],
    min_feed=[10, 3],
    regime_rates=[0.05, 0.05],
    overflow_level=100,
    penalty=9,
)


def check_model(given: Mapping[str, Any]) -> dict[int, Workcenter]:
    """The two scenarios that the parameters describe."""
    shared = ("service_rate", "failure_rate", "overflow_level")
    own = ("max_feed", "min_feed", "repair_rate", "penalty")
    one = Workcenter(**{key: given[key] for key in shared + own})
    two = replace(one, **{key: given[f"{key}_2"] for key in (*own, "regime_rates")})
    checks.count("overflow_level, in whole parts,", math.floor(one.overflow_level), 4, 1e9)
    checks.count("iterations", given["iterations"])
    if given["horizon"] is not None:
        checks.positive("horizon", given["horizon"])
    return {1: one, 2: two}


def walks_of(walks: Walks, number: int) -> dict[str, Optimum]:
    """Those of one scenario, by name."""
    return {name: walk for (scenario, name), walk in walks.items() if scenario == number}


def named(scenarios: Scenarios) -> dict[str, Workcenter]:
    return {f"Scenario {k}": center for k, center in scenarios.items()} | {"sticking": STICKING}


@contextmanager
def poor_estimates_expected() -> Iterator[None]:
    """Silence the library's warnings where a biased or skewed estimator is the subject."""
    with warnings.catch_warnings(action="ignore", category=FluidlibWarning):
        yield


def varying_rates(run: Run, outages: int = 300) -> pd.DataFrame:
    """Weibull up and down times, and rates that wander smoothly, on a grid of 100 rows a cycle."""
    rng = np.random.default_rng(run.seed("varying rates"))
    ups = Weibull(2.5, 11).sample(outages, seed=run.seed("up times"))
    downs = Weibull(0.9, 6).sample(outages, seed=run.seed("down times"))
    switches = np.column_stack([ups, downs]).cumsum()
    time = np.union1d(np.linspace(0, switches[-1], 100 * outages), switches)

    def wander() -> Floats:
        """Within -1 and 1."""
        speeds = rng.uniform(0.05, 0.5, 3)
        starts = rng.uniform(0, 2 * np.pi, 3)
        return np.sin(time[:, None] * speeds + starts).mean(axis=1)

    on = np.searchsorted(switches, time, side="right") % 2 == 0
    return pd.DataFrame({"time": time, "server_on": on}).assign(
        max_feed=17 + 8 * wander(), min_feed=6 + 3 * wander(), service_rate=20 + 8 * wander()
    )


@functools.lru_cache(maxsize=8)
def solved(center: Workcenter, model: str) -> Optimum:
    return hedging.optimize(center, model=model, method="exact")


class Search(NamedTuple):
    """A simulated piece of the discrete system's response surface."""

    points: Floats
    objective: Estimate[Floats]
    solved: Optimum

    @property
    def thresholds(self) -> Floats:
        """The best of the simulated points."""
        return self.points[self.objective.mean.argmax()]

    @property
    def top(self) -> int:
        """The index of the point that is the exact optimum, or nearest to it."""
        return self.nearest(self.solved.thresholds)

    def nearest(self, point: Floats) -> int:
        return int(np.linalg.norm(self.points - point, axis=1).argmin())

    @property
    def gaps(self) -> Estimate[Floats]:
        """How far each point lies below the `top`."""
        return self.objective[self.top] - self.objective

    @property
    def resolution(self) -> float:
        """The least loss of J that the run detects, by the scorecard's rule, at a typical point."""
        return float(np.median([allowance(Value.of(gap)) for gap in self.gaps]))


def as_simulated(search: Search, center: Workcenter) -> tuple[Workcenter, Search]:
    """The workcenter that a search was run on, and the search with that one's exact optimum."""
    center, points = made_with(search.objective, center, thresholds=search.points)
    return center, Search(np.array(points, float), search.objective, solved(center, "discrete"))


def near_the_top(center: Workcenter) -> Floats:
    """Pairs about 2% of B apart, around the discrete system's exact optimum.

    The grid reaches further in z1, along which the surface is flatter.
    """
    z0, z1 = solved(center, "discrete").thresholds
    spacing = max(1, round(center.overflow_level / 50))
    return pairs(center, z0 + spacing * np.arange(-3, 4), z1 + spacing * np.arange(-5, 6))


def pairs(center: Workcenter, z0: Floats, z1: Floats) -> Floats:
    """Those of a grid that are allowed."""
    return np.array([(a, b) for a in z0 for b in z1 if 0 <= a <= b < center.overflow_level], float)


@functools.lru_cache(maxsize=8)
def whole_surface(center: Workcenter, side: int = 100) -> tuple[Floats, Floats]:
    """Positive whole pairs, at most so many to a `side`, and the exact J of the discrete system."""
    levels = np.arange(1.0, center.overflow_level, math.ceil(center.overflow_level / side))
    points = pairs(center, levels, levels)
    return points, hedging.exact_surface(center, thresholds=points, model="discrete")


class Peak:
    """The top of one model's exact response surface."""

    def __init__(self, center: Workcenter, model: str) -> None:
        self.center = center
        self.model = model
        self.best = solved(center, model)

    def loss(self, point: ArrayLike) -> float:
        """How much less J is there than at the top."""
        there = hedging.exact_surface(self.center, thresholds=np.array([point]), model=self.model)
        return max(0.0, float(self.best.objective) - float(there[0]))

    def ranges(self, loss: float) -> Floats:
        """For z0 and z1 (rows), the lowest and highest among points that lose at most so much."""
        if self.model == "discrete":
            points, values = whole_surface(self.center)
            near = points[values >= float(self.best.objective) - loss]
            return np.column_stack([near.min(axis=0) - 0.5, near.max(axis=0) + 0.5])
        z = self.best.thresholds  # the top of the fluid's surface is taken for a paraboloid
        slopes = [hedging.exact(self.center, thresholds=z + e).gradient for e in np.eye(2)]
        reach = np.sqrt(-2 * loss * np.linalg.inv(slopes).diagonal())
        return np.column_stack([z - reach, z + reach])


def printed_point(run: Run, number: int, name: str) -> Floats:
    return np.array([run.card.printed(f"Scenario {number}", f"{name} z{r}").mean for r in (0, 1)])


def printed_texts(run: Run, number: int, name: str) -> list[str]:
    """The coordinates of that point, as the paper prints them."""
    return [run.card.text(f"Scenario {number}", f"{name} z{r}") for r in (0, 1)]


def point_as_printed(run: Run, number: int, name: str) -> str:
    return "({}, {})".format(*printed_texts(run, number, name))


def spelled_loss(loss: float) -> Spelled:
    return Spelled(f"{loss:.1e}" if loss else "0")


def shown(point: ArrayLike, digits: int = 2) -> str:
    return "({:g}, {:g})".format(*np.round(np.asarray(point, float), digits))
