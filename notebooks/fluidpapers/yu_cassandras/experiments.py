"""The models, and the parts of experiments that several cells of the notebook share."""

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


# A walk is one run of stochastic approximation. Its key is a scenario and a name in `WALKS`.
Walks = Mapping[tuple[int, str], Optimum]
WALKS: dict[str, dict[str, Any]] = {  # the settings that each name stands for
    "SFM": {"model": "fluid", "method": "ipa"},
    "DES, literal": {"model": "discrete", "method": "literal"},
    "DES, ours": {"model": "discrete", "method": "ipa"},
}


PIECES = 50  # replications into which one run is split, to estimate its standard error


# The level sticks at a hedging point only if min_feed < service_rate < max_feed, which holds in
# neither scenario.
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
    """Validate the parameters, and return the two scenarios that they describe."""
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
    """Return the walks of scenario `number`, keyed by name."""
    return {name: walk for (scenario, name), walk in walks.items() if scenario == number}


def named(scenarios: Scenarios) -> dict[str, Workcenter]:
    """Return the scenarios and the `STICKING` workcenter, keyed by the names used in tables."""
    return {f"Scenario {k}": center for k, center in scenarios.items()} | {"sticking": STICKING}


@contextmanager
def poor_estimates_expected() -> Iterator[None]:
    """Silence the library's warnings, where a biased or skewed estimator is used on purpose."""
    with warnings.catch_warnings(action="ignore", category=FluidlibWarning):
        yield


def varying_rates(run: Run, outages: int = 300) -> pd.DataFrame:
    """Generate Weibull on and off times, and smoothly varying rates at 100 points per outage."""
    rng = np.random.default_rng(run.seed("varying rates"))
    ups = Weibull(2.5, 11).sample(outages, seed=run.seed("up times"))
    downs = Weibull(0.9, 6).sample(outages, seed=run.seed("down times"))
    switches = np.column_stack([ups, downs]).cumsum()
    time = np.union1d(np.linspace(0, switches[-1], 100 * outages), switches)

    def wander() -> Floats:
        """Return a smooth random function of `time`, with values between -1 and 1."""
        speeds = rng.uniform(0.05, 0.5, 3)
        starts = rng.uniform(0, 2 * np.pi, 3)
        return np.sin(time[:, None] * speeds + starts).mean(axis=1)

    on = np.searchsorted(switches, time, side="right") % 2 == 0
    return pd.DataFrame({"time": time, "server_on": on}).assign(
        max_feed=17 + 8 * wander(), min_feed=6 + 3 * wander(), service_rate=20 + 8 * wander()
    )


@functools.lru_cache(maxsize=8)
def solved(center: Workcenter, model: str) -> Optimum:
    """Return the exact optimum of the "fluid" or the "discrete" `model`."""
    return hedging.optimize(center, model=model, method="exact")


class Search(NamedTuple):
    """Simulated values of the discrete system's objective, on a grid around its exact optimum."""

    points: Floats
    objective: Estimate[Floats]
    solved: Optimum

    @property
    def thresholds(self) -> Floats:
        """The point with the highest simulated objective."""
        return self.points[self.objective.mean.argmax()]

    @property
    def top(self) -> int:
        """The index of the point that is nearest to the exact optimum."""
        return self.nearest(self.solved.thresholds)

    def nearest(self, point: Floats) -> int:
        return int(np.linalg.norm(self.points - point, axis=1).argmin())

    @property
    def gaps(self) -> Estimate[Floats]:
        """The simulated objective at the point `top`, minus that at each point."""
        return self.objective[self.top] - self.objective

    @property
    def resolution(self) -> float:
        """The smallest loss in J that the scorecard's test detects: the median over the points."""
        return float(np.median([allowance(Value.of(gap)) for gap in self.gaps]))


def as_simulated(search: Search, center: Workcenter) -> tuple[Workcenter, Search]:
    """Return the workcenter that `search` was run on, and the search with its exact optimum."""
    center, points = made_with(search.objective, center, thresholds=search.points)
    return center, Search(np.array(points, float), search.objective, solved(center, "discrete"))


def near_the_top(center: Workcenter) -> Floats:
    """Return a grid of hedging points about 2% of B apart, around the exact discrete optimum.

    The grid is wider in z1, because the surface is flatter in that direction.
    """
    z0, z1 = solved(center, "discrete").thresholds
    spacing = max(1, round(center.overflow_level / 50))
    return pairs(center, z0 + spacing * np.arange(-3, 4), z1 + spacing * np.arange(-5, 6))


def pairs(center: Workcenter, z0: Floats, z1: Floats) -> Floats:
    """Return the feasible pairs of the grid `z0` × `z1`: those with 0 ≤ z0 ≤ z1 < B."""
    return np.array([(a, b) for a in z0 for b in z1 if 0 <= a <= b < center.overflow_level], float)


@functools.lru_cache(maxsize=8)
def whole_surface(center: Workcenter, side: int = 100) -> tuple[Floats, Floats]:
    """Return positive integer pairs, at most `side` per axis, and their exact discrete J."""
    levels = np.arange(1.0, center.overflow_level, math.ceil(center.overflow_level / side))
    points = pairs(center, levels, levels)
    return points, hedging.exact_surface(center, thresholds=points, model="discrete")


class Peak:
    """One model's exact response surface near its optimum."""

    def __init__(self, center: Workcenter, model: str) -> None:
        self.center = center
        self.model = model
        self.best = solved(center, model)

    def loss(self, point: ArrayLike) -> float:
        """Return the optimal J minus the J at `point`."""
        there = hedging.exact_surface(self.center, thresholds=np.array([point]), model=self.model)
        return max(0.0, float(self.best.objective) - float(there[0]))

    def ranges(self, loss: float) -> Floats:
        """Return the ranges of z0 and z1 (rows) over the points whose loss is at most `loss`."""
        if self.model == "discrete":
            points, values = whole_surface(self.center)
            near = points[values >= float(self.best.objective) - loss]
            return np.column_stack([near.min(axis=0) - 0.5, near.max(axis=0) + 0.5])
        z = self.best.thresholds  # near this optimum, the fluid's J is treated as quadratic
        slopes = [hedging.exact(self.center, thresholds=z + e).gradient for e in np.eye(2)]
        reach = np.sqrt(-2 * loss * np.linalg.inv(slopes).diagonal())
        return np.column_stack([z - reach, z + reach])


def printed_point(run: Run, number: int, name: str) -> Floats:
    """Return the optimum that the paper prints under this `name` for scenario `number`."""
    return np.array([run.card.printed(f"Scenario {number}", f"{name} z{r}").mean for r in (0, 1)])


def printed_texts(run: Run, number: int, name: str) -> list[str]:
    """Return the coordinates of a printed optimum as text, with the paper's digits."""
    return [run.card.text(f"Scenario {number}", f"{name} z{r}") for r in (0, 1)]


def point_as_printed(run: Run, number: int, name: str) -> str:
    return "({}, {})".format(*printed_texts(run, number, name))


def spelled_loss(loss: float) -> Spelled:
    return Spelled(f"{loss:.1e}" if loss else "0")


def shown(point: ArrayLike, digits: int = 2) -> str:
    return "({:g}, {:g})".format(*np.round(np.asarray(point, float), digits))
