"""Choosing an estimator, running it, and judging its intervals."""

import math
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from fluidlib import checks, diagnostics, differences
from fluidlib.checks import Floats
from fluidlib.errors import IntervalWarning, warn
from fluidlib.estimates import Estimate, warn_if_few
from fluidlib.estimates.origin import traced
from fluidlib.gg1 import paper
from fluidlib.gg1.beyond import streaming
from fluidlib.gg1.model import Performance, Queue
from fluidlib.gg1.paper import Parameter
from fluidlib.gg1.solve import solve
from fluidlib.replication import RunOptions, Runs, Task, replicate
from fluidlib.replication.progress import Monitor
from fluidlib.streams import Streams

_REPORTED = ("wait", "gradient", "arrival_gradient")
_MORE = "simulate more `customers`"

# With fewer than these, in all replications together, the confidence intervals are too narrow.
_FEWEST_BURSTS = 3000  # independent bursts of waiting
_FEWEST_WAITING = 1000  # customers who had to wait
_ROUNDING = 1e-9  # a relative difference between two derivatives that is no sign of a kink
# Default steps of a finite difference, relative to the parameter
_SMOOTH_STEP = 1e-3  # times 1 - load, as the wait curves more sharply in heavy traffic
_STEP_WITH_TIES = 1e-6  # small enough to stay between two neighbouring kinks


@traced
def estimate(
    queue: Queue,
    *,
    method: str = "auto",
    parameter: str = "mean",
    customers: int = 10**6,
    replications: int = 20,
    step: float | None = None,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Performance[Estimate[float]]:
    """Simulate the mean wait and its gradients.

    Parameters
    ----------
    method
        `"recursion"`, or `"auto"`, is LP-IPA in one pass, after a warm-up that is not counted.
        `"lp"` takes the duals from HiGHS, from an empty start as in the paper. `"difference"`
        moves the parameter by multiples of `step` on common random numbers.
    parameter
        What `gradient` is taken by: `"mean"` stretches all services, `"location"` adds to each,
        and the name of a field of the service law, such as `"shape"`, changes that field.
    customers
        The length of each replication (n).
    seed, workers, executor, progress
        See `fluidlib.replication.replicate`.
    """
    checks.instance("queue", queue, Queue)
    method = checks.choice("method", method, ["auto", *METHODS])
    method = "recursion" if method == "auto" else method
    theta = Parameter(queue.service, parameter)
    customers = checks.count("customers", customers, least=2)
    step = checks.step(step, theta.scale)
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=progress)

    if method == "lp":
        paper.check_size(customers)
    if method == "difference":
        stretch = Parameter(queue.service, "mean")
        plans = {stretch: _plan(queue, stretch, None), theta: _plan(queue, theta, step)}
        task = partial(METHODS[method], queue, plans, customers)
        runs = replicate(task, replications, sources=2, **options)
        found, batches = _estimates_from_differences(queue, plans, runs)
        paths = sum(len(plan.offsets) for plan in plans.values())
    else:
        task = partial(METHODS[method], queue, theta, customers)
        runs = replicate(task, replications, sources=2, **options)
        found = _estimates_from_duals(runs)
        batches = runs
        paths = 1
    warn_if_unreliable(queue, customers, batches)

    wait, gradient, arrival_gradient = found
    warm_up = 0 if method == "lp" else streaming.warm_up(customers)
    events = wait.replications * (warm_up + customers) * paths
    return Performance(wait, gradient, arrival_gradient, method=method, events=events)


def _replication_by_lp(
    queue: Queue, theta: Parameter, customers: int, streams: Streams, monitor: Monitor
) -> dict[str, Floats]:
    """One replication as in the paper: LP-IPA from the solver's duals."""
    gaps, services = np.empty((2, customers))
    queue.draw(streams, gaps, services)
    slopes = theta.slopes(services)
    solved = solve(gaps, services, method="lp", slopes=slopes)
    terms = solved.duals * np.roll(slopes, 1)
    each_customer = {
        "wait": solved.waits,
        "gradient": terms,
        "left_gradient": terms + (solved.left_gradient - solved.gradient),
        "arrival_gradient": -solved.duals * gaps / queue.interarrival.mean,
        "waited": solved.duals > 0,
    }
    return {name: diagnostics.in_batches(values) for name, values in each_customer.items()}


