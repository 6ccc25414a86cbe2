"""Queues with any laws, loads and units, against the solver, a change of unit or a plain replay."""

import numpy as np
from audit.harness import any_law, any_unit, log_uniform, one_of
from scipy import stats

from fluidlib import gg1, laws
from fluidlib.errors import NoExactSolution
from fluidlib.estimates import Estimate
from fluidlib.laws import ties
from fluidlib.laws.tabulated import SciPyLaw

KINDS = ("exponential", "phase type", "smooth", "shifted", "bounded", "rounded", "heavy")
FIELDS = ("wait", "gradient", "arrival_gradient")


def whole_minutes(rng, load):
    """Two laws on one grid, so that arrivals meet departures."""
    while True:
        gaps = np.round(rng.gamma(1.5, rng.uniform(2, 8), 40))
        services = np.ceil(rng.gamma(3, load * gaps.mean() / 3, 25))
        if services.mean() < 0.97 * gaps.mean():
            return laws.Empirical(gaps), laws.Empirical(services)


def any_queue(rng, number):
    load = rng.uniform(0.05, 0.9) if rng.uniform() < 0.7 else 1 - log_uniform(rng, 0.005, 0.1)
    if number % 6 == 1:
        pair = whole_minutes(rng, load)
    elif number % 12 == 4:  # tails on the border between harmless and hopeless
        index, cv = rng.uniform(2.2, 9), rng.uniform(1, 4)
        service = laws.as_law("law", one_of(rng, [stats.lomax(index), laws.Lognormal(1, cv)]))
        pair = laws.Exponential(service.mean / load), service
    elif number % 12 == 8:  # two time scales: a few very long services
        rare = log_uniform(rng, 1e-7, 0.03)
        service = laws.Hyperexponential([1 - rare, rare], [1, rng.uniform(0.1, 3) / rare**0.5])
        pair = laws.Exponential(service.mean / load), service
    else:
        arrivals = one_of(rng, ("exponential", "exponential", "phase type", *KINDS))
        service = any_law(rng, 1, one_of(rng, KINDS))
        gap = any_law(rng, 1, arrivals)
        pair = gap, service.scaled(load * gap.mean / service.mean)
    unit = any_unit(rng)
    return gg1.Queue(*(law.scaled(unit) for law in pair))


def replay(queue, seed, customers=70_000, warm_up=20_000):
    """The three fields by NumPy alone: waits as a walk less its minimum, slopes by differences."""

    def wait(gaps, services):
        walk = np.cumsum(services - gaps)
        return (walk - np.minimum.accumulate(np.minimum(walk, 0)))[warm_up:].mean()

    rows, step = [], 1e-6
    for replication in range(20):
        gaps = queue.interarrival.sample(customers, seed=seed + 2 * replication)
        services = queue.service.sample(customers, seed=seed + 2 * replication + 1)
        now = wait(gaps, services)
        slower, sooner = wait(gaps, services * (1 + step)), wait(gaps * (1 - step), services)
        by_service = (slower - now) / (step * queue.service.mean)
        rows.append((now, by_service, (now - sooner) / (step * queue.interarrival.mean)))
    return Estimate.of(rows)


def one_path(trial, queue, wait):
    """The mean wait of one long trace, with the interval that it gives for itself."""
    path = [
        law.sample(10**6, seed=trial.seed + k)
        for k, law in enumerate((queue.interarrival, queue.service), start=50)
    ]
    if queue.service.quantile(1 - 1e-6) > 25 * queue.service.mean:
        trial.excuse("long services")
    solved = trial.call(gg1.solve, *path)
    trial.compare("a trace's wait", trial.call(solved.long_run, solved.waits), wait, rtol=1e-4)


def case(trial):
    queue = any_queue(trial.rng, trial.number)
    gap, service = queue.interarrival, queue.service
    tabulated = any(isinstance(law, SciPyLaw) for law in (gap, service))  # five times as slow
    options = {"customers": 200_000} if tabulated else {}
    found = trial.run(gg1.estimate, queue, **options)

    spread = (gap.variance + service.variance) / (gap.mean - service.mean) ** 2
    if spread > found.events / 5000:
        trial.excuse("customers were simulated in all|start-up")
    if not service.has_moment(4) or service.quantile(1 - 1e-7) > 50 * service.mean:
        trial.excuse("heavy a tail|long services")
    if service.survival(gap.quantile(0.01)) < 0.01:
        trial.excuse("had to wait")
    if queue.can_tie and ties.grid([*gap.atoms, *service.atoms]):
        trial.excuse("two slopes")
    if not service.has_moment(2):
        return  # the mean wait is infinite, so only a warning is right

    try:
        solved = gg1.exact(queue)
        truths = [getattr(solved, name) for name in FIELDS]
    except NoExactSolution:
        truths = replay(queue, trial.seed) if queue.load < 0.9 else None
    if truths is not None:
        for name, truth in zip(FIELDS, truths, strict=True):
            trial.compare(name, getattr(found, name), truth, rtol=1e-4)
        if trial.number % 4 == 0 and spread < 30:
            one_path(trial, queue, truths[0])
    if truths is None or queue.can_tie:
        unit = any_unit(trial.rng)
        rescaled = gg1.Queue(gap.scaled(unit), service.scaled(unit))
        other = trial.run(gg1.estimate, rescaled, **options)
        trial.compare("the gradient in another unit", found.gradient, other.gradient, rtol=1e-5)
    if trial.misses and "two slopes" in trial.excuses:
        trial.excuses.remove("two slopes")  # a kink does not excuse a wrong one-sided slope
