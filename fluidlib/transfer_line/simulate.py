"""Running an estimator, and turning its replications into confidence intervals."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack, overload

import numpy as np

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.differences import warn_of_kink
from fluidlib.errors import AssumptionWarning, IntervalWarning, warn
from fluidlib.estimates import Estimate
from fluidlib.estimates.origin import traced
from fluidlib.replication import RunOptions, Runs, replicate
from fluidlib.transfer_line import methods
from fluidlib.transfer_line.beyond import (
    any_line,
    differences,
    kinks,
    lanes,
    longest_path,
    scales,
    two_machines,
)
from fluidlib.transfer_line.model import Line, Performance, check_line, mean_repairs
from fluidlib.transfer_line.start_up import SHARES, phase_bias, piling_up, warn_if_unreliable

WithGradients = Performance[Estimate[float], Estimate[Floats], None]
WithShares = Performance[Estimate[float], None, Estimate[Floats]]

FAILURES = 200_000  # in a replication of the default length
_NEGLIGIBLE_COHERENCE = 0.01  # a phase coherence that is too small to bias a finite difference
# Rules of thumb, in standard errors, for telling a kink from noise
_SUSPECTED_KINK = 3  # a gap between two gradients that justifies extra runs
_CLEAR_KINK = 4  # a gap between the one-sided derivatives that justifies a warning


class _Options(RunOptions, total=False):
    method: str
    horizon: float | None
    replications: int
    step: float | None


@overload
def estimate(
    line: Line, *, gradient: Literal[True] = True, **options: Unpack[_Options]
) -> WithGradients: ...
@overload
def estimate(
    line: Line, *, gradient: Literal[False], **options: Unpack[_Options]
) -> WithShares: ...
@traced
def estimate(
    line: Line,
    *,
    gradient: bool = True,
    method: str = "auto",
    horizon: float | None = None,
    replications: int = 20,
    step: float | None = None,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> WithGradients | WithShares:
    """Estimate the long-run throughput of a line, and its gradients, by simulation.

    Parameters
    ----------
    line : Line
        The model.
    gradient : bool, default True
        Whether to estimate the derivatives with respect to the capacities and the mean repair
        times. If False, the result has the machines' fractions of time and the buffers' mean levels
        instead, and `method` and `step` must be omitted.
    method : str, default "auto"
        The estimator of the derivatives with respect to the capacities. The first five need two
        machines of equal speed and a finite buffer, and the first four are the paper's.

        - "ipa" is infinitesimal perturbation analysis. It is biased, and too low.
        - "spa2" is equation (5). It is unbiased if all four laws are exponential.
        - "spa1" is equation (4). It is unbiased if the repair time of machine 1 and the up time of
          machine 2 are exponential, and the up time of machine 1 has a density.
        - "spa0" is equation (3). It is unbiased if either up time is of phase type, and that of
          machine 1 has a density.
        - "paired" runs the side paths of "spa0" on common random numbers. It is unbiased if the up
          time of machine 1 has a density.
        - "longest_path" handles any number of machines and any speeds. Every machine that can be
          blocked must have an up time with a density.
        - "difference" takes finite differences on common random numbers. It handles every line,
          at the cost of about four extra runs for each buffer.
        - "auto" chooses the first of "spa2", "spa1", "paired", "longest_path" and "difference" that
          is unbiased for this line and has a finite variance.
    horizon : float, optional
        Length of each replication (t in the paper), in the laws' unit of time. By default it is
        long enough for about 200,000 failures. The first tenth is a warm-up, which is discarded.
        With "longest_path", a replication instead runs until its output is
        ``horizon * line.ceiling``, and the warm-up is limited to about 30,000 failures.
    replications : int, default 20
        Number of independent replications.
    step : float, optional
        Step of the finite differences, in units of output. Only "difference" uses it. By default it
        is 5% of what flows during a typical stoppage, or less if speeds are close or a kink is
        near.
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
        The throughput and the other quantities, each an `Estimate` with a 95% confidence interval.

    Raises
    ------
    ValueError
        If an argument is out of range, or `method` cannot be applied to this line. "spa0" also
        raises it if the side paths average more than about 10,000 events for each blocking.

    Warns
    -----
    AssumptionWarning
        If `method` is biased for this line, or the throughput has a kink or is a step function of a
        capacity. At a kink, `gradient` is the derivative from the right.
    IntervalWarning
        If the replications are too short to forget their initial state, a law has too heavy a tail,
        the estimator has an infinite variance, or a finite difference depends on its step.

    See Also
    --------
    exact : The same quantities without simulation, for two machines.
    compare_estimators : The paper's experiment, with no warm-up and no corrections.

    References
    ----------
    Michael Fu and Xiaolan Xie, "Derivative Estimation for Buffer Capacity of Continuous Transfer
    Lines Subject to Operation-Dependent Failures", section 4.

    Examples
    --------
    >>> from fluidlib import laws, transfer_line
    >>> press = transfer_line.Machine(laws.Weibull(2.5, 30), laws.Lognormal(3, 1), speed=1.2)
    >>> lathe = transfer_line.Machine(laws.Exponential(40), laws.Exponential(2))
    >>> line = transfer_line.Line([press, lathe], buffers=[4])
    >>> result = transfer_line.estimate(line, horizon=1e5)
    >>> result.throughput, result.gradient[0], result.method
    (0.93264 ± 0.00067, 0.00584 ± 0.00010, 'longest_path')
    >>> transfer_line.estimate(line, gradient=False, horizon=1e5).blocked[0]
    0.1348 ± 0.0010
    """
    line = check_line(line)
    method = checks.choice("method", method, methods.METHODS)
    if horizon is None:
        horizon = FAILURES / line.failure_rate
    horizon = checks.run_length("horizon", horizon, line.failure_rate)
    step = checks.step(step, scales.natural_sizes(line).max())
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=progress)
    if not isinstance(gradient, bool | np.bool_):
        raise ValueError(f"gradient must be True or False, not {gradient!r}")
    if not gradient:
        if method != "auto" or step:
            raise ValueError("method and step apply only to gradients: omit them if gradient=False")
        return _without_gradients(line, horizon, replications, options)

    if method == "auto":
        method = methods.best_method(line)
    elif reason := methods.unmet_requirement(line, method):
        raise ValueError(f"method={method!r} needs {reason}: use method='auto'")
    if reason := methods.bias_reason(line, method):
        warn(f"method={method!r} is biased for this line: {reason}", AssumptionWarning)
    elif reason := methods.infinite_variance_reason(line, method):
        warn(f"{reason}: confirm the result with method='difference'", IntervalWarning)
    if method == "difference":
        found = _by_differences(line, horizon, step, replications, options)
    else:
        found = _from_one_run(line, method, horizon, replications, options)
    return _corrected_for_kinks(line, found, horizon, options) if kinks.possible(line) else found


def run(
    line: Line,
    method: str,
    horizon: float,
    replications: int,
    options: RunOptions,
    others: list[Line] | None = None,
) -> Runs:
    """Run the replications, and return the batch means of each.

    `method` is an estimator that needs only one sample path; or "plain", for no gradient; or
    "repairs", for the repair gradient alone. If `others` are given, `throughputs` holds the
    throughput of `line` and then that of each other line, on common random numbers.
    """
    task: Any = any_line.replication
    sources = 2 * len(line.machines)
    width = None
    if method in two_machines.METHODS:
        task = partial(two_machines.replication, method)
        sources = two_machines.SOURCES
        width = lanes.LANES
    elif method != "plain":
        shared, own = longest_path.passes(line) if method == "longest_path" else ([], [])
        task = partial(longest_path.replication, shared=shared, own=own)
        if own:
            sources *= 2  # for the second sequences of failures
        sources += 1  # for the random choices
    if others is not None:
        task = partial(differences.replication, task, others)
    return replicate(
        partial(task, line, horizon), replications, sources=sources, lanes=width, **options
    )


def _without_gradients(
    line: Line, horizon: float, replications: int, options: RunOptions
) -> WithShares:
    """Estimate the throughput, the fractions of time and the levels."""
    runs = run(line, "plain", horizon, replications, options)
    endless = piling_up(runs["levels"]) & line.unlimited
    phase = phase_bias(line, horizon, runs)
    warn_if_unreliable(line, horizon, runs, phase, endless)
    levels = list(_mean(runs["levels"]))
    for k in np.flatnonzero(endless).tolist():
        levels[k] = Estimate(line.buffers[k], 0.0, levels[k].replications)
    unseen = _fraction_in_one_repair(line, horizon, runs)
    # Repairs downstream block a machine, and repairs upstream starve it.
    places = range(len(unseen))
    downstream = [unseen[j + 1 :].max(initial=0) for j in places]
    upstream = [unseen[:j].max(initial=0) for j in places]
    shares: dict[str, Any] = {}
    for name, slack in zip(SHARES, np.array([unseen, downstream, upstream]), strict=True):
        bias = np.where(slack > 0, phase[name], 0)  # none for a fraction that is always 0
        shares[name] = _mean(runs[name]).widened(np.hypot(slack, bias))
    return Performance(
        throughput(line, horizon, runs, phase),
        None,
        "plain",
        int(runs["events"].sum()),
        levels=Estimate.stack(levels).widened(np.where(endless, 0, phase["levels"])),
        **shares,
    )


def _from_one_run(
    line: Line, method: str, horizon: float, replications: int, options: RunOptions
) -> WithGradients:
    """Estimate all gradients from one sample path in each replication."""
    off_kinks = kinks.avoided(line) if method == "longest_path" else line
    runs = run(off_kinks, method, horizon, replications, options)
    # A buffer may rarely matter, so allow for one unobserved event. A crossing or cycle saves the
    # time 1 / v, and a jump r / (u v), with v the speed, r the mean repair and u the mean up time.
    worth = np.where(line.unlimited, 0.0, [1 / m.output_rate for m in line.machines[:-1]])
    slopes = _mean(runs["gradient"]).widened(_effect_of_unit_delay(line, horizon, runs) * worth)
    return _with_gradients(line, horizon, runs, slopes, method)


def _by_differences(
    line: Line, horizon: float, step: float | None, replications: int, options: RunOptions
) -> WithGradients:
    """Estimate the gradient with respect to the capacities by finite differences."""
    plans = differences.plans(line, horizon, step)
    changes = [(k, offset) for k, plan in plans.items() for offset in plan.offsets[1:]]
    others = [differences.changed(line, *change) for change in changes]
    method = "ipa" if methods.is_papers_model(line) else "plain"
    # More capacity makes a machine's scheduled stops happen earlier. The output at a fixed time
    # shows that gain only if no such stop is then in progress. The time to make a fixed output,
    # which "repairs" measures, always shows it.
    coherence = scales.phase_coherence(line, horizon)[line.failing]
    if coherence.max() > _NEGLIGIBLE_COHERENCE and coherence.min() < 1:
        method = "repairs"
    runs = run(line, method, horizon, replications, options, others)
    if method != "ipa":
        by_repair = run(kinks.avoided(line), "repairs", horizon, replications, options)
        runs["repair_gradient"] = by_repair["repair_gradient"]
        runs["events"] += by_repair["events"]

    slopes = [Estimate.of(np.zeros(len(runs["events"])))] * len(line.buffers)
    runs["gradient"] = np.zeros((*runs["throughput"].shape, len(line.buffers)))
    for k, plan in plans.items():
        columns = [0, *(1 + n for n, (buffer, _) in enumerate(changes) if buffer == k)]
        made = runs["throughputs"][..., columns]
        runs["gradient"][..., k] = made @ plan.weights
        # A small step rarely moves a failure ahead of a blocking, but then it saves a whole repair.
        jump = mean_repairs(line)[k : k + 2].min() / abs(plan.step)
        slope = plan.slope(made.mean(axis=1), f"the gradient of buffers[{k}]")
        slopes[k] = slope.widened(_effect_of_unit_delay(line, horizon, runs) * jump)
    return _with_gradients(line, horizon, runs, Estimate.stack(slopes), "difference")


def _with_gradients(
    line: Line, horizon: float, runs: Runs, slopes: Estimate[Floats], method: str
) -> WithGradients:
    """Check the replications, and assemble the result around the capacities' `slopes`."""
    phase = phase_bias(line, horizon, runs)
    warn_if_unreliable(line, horizon, runs, phase)
    unseen = _effect_of_unit_delay(line, horizon, runs) * scales.repairs_in_a_burst(line)
    by_repair = _mean(runs["repair_gradient"]).widened(unseen)
    return Performance(
        throughput(line, horizon, runs, phase),
        slopes.widened(phase["gradient"]),
        method,
        int(runs["events"].sum()),
        by_repair.widened(phase["repair_gradient"]),
    )


