"""The best thresholds: by stochastic approximation, or from the exact solution."""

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
    """The best thresholds found.

    Attributes
    ----------
    thresholds
        (z0, z1).
    history
        For each iteration, `z0`, `z1` and the `objective` seen there.
    objective
        J at the thresholds: a float from `method="exact"`, and otherwise an `Estimate` from fresh
        random numbers.
    note
        Says so if a threshold is at a bound, or has no effect.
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
    """Maximise J over 0 <= z0 <= z1 < B.

    As in the paper, each iteration goes on from the state in which the last one ended. The
    answer is then checked against the start, the extremes, and further steps along the gradient.

    Parameters
    ----------
    method
        `"exact"` needs no simulation. Otherwise it is the estimator that each iteration uses, as in
        `estimate`. With adaptive steps, IPA on the fluid is used in its `"smoothed"` form.
    steps
        Our `"adaptive"` needs no tuning and no units: it grows each step while the gradient keeps
        its sign, cuts it on overshooting, and averages the last half of the iterates. `"printed"`
        is the paper's 1 / (50 n^0.99). `"total"` is the same applied to the gradient of T J, with
        T the time of all replications, and a number a gives a / n^0.99. These three return the last
        iterate, and we keep it within 1 <= z0 <= z1 <= B - 1.
    horizon, replications
        Those of one iteration; by default 8 replications for adaptive steps, and otherwise 1.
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
    """Replications that run on, while an optimizer moves their thresholds."""

    def __init__(self, task: Replication, runs: int, options: RunOptions) -> None:
        self.task = task
        self.runs = runs
        self.fresh = search.fresh(options)
        self.highest = exact_optimum.highest_threshold(task.center, task.model)
        self.setting = Setting.of(task)
        self.states: list[object] | None = None
        self.history: list[Iterate] = []

    def gradient(self, point: Floats) -> Estimate[Floats]:
        """One iteration's run."""
        # A forward difference at a whole number is the slope half a part further on.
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
        return point.round() if self.task.model == "discrete" else point

    def rivals(self, point: Floats) -> list[Floats]:
        """The start, the two extremes, and two steps, which gain if the gradient is not 0."""
        found = self.gradient(point)
        gains = search.gains_for(found, self.scales(point))
        steps = [self.rounded(self.move(point, found.mean, size * gains)) for size in (0.5, 0.1)]
        start = np.minimum(self.task.marks.thresholds, self.highest)
        return [start, np.zeros(2), np.full(2, float(self.highest)), *steps]

    def compare(self, points: list[Floats]) -> Estimate[Floats]:
        usual = scales.natural_horizon(
            self.task.center, self.task.marks, self.task.model, _COMPARISON_EVENTS
        )
        return simulate.objectives(self._fresh_runs(points, usual), self.setting.penalty)

    def objective(self, point: Floats) -> Estimate[float]:
        runs = self._fresh_runs([point], math.inf)
        simulate.warn_if_unreliable(runs, self.setting)
        return simulate.objectives(runs, self.setting.penalty)[0]

    def _fresh_runs(self, points: list[Floats], longest: float) -> Runs:
        """20 new runs, for about the work of one iteration but long enough to be trusted."""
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
