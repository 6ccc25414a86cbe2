"""Smoothed perturbation analysis that conditions on the ages alone, so that weights are bounded.

Components that were replaced together have the same age, and form a cohort. The cost jumps when a
failure occurs just as a cohort reaches the threshold. We call that a crossing. Two side paths
measure the jump: the perturbed path (PP) keeps the cohort, and the other path (DNP) replaces it.

Let a be the ages after an epoch, h the hazard rate and S the survival function. If cohort c reaches
the threshold after a time s, the probability density that component k causes an epoch just then is

    w(c, k) = h(a_k + s) * product over l of S(a_l + s) / S(a_l).

One pair (c, k) is sampled with probability proportional to w. The difference between its side paths
is weighted by the sum of all w.

An age cap below twice the threshold adds a second kind of crossing. A cohort whose age is
cap - threshold at a failure will reach the cap just as the new components reach the threshold. The
cap also shifts the times at which components are installed, called their births. Those shifts
determine how fast each crossing moves, and which of two close events occurs first.
"""

import math
from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.diagnostics import BATCHES, batch_sizes
from fluidlib.jit import kernel, step
from fluidlib.laws.kernels import cumulative_hazard, hazard
from fluidlib.replacement.model import LENGTH, Policy, Rule
from fluidlib.replacement.paper import dynamics
from fluidlib.replacement.paper.dynamics import (
    LIVES,
    ONE_FAILURE,
    ONE_PART,
    ONE_TIME_UNIT,
    SIDE,
    TIE,
    Counts,
    Fork,
    Parts,
    added,
)
from fluidlib.replication.progress import Monitor, new_monitor, running
from fluidlib.streams import Stream, Streams, spawn, uniform

NUDGE = 100 * TIE  # times the threshold; moves a cohort just to one side of a critical age

# The limits of `is_quick`, near which SPA takes about ten times as long as finite differences
_MOST_PARTS = 50
_LONGEST_SIDE_PATH = 15  # a mean, in epochs
_TRIAL_EPOCHS = 2000  # a small fraction of a default run

# Side paths start only from a random sample of the epochs. Both budgets are rules of thumb.
_SIDE_EPOCHS = 6.0  # mean work on side paths, in epochs, for each epoch of the main path
_SIDE_PART_EPOCHS = 60  # a limit on that work times the components, which slow each epoch


class Crossing(NamedTuple):
    """A failure that occurs just as a cohort reaches a critical age."""

    cohort: int  # the index of one member of the cohort
    failing: int  # the index of the component that fails
    second: bool  # whether the critical age is cap - threshold, rather than the threshold


class Sums(NamedTuple):
    """The totals of one batch. `d_x` is a derivative with respect to x."""

    total: Counts
    d_cap: Counts
    d_threshold: Counts
    splits: float  # the rate at which a larger cap splits an epoch in two, net of mergers
    delay: float  # the derivative of the last epoch's time with respect to the cap
    weight: float  # the total weight of all crossings
    side_runs: int
    side_epochs: int  # the epochs of PP; DNP has the same number
    given_up: int  # the pairs of side paths that were truncated before they met


def replication(
    policy: Policy, epochs: int, streams: Streams, monitor: Monitor
) -> dict[str, Floats | float]:
    """Run one replication.

    Return, by batch, the `means` of an epoch's `Counts`, their derivatives, and statistics of the
    side paths.
    """
    batches = _simulate(policy, batch_sizes(epochs), streams, monitor)
    sums = Sums._make(map(np.array, zip(*batches, strict=True)))
    total, d_cap, d_threshold = np.multiply(
        [sums.total, sums.d_cap, sums.d_threshold], BATCHES / epochs
    )
    if policy.age_cap is None:
        d_theta1 = policy.by_scale(total[:, LENGTH], d_threshold)
    else:  # the number of epochs is fixed, so each added epoch displaces an average one
        added_time = np.outer(sums.delay, ONE_TIME_UNIT)
        pushed_out = np.outer(sums.splits, total.mean(axis=0))
        d_theta1 = d_cap + (added_time - pushed_out) * BATCHES / epochs
    return {
        "means": total,
        "d_theta1": d_theta1,
        "d_threshold": d_threshold,
        "weight": sums.weight,
        "side_runs": sums.side_runs,
        "side_epochs": 2 * sums.side_epochs,
        "given_up": sums.given_up,
    }


