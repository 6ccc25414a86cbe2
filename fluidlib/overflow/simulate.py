"""Choosing an estimator, running it, and checking its confidence interval."""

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
_SKEWNESS_MARGIN = 3  # log of the smallest ratio of overflows to the squared skewness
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
    """Estimate the probability of overflow in one cycle, by simulation.

    Parameters
    ----------
    flow : FlowLine or FluidQueue
        The model.
    level : float
        The level of buffer 2, or of the queue's only buffer, that counts as an overflow (k in the
        paper), in units of fluid.
    method : {"auto", "standard", "uniformization", "conjugate"}, default "auto"
        The estimator.

        - "standard" counts the cycles that overflow. Its relative error grows like 1 / sqrt(p) as
          the probability p falls.
        - "uniformization" is the paper's importance sampling, for a `FlowLine` only. Its relative
          error grows with the level: slowly at first, and exponentially at high levels.
        - "conjugate" samples the same conjugate process, but computes one likelihood ratio for the
          whole cycle. Its relative error is bounded as the level grows.
        - "auto" chooses "uniformization" if `beta` is given. Otherwise it chooses "conjugate" if a
          conjugate process exists and can be computed, and "standard" if not.
    beta : float, optional
        Rate of the candidate events of "uniformization", per unit of time. It must exceed the
        largest total transition rate of any state, in the original and in the conjugate line. By
        default it is 8 times that rate, which is about the paper's choice.
    cycles : int, default 1000000
        Number of independent cycles in all replications together (n in the paper). It is rounded up
        to a multiple of `replications`.
    replications : int, default 20
        Number of groups into which the cycles are divided. The `values` of the estimate are the
        means of these groups, but its confidence interval comes from the individual cycles.
    seed : int, default 0
        Seed of the random numbers. Calls with the same seed use common random numbers, cycle by
        cycle, so the estimates for two designs can be subtracted.
    workers : int, optional
        Number of threads. By default, one for each core. The result does not depend on it.
    executor : concurrent.futures.Executor, optional
        Runs the replications in place of the threads, for example on a cluster.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in terminals and notebooks.

    Returns
    -------
    Performance
        The probability, as an `Estimate` with a 95% confidence interval. It is exactly 0, with no
        simulation, if `level` is not below the line's `highest_level`.

    Raises
    ------
    ValueError
        If an argument is out of range, or the method does not apply to the model. Also if
        importance sampling would give a probability below 1e-300.

    Warns
    -----
    IntervalWarning
        If too few cycles overflowed, or the likelihood ratios are too skewed at this `beta`.

    See Also
    --------
    exact : The same probability without simulation.
    exact_variation : The true variability of the two importance sampling estimators.

    References
    ----------
    Dirk P. Kroese and Victor F. Nicola, "Efficient Simulation of Backlogs in Fluid Flow Lines",
    sections 3, 4 and 6.

    Examples
    --------
    >>> from fluidlib import overflow
    >>> flow = overflow.FlowLine(
    ...     failure_rates=(5, 2), repair_rates=(1, 1), speeds=(3, 2, 1), capacity=1
    ... )
    >>> overflow.estimate(flow, level=50, cycles=10_000).probability
    (1.710 ± 0.044)e-83
    """
    flow = check_model(flow)
    level = checks.positive("level", level)
    cycles = checks.count("cycles", cycles, 2)
    replications = checks.count("replications", replications, most=MOST_REPLICATIONS)
    method = choose_method(flow, method, beta)
    if isinstance(flow, FlowLine) and not ties.below(level, flow.highest_level):
        return Performance(Estimate(0.0, 0.0, cycles, np.zeros(replications)), None, "standard", 0)
    log_unit = 0.0 if method == "standard" else decay_rate(flow) * level
    if -math.inf < log_unit < _LEAST_LOG_PROBABILITY:  # for -inf, `_simulator` gives the error
        raise ValueError(f"at level {level:g} the probability is below 1e-300, and would underflow")

    simulator = _simulator(flow, method, level, beta, log_unit)
    task = partial(_replication, simulator, math.ceil(cycles / replications))
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=progress)
    runs = replicate(task, replications, sources=SOURCES, **options)
    sums = Sums(**{name: values.sum() for name, values in runs.items()})

    mean = sums.values / sums.cycles
    spread = math.sqrt(max(0, sums.squares - mean * sums.values) / (sums.cycles - 1))
    warn_if_unreliable(flow, method, level, beta, sums)
    means = runs["values"] / runs["cycles"]  # these pair the estimates of two designs
    scaled = Estimate(float(mean), spread / math.sqrt(sums.cycles), int(sums.cycles), means)
    if not sums.hits:
        scaled = scaled.widened(_RULE_OF_THREE / _NORMAL_QUANTILE / sums.cycles)
    variation = float(spread / mean) if mean else None
    return Performance(scaled * math.exp(log_unit), variation, method, int(sums.events))


def choose_method(flow: Model, method: str, beta: float | None) -> str:
    """Check `method` against `beta`, and return it with "auto" resolved."""
    method = checks.choice("method", method, METHODS)
    if beta is not None:
        if method not in ("auto", "uniformization"):
            raise ValueError(f"beta applies only to method='uniformization', not to {method!r}")
        return "uniformization"
    return _best_method(flow) if method == "auto" else method


def sampler_for(flow: FlowLine, method: str, beta: float | None) -> Sampler:
    """Return the rates with which `method` simulates a line.

    Only "uniformization" has likelihood ratios for rejected candidate events. With the other
    methods, each state can therefore use its lowest possible beta.
    """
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
    """Warn if the estimate depends on too few cycles.

    The cycles are independent, so there is no start-up bias to test for.
    """
    if sums.hits == 0:
        message = "no cycle overflowed"
        if method == "standard":
            bound = _RULE_OF_THREE / sums.cycles
            message += f", so the probability is below {bound:.2g} with 95% confidence"
        warn(f"{message}: simulate more `cycles`, or use `exact`", IntervalWarning)
        return
    # With equal likelihood ratios, this is the number of overflows.
    effective_size = (sums.squares / sums.cubes) ** 2 * sums.squares
    what = "overflows were observed (as an effective sample size)"
    warn_if_few(effective_size, _FEWEST_OVERFLOWS, what, "simulate more `cycles`")
    if method == "uniformization" and isinstance(flow, FlowLine):
        true = flow.phases.rates.sum(axis=1)
        beta = check_beta(flow, beta)
        sampled = conjugate(flow).rates(np.linspace(0, flow.capacity, _SAMPLED_LEVELS)).sum(axis=2)
        noise = rejection_noise(true, sampled, beta).mean() * sums.events / sums.hits / beta
        # A lognormal factor of log-variance `noise` has a squared skewness near exp(3 * noise).
        if 3 * noise > math.log(sums.hits) - _SKEWNESS_MARGIN:
            message = (
                f"at beta={beta:g} and level {level:g} the likelihood ratios are too skewed for a "
                "reliable confidence interval"
            )
            warn(f"{message}: increase beta, or use method='conjugate'", IntervalWarning)
