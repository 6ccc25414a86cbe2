"""The dynamics from one epoch to the next, on the main path and on side paths.

Ours: we count the epochs that are caused by a failure, for a cost that the paper does not have. We
also resolve ties by rules that do not depend on the unit of time:

- a component is older than the threshold only if it is strictly older;
- components that fail or reach the cap at the same time share one epoch;
- a lifetime that equals the cap ends in a planned replacement, and not in a failure.
"""

import math
from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.jit import kernel, step
from fluidlib.laws import ties
from fluidlib.laws.kernels import age_at, cumulative_hazard
from fluidlib.replacement.model import Rule
from fluidlib.streams import Stream, exponential

TIE = ties.RELATIVE
LIVES, SIDE = range(2)  # the streams
UNDRAWN = -1.0  # marks the lifetime of a component that has just been installed
_LONGEST_SIDE_PATH = 100  # epochs per component: a rule of thumb, explained in `until_they_meet`


class Parts(NamedTuple):
    """The state of a path: the age of each component, and the age at which it would fail."""

    ages: Floats
    lives: Floats


class Fork(NamedTuple):
    """The two side paths, which start on either side of a jump of the cost.

    The paper calls them the perturbed path (PP) and the degenerative nominal path (DNP).
    """

    pp: Parts
    dnp: Parts


class Counts(NamedTuple):
    """The quantities that determine the costs, for one epoch or summed over many."""

    replaced: float
    time: float
    failures: float  # epochs that are caused by a failure, and not by the cap


ONE_PART = Counts(1.0, 0.0, 0.0)
ONE_TIME_UNIT = Counts(0.0, 1.0, 0.0)
ONE_FAILURE = Counts(0.0, 0.0, 1.0)


class Effect(NamedTuple):
    """The `Counts` of PP minus those of DNP, the length of each path, and whether they met."""

    more: Counts
    epochs: int
    met: bool


def new_parts(*shape: int) -> Parts:
    """Return components of age 0, whose lifetimes are not yet drawn."""
    return Parts(np.zeros(shape), np.full(shape, UNDRAWN))


def new_fork(components: int) -> Fork:
    return Fork(new_parts(components), new_parts(components))


@step
def added(total: Counts, more: Counts, weight: float) -> Counts:
    """Return `total + weight * more`."""
    return Counts(
        total.replaced + weight * more.replaced,
        total.time + weight * more.time,
        total.failures + weight * more.failures,
    )


@step
def is_old(rule: Rule, age: float) -> bool:
    """Return whether `age` is above the threshold."""
    return age > rule.threshold * (1 + TIE)


@step
def is_due(rule: Rule, age: float, life: float) -> bool:
    """Return whether a component has failed or reached the cap."""
    return age >= min(life, rule.cap) * (1 - TIE)


@step
def would_fail(rule: Rule, life: float) -> bool:
    """Return whether a lifetime ends before the cap."""
    return life < rule.cap * (1 - TIE)


@step
def next_epoch(rule: Rule, parts: Parts) -> tuple[float, int]:
    """Return the time until the next epoch, and the index of the component that causes it."""
    soonest = math.inf
    trigger = 0
    for j in range(len(parts.ages)):
        left = min(parts.lives[j], rule.cap) - parts.ages[j]
        if left < soonest:
            soonest, trigger = left, j
    return soonest, trigger


@step
def intervene(rule: Rule, parts: Parts, elapsed: float) -> Counts:
    """Advance by `elapsed` to an epoch, and replace the components that are due or old."""
    replaced = 0
    failed = False
    for j in range(len(parts.ages)):  # `|` and `&` avoid branches that the processor mispredicts
        age = parts.ages[j] + elapsed
        life = parts.lives[j]
        due = is_due(rule, age, life)
        is_replaced = due | is_old(rule, age)
        parts.ages[j] = 0.0 if is_replaced else age
        parts.lives[j] = UNDRAWN if is_replaced else life
        replaced += is_replaced
        failed |= due & would_fail(rule, life)
    return Counts(float(replaced), elapsed, 1.0 if failed else 0.0)


@step
def advance(rule: Rule, parts: Parts) -> Counts:
    """Advance to the next epoch, and `intervene`."""
    return intervene(rule, parts, next_epoch(rule, parts)[0])


@kernel
def draw_lives(law: Floats, lives: Floats, stream: Stream) -> None:
    """Draw the lifetimes of the new components.

    Ours: every position uses one random number at every epoch, even if its component is kept.
    Policies with the same seed then draw the same lifetimes at the same epochs, so paths that have
    diverged can meet again.
    """
    for j in range(len(lives)):
        exposure = exponential(stream)
        if lives[j] == UNDRAWN:
            lives[j] = age_at(law, exposure)


@kernel
def life_beyond(law: Floats, age: float, exposure: float) -> float:
    """Return a lifetime conditioned to exceed `age`, from a standard exponential `exposure`."""
    so_far = cumulative_hazard(law, age) if age > 0 else 0.0
    return age_at(law, so_far + exposure)


@kernel
def until_they_meet(rule: Rule, fork: Fork, stream: Stream) -> Effect:
    """Run PP and DNP from their present ages, until the ages are the same on both paths.

    Ours: the paper runs both paths to the last epoch. Here both redraw every residual lifetime at
    each epoch, from common random numbers, so that they meet. They are truncated after 100 epochs
    per component. By then they have forgotten their initial state, and more epochs only add noise.
    """
    pp, dnp = fork
    more = Counts(0.0, 0.0, 0.0)
    longest = _LONGEST_SIDE_PATH * len(pp.ages)
    for epoch in range(longest):
        same = True
        for j in range(len(pp.ages)):
            same &= abs(pp.ages[j] - dnp.ages[j]) <= TIE * rule.threshold
        if same:
            return Effect(more, epoch, True)
        for j in range(len(pp.ages)):
            exposure = exponential(stream)
            pp.lives[j] = dnp.lives[j] = life_beyond(rule.invertible, pp.ages[j], exposure)
            if dnp.ages[j] != pp.ages[j]:
                dnp.lives[j] = life_beyond(rule.invertible, dnp.ages[j], exposure)
        for parts, sign in ((pp, 1.0), (dnp, -1.0)):
            more = added(more, advance(rule, parts), sign)
    return Effect(more, longest, False)
