"""Smoothed perturbation analysis that conditions on the ages alone, so that weights are bounded.

Parts replaced together have the same age, and form a cohort. The cost jumps when a failure comes
just as a cohort reaches the threshold: PP keeps the cohort, DNP replaces it. Given the ages after
an epoch, failure of part k at that moment, s from now, has the density

    w(c, k) = h(a_k + s) * product over l of S(a_l + s) / S(a_l).

One pair (c, k) is drawn in proportion to w, and its side paths are weighted by the sum of all w.

An age cap below twice the threshold adds a second crossing. A cohort of age cap - threshold at a
failure will be capped just as the newcomers reach the threshold. The cap also shifts the dates of
birth, which decide how fast each crossing moves, and which of two close events comes first.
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

NUDGE = 100 * TIE  # times the threshold: puts a cohort just on one side of a critical age

# The limits of `is_quick`, near which SPA takes about ten times as long as finite differences
_MOST_PARTS = 50
_LONGEST_SIDE_PATH = 15  # a mean, in epochs
_TRIAL_EPOCHS = 2000  # a small fraction of a default run

# Side paths start only from a random sample of the epochs. Both budgets are rules of thumb.
_SIDE_EPOCHS = 6.0  # of side work, on average, for each epoch of the main path
_SIDE_PART_EPOCHS = 60  # the same times the number of parts, as an epoch's work grows with it


class Crossing(NamedTuple):
    """A failure that comes just as a cohort reaches a critical age."""

    cohort: int  # one of its members
    failing: int
    second: bool  # whether that age is cap - threshold, rather than the threshold


class Sums(NamedTuple):
    """What a run adds up."""

    total: Counts
    d_cap: Counts
    d_threshold: Counts
    splits: float  # the rate at which a larger cap splits one epoch in two, less the reverse
    delay: float  # the derivative of the last epoch's date by the cap
    weight: float  # of all crossings
    side_runs: int
    side_epochs: int  # of PP; DNP has as many
    given_up: int


def replication(
    policy: Policy, epochs: int, streams: Streams, monitor: Monitor
) -> dict[str, Floats | float]:
    """One run: by batch, the `means` of an epoch's `Counts` and their slopes; and some tallies."""
    batches = _simulate(policy, batch_sizes(epochs), streams, monitor)
    sums = Sums._make(map(np.array, zip(*batches, strict=True)))
    total, d_cap, d_threshold = np.multiply(
        [sums.total, sums.d_cap, sums.d_threshold], BATCHES / epochs
    )
    if policy.age_cap is None:
        d_theta1 = policy.by_scale(total[:, LENGTH], d_threshold)
    else:  # of a fixed number of epochs, each one gained pushes an average one out at the end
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
    """Whether PP and DNP meet soon, in a short trial whose numbers are always the same."""
    if not policy.threshold_is_reached:
        return True
    if policy.components > _MOST_PARTS:
        return False
    (trial,) = _simulate(policy, [_TRIAL_EPOCHS], spawn(0, 2), new_monitor())
    return trial.side_epochs <= _LONGEST_SIDE_PATH * trial.side_runs


def _simulate(policy: Policy, sizes: list[int], streams: Streams, monitor: Monitor) -> list[Sums]:
    """Batches of these `sizes`, after a warm-up."""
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
        births -= sums.delay  # dates now count from this epoch
    return batches[1:]


@kernel
def _run(
    rule: Rule,
    epochs: int,
    effort: float,  # epochs of side work to spend, on average, for each on the main path
    usual_length: float,  # of a side path, in the batches so far
    parts: Parts,
    births: Floats,  # the derivative of each part's date of birth by the cap
    fork: Fork,
    streams: Streams,
    monitor: Monitor,
) -> Sums:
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
    """What a larger cap does to the coming epoch, and so to the `births` of the parts put in.

    The epoch is delayed, and another part's failure may overtake it. Returned are the delay, the
    rate at which the epoch splits in two, and the rate at which failures are gained.
    """
    fails = dynamics.would_fail(rule, parts.lives[trigger])
    delay = births[trigger] if fails else births[trigger] + 1
    trigger_is_old = dynamics.is_old(rule, parts.ages[trigger] + elapsed)
    splits = failures = 0.0
    for j in range(len(births)):
        age = parts.ages[j] + elapsed
        is_replaced = dynamics.is_due(rule, age, parts.lives[j]) or dynamics.is_old(rule, age)
        if births[j] != delay:
            # The cap itself is the age of a capped part, whatever rounding made of it.
            age = rule.cap if age > rule.cap * (1 - TIE) else age
            overtakes = hazard(rule.law, age) * (delay - births[j])
            if is_replaced and not fails:  # a planned stop becomes a failure
                failures += overtakes
            elif trigger_is_old and not is_replaced:  # the two epochs merge into one
                splits -= overtakes
                failures -= overtakes if fails else 0.0
        if is_replaced:
            births[j] = delay
    return delay, splits, failures


@kernel
def _draw_crossing(rule: Rule, ages: Floats, stream: Stream) -> tuple[float, Crossing]:
    """The sum of all w, and one crossing drawn in proportion to its own."""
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
    """The size of its cohort, if this part is the first of it, and otherwise 0."""
    members = 0
    for j in range(len(ages)):
        if ages[j] == ages[part]:
            if j < part:
                return 0
            members += 1
    return members


@step
def _start_side_paths(rule: Rule, ages: Floats, crossing: Crossing, fork: Fork) -> int:
    """Write the ages of PP and DNP after the crossing, and count what only PP has kept."""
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
