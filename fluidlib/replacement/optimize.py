"""The threshold, the age cap, or the pair of them, with the lowest cost per unit of time.

The best age is often 0 or infinite, and the cost can have several local minima. So both methods
start from a grid over all ages. An end of the grid is preferred to any age that is not measurably
better.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar
from scipy.special import expit

from fluidlib import checks, search
from fluidlib.checks import Floats
from fluidlib.errors import NoExactSolution
from fluidlib.estimates import Estimate, Printable
from fluidlib.estimates.origin import traced
from fluidlib.replacement.beyond import differences
from fluidlib.replacement.exact import cost_rate
from fluidlib.replacement.model import RATE, Policy
from fluidlib.replacement.simulate import costs, warn_if_unreliable
from fluidlib.replication import RunOptions, replicate

_NEGLIGIBLE = 1e-6  # a relative difference of cost rates that is within the error of `exact`
_CONVERGED = 1e-8  # a relative improvement at which the ages are accurate to about four digits
_AGE_TOLERANCE = 1e-5  # relative to the bracket of the best age; finer than those four digits

# The sizes of the grids are rules of thumb. A simulated age costs much more than a solved one.
_STAGES = 3  # of a simulated search: the first grid, and two finer ones
_FINER_GRID = 11  # number of ages, to which at most as many atoms are added
_MOST_ATOMS_SIMULATED = 40
_MOST_ATOMS_SOLVED = 1000
_NEAR_BOUND = np.array([0.02, 0.3])  # of the grid's first cell, to find a minimum near its end
_OLD = 0.95  # the quantile of the lifetime above which a threshold has little effect
_COARSE_THRESHOLDS = (0.2, 0.4, 0.7)  # times that quantile, or the cap if it is lower
_MARGIN = 0.01  # relative distance that keeps the cap above the threshold
_LOWEST_CAP = 1e-6  # in mean lifetimes: a cap cannot be 0


@dataclass(frozen=True, repr=False, eq=False)
class Optimum(Printable):
    """The best policy that `optimize` found.

    Attributes
    ----------
    threshold : float
        The best threshold, which is `math.inf` if it is best never to use one. If only the cap was
        optimized, this is the threshold of the given policy.
    cost_rate : Estimate or float
        Cost per unit of time of the best policy. It is a float with ``method="exact"``. Otherwise
        it is an `Estimate`, whose standard error is 0 if the exact solver could be used.
    history : pandas.DataFrame
        A row for each age, or pair of ages, that was tried, with its `cost_rate`.
    age_cap : float or None
        The best age cap, which is `math.inf` if it is best to have none. If only the threshold was
        optimized, this is the `age_cap` of the given policy.
    note : str or None
        None for an ordinary minimum. Otherwise an explanation, which begins in one of three ways.
        With "never", the answer is `math.inf`. With "no effect", it is the given policy's value.
        With "at a bound", it is a threshold of 0, or the lowest cap that was tried. If both ages
        have a note, the two are joined by a semicolon.
    """

    threshold: float
    cost_rate: Estimate[float] | float
    history: pd.DataFrame
    age_cap: float | None = None
    note: str | None = None


@traced
def optimize(
    policy: Policy,
    *,
    over: str = "threshold",
    method: str = "auto",
    epochs: int = 50_000,
    replications: int = 20,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Optimum:
    """Find the threshold, the age cap, or both, with the lowest cost per unit of time.

    The search starts from a grid over all ages, because the cost can have several local minima. An
    end of the range, such as 0 or infinity, is preferred to any age that is not measurably better.

    Parameters
    ----------
    policy : Policy
        The model. An age that is not optimized keeps the value that it has here.
    over : {"threshold", "age_cap", "both"}, default "threshold"
        What to optimize. "both" starts from the best pair on a coarse grid, and then optimizes each
        age in turn until the cost stops falling. That takes several seconds.
    method : {"auto", "search", "exact"}, default "auto"
        How the costs are evaluated.

        - "exact" uses the solver of `exact`.
        - "search" simulates a grid of ages on common random numbers, and refines the grid twice.
          It then checks the answer with new random numbers.
        - "auto" uses the solver if it covers the policy, and otherwise searches.
    epochs : int, default 50000
        Number of epochs counted in each replication, for each age that is simulated.
    replications : int, default 20
        Number of independent replications of each simulation.
    seed : int, default 0
        Seed of the random numbers.
    workers : int, optional
        Number of threads. By default, one for each core. The result does not depend on it.
    executor : concurrent.futures.Executor, optional
        Runs the replications in place of the threads, for example on a cluster.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in terminals and notebooks.

    Returns
    -------
    Optimum
        The best ages, their cost rate, and all the ages that were tried.

    Raises
    ------
    ValueError
        If an argument is out of range.
    NoExactSolution
        If `method` is "exact", and the solver fails on a policy that must be tried.

    Warns
    -----
    IntervalWarning
        If the search has not reached the optimum, or the confidence interval of the simulated cost
        rate is unreliable.

    Examples
    --------
    When should a single component be replaced, if a failure costs five times as much as a planned
    replacement?

    >>> from fluidlib import laws, replacement
    >>> policy = replacement.Policy(
    ...     1, laws.Weibull(2.5, 1000), 0, intervention_cost=1, replacement_cost=0, failure_cost=4
    ... )
    >>> best = replacement.optimize(policy, over="age_cap", method="exact")
    >>> round(best.age_cap), round(best.cost_rate, 6)
    (493, 0.003462)
    """
    checks.instance("policy", policy, Policy)
    over = checks.choice("over", over, ("threshold", "age_cap", "both"))
    method = checks.choice("method", method, ("auto", "search", "exact"))
    epochs = checks.count("epochs", epochs)
    replications = checks.count("replications", replications)
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=progress)

    if method != "search":
        try:
            if over == "both":
                found = _tune_both(policy, _solve, lambda policies: list(map(cost_rate, policies)))
            else:
                found = _solve(policy, over)
        except NoExactSolution:
            if method == "exact":
                raise
        else:
            rate = Estimate(float(found.cost_rate), 0.0, replications)
            return found if method == "exact" else replace(found, cost_rate=rate)
    simulation = _Simulation(epochs, replications, search.fresh(options))
    tune = partial(_search, simulation)
    if over == "both":
        return _tune_both(policy, tune, lambda policies: simulation.run(policies)[0].mean)
    return tune(policy, over)


class _Simulation(NamedTuple):
    epochs: int
    replications: int
    fresh: Iterator[RunOptions]

    def run(self, policies: list[Policy]) -> tuple[Estimate[Floats], Floats]:
        """Simulate on new common random numbers. Return the cost rates and the mean `Counts`."""
        task = partial(differences.compare, policies, self.epochs)
        means = replicate(task, self.replications, sources=1, **next(self.fresh))["means"]
        return Estimate.of(costs(policies[0], means)[..., RATE].mean(axis=1)), means


def _tune_both(
    policy: Policy,
    tune: Callable[[Policy, str], Optimum],
    cost_rates: Callable[[list[Policy]], ArrayLike],
) -> Optimum:
    """Start from the best pair of a coarse grid, and `tune` each age in turn until convergence."""
    pairs = _starting_pairs(policy)
    rates = cost_rates([replace(policy, **pair) for pair in pairs])
    histories = [pd.DataFrame(pairs).assign(cost_rate=rates)]
    notes = {}
    pair = pairs[int(np.argmin(rates))]
    before = math.inf
    for over in itertools.cycle(("age_cap", "threshold")):
        found = tune(replace(policy, **pair), over)
        histories.append(pd.DataFrame(pair | dict(found.history.items())))
        pair = pair | {over: getattr(found, over)}
        notes[over] = found.note
        if found.cost_rate >= before * (1 - _CONVERGED):
            break
        before = float(found.cost_rate)
    history = pd.concat(histories, ignore_index=True)
    note = "; ".join(filter(None, notes.values())) or None
    return Optimum(pair["threshold"], found.cost_rate, history, pair["age_cap"], note)


def _starting_pairs(policy: Policy) -> list[dict[str, Any]]:
    """List the policy's own ages, and each cap of the grid with several thresholds.

    Every component is replaced at least once in a time equal to the cap. A cap is left out if that
    alone costs more than letting every component fail.
    """
    law = policy.lifetime
    count = policy.components
    pairs = [{"threshold": policy.threshold, "age_cap": policy.cap}]
    renewal = policy.intervention_cost + count * policy.replacement_cost
    failure = policy.intervention_cost + policy.replacement_cost + policy.failure_cost
    caps = _grid(replace(policy, threshold=math.inf), "age_cap")
    old = law.quantile(_OLD)
    for cap in caps[renewal / caps <= count * failure / law.mean].tolist():
        thresholds = [0.0, *np.multiply(min(cap, old), _COARSE_THRESHOLDS).tolist(), math.inf]
        if policy.components == 1:
            thresholds = [policy.threshold]
        pairs += [{"threshold": threshold, "age_cap": cap} for threshold in thresholds]
    return pairs


def _solve(policy: Policy, over: str) -> Optimum:
    """Optimize one age with the exact solver: on a grid, and then by Brent's method."""
    tried: dict[float, float] = {}

    def solve(age: float) -> float:
        if age not in tried:
            tried[float(age)] = cost_rate(_with_age(policy, over, age))
        return tried[age]

    grid = _with_atoms(policy, over, _grid(policy, over), _MOST_ATOMS_SOLVED)
    grid = np.union1d(grid, grid[0] + np.ptp(_bracket(grid, 0)) * _NEAR_BOUND)
    index = int(np.argmin([solve(age) for age in grid]))
    if policy.lifetime.has_density and 0 < index < len(grid) - 1:
        low, high = _bracket(grid, index)
        minimize_scalar(solve, bounds=(low, high), options={"xatol": _AGE_TOLERANCE * (high - low)})
    best = min(tried, key=solve)
    worst = max(tried, key=solve)
    good_enough = tried[best] * (1 + _NEGLIGIBLE)
    good = [age for age in (worst, math.inf, grid[0]) if solve(age) <= good_enough]
    age, note = _answer_and_note(policy, over, best, worst, grid[0], good)
    return _optimum(policy, over, age, solve(age), list(tried.items()), note)