def throughput(line: Line, horizon: float, runs: Runs, phase: dict[str, Any]) -> Estimate[float]:
    """Return the throughput, with allowances for an unobserved repair and for the `phase` bias."""
    unseen = line.ceiling * _fraction_in_one_repair(line, horizon, runs).max()
    return _mean(runs["throughput"]).widened(np.hypot(unseen, phase["throughput"]))


def _mean(batches: Floats) -> Estimate[Any]:
    return Estimate.of(batches.mean(axis=1))


def _effect_of_unit_delay(line: Line, horizon: float, runs: Runs) -> float:
    """Return the change in throughput from one more unit of delay in a single replication.

    The confidence interval of a sum over rare events is widened by the effect of one event, so
    that a simulation that observes no such event does not report 0 ± 0.
    """
    return line.ceiling / (horizon * len(runs["events"]))


def _fraction_in_one_repair(line: Line, horizon: float, runs: Runs) -> Floats:
    """Return, for each machine, the fraction of all simulated time that one repair takes.

    If less than one failure is expected, the fraction is that of the expected repair time.
    """
    time = horizon * len(runs["events"])
    return np.array([m.repair.mean / max(time, m.up.mean) for m in line.machines])


def _corrected_for_kinks(
    line: Line, found: WithGradients, horizon: float, options: RunOptions
) -> WithGradients:
    """Correct the gradients of a line that may be at a kink.

    Each capacity gets its own derivative from the right. The confidence intervals of the repair
    gradient are widened to contain both one-sided derivatives.
    """
    method = found.method
    if method == "difference":  # the differences have already handled the capacities' kinks
        method = "ipa" if methods.is_papers_model(line) else "repairs"

    def short(near: Line) -> Runs:
        return run(near, method, horizon / 16, found.gradient.replications, options)

    here = short(kinks.nudged(line, 1))
    other = short(kinks.nudged(line, -1))
    change = other["repair_gradient"] - here["repair_gradient"]
    gap = abs(change.mean(axis=1)).mean(axis=0)  # its size in each replication, averaged
    found = replace(found, repair_gradient=found.repair_gradient.widened(gap / 2))
    if found.method == "difference":
        return found

    def towards(side: int, k: int) -> Estimate[float]:
        moved = short(kinks.beside(line, k, side))
        return _mean(moved["gradient"] - here["gradient"])[k]

    slopes = list(found.gradient)
    near_zero = kinks.near_zero(line)
    gaps = _mean(other["gradient"] - here["gradient"])
    kinked = abs(gaps.mean) > _SUSPECTED_KINK * gaps.std_error + found.gradient.std_error / 2
    for k in np.flatnonzero(kinked | near_zero).tolist():
        slopes[k] += towards(1, k)
        if not near_zero[k]:
            left = found.gradient[k] + towards(-1, k)
            if abs(left.mean - slopes[k].mean) > _CLEAR_KINK * found.gradient.std_error[k]:
                warn_of_kink(f"the gradient of buffers[{k}]", left, slopes[k])
    return replace(found, gradient=Estimate.stack(slopes))
