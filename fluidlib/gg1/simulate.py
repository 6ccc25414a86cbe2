"""Choosing an estimator, running it, and checking its confidence intervals."""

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
    """Estimate the long-run mean wait of a queue, and its derivatives, by simulation.

    Parameters
    ----------
    queue : Queue
        The model.
    method : {"auto", "recursion", "lp", "difference"}, default "auto"
        The estimator of the derivatives.

        - "recursion" is LP-IPA in one pass, after a warm-up that is discarded. "auto" chooses it.
        - "lp" takes the dual values from the HiGHS solver, for up to 500,000 customers. As in the
          paper, the queue starts empty and there is no warm-up.
        - "difference" takes finite differences on common random numbers.
    parameter : str, default "mean"
        The parameter of the service times with respect to which `gradient` is taken. "mean" scales
        all service times, and "location" adds the same time to each. If the service law has a
        density, you can also name one of its fields, such as "shape".
    customers : int, default 1000000
        Number of customers counted in each replication (n in the paper). The warm-up adds
        min(n, 1000 + n // 32).
    replications : int, default 20
        Number of independent replications.
    step : float, optional
        Step of the finite differences, in the unit of `parameter`. By default it is chosen from the
        size of the parameter and the load.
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
        The mean wait and its derivatives, each an `Estimate` with a 95% confidence interval.

    Raises
    ------
    ValueError
        If an argument is out of range, or the service law has no such `parameter`.

    Warns
    -----
    IntervalWarning
        If the replications are too short for the load, or the service time has too heavy a tail.
        A confidence interval is valid only if the service time has a finite fourth moment.
    AssumptionWarning
        If arrivals coincide with departures, so that the mean wait has a kink. `gradient` is then
        the derivative from the right.

    See Also
    --------
    exact : The same quantities without simulation.
    solve : The same method on one observed path.

    References
    ----------
    He Zhang and Wai Kin (Victor) Chan, "Mathematical Programming-Based Perturbation Analysis for
    GI/G/1 Queues", section 2.4.

    Examples
    --------
    >>> from fluidlib import gg1, laws
    >>> queue = gg1.Queue(interarrival=laws.Exponential(1), service=laws.Exponential(0.5))
    >>> gg1.estimate(queue, customers=100_000).gradient
    2.957 ± 0.029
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
    """Run one replication as in the paper, with LP-IPA from the solver's dual values."""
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


# Each runs one replication, and returns its batch means.
METHODS: dict[str, Task] = {
    "recursion": streaming.recursion,
    "lp": _replication_by_lp,
    "difference": streaming.differences,
}


def _estimates_from_duals(runs: Runs) -> list[Estimate[float]]:
    """Return the reported estimates, and warn if the two one-sided derivatives differ."""
    found = [Estimate.of(runs[name].mean(axis=1)) for name in _REPORTED]
    left = Estimate.of(runs["left_gradient"].mean(axis=1))
    right = found[1]
    if abs(right.mean - left.mean) > np.nan_to_num(right.std_error) + _ROUNDING * abs(right.mean):
        differences.warn_of_kink("arrivals meet departures, so the mean wait", left, right)
    return found


def _estimates_from_differences(
    queue: Queue, plans: dict[Parameter, differences.Plan], runs: Runs
) -> tuple[list[Estimate[float]], Runs]:
    """Return the reported estimates, and their batch means.

    The first of the `plans` scales the service times, and the last is the one that was asked for.
    Scaling both kinds of time by one factor scales the wait by it, which gives `arrival_gradient`.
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
    """Plan a finite difference. Waits are continuous in theta, so a small step adds no noise."""
    room = math.inf
    if theta.name in ("mean", "location"):
        room = queue.interarrival.mean - queue.service.mean
    if step is None:
        step = theta.scale * (_STEP_WITH_TIES if queue.can_tie else _SMOOTH_STEP * (1 - queue.load))
    kinks = [theta.value] if queue.can_tie else []
    return differences.plan(theta.value, step, high=theta.value + room, kinks=kinks)


def warn_if_unreliable(queue: Queue, customers: int, batches: Runs) -> None:
    """Warn if the confidence intervals from these batch means should not be trusted."""
    total = customers * len(batches["wait"])
    if queue.service.support[1] <= queue.interarrival.support[0] + queue.tolerance:
        return  # nobody can ever wait
    if not queue.service.has_moment(2):
        message = "the service time has so heavy a tail that the long-run mean wait is infinite"
        warn(f"{message}: the estimates grow without limit with `customers`", IntervalWarning)
        return
    if diagnostics.warn_if_heavy_tailed({"the service time": queue.service}, total, _MORE, power=2):
        return
    diagnostics.warn_if_not_converged({name: batches[name] for name in _REPORTED}, _MORE)
    # Long waits come in rare bursts, and runs that have seen few bursts look too precise. The
    # arrival gradient is about minus the mean of V, which gives the number of customers in a burst.
    burst = 1 + 2 * abs(batches["arrival_gradient"].mean())
    needed = float(f"{_FEWEST_BURSTS * burst:.2g}")  # two digits, for the message
    warn_if_few(total, needed, "customers were simulated in all, at this load", _MORE)
    warn_if_few(total * batches["waited"].mean(), _FEWEST_WAITING, "customers had to wait", _MORE)
