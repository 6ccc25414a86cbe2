"""Replacement policies, against the exact solver, a second estimator or another unit of time.

To keep a case near a second, runs of more than two parts are shorter than the default.
"""

import math
import warnings
from dataclasses import replace

import numpy as np
from audit.harness import any_law, any_unit, log_uniform, one_of

from fluidlib import replacement
from fluidlib.errors import AssumptionWarning, NoExactSolution
from fluidlib.estimates import Estimate
from fluidlib.laws import Empirical, Hyperexponential, Weibull
from fluidlib.replacement import Policy

FIELDS = ("cost", "cost_rate", "cost_gradient", "cost_rate_gradient")
DENSITIES = ("phase type", "smooth", "smooth", "shifted", "shifted", "bounded", "heavy")


def case(trial):
    kinds = (two_parts, extreme_threshold, several_parts, rounded, best_age, exponential, at_a_kink)
    kinds += (two_parts, several_parts, several_parts, two_scales, best_observed_cap)
    kinds[trial.number % len(kinds)](trial)


def any_policy(rng, components, kinds=DENSITIES, capped=0.5):
    law = any_law(rng, log_uniform(rng, 0.01, 1e4), one_of(rng, kinds))
    threshold, cap = law.quantile(rng.uniform(0.02, 0.9)), None
    if rng.uniform() < capped:
        cap = threshold * one_of(rng, [rng.uniform(1.2, 3), 1.98, 2.01])
    costs = log_uniform(rng, 0.1, 50), log_uniform(rng, 0.1, 10)
    return Policy(components, law, threshold, *costs, cap, one_of(rng, [0, 20.0]))


