"""Running an estimator, and making intervals of its runs."""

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
    """Simulate the throughput, and its gradients by the capacities and the mean repair times.

    Parameters
    ----------
    gradient
        If False, each replication is one plain run. It gives the machines' shares of time and the
        buffers' mean levels in place of the gradients.
    method
        For two machines of equal speed, from Fu and Xie: `"ipa"` (always too low); `"spa0"`,
        equation (3), for a line with a regeneration point; `"spa1"`, (4), for exponential repairs
        of machine 1 and up times of machine 2; `"spa2"`, (5), for four exponential laws. Ours:
        `"paired"`, for any laws if machine 1's up time has a density; `"longest_path"`, for any
        line whose up times have densities; `"difference"`, for every line.
        `"auto"` takes the first sound one of spa2, spa1, paired, longest_path and difference.
    horizon
        The length of each replication (t); by default, enough for about 200,000 failures. The
        first tenth is a warm-up, and is not counted. `compare_estimators` counts all of a run, as
        the paper does.
    step
        Differences change each capacity by one and two steps. The default is 5% of what flows
        during a typical stoppage, or less where speeds are close or a kink is near.
    seed, workers, executor, progress
        See `fluidlib.replication.replicate`.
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
            raise ValueError("method and step choose a gradient: leave them out if gradient=False")
        return _without_gradients(line, horizon, replications, options)

    if method == "auto":
        method = methods.best_method(line)
    elif reason := methods.unmet_requirement(line, method):
        raise ValueError(f"method={method!r} needs {reason}: use method='auto'")
    if reason := methods.bias_reason(line, method):
        warn(f"method={method!r} is biased here: {reason}", AssumptionWarning)
    elif reason := methods.infinite_variance_reason(line, method):
        warn(f"{reason}: confirm with method='difference'", IntervalWarning)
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
    """Each replication's values, batch by batch.

    Besides the one-run methods there are `"plain"`, and `"repairs"` for their gradient alone. Given
    `others`, the `throughputs` are those of the line and of each of them, on the same numbers.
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
    runs = run(line, "plain", horizon, replications, options)
    endless = piling_up(runs["levels"]) & line.unlimited
    phase = phase_bias(line, horizon, runs)
    warn_if_unreliable(line, horizon, runs, phase, endless)
    levels = list(_mean(runs["levels"]))
    for k in np.flatnonzero(endless).tolist():
        levels[k] = Estimate(line.buffers[k], 0.0, levels[k].replications)
    unseen = _fraction_in_one_repair(line, horizon, runs)
    # A machine is blocked by the repairs of those after it, and starved by those before it.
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
    off_kinks = kinks.avoided(line) if method == "longest_path" else line
    runs = run(off_kinks, method, horizon, replications, options)
    # The buffer may seldom matter. One crossing, or cycle, is worth 1 / v, and a jump r / (u v).
    worth = np.where(line.unlimited, 0.0, [1 / m.output_rate for m in line.machines[:-1]])
    slopes = _mean(runs["gradient"]).widened(_effect_of_unit_delay(line, horizon, runs) * worth)
    return _with_gradients(line, horizon, runs, slopes, method)


def _by_differences(
    line: Line, horizon: float, step: float | None, replications: int, options: RunOptions
) -> WithGradients:
    plans = differences.plans(line, horizon, step)
    changes = [(k, offset) for k, plan in plans.items() for offset in plan.offsets[1:]]
    others = [differences.changed(line, *change) for change in changes]
    method = "ipa" if methods.is_papers_model(line) else "plain"
    # More space brings a timetable forward. The output by a given time shows that gain only if no
    # planned stop is then under way, but the time to make a given output always does.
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
        # A small step seldom moves a failure ahead of a blocking, but then saves a whole repair.
        jump = mean_repairs(line)[k : k + 2].min() / abs(plan.step)
        slope = plan.slope(made.mean(axis=1), f"the gradient of buffers[{k}]")
        slopes[k] = slope.widened(_effect_of_unit_delay(line, horizon, runs) * jump)
    return _with_gradients(line, horizon, runs, Estimate.stack(slopes), "difference")


def _with_gradients(
    line: Line, horizon: float, runs: Runs, slopes: Estimate[Floats], method: str
) -> WithGradients:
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
    """The throughput of the runs."""
    unseen = line.ceiling * _fraction_in_one_repair(line, horizon, runs).max()
    return _mean(runs["throughput"]).widened(np.hypot(unseen, phase["throughput"]))


def _mean(batches: Floats) -> Estimate[Any]:
    return Estimate.of(batches.mean(axis=1))


def _effect_of_unit_delay(line: Line, horizon: float, runs: Runs) -> float:
    """What one more unit of delay, in just one replication, would do to the throughput.

    A sum over rare events is widened by one event's worth, so that seeing none gives no 0 ± 0.
    """
    return line.ceiling / (horizon * len(runs["events"]))


def _fraction_in_one_repair(line: Line, horizon: float, runs: Runs) -> Floats:
    """The share of all time that one repair of each machine takes, or all if that is less."""
    time = horizon * len(runs["events"])
    return np.array([m.repair.mean / max(time, m.up.mean) for m in line.machines])


def _corrected_for_kinks(
    line: Line, found: WithGradients, horizon: float, options: RunOptions
) -> WithGradients:
    """Give each buffer its own slope to the right, and let the repairs' intervals hold both."""
    method = found.method
    if method == "difference":  # which has judged the buffers already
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
