"""Workcenters of every size and unit, against the exact solvers."""

from dataclasses import replace

import numpy as np
from audit import logs
from audit.harness import any_unit, log_uniform, one_of

from fluidlib import hedging

FIELDS = ("throughput", "overflow", "objective", "gradient")
PARTS = ("throughput_gradient", "overflow_gradient")


def draw(rng, model):
    """Plant-like or poor availability; feeds that stop, stick, or nearly equal the service."""
    service = log_uniform(rng, 2, 1000)
    repair = log_uniform(rng, 0.3, 8)
    availability = one_of(rng, [rng.uniform(0.5, 0.9), rng.uniform(0.9, 0.99)])
    up = repair * availability / (1 - availability)
    regimes = one_of(rng, [1, 1, 2, 3])
    stays = np.array([log_uniform(rng, 0.3, 10) * up for _ in range(regimes)])
    high = service * np.array(
        [one_of(rng, [rng.uniform(0.3, 1), rng.uniform(1, 2), 1, 0.999]) for _ in stays]
    )
    low = high * [one_of(rng, [0, rng.uniform(0.1, 0.9), rng.uniform(0.1, 0.9)]) for _ in stays]
    load = low @ stays / stays.sum() / (service * availability)
    low *= min(1, one_of(rng, [0.6, 0.8, 0.95]) / max(load, 1e-9))
    unit, top = any_unit(rng), service * repair * log_uniform(rng, 0.3, 5)
    return hedging.Workcenter(
        service_rate=service / unit,
        failure_rate=1 / up / unit,
        repair_rate=1 / repair / unit,
        max_feed=high / unit,
        min_feed=low / unit,
        regime_rates=1 / stays / unit if regimes > 1 else (),
        overflow_level=max(top, 3) if model == "discrete" else top,
        penalty=service / unit * log_uniform(rng, 0.1, 10),
    )


def excuse(trial, center, truth, model, rounds=None):
    """The warnings that the model deserves, by rules that share nothing with the library's."""
    parts = center.service_rate * center.slowest_cycle if model == "discrete" else 0
    drift = abs(center.regime_shares @ center.max_feed / center.capacity - 1)
    if parts > 2e4 or center.least_load > 0.9 or (parts > 2e3 and drift < 0.2):
        trial.excuse("start-up")
    if rounds and (rounds < 2000 or parts > 200):  # a log, which is cut into 20 short runs
        trial.excuse("start-up")
    rounds = rounds or min(1e5, 1e7 / max(parts, 1))
    if truth.overflow * rounds * center.slowest_cycle * center.repair_rate < 100 or rounds < 200:
        trial.excuse("too little overflow")
    drifts = abs(np.subtract.outer(center.min_feed, [0, center.service_rate]))
    if model == "fluid" and drifts.min() < max(center.min_feed) / 2:
        trial.excuse("skewed")


