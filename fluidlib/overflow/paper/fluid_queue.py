"""Section 3: importance sampling of a plain fluid queue."""

import math
from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.jit import kernel
from fluidlib.markov_fluid import cross, stationary_vector
from fluidlib.markov_fluid.scattering import censor, growth
from fluidlib.overflow.eigenproblem import first_root
from fluidlib.overflow.model import FluidQueue
from fluidlib.overflow.paper.dynamics import Sums, add_cycle, new_cycle
from fluidlib.replication.progress import Monitor, running, stopped
from fluidlib.streams import Streams, exponential, uniform


def eigenpair(queue: FluidQueue) -> tuple[float, Floats]:
    """alpha and w of Q w = alpha R w, with w = 1 in the first state.

    Ours: Q is first balanced by the square roots of its stationary probabilities. That changes no
    eigenvalue, and keeps them accurate when some states are very rare, as with many sources.
    """
    generator, drifts = np.array(queue.generator), np.diag(queue.drifts)
    scales = np.sqrt(stationary_vector(generator))
    balanced = generator * scales[:, None] / scales
    guess = abs(generator).max() / abs(drifts).max()
    theta = first_root(lambda theta: growth(balanced + theta * drifts), guess)
    operator, states = balanced + theta * drifts, np.arange(len(drifts))
    right, left = (abs(np.linalg.svd(matrix)[2][-1]) for matrix in (operator, operator.T))
    busiest = int(np.argmax(left * right))  # paths soon return to it, so the rest solve well
    weights = np.insert(censor(operator, states == busiest)[1][:, 0], busiest, 1) / scales
    return -theta, weights / weights[0]


def probability(queue: FluidQueue, level: float) -> float:
    """The exact chance of reaching `level` in a cycle."""
    drifts = np.array(queue.drifts)
    slab = cross(np.array(queue.generator), drifts, level)
    return float(slab.exits[np.count_nonzero(drifts[: queue.start])] @ slab.rising)


class Chain(NamedTuple):
    """The chain to simulate, which has the rates q* = q_ij w_j / w_i."""

    cumulative: Floats  # [state, target]: those rates, summed over the targets so far
    excess: Floats  # [state]: the total of q*, less that of q
    log_weights: Floats
    drifts: Floats
    start: int


def chain(queue: FluidQueue, weights: Floats) -> Chain:
    """The queue's `Chain` under these `weights` (w). If they are all equal, it is the true one."""
    rates = np.array(queue.generator) * (1 - np.eye(len(weights)))
    sampled = rates * weights / weights[:, None]
    excess = sampled.sum(axis=1) - rates.sum(axis=1)
    drifts, start = np.array(queue.drifts), queue.start or 0
    return Chain(sampled.cumsum(axis=1), excess, np.log(weights), drifts, start)


@kernel
def run(
    chain: Chain, level: float, log_unit: float, cycles: int, streams: Streams, monitor: Monitor
) -> Sums:
    """The likelihood ratio is the paper's: q / q* for each jump, exp((q* - q) t) for each stay."""
    cumulative, excess, log_weights, drifts, start = chain
    sums = Sums(0, 0, 0, 0.0, 0.0, 0.0)
    while running(monitor, sums.cycles, cycles):
        stream = new_cycle(streams)
        state, content, log_ratio, events = start, 0.0, 0.0, 0
        while not stopped(monitor):
            stay, events = exponential(stream) / cumulative[state, -1], events + 1
            if content + drifts[state] * stay >= level:
                log_ratio += excess[state] * (level - content) / drifts[state]
                break
            content += drifts[state] * stay
            log_ratio += excess[state] * stay
            if content <= 0:
                log_ratio = -math.inf
                break
            chance, target = uniform(stream) * cumulative[state, -1], 0
            while cumulative[state, target] <= chance:
                target += 1
            state, log_ratio = target, log_ratio + log_weights[state] - log_weights[target]
        sums = add_cycle(sums, math.exp(log_ratio - log_unit), events)
    return sums
