"""The paper's own estimators, (2) and (3): as printed, or with any of four repairs.

After an epoch, the part * brings about the next one. Given all else, its time lies in a window:
from xi, when the part - passes the threshold, to eta, when the part + passes it or fails. A change
of a parameter moves an end of the window, and so pushes probability across it at the rate

    speed of that end * f(age of * at that end) / (F(age of * + eta) - F(age of * + xi)).

Case 1 is the lower end. At the upper end + passes the threshold (case 2), or fails (cases 3 and 4).

Ours: the four repairs of a `Reading`, and the batches of a `replication`. The paper mentions the
left-hand derivative and the cost per unit of time, and we work them out.
"""

import math
from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.diagnostics import BATCHES, batch_sizes
from fluidlib.jit import kernel, step
from fluidlib.laws.kernels import density, survival
from fluidlib.replacement.model import Policy, Rule
from fluidlib.replacement.paper import dynamics
from fluidlib.replacement.paper.dynamics import LIVES, SIDE, UNDRAWN, Counts, Fork, Parts, added
from fluidlib.replication.progress import Monitor, running
from fluidlib.streams import Stream, Streams, exponential

REPAIRS = ("window", "boundary", "cohort", "swap")


class Reading(NamedTuple):
    """Which of the `REPAIRS` are made, and which derivative is wanted."""

    window: bool  # cases 2 to 4 take the density at eta, over the whole window
    boundary: bool  # the life of * is that at the end of the window, not the one drawn
    cohort: bool  # parts of one age pass the threshold together
    swap: bool  # cases 3 and 4 gain or lose an epoch, not a part
    side: float  # 1 for the right-hand derivative, -1 for the left-hand one
    shift: float  # dY / dtheta1 = shift + stretch * Y
    stretch: float


class Window(NamedTuple):
    """The conditioning quantities of Figure 2. `minus` is -1 if there is no such part."""

    xi: float
    minus: int
    eta: float
    plus: int


class Exchange(NamedTuple):
    """A part that is kept or replaced by a hair, `wait` from now, and the rates of that."""

    part: int
    wait: float
    by_theta1: float
    by_threshold: float


class Sums(NamedTuple):
    """What a run adds up. For two parts, `replaced` of the derivatives holds just the rates."""

    total: Counts
    by_theta1: Counts
    by_threshold: Counts
    swaps: float  # the rate of case 3, less that of case 4
    delay: float  # the derivative of the last epoch's date by theta1
    undefined: int  # epochs at which the printed rate divides by zero
    side_epochs: int


def replication(
    policy: Policy, reading: Reading, epochs: int, streams: Streams, monitor: Monitor
) -> dict[str, Floats | float]:
    """One run from new parts: by batch, the `means` of an epoch's `Counts`, and their slopes."""
    count, batches = policy.components, []
    parts, births, fork = dynamics.new_parts(count), np.zeros(count), dynamics.new_fork(count)
    for size in batch_sizes(epochs):
        batches.append(run(policy.rule, reading, size, parts, births, fork, streams, monitor))
        births -= batches[-1].delay  # dates now count from this epoch
    total, by_theta1, by_threshold, swaps, delays, undefined, side_epochs = map(
        np.array, zip(*batches, strict=True)
    )
    means, on_the_side = total.sum(axis=0) / epochs, side_epochs.sum()
    if count == 2:
        effect, on_the_side = _equation_4(policy, means, epochs, streams[SIDE])
        by_theta1, by_threshold = by_theta1[:, :1] * effect, by_threshold[:, :1] * effect
    # Repaired, a swap puts the same parts in one more epoch, which pushes an average one out.
    swap = np.subtract(Counts(0, 0, 1), means) if reading.swap else Counts(-1, 0, 0)
    by_theta1 += np.outer(swaps, swap) + np.outer(delays, Counts(0, 1, 0))
    return {
        "means": total * BATCHES / epochs,
        "by_theta1": by_theta1 * BATCHES / epochs,
        "by_threshold": by_threshold * BATCHES / epochs,
        "undefined": undefined.sum(),
        "side_epochs": on_the_side,
    }


