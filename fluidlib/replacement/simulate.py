"""Choosing an estimator, and running it."""

from collections.abc import Collection, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from fluidlib import checks, diagnostics
from fluidlib.checks import Floats
from fluidlib.errors import AssumptionWarning, IntervalWarning, warn
from fluidlib.estimates import Estimate, warn_if_few
from fluidlib.estimates.origin import traced
from fluidlib.replacement.beyond import differences, spa
from fluidlib.replacement.model import COST, FAILURES, RATE, REPLACED, Performance, Policy
from fluidlib.replacement.paper import estimators
from fluidlib.replacement.paper.estimators import REPAIRS
from fluidlib.replication import RunOptions, Runs, replicate

METHODS = ("auto", "spa", "repaired", "printed", "difference")
_LONGER = "raise `epochs`"

# Rules of thumb for a reliable confidence interval
_FEWEST_EVENTS = 100  # failures, or crossings of the threshold; the mean of fewer is not normal
_FEWEST_RENEWALS = 10  # of each part in a replication, to forget that all parts began new
_MOST_CUT_SHORT = 0.02  # the fraction of side paths that never meet, each of which adds a bias
_RARELY_OLD = 1e-3  # if fewer parts reach the threshold, it does not cut off a heavy tail
_JUST_BELOW = 1 - 1e-6  # times the cap, to leave out lifetimes that equal it

# SPA's weights have infinite variance if the density has a pole like x^-0.5.
_POLE_PROBES = np.array([1e-9, 1e-7])  # distances from the pole, in mean lifetimes
_SHARPEST_POLE = 100**0.45  # ratio of the densities there; the power 0.45 leaves a margin

Simulated = Performance[Estimate[float], Estimate[Floats]]
Pair = Estimate[Floats]  # of J and C


@traced
def estimate(
    policy: Policy,
    *,
    method: str = "auto",
    epochs: int = 10**5,
    replications: int = 20,
    step: float | None = None,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Simulated:
    """Simulate the costs, and their gradients by (theta1, theta2).

    Parameters
    ----------
    method
        `"spa"` is our form of the paper's idea, and needs a lifetime with a density. `"repaired"`
        and `"printed"` are the paper's own formulas: see `paper_estimate`. `"difference"` moves
        each parameter by `step` and by twice that, on common random numbers. `"auto"` takes SPA
        if it is unbiased and its side paths are short, and otherwise differences.
    epochs
        The length of each replication (n).
    seed, workers, executor, progress
        See `fluidlib.replication.replicate`.
    """
    checks.instance("policy", policy, Policy)
    method = checks.choice("method", method, METHODS)
    epochs = checks.count("epochs", epochs)
    step = checks.step(step, policy.lifetime.mean)
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=progress)
    if method == "auto":
        method = "spa" if not _reason_against_spa(policy) and spa.is_quick(policy) else "difference"
    if method == "spa":
        return _by_spa(policy, epochs, replications, **options)
    if method == "difference":
        return _by_differences(policy, step, epochs, replications, **options)

    repairs = REPAIRS if method == "repaired" else ()
    found = paper_estimate(
        policy, repairs=repairs, epochs=epochs, replications=replications, **options
    )
    if method == "printed":
        wrong = "by theta1 diverges" if policy.components == 2 else "is biased for N > 2"
        warn(f"the printed estimator {wrong}: use 'repaired' or 'spa'", AssumptionWarning)
    return found