def is_quick(policy: Policy) -> bool:
    """Return whether PP and DNP meet soon, in a short trial run with a fixed seed."""
    if not policy.threshold_is_reached:
        return True
    if policy.components > _MOST_PARTS:
        return False
    (trial,) = _simulate(policy, [_TRIAL_EPOCHS], spawn(0, 2), new_monitor())
    return trial.side_epochs <= _LONGEST_SIDE_PATH * trial.side_runs


def _simulate(policy: Policy, sizes: list[int], streams: Streams, monitor: Monitor) -> list[Sums]:
    """Simulate a warm-up, and then batches with these numbers of epochs."""
    count = policy.components
    parts = dynamics.new_parts(count)
    births = np.zeros(count)
    fork = dynamics.new_fork(count)
    budget = min(_SIDE_EPOCHS, _SIDE_PART_EPOCHS / count) if policy.threshold_is_reached else 0.0
    batches: list[Sums] = []
    for size in (policy.warm_up(sum(sizes)), *sizes):
        effort = budget if batches else 0.0  # the warm-up needs no side paths
        usual_length = sum(b.side_epochs for b in batches) / (sum(b.side_runs for b in batches) + 1)
        sums = _run(policy.rule, size, effort, usual_length, parts, births, fork, streams, monitor)
        batches.append(sums)
        births -= sums.delay  # times are now relative to this epoch
    return batches[1:]


@kernel
def _run(
    rule: Rule,
    epochs: int,
    effort: float,  # mean work on side paths, in epochs, for each epoch of the main path
    usual_length: float,  # mean length of a side path in the earlier batches
    parts: Parts,
    births: Floats,  # the derivative of each installation time with respect to the cap
    fork: Fork,
    streams: Streams,
    monitor: Monitor,
) -> Sums:
    """Continue the main path for `epochs` epochs, with side paths from a sample of them."""
    total = d_cap = d_threshold = Counts(0.0, 0.0, 0.0)
    splits = weights = delay = 0.0
    epoch = side_runs = side_epochs = given_up = 0
    while running(monitor, epoch, epochs):
        dynamics.draw_lives(rule.invertible, parts.lives, streams[LIVES])

        work_of_a_run = len(births) + 2 * (usual_length + side_epochs) / (side_runs + 1)
        sampled = min(1.0, effort / work_of_a_run)  # the fraction of epochs with side paths
        if uniform(streams[SIDE]) < sampled:
            weight, crossing = _draw_crossing(rule, parts.ages, streams[SIDE])
            if weight > 0:
                kept = _start_side_paths(rule, parts.ages, crossing, fork)
                effect = dynamics.until_they_meet(rule, fork, streams[SIDE])
                jump = added(effect.more, ONE_PART, -kept)
                lead = births[crossing.cohort] - births[crossing.failing]
                speed = -lead - 1 if crossing.second else lead
                d_cap = added(d_cap, jump, weight / sampled * speed)
                d_threshold = added(d_threshold, jump, weight / sampled)
                weights += weight / sampled
                side_runs += 1
                side_epochs += effect.epochs
                if not effect.met:
                    given_up += 1

        elapsed, trigger = dynamics.next_epoch(rule, parts)
        if rule.cap < math.inf:
            delay, split, failures = _shift_epoch(rule, parts, births, elapsed, trigger)
            splits += split
            d_cap = added(d_cap, ONE_FAILURE, failures)
        total = added(total, dynamics.intervene(rule, parts, elapsed), 1.0)
        epoch += 1
    return Sums(total, d_cap, d_threshold, splits, delay, weights, side_runs, side_epochs, given_up)