def _search(simulation: _Simulation, policy: Policy, over: str) -> Optimum:
    """Optimize one age by simulation, on successively finer grids."""
    tried: list[Any] = []
    last: dict[float, Floats] = {}  # the `Counts` of each age in the latest runs

    def savings(ages: list[float]) -> Estimate[Floats]:
        rates, means = simulation.run([_with_age(policy, over, age) for age in ages])
        last.update(zip(ages, np.moveaxis(means, 2, 0), strict=True))
        return -rates

    grid = _with_atoms(policy, over, _grid(policy, over), _MOST_ATOMS_SIMULATED)
    least = grid[0]
    for stage in range(_STAGES):
        rates = -savings(list(grid)).mean
        tried += zip(grid, rates, strict=True)
        index = int(np.argmin(rates))
        best = grid[index]
        if best == math.inf:
            break
        finer = np.linspace(*_bracket(grid, index, reach=1 + stage), _FINER_GRID)
        grid = _with_atoms(policy, over, np.union1d(finer, best), _FINER_GRID)

    worst = max(tried, key=lambda pair: pair[1])[0]
    highest = grid[np.isfinite(grid)][-1]
    rivals = [worst, math.inf, least, _current_age(policy, over), grid[0], highest]
    best = search.check(
        best, lambda _: rivals, savings, search.NEGLIGIBLE * rates.min(), "simulate more `epochs`"
    )
    final = {
        age: Estimate.of(costs(policy, last[age])[..., RATE].mean(axis=1))
        for age in (best, *rivals)
    }
    negligible = _NEGLIGIBLE * rates.min()
    good = [age for age in final if not search.measurable(final[age] - final[best], negligible)]
    age, note = _answer_and_note(policy, over, best, worst, least, good)
    warn_if_unreliable(_with_age(policy, over, age), simulation.epochs, last[age])
    return _optimum(policy, over, age, final[age], tried, note)


