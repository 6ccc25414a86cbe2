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
from fluidlib.replacement.paper.dynamics import LIVES, SIDE, TIE, Counts, Fork, Parts, added
from fluidlib.replication.progress import Monitor, new_monitor, running
from fluidlib.streams import Stream, Streams, spawn, uniform

NUDGE = 100 * TIE  # times the threshold: puts a cohort just on one side of a critical age
MOST_PARTS, LONGEST_SIDE_PATH = 50, 15  # for `is_quick`; the latter is a mean, in epochs


class Crossing(NamedTuple):
    """A failure that comes just as a cohort reaches a critical age."""

    cohort: int  # one of its members
    failing: int
    second: bool  # whether that age is cap - threshold, rather than the threshold


class Sums(NamedTuple):
    """What a run adds up."""

    total: Counts
    by_cap: Counts
    by_threshold: Counts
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
    total, by_cap, by_threshold = np.multiply(
        [sums.total, sums.by_cap, sums.by_threshold], BATCHES / epochs
    )
    if policy.age_cap is None:
        by_theta1 = policy.by_scale(total[:, LENGTH], by_threshold)
    else:  # of a fixed number of epochs, each one gained pushes an average one out at the end
        gained = np.outer(sums.delay, Counts(0, 1, 0)) - np.outer(sums.splits, total.mean(axis=0))
        by_theta1 = by_cap + gained * BATCHES / epochs
    return {
        "means": total,
        "by_theta1": by_theta1,
        "by_threshold": by_threshold,
        "weight": sums.weight,
        "side_runs": sums.side_runs,
        "side_epochs": 2 * sums.side_epochs,
        "given_up": sums.given_up,
    }


def is_quick(policy: Policy) -> bool:
    """Whether PP and DNP meet soon, in a short trial whose numbers are always the same."""
    if not policy.threshold_is_reached:
        return True
    if policy.components > MOST_PARTS:
        return False
    (trial,) = _simulate(policy, [2000], spawn(0, 2), new_monitor())
    return trial.side_epochs <= LONGEST_SIDE_PATH * trial.side_runs


def _simulate(policy: Policy, sizes: list[int], streams: Streams, monitor: Monitor) -> list[Sums]:
    """Batches of these `sizes`, after a warm-up."""
    rule, count = policy.rule, policy.components
    batches: list[Sums] = []
    parts, births, fork = dynamics.new_parts(count), np.zeros(count), dynamics.new_fork(count)
    effort = min(6.0, 60 / count) if policy.threshold_is_reached else 0.0
    for size in (policy.warm_up(sum(sizes)), *sizes):
        usual = sum(b.side_epochs for b in batches) / (sum(b.side_runs for b in batches) + 1)
        batches.append(
            _run(rule, size, effort * bool(batches), usual, parts, births, fork, streams, monitor)
        )
        births -= batches[-1].delay  # dates now count from this epoch
    return batches[1:]


@kernel
def _run(
    rule: Rule,
    epochs: int,
    effort: float,  # epochs of side work to spend, on average, for each on the main path
    usual: float,  # the length of a side path so far
    parts: Parts,
    births: Floats,  # the derivative of each part's date of birth by the cap
    fork: Fork,
    streams: Streams,
    monitor: Monitor,
) -> Sums:
    total = by_cap = by_threshold = Counts(0.0, 0.0, 0.0)
    splits = weights = delay = 0.0
    epoch = side_runs = side_epochs = given_up = 0
    while running(monitor, epoch, epochs):
        dynamics.draw_lives(rule.invertible, parts.lives, streams[LIVES])

        work_of_a_run = len(births) + 2 * (usual + side_epochs) / (side_runs + 1)
        share = min(1.0, effort / work_of_a_run)
        if uniform(streams[SIDE]) < share:
            weight, crossing = _draw_crossing(rule, parts.ages, streams[SIDE])
            if weight > 0:
                kept = _fork(rule, parts.ages, crossing, fork)
                effect = dynamics.until_they_meet(rule, fork, streams[SIDE])
                jump = added(effect.more, Counts(1.0, 0.0, 0.0), -1.0 * kept)
                lead = births[crossing.cohort] - births[crossing.failing]
                speed = -lead - 1 if crossing.second else lead
                by_cap = added(by_cap, jump, weight / share * speed)
                by_threshold = added(by_threshold, jump, weight / share)
                weights, side_runs = weights + weight / share, side_runs + 1
                side_epochs, given_up = side_epochs + effect.epochs, given_up + (not effect.met)

        elapsed, culprit = dynamics.next_epoch(rule, parts)
        if rule.cap < math.inf:
            delay, split, failures = _shift_epoch(rule, parts, births, elapsed, culprit)
            splits, by_cap = splits + split, added(by_cap, Counts(0.0, 0.0, 1.0), failures)
        total = added(total, dynamics.intervene(rule, parts, elapsed), 1.0)
        epoch += 1
    return Sums(
        total, by_cap, by_threshold, splits, delay, weights, side_runs, side_epochs, given_up
    )


