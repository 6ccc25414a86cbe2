"""The best thresholds, by stochastic approximation or from the exact solution."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from fluidlib import checks, diagnostics, search
from fluidlib.checks import Floats
from fluidlib.estimates import Estimate, Printable
from fluidlib.estimates.origin import traced
from fluidlib.hedging import exact_optimum, paper, simulate
from fluidlib.hedging.beyond import scales
from fluidlib.hedging.environment import SOURCES
from fluidlib.hedging.exact import exact_surface
from fluidlib.hedging.exact_optimum import Iterate
from fluidlib.hedging.ledger import GRADIENT, VALUE
from fluidlib.hedging.model import (
    MODELS,
    Thresholds,
    Workcenter,
    check_marks,
    check_method,
    check_points,
)
from fluidlib.hedging.simulate import Replication, Setting
from fluidlib.replication import RunOptions, Runs, replicate

# Rules of thumb, which balance precision against the time that a search takes
_ITERATION_EVENTS = 2e5  # in one replication of an iteration, by default
_COMPARISON_EVENTS = 5e4  # the most in one replication of a comparison between candidates
_FRESH_RUNS = 20  # replications that check the answer; as many as `estimate` uses
_MEMORIES = 100  # the length of each, in units of `scales.memory`, so that start-up is negligible


@dataclass(frozen=True, repr=False, eq=False)
class Optimum(Printable):
    """The best thresholds that `optimize` found.

    Attributes
    ----------
    thresholds : numpy.ndarray
        The hedging points (z0, z1), in parts. In the discrete model, the exact method and adaptive
        steps give whole numbers.
    history : pandas.DataFrame
        One row for each iteration, with the columns `z0`, `z1` and `objective`. The exact method
        gives a row for each point or grid that its search tried.
    objective : Estimate or float
        The objective J at `thresholds`. It is a float from the exact method, and otherwise an
        `Estimate` from random numbers that the search did not use.
    note : str or None
        A remark if a threshold is "at a bound" or has "no effect".
    """

    thresholds: Floats
    history: pd.DataFrame
    objective: Estimate[float] | float = math.nan
    note: str | None = None


@traced
def optimize(
    center: Workcenter,
    *,
    model: str = "fluid",
    method: str = "auto",
    start: Thresholds | None = None,
    steps: str | float = "adaptive",
    iterations: int = 50,
    horizon: float | None = None,
    replications: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Optimum:
    """Find the thresholds that maximize the objective, subject to 0 <= z0 <= z1 < B.

    The default is stochastic approximation: each iteration estimates the gradient, and takes a step
    along it. As in the paper, each iteration continues from the state in which the previous one
    ended. The answer is then compared with the start, with the lowest and the highest thresholds,
    and with further steps along the gradient.

    Parameters
    ----------
    center : Workcenter
        The model.
    model : {"fluid", "discrete"}, default "fluid"
        The stochastic fluid model, or the discrete system with Poisson arrivals and exponential
        service times. The discrete model rounds the thresholds and B up to whole parts.
    method : str, default "auto"
        "exact" searches the exact solution, and does not use the arguments below. Any other value
        is the estimator of the gradient, as in `estimate`. With adaptive steps, the fluid model's
        "ipa" is replaced by "smoothed".
    start : (float, float), optional
        The first thresholds (z0, z1), in parts. By default, (B / 3, 2 B / 3).
    steps : {"adaptive", "printed", "total"} or float, default "adaptive"
        The step size, by which the gradient is multiplied in iteration n.

        - "adaptive" is not in the paper. It needs no tuning, and does not depend on the units. A
          step grows while the gradient keeps its sign, and shrinks when the sign changes. The
          answer is the mean of the second half of the iterates.
        - "printed" is the paper's 1 / (50 n^0.99), which hardly moves the thresholds.
        - "total" is our reading of the paper's step. It is "printed" multiplied by
          ``horizon * replications``, as if the objective were a total and not a time average.
        - A number a gives a / n^0.99.

        The last three keep 1 <= z0 <= z1 <= B - 1, and return the last iterate.
    iterations : int, default 50
        Number of iterations.
    horizon : float, optional
        Length of each replication in one iteration, in the model's unit of time (T in the paper).
        By default it is long enough for about 200,000 to 4 million events.
    replications : int, optional
        Number of replications in one iteration. By default 8 for adaptive steps, which need at
        least 2, and otherwise 1.
    seed : int, default 0
        Seed of the random numbers. Calls with the same seed use common random numbers.
    workers : int, optional
        Number of threads. By default, one for each core. The result does not depend on it.
    executor : concurrent.futures.Executor, optional
        Runs the replications in place of the threads, for example on a cluster.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in terminals and notebooks.

    Returns
    -------
    Optimum
        The thresholds, the objective there, and the history of the search.

    Raises
    ------
    ValueError
        If an argument is out of range.
    NoExactSolution
        If `method` is "exact" and `Workcenter.least_load` is within 1e-5 of 1.

    Warns
    -----
    IntervalWarning
        If the final comparison finds a better point than the answer, or the confidence interval of
        the objective is unreliable.

    Notes
    -----
    To run the paper's iteration (14) as it is printed, pass
    ``model="discrete", method="literal", steps="printed", horizon=5e6``.

    References
    ----------
    Haining Yu and Christos G. Cassandras, "Perturbation Analysis for Production Control and
    Optimization of Manufacturing Systems", section 5.

    Examples
    --------
    >>> from fluidlib import hedging
    >>> center = hedging.Workcenter(
    ...     service_rate=20,
    ...     failure_rate=0.1,
    ...     repair_rate=0.14,
    ...     max_feed=[12],
    ...     min_feed=[6],
    ...     overflow_level=100,
    ...     penalty=9,
    ... )
    >>> hedging.optimize(center, method="exact").thresholds.round(1)
    array([20. , 77.6])
    >>> hedging.optimize(center, model="discrete", method="exact").thresholds
    array([19., 78.])
    """
    top = checks.instance("center", center, Workcenter).overflow_level
    model = checks.choice("model", model, MODELS)
    if isinstance(steps, str):
        checks.choice("steps", steps, ("adaptive", "printed", "total"))
    else:
        checks.positive("steps", steps)
    adaptive = steps == "adaptive"
    if method == "exact":
        best, history = exact_optimum.solve(center, model)
        value = float(exact_surface(center, thresholds=[best], model=model)[0])
        return Optimum(
            best, _history_table(history), value, exact_optimum.remarks(center, model, best)
        )

    method = check_method(model, method)
    if adaptive and (model, method) == ("fluid", "ipa"):
        method = "smoothed"
    start = (top / 3, 2 * top / 3) if start is None else start
    marks = check_marks(start, top, model)
    if horizon is None:
        horizon = scales.natural_horizon(center, marks, model, _ITERATION_EVENTS)
    if replications is None:
        replications = 8 if adaptive else 1
    runs = checks.count("replications", replications, least=2 if adaptive else 1)
    iterations = checks.count("iterations", iterations)
    horizon = checks.run_length("horizon", horizon, scales.event_rate(center, model))
    task = Replication(center, marks, model, method, horizon, batches=1)
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=False)
    online = _Online(task, runs, options)

    if adaptive:
        walk = search.climb(online, np.minimum(start, online.highest))
        best = online.rounded(search.second_half(search.follow(walk, iterations, progress)))
    else:
        checks.count("overflow_level, for the paper's steps,", math.floor(top), least=2)
        named = {"printed": 1 / 50, "total": task.horizon * runs / 50}
        first = named[steps] if isinstance(steps, str) else steps
        walk = paper.iterate(lambda z: online.gradient(z).mean, np.array(start, float), first, top)
        best = search.follow(walk, iterations, progress)[-1]
    history = _history_table(online.history)
    negligible = search.NEGLIGIBLE * center.capacity
    remedy = "allow more iterations" if adaptive else "use steps='adaptive'"
    moves = 4 if adaptive else 0  # the paper's iteration is checked, but never corrected
    best = search.check(best, online.rivals, online.compare, negligible, remedy, moves)
    return Optimum(
        best, history, online.objective(best), exact_optimum.remarks(center, model, best)
    )


class _Online:
    """Replications that continue while an optimizer moves their thresholds: a `search.Slope`."""

    def __init__(self, task: Replication, runs: int, options: RunOptions) -> None:
        self.task = task
        self.runs = runs
        self.fresh = search.fresh(options)
        self.highest = exact_optimum.highest_threshold(task.center, task.model)
        self.setting = Setting.of(task)
        self.states: list[object] | None = None
        self.history: list[Iterate] = []

    def gradient(self, point: Floats) -> Estimate[Floats]:
        """Simulate one iteration at `point`, and return the gradient of the objective."""
        # Round down, because a forward difference at an integer z is the slope at z + 1/2.
        task = self._task_at(np.floor(point) if self.task.method == "finite" else point)
        runs = replicate(task, self.runs, sources=SOURCES, states=self.states, **next(self.fresh))
        self.states = [{name: runs[name][r, -1] for name in runs} for r in range(self.runs)]
        found = simulate.objectives(runs, task.center.penalty)
        self.history.append(Iterate(point[0], point[1], found.mean[VALUE]))
        return found[GRADIENT:]

    def scales(self, point: Floats) -> Floats:
        return np.full(2, (self.highest or 1) / 4)

    def move(self, point: Floats, gradient: Floats, gains: Floats) -> Floats:
        point = point + gains * gradient
        if point[0] > point[1]:
            point = np.full(2, np.average(point, weights=gains[::-1]))
        return np.clip(point, 0, self.highest)

    def rounded(self, point: Floats) -> Floats:
        """Round the thresholds to whole parts if the model is discrete."""
        return point.round() if self.task.model == "discrete" else point

    def rivals(self, point: Floats) -> list[Floats]:
        """Return the candidates that an answer is compared with.

        They are the start, the two extremes, and two steps that gain if the gradient is not 0.
        """
        found = self.gradient(point)
        gains = search.gains_for(found, self.scales(point))
        steps = [self.rounded(self.move(point, found.mean, size * gains)) for size in (0.5, 0.1)]
        start = np.minimum(self.task.marks.thresholds, self.highest)
        return [start, np.zeros(2), np.full(2, float(self.highest)), *steps]

    def compare(self, points: list[Floats]) -> Estimate[Floats]:
        """Estimate the objective at all `points`, on new common random numbers."""
        usual = scales.natural_horizon(
            self.task.center, self.task.marks, self.task.model, _COMPARISON_EVENTS
        )
        return simulate.objectives(self._fresh_runs(points, usual), self.setting.penalty)

    def objective(self, point: Floats) -> Estimate[float]:
        """Estimate the objective at the answer, and check its confidence interval."""
        runs = self._fresh_runs([point], math.inf)
        simulate.warn_if_unreliable(runs, self.setting)
        return simulate.objectives(runs, self.setting.penalty)[0]

    def _fresh_runs(self, points: list[Floats], longest: float) -> Runs:
        """Simulate new replications: one iteration's work, or more if start-up requires it."""
        task = self._task_at(points[0])
        memory = scales.memory(task.center, task.marks, task.model)
        share = task.horizon * self.runs / _FRESH_RUNS
        horizon = min(max(share, _MEMORIES * memory), len(self.history) * share, longest)
        warm_up = diagnostics.warm_up(memory, horizon / 4)
        task = replace(task, horizon=horizon, warm_up=warm_up, batches=diagnostics.BATCHES)
        marks = check_points(points, task.center.overflow_level, task.model)
        return replicate(
            partial(task.surface, marks), _FRESH_RUNS, sources=SOURCES, **next(self.fresh)
        )

    def _task_at(self, point: Floats) -> Replication:
        return replace(
            self.task, marks=check_marks(point, self.task.center.overflow_level, self.task.model)
        )


def _history_table(history: list[Iterate]) -> pd.DataFrame:
    return pd.DataFrame(history).rename_axis("iteration")