def _optimum(
    policy: Policy,
    over: str,
    age: float,
    rate: Estimate[float] | float,
    tried: list[tuple[float, float]],
    note: str | None,
) -> Optimum:
    history = pd.DataFrame(tried, columns=[over, "cost_rate"])
    if over == "threshold":
        return Optimum(age, rate, history, policy.age_cap, note)
    return Optimum(policy.threshold, rate, history, age, note)


def _answer_and_note(
    policy: Policy, over: str, best: float, worst: float, least: float, good: list[float]
) -> tuple[float, str | None]:
    """Choose the age to report, and its note. The `good` ages are no worse than the `best`."""
    name = over.replace("_", " ")
    if worst in good and math.inf in good and least in good:
        note = f"no effect: the {name} does not measurably change the cost rate"
        return _current_age(policy, over), note
    if math.inf in good:
        return math.inf, f"never: no finite {name} measurably lowers the cost rate"
    if least not in good:
        return float(best), None
    if over == "threshold":
        return 0.0, "at a bound: replace every component at every intervention"
    if policy.threshold_is_reached:
        return (
            float(least),
            "at a bound: the cap must exceed the threshold, so try a lower threshold",
        )
    return float(least), "at a bound: this is the lowest cap that was tried"


def _grid(policy: Policy, over: str) -> Floats:
    """Return ages from the lowest that is allowed, over the lifetime's quantiles, to infinity."""
    law = policy.lifetime
    typical = law.quantile([*np.linspace(0.05, _OLD, 10), 0.99, 0.999])
    if over == "threshold":
        evenly_spaced = np.linspace(0, min(law.quantile(_OLD), policy.cap), 7)
        ages = np.append(evenly_spaced, typical).clip(max=(1 - _MARGIN) * policy.cap)
    else:  # an expensive failure calls for a very low cap
        early = law.quantile(expit(np.arange(-14.0, -3, 2)))  # probabilities from 1e-6 to 0.02
        ages = np.append(early, [*typical, law.support[0]])
        ages = np.append(ages[ages > 0], _LOWEST_CAP * law.mean)
        if policy.components > 1 and policy.threshold < math.inf:
            ages = ages.clip(min=(1 + _MARGIN) * policy.threshold)
    return np.unique([*ages, math.inf])


def _with_atoms(policy: Policy, over: str, grid: Floats, most: int) -> Floats:
    """Add up to `most` values of a discrete lifetime, as the best cap is often one of them."""
    if over == "threshold":
        return grid
    atoms = policy.lifetime.atoms
    atoms = atoms[(grid[0] <= atoms) & (atoms <= grid[-1])]
    return np.union1d(grid, atoms[:: max(math.ceil(len(atoms) / most), 1)])


def _bracket(grid: Floats, index: int, reach: int = 1) -> tuple[float, float]:
    """Return the finite ages that lie `reach` places below and above `index` in the grid."""
    last = np.isfinite(grid).sum() - 1
    return grid[max(index - reach, 0)], grid[min(index + reach, last)]


def _current_age(policy: Policy, over: str) -> float:
    return policy.threshold if over == "threshold" else policy.cap


def _with_age(policy: Policy, over: str, age: float) -> Policy:
    return replace(policy, threshold=age) if over == "threshold" else replace(policy, age_cap=age)
