"""Models such as a plant or a textbook has. No warning of any kind is excused here."""

import numpy as np
from audit import hedging as workcenters
from audit import replacement as policies
from audit import transfer_line as lines
from audit.harness import any_unit, log_uniform, one_of

from fluidlib import gg1, hedging, overflow, replacement, transfer_line
from fluidlib.laws import Erlang, Exponential, Gamma, Lognormal, Uniform, Weibull
from fluidlib.transfer_line import Line, Machine


def case(trial):
    kinds = [pair, workcenter, queue, flow_line, policy, longer_line, workcenter, pair]
    kinds[trial.number % len(kinds)](trial, trial.rng)


def pair(trial, rng):
    """Unlike machines, with a buffer that may be ample."""
    unit = any_unit(rng)
    repair = unit * rng.uniform(1, 3)
    lives = rng.permutation([1, rng.uniform(1.5, 3)]) * repair * rng.uniform(5, 30)
    machines = [Machine(Erlang(rng.integers(1, 3), life), Exponential(repair)) for life in lives]
    line = Line(machines, [repair * log_uniform(rng, 0.5, 60)])
    lines.compare(trial, trial.run(transfer_line.estimate, line), transfer_line.exact(line))


def longer_line(trial, rng):
    """Machines that wear, in any unit of time."""
    size, repair = rng.integers(3, 7), log_uniform(rng, 0.1, 3000)
    machines = [
        Machine(
            Weibull(log_uniform(rng, 0.8, 12), repair * rng.uniform(10, 60)),
            Lognormal(repair * rng.uniform(0.5, 2), rng.uniform(0.3, 1)),
            rng.uniform(1, 1.3),
        )
        for _ in range(size)
    ]
    line = Line(machines, repair * rng.uniform(0.5, 5, size - 1))
    options = {"horizon": 3e4 / line.failure_rate}
    found = trial.run(transfer_line.estimate, line, **options)
    plain = trial.run(transfer_line.estimate, line, gradient=False, seed=trial.seed + 1, **options)
    trial.compare("throughput", found.throughput, plain.throughput)


def queue(trial, rng):
    mean = rng.uniform(0.2, 0.85)
    shape = rng.uniform(0.8, 3)
    services = [Exponential(mean), Gamma(shape, mean / shape), Uniform(0, 2 * mean)]
    model = gg1.Queue(Exponential(1), one_of(rng, [*services, Lognormal(mean, 0.6)]))
    found, truth = trial.run(gg1.estimate, model), gg1.exact(model)
    trial.compare("gradient", found.gradient, truth.gradient)
    path = gg1.sample_path(model, customers=200_000, seed=trial.seed)
    solved = trial.call(gg1.solve, path["interarrival"], path["service"])
    trial.compare("a trace's wait", trial.call(solved.long_run, solved.waits), truth.wait)


def flow_line(trial, rng):
    """Near the paper's line."""
    failures = np.array([5, 2]) * rng.uniform(0.9, 1.5, 2)
    flow = overflow.FlowLine(failures, (1, 1), (3, 2, 1), rng.uniform(0.3, 2))
    level = rng.uniform(1, 6)
    found = trial.run(overflow.estimate, flow, level=level, cycles=10**5).probability
    trial.compare("p", found, overflow.exact(flow, level=level).probability, rtol=1e-4)


def policy(trial, rng):
    life = Weibull(rng.uniform(1.2, 4), log_uniform(rng, 1, 1e4))
    model = replacement.Policy(2, life, life.quantile(rng.uniform(0.1, 0.8)), 5, 1)
    policies.compare(trial, model, trial.run(replacement.estimate, model), replacement.exact(model))


def workcenter(trial, rng):
    """A feed that may outrun the server, and an overflow that is not rare; with a given horizon."""
    service, repair = log_uniform(rng, 2, 20), rng.uniform(0.3, 1)
    low = service * rng.uniform(0.2, 0.45)
    top = low / repair * rng.uniform(4, 10)
    center = hedging.Workcenter(
        service_rate=service,
        failure_rate=repair * rng.uniform(0.05, 0.3),
        repair_rate=repair,
        max_feed=[service * one_of(rng, [1.2, rng.uniform(1, 1.5), rng.uniform(0.8, 1)])],
        min_feed=[low],
        overflow_level=top,
        penalty=service,
    )
    thresholds = top * np.sort(rng.uniform(0.65, 0.85, 2))
    options = {"thresholds": thresholds, "model": one_of(rng, ["fluid", "fluid", "discrete"])}
    if options["model"] == "discrete" and np.ceil(thresholds[1]) >= np.ceil(top):
        options["model"] = "fluid"
    horizon = center.slowest_cycle * log_uniform(rng, 3e3, 2e4)
    found = trial.run(hedging.estimate, center, horizon=horizon, **options)
    workcenters.compare(trial, center, found, hedging.exact(center, **options))