@kernel
def _shift_epoch(
    rule: Rule, parts: Parts, births: Floats, elapsed: float, culprit: int
) -> tuple[float, float, float]:
    """What a larger cap does to the coming epoch, and so to the `births` of the parts put in.

    The epoch is delayed, and another part's failure may overtake it. Returned are the delay, the
    rate at which the epoch splits in two, and the rate at which failures are gained.
    """
    fails = dynamics.would_fail(rule, parts.lives[culprit])
    delay = births[culprit] if fails else births[culprit] + 1
    culprit_is_old = dynamics.is_old(rule, parts.ages[culprit] + elapsed)
    splits = failures = 0.0
    for j in range(len(births)):
        age = parts.ages[j] + elapsed
        goes = dynamics.is_due(rule, age, parts.lives[j]) or dynamics.is_old(rule, age)
        if births[j] != delay:
            # The cap itself is the age of a capped part, whatever rounding made of it.
            age = rule.cap if age > rule.cap * (1 - TIE) else age
            overtakes = hazard(rule.law, age) * (delay - births[j])
            if goes and not fails:  # a planned stop becomes a failure
                failures += overtakes
            elif culprit_is_old and not goes:  # the young part's epoch swallows the culprit's
                splits -= overtakes
                failures -= overtakes if fails else 0.0
        if goes:
            births[j] = delay
    return delay, splits, failures


@kernel
def _draw_crossing(rule: Rule, ages: Floats, stream: Stream) -> tuple[float, Crossing]:
    """The sum of all w, and one crossing drawn in proportion to its own."""
    total, chosen = 0.0, Crossing(0, 0, False)
    exposure, oldest = 0.0, 0.0
    for age in ages:
        exposure, oldest = exposure + cumulative_hazard(rule.invertible, age), max(oldest, age)
    cap_is_tight = rule.cap < (2 - NUDGE) * rule.threshold
    for cohort in range(len(ages)):
        members = _members(ages, cohort)
        for second in (False, True):
            wait = _critical_age(rule, second) - ages[cohort]
            possible = members > 0 and wait >= 0 and oldest + wait < rule.cap
            if not possible or (second and not cap_is_tight):
                continue
            later = 0.0
            for age in ages:
                later += cumulative_hazard(rule.invertible, age + wait)
            all_last = math.exp(exposure - later)
            for failing in range(len(ages)):
                if all_last > 0 and (members > 1 or failing != cohort):
                    weight = all_last * hazard(rule.law, ages[failing] + wait)
                    total += weight
                    if uniform(stream) * total < weight:
                        chosen = Crossing(cohort, failing, second)
    return total, chosen


@step
def _critical_age(rule: Rule, second: bool) -> float:
    return rule.cap - rule.threshold if second else rule.threshold


@step
def _members(ages: Floats, part: int) -> int:
    """The size of its cohort, if this part is the first of it, and otherwise 0."""
    members = 0
    for j in range(len(ages)):
        if ages[j] == ages[part]:
            if j < part:
                return 0
            members += 1
    return members


@step
def _fork(rule: Rule, ages: Floats, crossing: Crossing, fork: Fork) -> int:
    """Write the ages of PP and DNP after the crossing, and count what only PP has kept."""
    critical, nudge = _critical_age(rule, crossing.second), NUDGE * rule.threshold
    pp, dnp, kept = fork.pp.ages, fork.dnp.ages, 0
    for j in range(len(ages)):
        age = ages[j] + (critical - ages[crossing.cohort])
        if j == crossing.failing:
            pp[j] = dnp[j] = 0.0
        elif ages[j] != ages[crossing.cohort]:
            pp[j] = dnp[j] = 0.0 if dynamics.is_old(rule, age) else age
        elif crossing.second:
            pp[j], dnp[j] = critical + nudge, critical - nudge
        else:
            pp[j], dnp[j], kept = critical - nudge, 0.0, kept + 1
    return kept
