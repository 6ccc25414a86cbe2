"""Choosing an estimator, running it, and checking its confidence intervals."""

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
_LONGER = "simulate more `epochs`"

# Rules of thumb for a reliable confidence interval
_FEWEST_EVENTS = 100  # failures or threshold crossings; a mean of fewer is far from normal
_FEWEST_RENEWALS = 10  # per component and replication, to forget that all components began new
_MOST_CUT_SHORT = 0.02  # fraction of side paths that may be truncated; each adds some bias
_RARELY_OLD = 1e-3  # a threshold that is reached more rarely does not truncate a heavy tail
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
    """Estimate the long-run costs of a replacement policy, and their gradients, by simulation.

    Parameters
    ----------
    policy : Policy
        The model.
    method : {"auto", "spa", "repaired", "printed", "difference"}, default "auto"
        The estimator of the gradients.

        - "spa" is our form of the paper's smoothed perturbation analysis. It needs a lifetime with
          a density, and allows an age cap.
        - "repaired" is the paper's equations (2) and (3), with the four corrections that
          `paper_estimate` describes. It needs a density, at least two components and no cap.
        - "printed" is those equations as printed, and needs the same. Only its derivative with
          respect to the threshold, for two components, is correct, so it always warns.
        - "difference" takes finite differences on common random numbers, for any policy.
        - "auto" chooses "spa" if its assumptions hold and its side paths are short, and otherwise
          "difference".
    epochs : int, default 100000
        Number of epochs counted in each replication (n in the paper). "spa" and "difference" first
        discard a warm-up of about 20 failures per component, and at most `epochs` epochs. The
        paper's estimators start from new components, with no warm-up.
    replications : int, default 20
        Number of independent replications.
    step : float, optional
        Step of the finite differences in the threshold and the cap, in the lifetime's unit of time.
        A second difference uses twice this step. By default it is 3% of the distance over which the
        derivatives change, and no less than the spacing of the values of a discrete lifetime.
    seed : int, default 0
        Seed of the random numbers. Calls with the same seed use common random numbers.
    workers : int, optional
        Number of threads. By default, one for each core. The result does not depend on it.
    executor : concurrent.futures.Executor, optional
        Runs the replications in place of the threads, for example on a cluster.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in terminals and notebooks.

    Returns
    -------
    Performance
        The costs and their gradients, each an `Estimate` with a 95% confidence interval.

    Raises
    ------
    ValueError
        If an argument is out of range, or one of the paper's estimators does not cover the policy.

    Warns
    -----
    IntervalWarning
        If the replications are too short, the lifetime has too heavy a tail, many side paths of SPA
        were truncated, or a finite difference depends on its step.
    AssumptionWarning
        If the method is "printed"; if the assumptions of "spa" do not hold; or if finite
        differences find that the cost has a kink or is a step function.

    See Also
    --------
    exact : The same quantities without simulation.
    paper_estimate : The paper's estimators, with a choice of corrections.

    References
    ----------
    Michael C. Fu, Jian-Qiang Hu and Leyuan Shi, "An Application of Perturbation Analysis to a
    Replacement Problem in Maintenance Theory", sections 2 and 3.

    Examples
    --------
    >>> from fluidlib import laws, replacement
    >>> policy = replacement.Policy(
    ...     2, laws.Uniform(0, 1), threshold=0.4, intervention_cost=5, replacement_cost=1
    ... )
    >>> result = replacement.estimate(policy, epochs=10_000)
    >>> print(f"{result.cost_gradient[1]:.2f}")  # with respect to the threshold
    -1.26 ± 0.01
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
        fault = "is biased for more than two components"
        if policy.components == 2:
            fault = "of the derivative with respect to theta1 diverges"
        warn(f"the printed estimator {fault}: use method='repaired' or 'spa'", AssumptionWarning)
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
    """Run the paper's estimators (2) and (3), as printed or with any of four corrections.

    The estimators need at least two components, a lifetime with a density, and no age cap. They
    are slow for more than about eight components. Each replication starts from new components.

    Parameters
    ----------
    policy : Policy
        The model.
    repairs : collection of str, default ("window", "boundary", "cohort", "swap")
        The corrections to make. If any is left out, the result may be biased, and no warning says
        so. The window is the interval from xi to eta in which the next failure can occur without
        changing which components are replaced.

        - "window": cases 2 to 4 use the density at eta, divided by the probability of the whole
          window. The derivative with respect to theta1 always needs this correction.
        - "boundary": the failing component's lifetime is taken at the end of the window, and not as
          it was sampled. This changes its derivative dY/dtheta1, and in cases 3 and 4 the test of
          whether it exceeds the threshold. The derivative with respect to theta1 needs this
          correction too.
        - "cohort": components of the same age pass the threshold together. This matters for more
          than two components.
        - "swap": when two failures change order (cases 3 and 4), an epoch is gained or lost, and
          not one replacement. This matters if theta1 is not a scale parameter.
    theta1 : {"scale", "shift"}, default "scale"
        The meaning of theta1. "scale" changes all lifetimes in proportion, as `Policy.theta1`
        describes. "shift" adds the same time to each lifetime.
    side : {"right", "left"}, default "right"
        Whether to estimate the right-hand derivatives, as the paper does, or the left-hand ones.
    epochs : int, default 100000
        Number of epochs in each replication (n in the paper).
    replications : int, default 20
        Number of independent replications.
    seed : int, default 0
        Seed of the random numbers. Calls with the same seed use common random numbers.
    workers : int, optional
        Number of threads. By default, one for each core. The result does not depend on it.
    executor : concurrent.futures.Executor, optional
        Runs the replications in place of the threads, for example on a cluster.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in terminals and notebooks.

    Returns
    -------
    Performance
        The costs and their gradients, each an `Estimate` with a 95% confidence interval. Without
        the repair "window", equation (2) divides by zero at some epochs. Those terms are left out,
        and `undefined` is their fraction.

    Raises
    ------
    ValueError
        If an argument is out of range, the estimators do not cover the policy, or `side` is "left"
        at a threshold of 0.

    Warns
    -----
    IntervalWarning
        If the replications are too short, or the lifetime has too heavy a tail.

    References
    ----------
    Michael C. Fu, Jian-Qiang Hu and Leyuan Shi, "An Application of Perturbation Analysis to a
    Replacement Problem in Maintenance Theory", equations (2) to (4).

    Examples
    --------
    >>> from fluidlib import laws, replacement
    >>> policy = replacement.Policy(
    ...     2, laws.Uniform(0, 1), threshold=0.4, intervention_cost=5, replacement_cost=1
    ... )
    >>> result = replacement.paper_estimate(policy, side="left", epochs=10_000)
    >>> print(f"{result.cost_gradient[1]:.2f}")
    -1.26 ± 0.02
    """
    law = checks.instance("policy", policy, Policy).lifetime
    epochs = checks.count("epochs", epochs)
    repairs = checks.each("repairs", repairs, partial(checks.choice, options=REPAIRS))
    scaled = checks.choice("theta1", theta1, ("scale", "shift")) == "scale"
    right = checks.choice("side", side, ("right", "left")) == "right"
    if policy.age_cap is not None or policy.components == 1 or not law.has_density:
        raise ValueError(
            "the paper's estimators need at least two components, a lifetime with a density, "
            "and no age_cap"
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
    # The start-up test does not apply to the terms of the gradient if they diverge, as they do when
    # printed; or for two components, where all batches share one estimate of equation (4).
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
        warn(f"method='spa' is unreliable here: {reason}", AssumptionWarning)
    runs = replicate(partial(spa.replication, policy, epochs), replications, sources=2, **options)
    means = runs["means"]
    warn_if_unreliable(policy, epochs, means, [runs["d_theta1"], runs["d_threshold"]])
    _warn_if_few_crossings(policy, runs["weight"].sum() * policy.lifetime.mean)
    given_up = runs["given_up"].sum()
    side_runs = runs["side_runs"].sum()
    if given_up > _MOST_CUT_SHORT * side_runs:
        message = f"{given_up / side_runs:.0%} of the side paths never met, and were truncated"
        warn(f"{message}: use method='difference' for this policy", IntervalWarning)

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
    else:  # see `Policy.by_scale`: scaling all times leaves J unchanged, and scales C inversely
        threshold = policy.threshold if thresholds else 0.0
        d_theta1 = (cost * [0, -1] - d_threshold * threshold) / policy.theta1
    warn_if_unreliable(policy, epochs, means[:, :, 0], slopes)
    events = len(means) * len(variants) * (epochs + policy.warm_up(epochs))
    return _performance(cost, d_theta1, d_threshold, "difference", events)


def costs(policy: Policy, means: Floats) -> Floats:
    """Return (J, C) for each batch.

    C is a ratio, so it is linearized about the means of the replication. The batches then average
    to the replication's own value.
    """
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
    """Return the assumption of SPA that the policy violates, or an empty string."""
    law = policy.lifetime
    if not law.has_density:
        return "SPA needs a lifetime with a density"
    if policy.at_kink:
        return "the cost has a kink, and SPA estimates only one of its two slopes"
    low, high = law.support
    distances = law.mean * _POLE_PROBES
    for near, further in (law.density(low + distances), law.density(high - distances)):
        if near > further * _SHARPEST_POLE and policy.threshold_is_reached:
            return "the density has so sharp a pole that the weights of SPA are too heavy-tailed"
    return ""


def warn_if_unreliable(
    policy: Policy, epochs: int, means: Floats, slopes: Sequence[Floats] = ()
) -> None:
    """Warn of start-up bias, a heavy tail, or too few failures.

    `means` holds the mean `Counts` of an epoch, by replication and batch. `slopes` holds the batch
    means of any terms of the gradient that should be tested for start-up bias too.
    """
    law = policy.lifetime
    failures = means[..., FAILURES].mean() * epochs  # in a replication
    renewals = failures if policy.keeps_cohorts else means[..., REPLACED].mean() * epochs
    needed = _FEWEST_RENEWALS * policy.components
    if policy.components > 1 and renewals < needed:
        what = "renewals per replication mixed the ages of the components"
        warn_if_few(renewals, needed, what, f"to reduce start-up bias, {_LONGER}")
    else:
        batches = costs(policy, means)
        reported = {"cost": batches[..., COST], "cost_rate": batches[..., RATE]}
        if slopes:
            reported["a term of the gradient"] = np.concatenate(slopes, axis=-1)
        # Allow for one epoch's worth of difference: batches may differ by one epoch in length, and
        # may end at different points of a periodic pattern of replacements.
        grain = diagnostics.BATCHES / epochs
        slack = {name: grain * abs(values).max(axis=(0, 1)) for name, values in reported.items()}
        diagnostics.warn_if_not_converged(reported, _LONGER, slack)
    # A cap truncates the tail of the lifetime, and so does a threshold that is often reached.
    threshold_cuts_tail = policy.components > 1 and law.survival(policy.threshold) >= _RARELY_OLD
    if policy.age_cap is None and not threshold_cuts_tail:
        diagnostics.warn_if_heavy_tailed({"the lifetime": law}, epochs * len(means), _LONGER)
    if policy.failure_cost > 0 and law.cdf(policy.cap * _JUST_BELOW) > 0:
        what = "failures occurred before the cap"
        warn_if_few(failures * len(means), _FEWEST_EVENTS, what, _LONGER)


def _warn_if_few_crossings(policy: Policy, seen: float) -> None:
    """Warn if few of the epochs were sensitive to the threshold; `seen` estimates their number."""
    law = policy.lifetime
    if policy.threshold_is_reached and law.has_density and law.cdf(policy.threshold) > 0:
        warn_if_few(seen, _FEWEST_EVENTS, "epochs had a component near the threshold", _LONGER)
