"""Running an estimator, and checking its confidence intervals."""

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
    ("fluid", "printed"): (
        "equation (9) as printed is biased if a threshold is first reached from above: "
        "method='ipa' is unbiased"
    ),
    ("discrete", "literal"): (
        "method='literal' is the paper's approximation, and is biased: method='finite' is unbiased"
    ),
    ("discrete", "ipa"): (
        "in the discrete model, method='ipa' is our variant of the paper's approximation, and is "
        "biased: method='finite' is unbiased"
    ),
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
    """Estimate the throughput, overflow and objective, and their gradients, by simulation.

    Parameters
    ----------
    center : Workcenter
        The model.
    thresholds : (float, float)
        The hedging points (z0, z1), in parts: z0 applies while the server is off, and z1 while it
        is on. They must satisfy 0 <= z0 <= z1 < B.
    model : {"fluid", "discrete"}, default "fluid"
        The stochastic fluid model, or the discrete system with Poisson arrivals and exponential
        service times. The discrete model rounds the thresholds and B up to whole parts.
    method : str, default "auto"
        The estimator of the gradients. For the fluid model:

        - "ipa" is the paper's estimator, with the first term of its recursion (9) corrected. It is
          unbiased, even if the level can stand still near B. "auto" chooses it.
        - "printed" uses (9) as it is printed. It is biased if a buffering period can first reach a
          threshold from above.
        - "smoothed" is not in the paper. It counts the time within 1% of B in place of the
          crossings of B. It has a slight bias, but is much less skewed than "ipa" when `min_feed`
          is close to `service_rate`.

        For the discrete model:

        - "finite" is not in the paper. It is unbiased for the effect of raising a threshold by one
          part. "auto" chooses it.
        - "literal" is the paper's approximation, which applies "printed" at every crossing of the
          discrete level. It fails when a feed rate is close to `service_rate`.
        - "ipa" is our variant of that approximation, which tolerates such feed rates.
    horizon : float, optional
        Length of each replication, in the model's unit of time (T in the paper). As in the paper, a
        replication then starts with an empty buffer, and has no warm-up. The server starts on. By
        default a warm-up is discarded, and about 1 to 20 million events follow it.
    replications : int, default 20
        Number of independent replications.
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
    Performance
        Each quantity is an `Estimate` with a 95% confidence interval. The confidence interval of a
        gradient also allows for three rare events that the simulation may have missed.

    Raises
    ------
    ValueError
        If an argument is out of range, or the model has no such `method`.

    Warns
    -----
    AssumptionWarning
        If the method is "printed", "literal" or the discrete "ipa", whose bias can be large.
    IntervalWarning
        If too little overflow was observed, the estimate of its gradient is skewed, or the
        replications are so short that start-up may bias the result.

    See Also
    --------
    exact : The same quantities without simulation.
    from_log : The same estimators on an observed log.

    References
    ----------
    Haining Yu and Christos G. Cassandras, "Perturbation Analysis for Production Control and
    Optimization of Manufacturing Systems", sections 3 to 5.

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
    >>> hedging.estimate(center, thresholds=(20, 40), horizon=100_000).gradient
    [-0.00074 ± 0.00020, 0.006216 ± 0.000096]
    """
    checks.instance("center", center, Workcenter)
    marks = check_marks(thresholds, center.overflow_level, model)
    task = plan(center, marks, model, check_method(model, method), horizon)
    warn_of_bias(model, task.method)
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=progress)
    runs = replicate(task, replications, sources=SOURCES, **options)
    warn_if_unreliable(runs, Setting.of(task))
    return performance(runs, Setting.of(task))


class Surface(Traceable, Estimate[Floats]):
    """The objective at many points: an `Estimate` that records which workcenter it describes."""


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
    """Estimate the objective at many pairs of thresholds, on common random numbers.

    The difference between two entries has a much narrower confidence interval than either entry. In
    the discrete model, it is also several times narrower than from two calls of `estimate`.

    Parameters
    ----------
    center : Workcenter
        The model.
    thresholds : array_like of shape (n, 2)
        One row (z0, z1) for each point, in parts, with 0 <= z0 <= z1 < B.
    model : {"fluid", "discrete"}, default "fluid"
        The stochastic fluid model, or the discrete system with Poisson arrivals and exponential
        service times. The discrete model rounds the thresholds and B up to whole parts.
    horizon : float, optional
        Length of each replication, in the model's unit of time. It then has no warm-up. By default
        a warm-up is discarded, and about 1 to 20 million events follow it.
    replications : int, default 20
        Number of independent replications.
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
    Estimate
        The objective J at each point, in parts per unit of time, with 95% confidence intervals.

    Raises
    ------
    ValueError
        If an argument is out of range.

    Warns
    -----
    IntervalWarning
        If too little overflow was observed, or start-up may bias the result.

    See Also
    --------
    exact_surface : The same values without simulation.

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
    >>> points = [(20, 40), (20, 78)]
    >>> objective = hedging.estimate_surface(center, thresholds=points, horizon=100_000)
    >>> objective
    [7.828 ± 0.055, 7.935 ± 0.057]
    >>> objective[1] - objective[0]
    0.1067 ± 0.0037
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
    """Warn if the method's bias can be large in this model."""
    if reason := _BIAS.get((model, method)):
        warn(reason, AssumptionWarning)