def case(trial):
    rng, model = trial.rng, ("fluid", "discrete")[trial.number % 2]
    center = draw(rng, model)
    if trial.number % 7 == 6:  # overflow that is rare and dear
        center = replace(center, overflow_level=center.overflow_level * log_uniform(rng, 3, 20))
        center = replace(center, penalty=center.penalty * log_uniform(rng, 100, 1e6))
    kinds = (at_a_point, optimum, from_a_log, at_a_point, surface, from_a_spoilt_log)
    kinds[trial.number // 2 % len(kinds)](trial, center, model)


def any_thresholds(rng, center):
    z0, z1 = np.sort(rng.uniform(0, 1, 2))
    shares = one_of(rng, [(z0, z1), (z0, z1), (0, z1), (z1, z1), (z0, 0.9999), (0, 0)])
    return center.overflow_level * np.array(shares)


def at_a_point(trial, center, model):
    options = {"thresholds": any_thresholds(trial.rng, center), "model": model}
    truth = hedging.exact(center, **options)
    excuse(trial, center, truth, model)
    compare(trial, center, trial.run(hedging.estimate, center, **options), truth)


def from_a_log(trial, center, model):
    """A log of about 300,000 rows."""
    options = {"thresholds": any_thresholds(trial.rng, center), "model": model}
    rate = 4 * center.switch_rate + 2 * center.capacity * (model == "discrete")
    log = hedging.sample_path(center, horizon=3e5 / rate, seed=trial.seed, **options)
    truth = hedging.exact(center, **options)
    excuse(trial, center, truth, model, rounds=3e5 / rate / center.slowest_cycle)
    trial.calls.append(repr(center))
    options |= {"overflow_level": center.overflow_level, "penalty": center.penalty}
    compare(trial, center, trial.call(hedging.from_log, log, **options), truth)


def from_a_spoilt_log(trial, center, model):
    """A log in another unit, under other thresholds, polled, rounded, or with constant services.

    A warning that it does not fit is always deserved. Without one, the answer must be right.
    """
    rng, top = trial.rng, center.overflow_level
    stated = top * np.sort(rng.uniform(0.05, 0.95, 2))
    options = {"thresholds": stated, "model": model}
    rate = 4 * center.switch_rate + 2 * center.capacity * (model == "discrete")
    horizon = (2e5 if model == "discrete" else 1e4) / rate
    truth = hedging.exact(center, **options)
    rounds = horizon / center.slowest_cycle
    excuse(trial, center, truth, model, rounds)
    trial.excuse("Check the thresholds|a row for each|coefficient of variation")

    fault = one_of(rng, ["unit", "thresholds", "polled", "of its kind"])
    if fault == "thresholds":
        options["thresholds"] = stated * rng.uniform(0.5, 0.9)
        excuse(trial, center, hedging.exact(center, **options), model, rounds)
    log = hedging.sample_path(center, horizon=horizon, seed=trial.seed, **options)
    if fault == "unit":
        log["time"] *= any_unit(rng)
    elif fault == "polled" or (fault, model) == ("of its kind", "fluid"):
        log = logs.polled(log, horizon / log_uniform(rng, 3e4, 1e6), fluid=model == "fluid")
        if fault != "polled":
            log["level"] = log["level"].round()
    elif fault == "of its kind":
        log = logs.with_constant_services(center, stated, horizon, trial.seed)
    trial.calls.append(f"{fault}: {center!r}")
    costs = {"overflow_level": top, "penalty": center.penalty}
    found = trial.call(hedging.from_log, log, thresholds=stated, **costs)
    compare(trial, center, found, truth)


def surface(trial, center, model):
    points = [any_thresholds(trial.rng, center) for _ in range(3)]
    for point in points:
        excuse(trial, center, hedging.exact(center, thresholds=point, model=model), model)
    found = trial.run(hedging.estimate_surface, center, thresholds=points, model=model)
    truth = hedging.exact_surface(center, thresholds=points, model=model)
    trial.compare("the objectives", found, truth, atol=1e-9 * (center.capacity + center.penalty))


def compare(trial, center, found, truth):
    for name in FIELDS + PARTS:
        size = 1 if "overflow" in name else center.capacity + center.penalty
        size /= center.overflow_level if "gradient" in name else 1
        trial.compare(name, getattr(found, name), getattr(truth, name), atol=1e-9 * size)


def optimum(trial, center, model):
    """The default search loses under 0.5% of the capacity, and reports its own objective truly."""
    trial.excuse("not reached the optimum")
    best = hedging.optimize(center, model=model, method="exact")
    found = trial.run(hedging.optimize, center, model=model)
    truth = hedging.exact(center, thresholds=found.thresholds, model=model)
    excuse(trial, center, truth, model)
    trial.compare("the objective", found.objective, truth.objective)
    lost = (best.objective - truth.objective) / center.capacity
    accuracy = 1e-7 + 1e-9 * center.penalty / center.capacity  # that of the exact optimum
    trial.require(f"the search loses little, not {lost:.2g}", -accuracy < lost < 5e-3)
