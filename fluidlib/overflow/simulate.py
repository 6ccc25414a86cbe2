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
from fluidlib.overflow.beyond import cycles as line_cycles
from fluidlib.overflow.beyond import samplers
from fluidlib.overflow.exact_mesh import rejection_noise
from fluidlib.overflow.model import FlowLine, FluidQueue, Model, Performance, check_model
from fluidlib.overflow.paper import fluid_queue
from fluidlib.overflow.paper.conjugate import conjugate, decay_rate
from fluidlib.overflow.paper.dynamics import SOURCES, Sums
from fluidlib.overflow.paper.uniformization import check_beta
from fluidlib.replication import RunOptions, replicate
from fluidlib.replication.progress import Monitor
from fluidlib.streams import Streams

METHODS = ("auto", "standard", "uniformization", "conjugate")
_SHARES = 20  # replications among which the cycles are divided


@traced
def estimate(
    flow: Model,
    *,
    level: float,
    method: str = "auto",
    beta: float | None = None,
    cycles: int = 10**6,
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
    cycles
        How many independent cycles to simulate, rounded up to a multiple of 20.
    seed, workers, executor, progress
        See `fluidlib.replication.replicate`.
    """
    flow, level = check_model(flow), checks.positive("level", level)
    method, cycles = checks.choice("method", method, METHODS), checks.count("cycles", cycles, 2)
    if beta is not None and method not in ("auto", "uniformization"):
        raise ValueError(f"beta belongs to method='uniformization', not to {method!r}")
    if method == "auto":
        method = _best_method(flow) if beta is None else "uniformization"
    if isinstance(flow, FlowLine) and level >= flow.highest_level:
        return Performance(Estimate(0.0, 0.0, cycles, np.zeros(_SHARES)), None, "standard", 0)
    log_unit = 0.0 if method == "standard" else decay_rate(flow) * level
    if -math.inf < log_unit < -690:  # at -inf there is no conjugate line, as `_simulator` says
        raise ValueError(f"at level {level:g} the probability is below 1e-300, and would underflow")

    simulator = _simulator(flow, method, level, beta, log_unit)
    task = partial(_replication, simulator, math.ceil(cycles / _SHARES))
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=progress)
    runs = replicate(task, _SHARES, sources=SOURCES, **options)
    sums = Sums(**{name: values.sum() for name, values in runs.items()})

    mean = sums.values / sums.cycles
    spread = math.sqrt(max(0, sums.squares - mean * sums.values) / (sums.cycles - 1))
    judge(flow, method, level, beta, sums)
    shares = runs["values"] / runs["cycles"]  # by which two designs are paired
    scaled = Estimate(float(mean), spread / math.sqrt(sums.cycles), int(sums.cycles), shares)
    if not sums.hits:  # the interval then reaches to 3 cycles' worth, by the rule of three
        scaled = scaled.widened(3 / 1.96 / sums.cycles)
    variation = float(spread / mean) if mean else None
    return Performance(scaled * math.exp(log_unit), variation, method, int(sums.events))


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
        tables = samplers.sampler(flow, method, level, beta)
        return partial(line_cycles.run, flow.phases, tables, level, log=np.empty((0, 4)))
    if method == "uniformization":
        raise ValueError("a FluidQueue has constant rates and needs no uniformization: use 'auto'")
    weights = np.ones(len(flow.drifts)) if method == "standard" else fluid_queue.eigenpair(flow)[1]
    return partial(fluid_queue.run, fluid_queue.chain(flow, weights), level, log_unit)


def _replication(
    simulator: Callable[..., Sums], cycles: int, streams: Streams, monitor: Monitor
) -> dict[str, float]:
    return simulator(cycles, streams, monitor)._asdict()


def judge(flow: Model, method: str, level: float, beta: float | None, sums: Sums) -> None:
    """Warn if few cycles carry the estimate. They are independent, so there is no start-up."""
    if sums.hits == 0:
        message = "no cycle overflowed"
        if method == "standard":
            message += f", so p is probably below {3 / sums.cycles:.2g}"
        warn(f"{message}: use more cycles, or `exact`", IntervalWarning)
        return
    worth = (sums.squares / sums.cubes) ** 2 * sums.squares  # for equal weights, the hits
    warn_if_few(worth, 50, "overflows effectively carry the estimate", "use more cycles")
    if method == "uniformization" and isinstance(flow, FlowLine):
        tilt, true = conjugate(flow), flow.phases.rates.sum(axis=1)
        beta = check_beta(flow, beta)
        sampled = tilt.rates(np.linspace(0, flow.capacity, 50)).sum(axis=2)
        noise = rejection_noise(true, sampled, beta).mean() * sums.events / sums.hits / beta
        if 3 * noise > math.log(sums.hits) - 3:
            message = (
                f"at beta={beta:g} and level {level:g} the weights are too skewed for a reliable "
                "interval"
            )
            warn(f"{message}: raise beta, or use method='conjugate'", IntervalWarning)
