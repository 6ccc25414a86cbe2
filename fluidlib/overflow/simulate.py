"""Choosing an estimator, and running it."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import numpy as np

from fluidlib import checks
from fluidlib.errors import IntervalWarning, NoExactSolution, warn
from fluidlib.estimates import Estimate, warn_if_few
from fluidlib.estimates.origin import traced
from fluidlib.laws import ties
from fluidlib.overflow import rate_table
from fluidlib.overflow.beyond import weigh_once
from fluidlib.overflow.exact_mesh import rejection_noise
from fluidlib.overflow.model import FlowLine, FluidQueue, Model, Performance, check_model
from fluidlib.overflow.paper import fluid_queue, uniformization
from fluidlib.overflow.paper.conjugate import conjugate, decay_rate
from fluidlib.overflow.paper.dynamics import SOURCES, Sums
from fluidlib.overflow.paper.uniformization import Sampler, check_beta
from fluidlib.replication import MOST_REPLICATIONS, RunOptions, replicate
from fluidlib.replication.progress import Monitor
from fluidlib.streams import Streams

METHODS = ("auto", "standard", "uniformization", "conjugate")

_LEAST_LOG_PROBABILITY = -690  # about log(1e-300), near the smallest float
_RULE_OF_THREE = 3  # if n trials have no success, p is below 3 / n with 95% confidence
_NORMAL_QUANTILE = 1.96  # standard errors in the half-width of a 95% confidence interval

# Rules of thumb for a reliable confidence interval
_FEWEST_OVERFLOWS = 50  # as an effective sample size; the mean of fewer is skewed
_SKEWNESS_MARGIN = 3  # log of the least ratio of overflows to the squared skewness
_SAMPLED_LEVELS = 50  # of buffer 1, over which the noise of rejected candidates is averaged


@traced
def estimate(
    flow: Model,
    *,
    level: float,
    method: str = "auto",
    beta: float | None = None,
    cycles: int = 10**6,
    replications: int = 20,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Performance[Estimate[float]]:
    """Simulate the probability that buffer 2 reaches `level` (k) in a cycle.

    Parameters
    ----------
    flow
        A `FlowLine`, or the plain `FluidQueue` of section 3.
    method
        `"standard"` counts overflows. `"uniformization"` is the paper's importance sampling, at
        the rate `beta`; its relative error grows with the level. `"conjugate"` samples the same
        process and weighs each cycle once; its relative error is bounded. `"auto"` takes that
        whenever a conjugate process exists.
    cycles, replications
        How many independent cycles to simulate in all. They are rounded up to a multiple of the
        `replications`, among which they are divided. The interval comes from the single cycles,
        and the estimate's `values` are the means of the replications.
    seed, workers, executor, progress
        See `fluidlib.replication.replicate`.
    """
    flow = check_model(flow)
    level = checks.positive("level", level)
    cycles = checks.count("cycles", cycles, 2)
    replications = checks.count("replications", replications, most=MOST_REPLICATIONS)
    method = choose_method(flow, method, beta)
    if isinstance(flow, FlowLine) and not ties.below(level, flow.highest_level):
        return Performance(Estimate(0.0, 0.0, cycles, np.zeros(replications)), None, "standard", 0)
    log_unit = 0.0 if method == "standard" else decay_rate(flow) * level
    if -math.inf < log_unit < _LEAST_LOG_PROBABILITY:  # `_simulator` refuses -inf with its reason
        raise ValueError(f"at level {level:g} the probability is below 1e-300, and would underflow")

    simulator = _simulator(flow, method, level, beta, log_unit)
    task = partial(_replication, simulator, math.ceil(cycles / replications))
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=progress)
    runs = replicate(task, replications, sources=SOURCES, **options)
    sums = Sums(**{name: values.sum() for name, values in runs.items()})

    mean = sums.values / sums.cycles
    spread = math.sqrt(max(0, sums.squares - mean * sums.values) / (sums.cycles - 1))
    warn_if_unreliable(flow, method, level, beta, sums)
    means = runs["values"] / runs["cycles"]  # by which two designs are paired
    scaled = Estimate(float(mean), spread / math.sqrt(sums.cycles), int(sums.cycles), means)
    if not sums.hits:
        scaled = scaled.widened(_RULE_OF_THREE / _NORMAL_QUANTILE / sums.cycles)
    variation = float(spread / mean) if mean else None
    return Performance(scaled * math.exp(log_unit), variation, method, int(sums.events))


def choose_method(flow: Model, method: str, beta: float | None) -> str:
    """The `method`, checked against `beta`, and with "auto" resolved."""
    method = checks.choice("method", method, METHODS)
    if beta is not None:
        if method not in ("auto", "uniformization"):
            raise ValueError(f"beta belongs to method='uniformization', not to {method!r}")
        return "uniformization"
    return _best_method(flow) if method == "auto" else method


def sampler_for(flow: FlowLine, method: str, beta: float | None) -> Sampler:
    """Where rejected candidates are not weighed, each state takes the lowest beta that it can."""
    tabulate = rate_table.true_rates if method == "standard" else rate_table.conjugate_rates
    table = tabulate(flow)
    betas = table.largest_totals
    if method == "uniformization":
        betas[:] = check_beta(flow, beta)
    return Sampler(flow.phases, table, betas, log=np.empty((0, 4)))


def _best_method(flow: Model) -> str:
    if decay_rate(flow) == -math.inf:
        return "standard"
    if isinstance(flow, FlowLine):
        try:
            conjugate(flow)
        except NoExactSolution:
            return "standard"
    return "conjugate"


def _simulator(
    flow: Model, method: str, level: float, beta: float | None, log_unit: float
) -> Callable[..., Sums]:
    if not isinstance(flow, FluidQueue):
        sampler = sampler_for(flow, method, beta)
        if method == "conjugate":
            return partial(weigh_once.run, sampler, level)
        return partial(uniformization.run, sampler, level, math.exp(log_unit))
    if method == "uniformization":
        raise ValueError("a FluidQueue has constant rates and needs no uniformization: use 'auto'")
    weights = np.ones(len(flow.drifts)) if method == "standard" else fluid_queue.eigenpair(flow)[1]
    return partial(fluid_queue.run, fluid_queue.chain(flow, weights), level, log_unit)


def _replication(
    simulator: Callable[..., Sums], cycles: int, streams: Streams, monitor: Monitor
) -> dict[str, float]:
    return simulator(cycles, streams, monitor)._asdict()


def warn_if_unreliable(
    flow: Model, method: str, level: float, beta: float | None, sums: Sums
) -> None:
    """Warn if few cycles carry the estimate. They are independent, so there is no start-up."""
    if sums.hits == 0:
        message = "no cycle overflowed"
        if method == "standard":
            message += f", so p is probably below {_RULE_OF_THREE / sums.cycles:.2g}"
        warn(f"{message}: use more cycles, or `exact`", IntervalWarning)
        return
    # With equal likelihood ratios, this is the number of overflows.
    effective_size = (sums.squares / sums.cubes) ** 2 * sums.squares
    what = "overflows effectively carry the estimate"
    warn_if_few(effective_size, _FEWEST_OVERFLOWS, what, "use more cycles")
    if method == "uniformization" and isinstance(flow, FlowLine):
        true = flow.phases.rates.sum(axis=1)
        beta = check_beta(flow, beta)
        sampled = conjugate(flow).rates(np.linspace(0, flow.capacity, _SAMPLED_LEVELS)).sum(axis=2)
        noise = rejection_noise(true, sampled, beta).mean() * sums.events / sums.hits / beta
        # A lognormal factor of log-variance `noise` has a squared skewness near exp(3 * noise).
        if 3 * noise > math.log(sums.hits) - _SKEWNESS_MARGIN:
            message = (
                f"at beta={beta:g} and level {level:g} the weights are too skewed for a reliable "
                "interval"
            )
            warn(f"{message}: raise beta, or use method='conjugate'", IntervalWarning)
