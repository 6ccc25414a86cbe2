"""Section 3: importance sampling of a single fluid queue."""

import math
from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.jit import kernel
from fluidlib.markov_fluid import cross, stationary_vector
from fluidlib.markov_fluid.scattering import censor, growth
from fluidlib.overflow.eigenproblem import first_root
from fluidlib.overflow.model import FluidQueue
from fluidlib.overflow.paper.dynamics import NO_CYCLES, Sums, add_cycle, new_cycle
from fluidlib.replication.progress import Monitor, running, stopped
from fluidlib.streams import Streams, exponential, uniform


def eigenpair(queue: FluidQueue) -> tuple[float, Floats]:
    """Solve Q w = alpha R w for alpha and w, with w = 1 in the first state.

    Ours: Q is first balanced by the square roots of its stationary probabilities. Balancing changes
    no eigenvalue, and keeps them accurate when some states are very rare, as with many sources.
    """
    generator = np.array(queue.generator)
    drifts = np.diag(queue.drifts)
    scales = np.sqrt(stationary_vector(generator))
    balanced = generator * scales[:, None] / scales
    guess = abs(generator).max() / abs(drifts).max()
    theta = first_root(lambda theta: growth(balanced + theta * drifts), guess)
    operator = balanced + theta * drifts
    right, left = (abs(np.linalg.svd(matrix).Vh[-1]) for matrix in (operator, operator.T))
    busiest = int(np.argmax(left * right))  # fixing w at the most visited state is most accurate
    _, others = censor(operator, np.arange(len(drifts)) == busiest)
    weights = np.insert(others[:, 0], busiest, 1) / scales
    return -theta, weights / weights[0]


def probability(queue: FluidQueue, level: float) -> float:
    """Return the exact probability of reaching `level` in a cycle."""
    drifts = np.array(queue.drifts)
    slab = cross(np.array(queue.generator), drifts, level)
    start = np.count_nonzero(drifts[: queue.start])  # index among the states with a nonzero drift
    return float(slab.exits[start] @ slab.rising)


class Chain(NamedTuple):
    """The chain to simulate, which has the rates q* = q_ij w_j / w_i."""

    cumulative: Floats  # [state, target]: those rates, summed over the targets so far
    excess: Floats  # [state]: the total of q*, minus that of q
    log_weights: Floats
    drifts: Floats
    start: int


def chain(queue: FluidQueue, weights: Floats) -> Chain:
    """Return the `Chain` for the `weights` w. With equal weights, it is the original chain."""
    rates = np.array(queue.generator) * (1 - np.eye(len(weights)))
    sampled = rates * weights / weights[:, None]
    excess = sampled.sum(axis=1) - rates.sum(axis=1)
    drifts = np.array(queue.drifts)
    return Chain(sampled.cumsum(axis=1), excess, np.log(weights), drifts, queue.start or 0)


@kernel
def run(
    chain: Chain, level: float, log_unit: float, cycles: int, streams: Streams, monitor: Monitor
) -> Sums:
    """Simulate `cycles` cycles, and add up I L in multiples of exp(`log_unit`).

    The likelihood ratio L is the paper's: a factor q / q* for each transition, and a factor
    exp((q* - q) t) for each stay of length t.
    """
    cumulative, excess, log_weights, drifts, start = chain
    sums = NO_CYCLES
    while running(monitor, sums.cycles, cycles):
        stream = new_cycle(streams)
        state = start
        content = log_ratio = 0.0
        events = 0
        while not stopped(monitor):
            total_rate = cumulative[state, -1]
            stay = exponential(stream) / total_rate
            events += 1
            if content + drifts[state] * stay >= level:
                log_ratio += excess[state] * (level - content) / drifts[state]
                break
            content += drifts[state] * stay
            log_ratio += excess[state] * stay
            if content <= 0:
                log_ratio = -math.inf
                break
            coin = uniform(stream) * total_rate
            target = 0
            while cumulative[state, target] <= coin:
                target += 1
            log_ratio = log_ratio + log_weights[state] - log_weights[target]
            state = target
        sums = add_cycle(sums, math.exp(log_ratio - log_unit), events)
    return sums