@kernel
def _shift_epoch(
    rule: Rule, parts: Parts, births: Floats, elapsed: float, trigger: int
) -> tuple[float, float, float]:
    """Find the effect of a larger cap on the next epoch, and update `births` in place.

    The epoch is delayed, so another component's failure may overtake it. Return three derivatives
    with respect to the cap: of the time of the epoch, of the expected number of epochs, and of the
    expected number of failures.
    """
    fails = dynamics.would_fail(rule, parts.lives[trigger])
    delay = births[trigger] if fails else births[trigger] + 1
    trigger_is_old = dynamics.is_old(rule, parts.ages[trigger] + elapsed)
    splits = failures = 0.0
    for j in range(len(births)):
        age = parts.ages[j] + elapsed
        is_replaced = dynamics.is_due(rule, age, parts.lives[j]) or dynamics.is_old(rule, age)
        if births[j] != delay:
            # A component at the cap has exactly that age, in spite of any rounding error.
            age = rule.cap if age > rule.cap * (1 - TIE) else age
            overtakes = hazard(rule.law, age) * (delay - births[j])
            if is_replaced and not fails:  # a planned replacement becomes a failure
                failures += overtakes
            elif trigger_is_old and not is_replaced:  # the two epochs merge into one
                splits -= overtakes
                failures -= overtakes if fails else 0.0
        if is_replaced:
            births[j] = delay
    return delay, splits, failures


@kernel
def _draw_crossing(rule: Rule, ages: Floats, stream: Stream) -> tuple[float, Crossing]:
    """Return the sum of all w, and one crossing sampled with probability proportional to its w."""
    total = exposure = oldest = 0.0
    chosen = Crossing(0, 0, False)
    for age in ages:
        exposure += cumulative_hazard(rule.invertible, age)
        oldest = max(oldest, age)
    cap_is_tight = rule.cap < (2 - NUDGE) * rule.threshold
    for cohort in range(len(ages)):
        members = _cohort_size(ages, cohort)
        for second in (False, True):
            wait = _critical_age(rule, second) - ages[cohort]
            possible = members > 0 and wait >= 0 and oldest + wait < rule.cap
            if not possible or (second and not cap_is_tight):
                continue
            later = 0.0
            for age in ages:
                later += cumulative_hazard(rule.invertible, age + wait)
            all_survive = math.exp(exposure - later)
            for failing in range(len(ages)):
                if all_survive > 0 and (members > 1 or failing != cohort):
                    weight = all_survive * hazard(rule.law, ages[failing] + wait)
                    total += weight
                    if uniform(stream) * total < weight:
                        chosen = Crossing(cohort, failing, second)
    return total, chosen


@step
def _critical_age(rule: Rule, second: bool) -> float:
    return rule.cap - rule.threshold if second else rule.threshold


@step
def _cohort_size(ages: Floats, part: int) -> int:
    """Return the size of a component's cohort if it is the first member, and otherwise 0."""
    members = 0
    for j in range(len(ages)):
        if ages[j] == ages[part]:
            if j < part:
                return 0
            members += 1
    return members


@step
def _start_side_paths(rule: Rule, ages: Floats, crossing: Crossing, fork: Fork) -> int:
    """Set the ages of PP and DNP after a crossing. Return how many components only PP keeps."""
    critical = _critical_age(rule, crossing.second)
    nudge = NUDGE * rule.threshold
    pp, dnp = fork.pp.ages, fork.dnp.ages
    kept = 0
    for j in range(len(ages)):
        age = ages[j] + (critical - ages[crossing.cohort])
        if j == crossing.failing:
            pp[j] = dnp[j] = 0.0
        elif ages[j] != ages[crossing.cohort]:
            pp[j] = dnp[j] = 0.0 if dynamics.is_old(rule, age) else age
        elif crossing.second:
            pp[j], dnp[j] = critical + nudge, critical - nudge
        else:
            pp[j], dnp[j] = critical - nudge, 0.0
            kept += 1
    return kept