def _equation_4(policy: Policy, means: Floats, epochs: int, stream: Stream) -> tuple[Floats, int]:
    """What keeping the older of two parts adds to the `Counts`, and the epochs taken to find it."""
    alive = float(policy.lifetime.survival(policy.threshold))
    if alive * epochs < 0.01:
        return np.zeros(3), 0
    runs = 1 + int(epochs * min(0.25, alive))
    total, taken = _until_regeneration(policy.rule, runs, dynamics.new_parts(2), stream)
    return (np.array(total) - taken * means) / runs - Counts(1, 0, 0), taken


@kernel
def _until_regeneration(rule: Rule, runs: int, parts: Parts, stream: Stream) -> tuple[Counts, int]:
    """The `Counts` and epochs of so many paths from the ages (0, theta2) to (0, 0)."""
    total, epochs = Counts(0.0, 0.0, 0.0), 0
    for _ in range(runs):
        parts.ages[0], parts.lives[0] = 0.0, UNDRAWN
        parts.ages[1] = rule.threshold
        parts.lives[1] = dynamics.life_beyond(rule.invertible, rule.threshold, exponential(stream))
        while parts.lives[0] != UNDRAWN or parts.lives[1] != UNDRAWN:
            dynamics.draw_lives(rule.invertible, parts.lives, stream)
            total = added(total, dynamics.advance(rule, parts), 1.0)
            epochs += 1
    return total, epochs


@step
def window(rule: Rule, parts: Parts, elapsed: float, star: int) -> Window:
    """Between which times * could fail, with the same parts replaced."""
    xi, minus, eta, plus = 0.0, -1, math.inf, 0
    for j in range(len(parts.ages)):
        if j == star:
            continue
        age, life = parts.ages[j], min(parts.lives[j], rule.cap)
        early = dynamics.is_old(rule, age + elapsed)
        if early and (minus < 0 or rule.threshold - age > xi):
            xi, minus = rule.threshold - age, j
        limit = (life if early else min(rule.threshold, life)) - age
        if limit < eta:
            eta, plus = limit, j
    return Window(xi, minus, eta, plus)


@kernel
def run(
    rule: Rule,
    reading: Reading,
    epochs: int,
    parts: Parts,
    births: Floats,  # the derivative of each part's date of birth: the paper's dT / dtheta1
    fork: Fork,
    streams: Streams,
    monitor: Monitor,
) -> Sums:
    """The main loop: go on from these `parts` for so many `epochs`, adding up (2) and (3)."""
    total = by_theta1 = by_threshold = Counts(0.0, 0.0, 0.0)
    swaps = delay = 0.0
    epoch = undefined = side_epochs = 0
    while running(monitor, epoch, epochs):
        dynamics.draw_lives(rule.invertible, parts.lives, streams[LIVES])
        elapsed, star = dynamics.next_epoch(rule, parts)
        bounds = window(rule, parts, elapsed, star)
        lower = _case_1(rule, reading, parts, births, star, bounds)
        upper, swap = _cases_2_to_4(rule, reading, parts, births, star, bounds, elapsed)
        swaps += swap
        for exchange in (lower, upper):
            if math.isinf(exchange.by_theta1):
                undefined += 1
            elif exchange.by_theta1 != 0 or exchange.by_threshold != 0:
                jump = Counts(1.0, 0.0, 0.0)  # two parts leave their side paths to equation (4)
                if len(births) > 2:
                    kept = _fork(rule, reading, parts.ages, star, elapsed, exchange, fork)
                    effect = dynamics.until_they_meet(rule, fork, streams[SIDE])
                    jump = added(effect.more, jump, -1.0 * kept)
                    side_epochs += 2 * effect.epochs
                by_theta1 = added(by_theta1, jump, exchange.by_theta1)
                by_threshold = added(by_threshold, jump, exchange.by_threshold)

        delay = births[star] + _slope(reading, parts.lives[star])
        total = added(total, dynamics.intervene(rule, parts, elapsed), 1.0)
        for j in range(len(births)):  # the paper's rules of propagation
            if parts.lives[j] == UNDRAWN:
                births[j] = delay
        epoch += 1
    return Sums(total, by_theta1, by_threshold, swaps, delay, undefined, side_epochs)