def plan(
    center: Workcenter, marks: Marks, model: str, method: str, horizon: float | None
) -> "Replication":
    """Plan a replication of the given `horizon`, or of the default length after a warm-up."""
    warm_up = 0.0
    if horizon is None:
        horizon = scales.natural_horizon(center, marks, model, _DEFAULT_EVENTS)
        warm_up = diagnostics.warm_up(scales.memory(center, marks, model), horizon / 4)
    horizon = checks.run_length("horizon", horizon, scales.event_rate(center, model))
    return Replication(center, marks, model, method, horizon, warm_up)


@dataclass(frozen=True)
class Replication:
    """One replication of an estimator, as a task for `replicate`."""

    center: Workcenter
    marks: Marks
    model: str
    method: str
    horizon: float
    warm_up: float = 0.0
    batches: int = diagnostics.BATCHES

    @property
    def lengths(self) -> list[float]:
        """The durations of the warm-up and of each batch."""
        return [self.warm_up, *[self.horizon / self.batches] * self.batches]

    def __call__(self, streams: Streams, monitor: Monitor, earlier: Ledger = None) -> Runs:
        """Return the ledger of each batch. The run may continue from an `earlier` ledger."""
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
        """Return each batch's totals `fed` and `over`, with a column for each of the `marks`."""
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
    """What must be known of a workcenter and an estimator to summarize simulated or logged runs."""

    model: str
    method: str
    min_feed: Sequence[float]
    repair_rate: float
    slowest_cycle: float
    penalty: float
    start_bias: float = 0.0

    @classmethod
    def of(cls, task: Replication) -> "Setting":
        """Return the setting of a simulation.

        With no warm-up, the throughput includes the feed that first fills the buffer. Raising a
        threshold by one unit adds up to one unit to that feed, in every replication. `start_bias`
        is the standard error, half a unit, with which the throughput's gradient allows for this.
        """
        center = task.center
        start_bias = 0.0 if task.warm_up else 1 / (2 * task.horizon)
        return cls(
            task.model,
            task.method,
            center.min_feed,
            center.repair_rate,
            center.slowest_cycle,
            center.penalty,
            start_bias,
        )


def objectives(runs: Runs, penalty: float) -> Estimate[Floats]:
    """Estimate the objective J for each column of the runs' totals."""
    return Estimate.of((runs["fed"] - penalty * runs["over"]).mean(axis=1) / runs["time"].mean())


def performance(runs: Runs, setting: Setting) -> Simulated:
    """Summarize runs whose totals have three columns: a value, and its two derivatives.

    A threshold that is seldom reached may show no effect at all, so the gradients allow for three
    unseen events. Each adds at most one unit of feed, or the time that one unit takes to pass B.
    """
    unseen = np.array([0, UNSEEN, UNSEEN]) / runs["time"].sum()
    feeds = [feed for feed in setting.min_feed if feed > 0]
    if setting.model == "discrete":  # the level may stay at B - 1 until an arrival or a repair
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
        method=setting.method,
        events=int(runs["events"].sum()),
    )


def _start_up_gradient(runs: Runs) -> Floats:
    """Return the size of each derivative of the overflow that only the first batch shows, or 0.

    A buffer that never runs low again passes a threshold only while it first fills. However long
    the runs are, that derivative is then only start-up bias, so its confidence interval must
    include 0.
    """
    slopes = runs["over"][..., GRADIENT:] / runs["time"].mean()
    acts_later = slopes[:, 1:].any(axis=(0, 1))
    return np.where(acts_later, 0, abs(slopes.mean(axis=(0, 1))))


def warn_if_unreliable(runs: Runs, setting: Setting, remedy: str = _LONGER) -> None:
    """Warn if overflow was too rare, its gradient is skewed, or the runs have not converged.

    Runs with no `noise` come from a surface, for which only the objectives are reported.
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
            message = "the overflow gradient depends on a few slow crossings of overflow_level"
            if setting.method != "smoothed":  # only the fluid model has any `noise`
                remedy += ", and use method='smoothed'"
            return warn(f"{message}, so its estimate is skewed: {remedy}", IntervalWarning)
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
    if any(setting.min_feed) and seen < _FEWEST_EPISODES:
        or_solve = ", or use `exact`" if remedy == _LONGER else ""
        warn(
            f"too little overflow was observed ({seen:.3g} mean repair times, where "
            f"{_FEWEST_EPISODES} are needed): {remedy}{or_solve}",
            IntervalWarning,
        )
    cycles = runs["time"].sum(axis=1).mean() / setting.slowest_cycle
    warn_if_few(
        cycles,
        _FEWEST_CYCLES,
        "cycles of outages or regimes in a replication",
        f"to reduce start-up bias, {remedy}",
    )
    if cycles >= _FEWEST_CYCLES:
        diagnostics.warn_if_not_converged(reported, remedy, slack)
