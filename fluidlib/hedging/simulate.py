"""Running an estimator, and judging its intervals."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fluidlib import checks, diagnostics
from fluidlib.checks import Floats
from fluidlib.errors import AssumptionWarning, IntervalWarning, warn
from fluidlib.estimates import Estimate, warn_if_few
from fluidlib.estimates.origin import Traceable, traced
from fluidlib.hedging import environment
from fluidlib.hedging.beyond import copies, discrete, fluid, scales
from fluidlib.hedging.environment import SOURCES
from fluidlib.hedging.ledger import GRADIENT, VALUE, Ledger, as_runs, new_ledger
from fluidlib.hedging.model import (
    Marks,
    Performance,
    Thresholds,
    Workcenter,
    check_marks,
    check_method,
    check_points,
)
from fluidlib.replication import RunOptions, Runs, replicate
from fluidlib.replication.progress import Monitor
from fluidlib.streams import Streams

Simulated = Performance[Estimate[float], Estimate[Floats]]

# The allowance for events that no replication saw, in standard errors. If none was seen, the 95%
# confidence bound on their mean number is 3, and a standard error is about half of that.
UNSEEN = 1.5

# Rules of thumb. `make calibrate` checks the confidence intervals that they let pass.
_DEFAULT_EVENTS = 1e6  # in one replication
_MOST_SKEWNESS = 0.2  # of an estimate, beyond which a symmetric confidence interval misleads
_FEWEST_EPISODES = 100  # of overflow in all replications, each counted as one mean repair time
_FEWEST_CYCLES = 10  # of outages or regimes in one replication, so that start-up can be tested

_LONGER = "lengthen the horizon"
_BIAS = {
    ("fluid", "printed"): "equation (9) as printed is biased if a threshold is met from above",
    ("discrete", "literal"): "'literal' is the paper's approximation: 'finite' is unbiased",
    ("discrete", "ipa"): "here 'ipa' is our variant of an approximation: 'finite' is unbiased",
}


@traced
def estimate(
    center: Workcenter,
    *,
    thresholds: Thresholds,
    model: str = "fluid",
    method: str = "auto",
    horizon: float | None = None,
    replications: int = 20,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Simulated:
    """Simulate throughput, overflow, the objective, and their gradients by the `thresholds`.

    Parameters
    ----------
    model
        `"fluid"`, or `"discrete"`: Poisson arrivals and exponential services.
    method
        Fluid: `"ipa"` (or `"auto"`) is the paper's estimator with the start of (9) corrected, and
        `"printed"` keeps (9) as it is. Our `"smoothed"` averages over levels within 1% of B, which
        costs a slight bias and cures the skew that a nearly still phase gives to IPA.
        Discrete: our `"finite"` (or `"auto"`) is unbiased for J(z + e_r) - J(z). `"literal"` is the
        paper's approximation, its fluid formulas at every crossing, and `"ipa"` our variant of it.
    horizon
        The paper's T: the length of each replication, which starts empty with the server on. By
        default a warm-up is discarded, and one to twenty million events follow it.
    seed, workers, executor, progress
        See `fluidlib.replication.replicate`.
    """
    checks.instance("center", center, Workcenter)
    marks = check_marks(thresholds, center.overflow_level, model)
    task = plan(center, marks, model, check_method(model, method), horizon)
    warn_of_bias(model, task.method)
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=progress)
    runs = replicate(task, replications, sources=SOURCES, **options)
    warn_if_unreliable(runs, Setting.of(task))
    return performance(runs, Setting.of(task), task.method)


class Surface(Traceable, Estimate[Floats]):
    """The objective at many points: an `Estimate` that remembers its workcenter."""


@traced
def estimate_surface(
    center: Workcenter,
    *,
    thresholds: ArrayLike,
    model: str = "fluid",
    horizon: float | None = None,
    replications: int = 20,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Estimate[Floats]:
    """Simulate the objective at many points, one row (z0, z1) each, on common random numbers.

    The difference of two entries has a far narrower interval than either. The options are those of
    `estimate`.
    """
    top = checks.instance("center", center, Workcenter).overflow_level
    marks = check_points(thresholds, top, model)
    highest = max(marks, key=lambda each: each.thresholds)
    task = plan(center, highest, model, check_method(model, "auto"), horizon)
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=progress)
    runs = replicate(partial(task.surface, marks), replications, sources=SOURCES, **options)
    warn_if_unreliable(runs, Setting.of(task))
    return Surface(**vars(objectives(runs, center.penalty)))


def warn_of_bias(model: str, method: str) -> None:
    """Say so if the method is not unbiased for the model."""
    if reason := _BIAS.get((model, method)):
        warn(reason, AssumptionWarning)


def plan(
    center: Workcenter, marks: Marks, model: str, method: str, horizon: float | None
) -> "Replication":
    """A run of the given `horizon`, or of a natural one after a warm-up."""
    warm_up = 0.0
    if horizon is None:
        horizon = scales.natural_horizon(center, marks, model, _DEFAULT_EVENTS)
        warm_up = diagnostics.warm_up(scales.memory(center, marks, model), horizon / 4)
    horizon = checks.run_length("horizon", horizon, scales.event_rate(center, model))
    return Replication(center, marks, model, method, horizon, warm_up)


@dataclass(frozen=True)
class Replication:
    """One run of an estimator, as a task for `replicate`."""

    center: Workcenter
    marks: Marks
    model: str
    method: str
    horizon: float
    warm_up: float = 0.0
    batches: int = diagnostics.BATCHES

    @property
    def lengths(self) -> list[float]:
        """Those of the warm-up and of each batch."""
        return [self.warm_up, *[self.horizon / self.batches] * self.batches]

    def __call__(self, streams: Streams, monitor: Monitor, earlier: Ledger = None) -> Runs:
        """Each batch's ledger. The run may go on from an `earlier` one."""
        phases = self.center.phases
        marks = self.marks
        ledgers = [new_ledger(earlier)]
        if self.model == "fluid":
            form = fluid.form(marks, self.method)
            dwells = phases.dwells(phases.low == phases.service)
            go_on = partial(fluid.run, phases, marks, form, dwells)
        else:
            steps = discrete.steps_of(phases, marks)
            code = discrete.CODES[self.method]
            go_on = partial(discrete.run, phases, steps, marks, code)
        now = environment.begin(int(ledgers[0]["phase"]), phases, streams)
        for length in self.lengths:
            ledgers.append(new_ledger(ledgers[-1]))
            now = go_on(now, length, ledgers[-1], streams, monitor)
            ledgers[-1]["phase"] = now.phase
        return as_runs(ledgers[2:])

    def surface(self, marks: list[Marks], streams: Streams, monitor: Monitor) -> Runs:
        """What is `fed` and the time `over` B, with a column for each of the `marks`."""
        if self.model == "fluid" or len(marks) == 1:
            runs = [replace(self, marks=each)(streams.copy(), monitor) for each in marks]
            found = {
                name: np.transpose([run[name][:, VALUE] for run in runs])
                for name in ("fed", "over")
            }
        else:
            totals = copies.run(self.center.phases, marks, self.lengths, streams, monitor)
            found = {name: values[1:] for name, values in totals.items()}
        return found | {"time": np.array(self.lengths[1:])}