@traced
def paper_estimate(
    policy: Policy,
    *,
    repairs: Collection[str] = REPAIRS,
    theta1: str = "scale",
    side: str = "right",
    epochs: int = 10**5,
    replications: int = 20,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Simulated:
    """The paper's equations (2) and (3), for two components or more with a density and no cap.

    Parameters
    ----------
    repairs
        Which to make; with any left out, the result may be biased, and no warning is given.
        `"window"`: cases 2 to 4 take the density at eta, over the window from xi to eta. In
        cases 3 and 4, whether the failing component is old is then judged at eta too.
        `"boundary"`: dY/dtheta1 of the failing component is taken at that end of the window.
        `"cohort"`: components of one age pass the threshold together.
        `"swap"`: cases 3 and 4 gain or lose an epoch, rather than one replacement.
    theta1
        `"scale"` stretches all lives, as in `Policy.theta1`. `"shift"` adds the same to each.
    side
        Whether to estimate the `"right"`-hand derivatives, as the paper does, or the `"left"`.
    """
    law = checks.instance("policy", policy, Policy).lifetime
    epochs = checks.count("epochs", epochs)
    repairs = checks.each("repairs", repairs, partial(checks.choice, options=REPAIRS))
    scaled = checks.choice("theta1", theta1, ("scale", "shift")) == "scale"
    right = checks.choice("side", side, ("right", "left")) == "right"
    if policy.age_cap is not None or policy.components == 1 or not law.has_density:
        raise ValueError(
            "the paper's estimators need two components or more, a density and no age_cap"
        )
    if policy.threshold == 0 and not right:
        raise ValueError("side='left' needs a threshold above 0")
    reading = estimators.Reading(
        window="window" in repairs,
        boundary="boundary" in repairs,
        cohort="cohort" in repairs,
        swap="swap" in repairs,
        side=1.0 if right else -1.0,
        shift=0.0 if scaled else 1.0,
        stretch=1 / policy.theta1 if scaled else 0.0,
    )
    options = RunOptions(seed=seed, workers=workers, executor=executor, progress=progress)
    task = partial(estimators.replication, policy, reading, epochs)
    runs = replicate(task, replications, sources=2, **options)
    # As printed the slopes diverge, and for two parts all batches share the factor (4).
    can_check_terms = reading.window and policy.components > 2
    terms = [runs["d_theta1"], runs["d_threshold"]] if can_check_terms else []
    warn_if_unreliable(policy, epochs, runs["means"], terms)
    return _performance(
        *_estimates(policy, runs),
        method="repaired" if repairs else "printed",
        events=replications * epochs + runs["side_epochs"].sum(),
        undefined=None if reading.window else float(runs["undefined"].mean() / epochs),
    )


def _by_spa(
    policy: Policy, epochs: int, replications: int, **options: Unpack[RunOptions]
) -> Simulated:
    if reason := _reason_against_spa(policy):
        warn(f"method='spa' is not to be trusted here: {reason}", AssumptionWarning)
    runs = replicate(partial(spa.replication, policy, epochs), replications, sources=2, **options)
    means = runs["means"]
    warn_if_unreliable(policy, epochs, means, [runs["d_theta1"], runs["d_threshold"]])
    _warn_if_few_crossings(policy, runs["weight"].sum() * policy.lifetime.mean)
    given_up = runs["given_up"].sum()
    side_runs = runs["side_runs"].sum()
    if given_up > _MOST_CUT_SHORT * side_runs:
        message = f"{given_up / side_runs:.0%} of the side paths never met and were cut short"
        warn(f"{message}: method='difference' suits this policy", IntervalWarning)

    events = len(means) * (epochs + policy.warm_up(epochs)) + runs["side_epochs"].sum()
    return _performance(*_estimates(policy, runs), "spa", events)


def _by_differences(
    policy: Policy,
    step: float | None,
    epochs: int,
    replications: int,
    **options: Unpack[RunOptions],
) -> Simulated:
    caps, thresholds = differences.plans(policy, step)
    variants = [policy]
    if thresholds:
        variants += [replace(policy, threshold=age) for age in thresholds.points[1:]]
    first_cap = len(variants)
    if caps:
        variants += [replace(policy, age_cap=age) for age in caps.points[1:]]
    task = partial(differences.compare, variants, epochs)
    means = replicate(task, replications, sources=1, **options)["means"]
    batches = costs(policy, means)  # by replication, batch and variant
    values = batches.mean(axis=1)
    slopes = []

    cost = Estimate.of(values[:, 0])
    d_threshold = Estimate.of(np.zeros((len(values), 2)))
    if thresholds:
        d_threshold = thresholds.slope(values[:, :first_cap], "(dJ, dC)/dtheta2")
        slopes.append(thresholds.weights @ batches[:, :, :first_cap])
        replaced = means[:, :, :first_cap, REPLACED].mean(axis=1)
        _warn_if_few_crossings(policy, np.ptp(replaced, axis=1).sum() * epochs)
    if caps:
        own = [0, *range(first_cap, len(variants))]
        d_theta1 = caps.slope(values[:, own], "(dJ, dC)/dtheta1")
        slopes.append(caps.weights @ batches[:, :, own])
    else:  # as in `Policy.by_scale`: with the unit of time, J stays and C varies inversely
        threshold = policy.threshold if thresholds else 0.0
        d_theta1 = (cost * [0, -1] - d_threshold * threshold) / policy.theta1
    warn_if_unreliable(policy, epochs, means[:, :, 0], slopes)
    events = len(means) * len(variants) * (epochs + policy.warm_up(epochs))
    return _performance(cost, d_theta1, d_threshold, "difference", events)


def costs(policy: Policy, means: Floats) -> Floats:
    """(J, C) of each batch, to first order, so that they average to those of its replication."""
    whole = means.mean(axis=1, keepdims=True)
    return policy.price(whole) + policy.price_slopes(whole, means - whole)


def _estimates(policy: Policy, runs: Runs) -> tuple[Pair, Pair, Pair]:
    """Estimate (J, C), and their derivatives with respect to theta1 and to the threshold."""
    whole = runs["means"].mean(axis=1, keepdims=True)
    d_theta1, d_threshold = (
        Estimate.of(policy.price_slopes(whole, runs[name]).mean(axis=1))
        for name in ("d_theta1", "d_threshold")
    )
    return Estimate.of(costs(policy, runs["means"]).mean(axis=1)), d_theta1, d_threshold


def _performance(
    cost: Pair,
    d_theta1: Pair,
    d_threshold: Pair,
    method: str,
    events: float,
    undefined: float | None = None,
) -> Simulated:
    of_cost, of_rate = (Estimate.stack([d_theta1[i], d_threshold[i]]) for i in (COST, RATE))
    return Performance(cost[COST], cost[RATE], of_cost, of_rate, method, round(events), undefined)


def _reason_against_spa(policy: Policy) -> str:
    """Which of SPA's assumptions the policy breaks, if any."""
    law = policy.lifetime
    if not law.has_density:
        return "it needs a lifetime with a density"
    if policy.at_kink:
        return "the cost has a kink with two slopes, of which it sees one"
    low, high = law.support
    distances = law.mean * _POLE_PROBES
    for near, further in (law.density(low + distances), law.density(high - distances)):
        if near > further * _SHARPEST_POLE and policy.threshold_is_reached:
            return "the density has so sharp a pole that its weights are too heavy-tailed"
    return ""


def warn_if_unreliable(
    policy: Policy, epochs: int, means: Floats, slopes: Sequence[Floats] = ()
) -> None:
    """Warn of start-up, heavy tails and too few failures, given each batch's mean `Counts`."""
    law = policy.lifetime
    failures = means[..., FAILURES].mean() * epochs  # in a replication
    renewals = failures if policy.keeps_cohorts else means[..., REPLACED].mean() * epochs
    needed = _FEWEST_RENEWALS * policy.components
    if policy.components > 1 and renewals < needed:
        what = "renewals in a replication to mix the parts' ages"
        warn_if_few(renewals, needed, what, f"for start-up, {_LONGER}")
    else:
        batches = costs(policy, means)
        reported = {"cost": batches[..., COST], "cost_rate": batches[..., RATE]}
        if slopes:
            reported["a term of the gradient"] = np.concatenate(slopes, axis=-1)
        # Batches may differ by one epoch in length, and by where in a round of parts they are cut.
        grain = diagnostics.BATCHES / epochs
        slack = {name: grain * abs(values).max(axis=(0, 1)) for name, values in reported.items()}
        diagnostics.warn_if_not_converged(reported, _LONGER, slack)
    # A cap cuts long lives short, and so does a threshold that parts often pass.
    threshold_cuts_tail = policy.components > 1 and law.survival(policy.threshold) >= _RARELY_OLD
    if policy.age_cap is None and not threshold_cuts_tail:
        diagnostics.warn_if_heavy_tailed({"the lifetime": law}, epochs * len(means), _LONGER)
    if policy.failure_cost > 0 and law.cdf(policy.cap * _JUST_BELOW) > 0:
        warn_if_few(failures * len(means), _FEWEST_EVENTS, "failures came before the cap", _LONGER)


def _warn_if_few_crossings(policy: Policy, seen: float) -> None:
    law = policy.lifetime
    if policy.threshold_is_reached and law.has_density and law.cdf(policy.threshold) > 0:
        warn_if_few(seen, _FEWEST_EVENTS, "epochs came near the threshold", _LONGER)