def simulate(trial, policy, **options):
    """With the excuses that follow from the model alone."""
    law, count = policy.lifetime, policy.components
    epochs = 10**5 if count <= 2 else max(4000, 40_000 // count)
    if not law.has_moment(3) and policy.age_cap is None and not policy.threshold_is_reached:
        trial.excuse("heavy a tail")
    if policy.cap < 2 * policy.threshold and count > 0.001 * epochs * law.cdf(policy.cap):
        trial.excuse("start-up")
    if policy.threshold_is_reached and law.cdf(policy.threshold) < 0.02 / count:
        trial.excuse("near the threshold")
    return trial.run(replacement.estimate, policy, epochs=epochs, **options)


def compare(trial, policy, found, truth):
    """The tolerance is that of the exact solver, and of the tables that stand in for some laws."""
    for name in FIELDS:
        size = float(truth.cost if "rate" not in name else truth.cost_rate)
        unit = size / policy.lifetime.mean if "gradient" in name else size
        trial.compare(name, getattr(found, name), getattr(truth, name), 2e-5, 1e-6 * unit)


def against_exact(trial, policy):
    try:
        truth = replacement.exact(policy)
    except NoExactSolution:
        truth = simulate(trial, policy, method="difference", seed=1)
    compare(trial, policy, simulate(trial, policy), truth)


def two_parts(trial):
    against_exact(trial, any_policy(trial.rng, 2))


def two_scales(trial):
    """Some parts die in infancy."""
    policy, early = any_policy(trial.rng, 2, ["exponential"]), trial.rng.uniform(0.02, 0.5)
    means = policy.lifetime.mean * np.array([log_uniform(trial.rng, 0.003, 0.1), 1])
    against_exact(trial, replace(policy, lifetime=Hyperexponential([early, 1 - early], means)))


def best_observed_cap(trial):
    """With observed lives, no cap at one of them is better than the answer by 0.2%."""
    rng = trial.rng
    lives = Empirical(100 * rng.weibull(rng.uniform(1.5, 4), rng.integers(8, 30)))
    policy = Policy(int(rng.integers(2, 4)), lives, lives.quantile(0.1) / 2, 1, 1, None, 20.0)
    trial.excuse("not reached the optimum|before the cap")
    best = trial.run(replacement.optimize, policy, over="age_cap", epochs=5000).age_cap
    options = {"epochs": 2000, "seed": trial.seed + 1, "workers": 1}
    caps = [best, *lives.atoms[lives.atoms > 1.01 * policy.threshold]]
    with warnings.catch_warnings(action="ignore"):
        found = [replacement.estimate(replace(policy, age_cap=cap), **options) for cap in caps]
    rates = Estimate.stack([each.cost_rate for each in found])
    gains = rates[0] - rates
    beaten = gains.mean > 2e-3 * rates.mean[0] + 5 * gains.std_error
    trial.require(f"{best} is best, and not beaten by {gains}", not beaten.any())


def exponential(trial):
    policy = any_policy(trial.rng, round(log_uniform(trial.rng, 3, 60)), ["exponential"], capped=0)
    share = one_of(trial.rng, [0, 0.05, 1])
    against_exact(trial, replace(policy, threshold=share * policy.threshold))


def extreme_threshold(trial):
    """Parts that go all together, or each on its own."""
    policy = any_policy(trial.rng, one_of(trial.rng, [1, 1, 3, 12, 100]))
    threshold = one_of(trial.rng, [0.9 * policy.lifetime.support[0] or math.inf, math.inf])
    against_exact(trial, replace(policy, threshold=threshold))


def several_parts(trial):
    policy = any_policy(trial.rng, int(trial.rng.integers(3, 9)))
    found = simulate(trial, policy)
    if found.method == "spa":
        other = simulate(trial, policy, method="difference", seed=1)
    else:
        trial.excuse("never met")
        other = simulate(trial, policy, method="spa", seed=1)
    compare(trial, policy, found, other)


def rounded(trial):
    """The threshold and the cap are values that lives take, so that ties abound."""
    policy = any_policy(trial.rng, int(trial.rng.integers(1, 7)), ["rounded"], capped=0)
    cap = one_of(
        trial.rng, [None, 2 * policy.threshold, policy.threshold + policy.lifetime.atoms[0]]
    )
    policy, unit = replace(policy, age_cap=cap), any_unit(trial.rng)
    lives, threshold = policy.lifetime.scaled(unit), policy.threshold * unit
    scaled = replace(policy, lifetime=lives, threshold=threshold, age_cap=cap and cap * unit)
    if cap or policy.threshold_is_reached:
        trial.excuse("staircase|depends on the step|two slopes")
    first, second = simulate(trial, policy), simulate(trial, scaled)
    for name, power in zip(FIELDS, (0, 1, 1, 2), strict=True):
        atol = 1e-9 * first.cost.mean / policy.lifetime.mean**power
        trial.compare(name, getattr(second, name) * unit**power, getattr(first, name), atol=atol)


def at_a_kink(trial):
    """The slopes are those to the right, which the exact solver gives just beyond the kink."""
    policy = any_policy(trial.rng, 2, ["smooth", "phase type"], capped=0)
    policy = replace(policy, age_cap=2 * policy.threshold)
    trial.excuse("two slopes")
    found = simulate(trial, policy)
    beyond = (replace(policy, age_cap=policy.age_cap * factor) for factor in (1 + 1e-6, 1 - 1e-6))
    with warnings.catch_warnings(action="error", category=AssumptionWarning):
        for by, side in enumerate(beyond):
            try:
                slope = replacement.exact(side).cost_gradient[by]
            except NoExactSolution:
                slope = simulate(trial, side, seed=1).cost_gradient[by]
            trial.compare(
                f"dJ/dtheta{by + 1}", found.cost_gradient[by], slope, 1e-4, 1e-6 / side.cap
            )


def best_age(trial):
    """The search is held against the solver, and lives that do not age get "never"."""
    rng, over = trial.rng, one_of(trial.rng, ["threshold", "age_cap"])
    policy = any_policy(rng, 2 if over == "threshold" else 1, ["smooth", "shifted"], capped=0)
    ageless = rng.uniform() < 0.3
    if ageless:
        policy = replace(policy, lifetime=Weibull(rng.uniform(0.7, 1), policy.lifetime.mean))
    best = trial.run(replacement.optimize, policy, over=over)
    if ageless:
        trial.require("never", getattr(best, over) == math.inf and "never" in best.note)
    searched = trial.run(replacement.optimize, policy, over=over, method="search", epochs=10_000)
    trial.compare("the least cost rate", searched.cost_rate, best.cost_rate, rtol=2e-3)