class Setting(NamedTuple):
    """What it takes to judge runs, whether they were simulated or logged."""

    model: str
    min_feed: Sequence[float]
    repair_rate: float
    slowest_cycle: float
    penalty: float
    start_bias: float = 0.0

    @classmethod
    def of(cls, task: Replication) -> "Setting":
        """With no warm-up, the runs also count the feed that fills the buffer for the first time.

        A threshold one unit higher adds up to one unit to that, in every replication alike. The
        `start_bias` of the throughput's gradient allows for half of it.
        """
        center = task.center
        start_bias = 0.0 if task.warm_up else 1 / (2 * task.horizon)
        return cls(
            task.model,
            center.min_feed,
            center.repair_rate,
            center.slowest_cycle,
            center.penalty,
            start_bias,
        )


def objectives(runs: Runs, penalty: float) -> Estimate[Floats]:
    """J for each column of the runs."""
    return Estimate.of((runs["fed"] - penalty * runs["over"]).mean(axis=1) / runs["time"].mean())


def performance(runs: Runs, setting: Setting, method: str) -> Simulated:
    """Summarise the runs. Their totals have three columns: a value, and its two derivatives.

    A threshold that is seldom met may show no effect at all, so the gradients allow for three
    unseen events. Each adds up to one unit of feed, or the time that one unit takes to pass B.
    """
    unseen = np.array([0, UNSEEN, UNSEEN]) / runs["time"].sum()
    feeds = [feed for feed in setting.min_feed if feed > 0]
    if setting.model == "discrete":  # a part may stay just below B until the next, or the repair
        pace = min(feeds, default=0) + setting.repair_rate
    else:
        pace = max(feeds, default=np.inf)
    throughput, overflow = (
        Estimate.of(runs[name].mean(axis=1) / runs["time"].mean()) for name in ("fed", "over")
    )
    throughput = throughput.widened(unseen + np.array([0, 1, 1]) * setting.start_bias)
    overflow = overflow.widened(unseen / pace + np.append(0, _start_up_gradient(runs)))
    objective = throughput - setting.penalty * overflow
    return Performance(
        throughput=throughput[VALUE],
        overflow=overflow[VALUE],
        objective=objective[VALUE],
        gradient=objective[GRADIENT:],
        throughput_gradient=throughput[GRADIENT:],
        overflow_gradient=overflow[GRADIENT:],
        method=method,
        events=int(runs["events"].sum()),
    )


