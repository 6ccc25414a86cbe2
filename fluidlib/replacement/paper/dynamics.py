"""The dynamics: from one intervention to the next, on the main path and on side paths.

Ours: epochs that a failure caused are counted, for a cost that the paper does not have. And ties
follow one rule, in any unit of time. A part is older than the threshold only if it is strictly so.
Parts that are due at the same moment share one epoch. A life equal to the cap ends in a planned
replacement, and not in a failure.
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
UNDRAWN = -1.0  # the life of a part just put in
_LONGEST_SIDE_PATH = 100  # epochs for each part: a rule of thumb, explained in `until_they_meet`


class Parts(NamedTuple):
    """The state of a path: how old each part is, and how old it would get if left alone."""

    ages: Floats
    lives: Floats


class Fork(NamedTuple):
    """The two side paths: PP, on which a coincidence went the other way, and DNP."""

    pp: Parts
    dnp: Parts


class Counts(NamedTuple):
    """All that costs depend on, for one epoch or summed over many."""

    replaced: float
    time: float
    failures: float  # epochs that a failure caused, rather than the cap


ONE_PART = Counts(1.0, 0.0, 0.0)
ONE_TIME_UNIT = Counts(0.0, 1.0, 0.0)
ONE_FAILURE = Counts(0.0, 0.0, 1.0)


class Effect(NamedTuple):
    """What PP has `more` than DNP, and the epochs that each ran to find it."""

    more: Counts
    epochs: int
    met: bool


def new_parts(*shape: int) -> Parts:
    """Parts of age 0, whose lives are yet to be drawn."""
    return Parts(np.zeros(shape), np.full(shape, UNDRAWN))


def new_fork(components: int) -> Fork:
    return Fork(new_parts(components), new_parts(components))


@step
def added(total: Counts, more: Counts, weight: float) -> Counts:
    """`total` + `weight` * `more`."""
    return Counts(
        total.replaced + weight * more.replaced,
        total.time + weight * more.time,
        total.failures + weight * more.failures,
    )


@step
def is_old(rule: Rule, age: float) -> bool:
    return age > rule.threshold * (1 + TIE)


@step
def is_due(rule: Rule, age: float, life: float) -> bool:
    """Whether a part has come to its failure or to the cap."""
    return age >= min(life, rule.cap) * (1 - TIE)


@step
def would_fail(rule: Rule, life: float) -> bool:
    return life < rule.cap * (1 - TIE)


@step
def next_epoch(rule: Rule, parts: Parts) -> tuple[float, int]:
    """The time to the next epoch, and the part that brings it about."""
    soonest = math.inf
    trigger = 0
    for j in range(len(parts.ages)):
        left = min(parts.lives[j], rule.cap) - parts.ages[j]
        if left < soonest:
            soonest, trigger = left, j
    return soonest, trigger


@step
def intervene(rule: Rule, parts: Parts, elapsed: float) -> Counts:
    """Go on to the epoch `elapsed` from now, and replace the parts that are due or old."""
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
    """Go on to the next epoch, and `intervene`."""
    return intervene(rule, parts, next_epoch(rule, parts)[0])


@kernel
def draw_lives(law: Floats, lives: Floats, stream: Stream) -> None:
    """Give the new parts their lives.

    Ours: every position takes a number at every epoch, needed or not. Policies run from one seed
    then put in the same lives at the same epochs, and paths that have parted can meet again.
    """
    for j in range(len(lives)):
        exposure = exponential(stream)
        if lives[j] == UNDRAWN:
            lives[j] = age_at(law, exposure)


@kernel
def life_beyond(law: Floats, age: float, exposure: float) -> float:
    """A life known to exceed `age`, from an exponential `exposure`."""
    so_far = cumulative_hazard(law, age) if age > 0 else 0.0
    return age_at(law, so_far + exposure)


@kernel
def until_they_meet(rule: Rule, fork: Fork, stream: Stream) -> Effect:
    """Run PP and DNP from their ages, until those coincide.

    Ours: the paper runs both to the last epoch. Here both redraw what is left of every life at each
    epoch, from shared numbers, so that they meet. They are given up after 100 epochs a part: by
    then they have forgotten their start, and only add noise.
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