@step
def _case_1(
    rule: Rule, reading: Reading, parts: Parts, births: Floats, star: int, bounds: Window
) -> Exchange:
    """The part - is spared. By the threshold, this is equation (3)."""
    if bounds.minus < 0:
        return Exchange(0, 0.0, 0.0, 0.0)
    age = parts.ages[star]
    life = age + bounds.xi if reading.boundary else parts.lives[star]
    lead = births[bounds.minus] - births[star] - _slope(reading, life)  # d delta / d theta1
    rate = _rate(rule.law, age + bounds.xi, age + bounds.xi, age + bounds.eta)
    by_theta1 = rate * lead if reading.side * lead > 0 else 0.0
    return Exchange(bounds.minus, bounds.xi, by_theta1, rate if reading.side > 0 else 0.0)


@step
def _cases_2_to_4(
    rule: Rule,
    reading: Reading,
    parts: Parts,
    births: Floats,
    star: int,
    bounds: Window,
    elapsed: float,
) -> tuple[Exchange, float]:
    """The part + is replaced after all; and the rate at which it fails first, as in `swaps`."""
    age, plus = parts.ages[star], bounds.plus
    wait = rule.threshold - parts.ages[plus]
    if reading.window:
        rate = _rate(rule.law, age + bounds.eta, age + bounds.xi, age + bounds.eta)
    elif len(births) == 2:  # section 3
        rate = _rate(rule.law, age + wait, age + wait, age + parts.lives[plus] - parts.ages[plus])
    elif bounds.xi <= wait <= bounds.eta:
        rate = _rate(rule.law, age + wait, age + wait, age + bounds.eta)
    else:
        rate = 0.0

    life = age + bounds.eta if reading.boundary else parts.lives[star]
    lead = births[plus] - births[star] - _slope(reading, life)
    plus_gets_old = dynamics.is_old(rule, parts.lives[plus])
    if plus_gets_old and not dynamics.is_old(rule, parts.ages[plus] + elapsed):  # case 2
        by_theta1 = rate * lead if reading.side * lead < 0 else 0.0
        return Exchange(plus, wait, by_theta1, rate if reading.side < 0 else 0.0), 0.0

    lead += _slope(reading, parts.lives[plus])
    swap = 0.0
    if reading.side * lead < 0 and plus_gets_old != dynamics.is_old(rule, life):
        swap = -rate * lead if plus_gets_old else rate * lead  # case 3, or case 4
    return Exchange(0, 0.0, 0.0, 0.0), swap


@step
def _slope(reading: Reading, life: float) -> float:
    """dY / dtheta1."""
    return reading.shift + reading.stretch * life


@kernel
def _rate(law: Floats, at: float, start: float, end: float) -> float:
    """f(at) / (F(end) - F(start))."""
    above = density(law, at)
    return above / (survival(law, start) - survival(law, end)) if above > 0 else 0.0


@step
def _fork(
    rule: Rule,
    reading: Reading,
    ages: Floats,
    star: int,
    elapsed: float,
    exchange: Exchange,
    fork: Fork,
) -> int:
    """Write the ages of the path that keeps the part and of the one that does not; count it."""
    keeps, replaces, kept = fork.pp.ages, fork.dnp.ages, 0
    for j in range(len(ages)):
        same_age = reading.cohort and ages[j] == ages[exchange.part]
        if j != star and (j == exchange.part or same_age):
            keeps[j], replaces[j], kept = rule.threshold, 0.0, kept + 1
        elif j == star or dynamics.is_old(rule, ages[j] + elapsed):
            keeps[j] = replaces[j] = 0.0
        else:
            keeps[j] = replaces[j] = ages[j] + exchange.wait
    return kept