def _start_up_gradient(runs: Runs) -> Floats:
    """The overflow's gradient, by any threshold that had an effect in the first batches alone.

    A buffer that never runs low again passes such a threshold only as it first fills. However long
    the runs are, that gradient is then all start-up, and its interval must reach 0.
    """
    slopes = runs["over"][..., GRADIENT:] / runs["time"].mean()
    acts_later = slopes[:, 1:].any(axis=(0, 1))
    return np.where(acts_later, 0, abs(slopes.mean(axis=(0, 1))))


def warn_if_unreliable(runs: Runs, setting: Setting, remedy: str = _LONGER) -> None:
    """Warn if overflow was too rare, if its gradient is skewed, or if the runs did not settle.

    Runs with no `noise` are those of a surface, of which only the objectives are reported.
    """
    fed, over = (runs[name] / runs["time"].mean() for name in ("fed", "over"))
    episodes = runs["over"].sum(axis=(0, 1)) * setting.repair_rate
    slack: dict[str, ArrayLike] = {"throughput_gradient": setting.start_bias}
    if "noise" in runs:
        seen = episodes[VALUE]
        reported = {
            "throughput": fed[..., VALUE],
            "overflow": over[..., VALUE],
            "throughput_gradient": fed[..., GRADIENT:],
            "overflow_gradient": over[..., GRADIENT:],
        }
        slack["overflow_gradient"] = _start_up_gradient(runs)
        variance, third_cumulant = abs(runs["noise"].sum(axis=(0, 1)).T)
        skewed = third_cumulant > _MOST_SKEWNESS * variance**1.5
        # The cumulants' ratio is the size of the largest terms. `UNSEEN` allows for small ones.
        heavy = third_cumulant * max(setting.min_feed) > 2 * variance
        if (skewed & heavy).any():
            message = "the overflow gradient rests on a few slow passages by overflow_level"
            return warn(
                f"{message}, and is skewed: {remedy}, and use method='smoothed'", IntervalWarning
            )
    else:
        # Too few episodes matter only where the error in their number could change J.
        doubt = (
            setting.penalty
            * (2 * UNSEEN + np.sqrt(episodes))
            / setting.repair_rate
            / runs["time"].sum()
        )
        matters = doubt > objectives(runs, setting.penalty).std_error / 2
        seen = episodes.min(where=matters, initial=np.inf)
        reported = {"objective": fed - setting.penalty * over}
    if any(setting.min_feed):
        or_solve = ", or use `exact`" if remedy == _LONGER else ""
        warn_if_few(seen, _FEWEST_EPISODES, "repairs' worth of time in overflow", remedy + or_solve)
    cycles = runs["time"].sum(axis=1).mean() / setting.slowest_cycle
    warn_if_few(
        cycles,
        _FEWEST_CYCLES,
        "rounds of outages or regimes in a replication",
        f"for start-up, {remedy}",
    )
    if cycles >= _FEWEST_CYCLES:
        diagnostics.warn_if_not_converged(reported, remedy, slack)
