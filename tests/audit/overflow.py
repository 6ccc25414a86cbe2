"""Flow lines as plants have them and as they should not be, against the solver and each other."""

import math
import warnings

import numpy as np
from audit.harness import any_unit, log_uniform, one_of

from fluidlib import overflow
from fluidlib.errors import NoExactSolution


def any_speeds(rng):
    faster, nearly = 1 + log_uniform(rng, 0.03, 1), 1 + log_uniform(rng, 1e-6, 1e-2)
    families = [
        rng.uniform(1, 2, 3),
        np.sort(rng.uniform(1, 3, 3))[::-1],  # the paper's order
        np.sort(rng.uniform(1, 1.2, 3))[::-1],
        [1, 1, 1],
        [1, faster, 1],
        [faster, faster, 1],
        rng.permutation([1, nearly, faster]),
    ]
    return np.array(one_of(rng, families), float)


def any_line(rng):
    """A stable line whose second buffer can fill, in any units of time and of material."""
    time, material = any_unit(rng), one_of(rng, [1, 1e-3, 1000])
    while True:
        machines = one_of(rng, [2, 2, 3])
        repairs = np.exp(rng.uniform(-1, 1, machines))
        repairs[rng.integers(machines)] *= one_of(rng, [1, 1, 1, log_uniform(rng, 10, 300)])
        availabilities = rng.uniform(*one_of(rng, [(0.85, 0.99), (0.2, 0.9)]), machines)
        try:
            flow = overflow.FlowLine(
                repairs * (1 / availabilities - 1) / time,
                repairs / time,
                any_speeds(rng) * material / time,
                log_uniform(rng, 0.05, 30) * material,
            )
        except ValueError:  # unstable
            continue
        if flow.highest_level > 0 and flow.load < 0.98:
            return flow


def any_level(rng, flow):
    if overflow.decay_rate(flow) == -math.inf:
        return rng.uniform(0.01, 0.9) * flow.highest_level
    return log_uniform(rng, 0.1, 40) / -overflow.decay_rate(flow)


def in_other_units(flow, time, material):
    rates = np.array([flow.failure_rates, flow.repair_rates]) / time
    speeds = np.array(flow.speeds) * material / time
    return overflow.FlowLine(*rates, speeds, flow.capacity * material)


def any_queue(rng):
    """Sources that switch on and off, and a buffer that they overload now and then."""
    sources, on = rng.integers(2, 30), log_uniform(rng, 0.05, 2)
    active = np.arange(sources + 1)
    rates = np.diag(on * (sources - active[:-1]), 1) + np.diag(1.0 * active[1:], -1)
    mean = sources * on / (1 + on)
    drain = mean + rng.uniform(0.05, 0.9) * (sources - mean)
    return overflow.FluidQueue((rates - np.diag(rates.sum(axis=1))) / any_unit(rng), active - drain)


def affordable_cycles(flow, level):
    """The default number, unless that would take more than ten million events."""
    with warnings.catch_warnings(action="ignore"):
        events = overflow.estimate(flow, level=level, cycles=200, workers=1).events / 200
    return int(np.clip(10**7 / events, 1000, 10**6))


def range_of_weights(flow):
    """The logarithm of the most by which the weights of two overflows can differ."""
    if isinstance(flow, overflow.FluidQueue):
        weights = overflow.paper.fluid_queue.eigenpair(flow)[1]
        return np.ptp(np.log(weights[np.array(flow.drifts) > 0]))
    try:
        return np.ptp(overflow.conjugate(flow).log_weights([0, flow.capacity]))
    except NoExactSolution:
        return math.inf


def designed(trial, flow):
    """The level from `smallest_buffer`, simulated against its target; or None if it refuses."""
    target = log_uniform(trial.rng, 1e-15, 1e-2)
    try:
        level = trial.call(overflow.smallest_buffer, flow, probability=target, tolerance=1e-3)
    except NoExactSolution:
        return None
    cycles = affordable_cycles(flow, level)
    found = trial.run(overflow.estimate, flow, level=level, cycles=cycles, seed=trial.seed + 2)
    trial.compare("p at the smallest buffer", found.probability, target, rtol=2e-3)
    return level


def case(trial):
    rng = trial.rng
    flow = any_queue(rng) if trial.number % 10 == 5 else any_line(rng)
    level = any_level(rng, flow)
    if trial.number % 5 == 3 and overflow.decay_rate(flow) > -math.inf:
        level = designed(trial, flow) or level
    options = {"cycles": affordable_cycles(flow, level)}
    found = trial.run(overflow.estimate, flow, level=level, **options).probability
    for tolerance in (1e-4, 1e-2):
        try:
            truth = overflow.exact(flow, level=level, tolerance=tolerance).probability
        except NoExactSolution:
            continue
        trial.compare("p", found, truth, rtol=tolerance)
        break
    else:
        rescaled = in_other_units(flow, any_unit(rng), 7)
        options["seed"] = trial.seed + 1
        truth = trial.run(overflow.estimate, rescaled, level=7 * level, **options).probability
        trial.compare("p in other units", found, truth)

    if overflow.decay_rate(flow) == -math.inf:  # no change of measure exists: hits are counted
        thin = float(truth) * options["cycles"] < 100
    else:
        thin = 2 * range_of_weights(flow) > math.log(options["cycles"] / 100)
    if thin:
        trial.excuse("no cycle overflowed|effective sample size")