# Each runs one replication, and returns its means batch by batch.
METHODS: dict[str, Task] = {
    "recursion": streaming.recursion,
    "lp": _replication_by_lp,
    "difference": streaming.differences,
}


def _estimates_from_duals(runs: Runs) -> list[Estimate[float]]:
    found = [Estimate.of(runs[name].mean(axis=1)) for name in _REPORTED]
    left = Estimate.of(runs["left_gradient"].mean(axis=1))
    right = found[1]
    if abs(right.mean - left.mean) > np.nan_to_num(right.std_error) + _ROUNDING * abs(right.mean):
        differences.warn_of_kink("arrivals meet departures, so the mean wait", left, right)
    return found


def _estimates_from_differences(
    queue: Queue, plans: dict[Parameter, differences.Plan], runs: Runs
) -> tuple[list[Estimate[float]], Runs]:
    """The first plan stretches the services, and the last is the one that was asked for.

    Stretching gaps and services alike stretches the wait, which gives the `arrival_gradient`.
    """

    def fields(wait: Any, slopes: list[Any]) -> list[Any]:
        d_gap = (wait - slopes[0] * queue.service.mean) / queue.interarrival.mean
        return [wait, slopes[-1], d_gap]

    waits = [(plan, runs[one.name]) for one, plan in plans.items()]
    unmoved = runs["mean"][:, 0]  # every plan's first offset is 0
    slopes = [plan.slope(values.mean(axis=2), "the gradient") for plan, values in waits]
    by_batch = fields(unmoved, [plan.weights @ values for plan, values in waits])
    batches = dict(zip(_REPORTED, by_batch, strict=True)) | {"waited": runs["waited"]}
    return fields(Estimate.of(unmoved.mean(axis=1)), slopes), batches


def _plan(queue: Queue, theta: Parameter, step: float | None) -> differences.Plan:
    """Waits move continuously with the services, so a small step adds no noise."""
    room = math.inf
    if theta.name in ("mean", "location"):
        room = queue.interarrival.mean - queue.service.mean
    if step is None:
        step = theta.scale * (_STEP_WITH_TIES if queue.can_tie else _SMOOTH_STEP * (1 - queue.load))
    kinks = [theta.value] if queue.can_tie else []
    return differences.plan(theta.value, step, high=theta.value + room, kinks=kinks)


def warn_if_unreliable(queue: Queue, customers: int, batches: Runs) -> None:
    """Warn if the intervals from these runs should not be trusted."""
    total = customers * len(batches["wait"])
    if queue.service.support[1] <= queue.interarrival.support[0] + queue.tolerance:
        return  # nobody can ever wait
    if not queue.service.has_moment(2):
        message = "the service time has so heavy a tail that the long-run mean wait is infinite"
        warn(f"{message}: these estimates grow without limit with `customers`", IntervalWarning)
        return
    if diagnostics.warn_if_heavy_tailed({"the service time": queue.service}, total, _MORE, power=2):
        return
    diagnostics.warn_if_not_converged({name: batches[name] for name in _REPORTED}, _MORE)
    # Long waits come in rare bursts, and runs that have seen few of them look too precise. The
    # arrival gradient is about minus the mean of V, and so tells how many customers a burst holds.
    burst = 1 + 2 * abs(batches["arrival_gradient"].mean())
    needed = float(f"{_FEWEST_BURSTS * burst:.2g}")  # two digits, for the message
    warn_if_few(total, needed, "customers in all, at this load", _MORE)
    warn_if_few(total * batches["waited"].mean(), _FEWEST_WAITING, "customers had to wait", _MORE)
