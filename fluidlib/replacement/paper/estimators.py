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
from fluidlib.replacement.model import REPLACED, Policy, Rule
from fluidlib.replacement.paper import dynamics
from fluidlib.replacement.paper.dynamics import (
    LIVES,
    ONE_FAILURE,
    ONE_PART,
    ONE_TIME_UNIT,
    SIDE,
    UNDRAWN,
    Counts,
    Fork,
    Parts,
    added,
)
from fluidlib.replication.progress import Monitor, running
from fluidlib.streams import Stream, Streams, exponential

REPAIRS = ("window", "boundary", "cohort", "swap")

# Equation (4) gets about as many paths as there are parts that reach the threshold.
_FEWEST_SURVIVORS = 0.01  # expected in a run; with fewer, the run hardly ever needs the equation
_MOST_PATHS = 0.25  # for each epoch, so that they take only part of the work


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
    d_theta1: float
    d_threshold: float


class Sums(NamedTuple):
    """What a run adds up. For two parts, `replaced` of the derivatives holds just the rates."""

    total: Counts
    d_theta1: Counts
    d_threshold: Counts
    swaps: float  # the rate of case 3, less that of case 4
    delay: float  # the derivative of the last epoch's date by theta1
    undefined: int  # epochs at which the printed rate divides by zero
    side_epochs: int


def replication(
    policy: Policy, reading: Reading, epochs: int, streams: Streams, monitor: Monitor
) -> dict[str, Floats | float]:
    """One run from new parts: by batch, the `means` of an epoch's `Counts`, and their slopes."""
    count = policy.components
    parts = dynamics.new_parts(count)
    births = np.zeros(count)
    fork = dynamics.new_fork(count)
    batches = []
    for size in batch_sizes(epochs):
        batches.append(run(policy.rule, reading, size, parts, births, fork, streams, monitor))
        births -= batches[-1].delay  # dates now count from this epoch
    total, d_theta1, d_threshold, swaps, delays, undefined, side_epochs = map(
        np.array, zip(*batches, strict=True)
    )
    means = total.sum(axis=0) / epochs
    all_side_epochs = side_epochs.sum()
    if count == 2:
        effect, all_side_epochs = _equation_4(policy, means, epochs, streams[SIDE])
        d_theta1 = np.outer(d_theta1[:, REPLACED], effect)
        d_threshold = np.outer(d_threshold[:, REPLACED], effect)
    # Repaired, a swap puts the same parts in one more epoch, which pushes an average one out.
    swap = np.subtract(ONE_FAILURE, means) if reading.swap else Counts(-1, 0, 0)
    d_theta1 += np.outer(swaps, swap) + np.outer(delays, ONE_TIME_UNIT)
    return {
        "means": total * BATCHES / epochs,
        "d_theta1": d_theta1 * BATCHES / epochs,
        "d_threshold": d_threshold * BATCHES / epochs,
        "undefined": undefined.sum(),
        "side_epochs": all_side_epochs,
    }


def _equation_4(policy: Policy, means: Floats, epochs: int, stream: Stream) -> tuple[Floats, int]:
    """What keeping the older of two parts adds to the `Counts`, and the epochs taken to find it."""
    alive = float(policy.lifetime.survival(policy.threshold))
    if alive * epochs < _FEWEST_SURVIVORS:
        return np.zeros(3), 0
    runs = 1 + int(epochs * min(_MOST_PATHS, alive))
    total, taken = _until_regeneration(policy.rule, runs, dynamics.new_parts(2), stream)
    return (np.array(total) - taken * means) / runs - ONE_PART, taken


@kernel
def _until_regeneration(rule: Rule, runs: int, parts: Parts, stream: Stream) -> tuple[Counts, int]:
    """The `Counts` and epochs of so many paths from the ages (0, theta2) to (0, 0)."""
    total = Counts(0.0, 0.0, 0.0)
    epochs = 0
    for _ in range(runs):
        parts.ages[0] = 0.0
        parts.lives[0] = UNDRAWN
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
    xi, minus = 0.0, -1
    eta, plus = math.inf, 0
    for j in range(len(parts.ages)):
        if j == star:
            continue
        age = parts.ages[j]
        life = min(parts.lives[j], rule.cap)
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
    total = d_theta1 = d_threshold = Counts(0.0, 0.0, 0.0)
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
            if math.isinf(exchange.d_theta1):
                undefined += 1
            elif exchange.d_theta1 != 0 or exchange.d_threshold != 0:
                jump = ONE_PART  # two parts leave their side paths to equation (4)
                if len(births) > 2:
                    kept = _start_side_paths(
                        rule, reading, parts.ages, star, elapsed, exchange, fork
                    )
                    effect = dynamics.until_they_meet(rule, fork, streams[SIDE])
                    jump = added(effect.more, ONE_PART, -kept)
                    side_epochs += 2 * effect.epochs
                d_theta1 = added(d_theta1, jump, exchange.d_theta1)
                d_threshold = added(d_threshold, jump, exchange.d_threshold)

        delay = births[star] + _life_derivative(reading, parts.lives[star])
        total = added(total, dynamics.intervene(rule, parts, elapsed), 1.0)
        for j in range(len(births)):  # the paper's rules of propagation
            if parts.lives[j] == UNDRAWN:
                births[j] = delay
        epoch += 1
    return Sums(total, d_theta1, d_threshold, swaps, delay, undefined, side_epochs)


@step
def _case_1(
    rule: Rule, reading: Reading, parts: Parts, births: Floats, star: int, bounds: Window
) -> Exchange:
    """The part - is spared. By the threshold, this is equation (3)."""
    if bounds.minus < 0:
        return Exchange(0, 0.0, 0.0, 0.0)
    age = parts.ages[star]
    life = age + bounds.xi if reading.boundary else parts.lives[star]
    # The paper's d delta / d theta1: how fast the birth of - moves relative to the failure of *
    lead = births[bounds.minus] - births[star] - _life_derivative(reading, life)
    rate = _exchange_rate(rule.law, age + bounds.xi, age + bounds.xi, age + bounds.eta)
    d_theta1 = rate * lead if reading.side * lead > 0 else 0.0
    return Exchange(bounds.minus, bounds.xi, d_theta1, rate if reading.side > 0 else 0.0)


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
    age = parts.ages[star]
    plus = bounds.plus
    wait = rule.threshold - parts.ages[plus]
    if reading.window:
        rate = _exchange_rate(rule.law, age + bounds.eta, age + bounds.xi, age + bounds.eta)
    elif len(births) == 2:  # section 3
        end = age + parts.lives[plus] - parts.ages[plus]
        rate = _exchange_rate(rule.law, age + wait, age + wait, end)
    elif bounds.xi <= wait <= bounds.eta:
        rate = _exchange_rate(rule.law, age + wait, age + wait, age + bounds.eta)
    else:
        rate = 0.0

    life = age + bounds.eta if reading.boundary else parts.lives[star]
    lead = births[plus] - births[star] - _life_derivative(reading, life)
    plus_gets_old = dynamics.is_old(rule, parts.lives[plus])
    if plus_gets_old and not dynamics.is_old(rule, parts.ages[plus] + elapsed):  # case 2
        d_theta1 = rate * lead if reading.side * lead < 0 else 0.0
        return Exchange(plus, wait, d_theta1, rate if reading.side < 0 else 0.0), 0.0

    lead += _life_derivative(reading, parts.lives[plus])
    swap = 0.0
    if reading.side * lead < 0 and plus_gets_old != dynamics.is_old(rule, life):
        swap = -rate * lead if plus_gets_old else rate * lead  # case 3, or case 4
    return Exchange(0, 0.0, 0.0, 0.0), swap


@step
def _life_derivative(reading: Reading, life: float) -> float:
    """dY / dtheta1."""
    return reading.shift + reading.stretch * life


@kernel
def _exchange_rate(law: Floats, at: float, start: float, end: float) -> float:
    """f(at) / (F(end) - F(start))."""
    numerator = density(law, at)
    return numerator / (survival(law, start) - survival(law, end)) if numerator > 0 else 0.0


@step
def _start_side_paths(
    rule: Rule,
    reading: Reading,
    ages: Floats,
    star: int,
    elapsed: float,
    exchange: Exchange,
    fork: Fork,
) -> int:
    """Write the ages of the path that keeps the part and of the one that does not; count it."""
    keeps, replaces = fork.pp.ages, fork.dnp.ages
    kept = 0
    for j in range(len(ages)):
        same_age = reading.cohort and ages[j] == ages[exchange.part]
        if j != star and (j == exchange.part or same_age):
            keeps[j], replaces[j] = rule.threshold, 0.0
            kept += 1
        elif j == star or dynamics.is_old(rule, ages[j] + elapsed):
            keeps[j] = replaces[j] = 0.0
        else:
            keeps[j] = replaces[j] = ages[j] + exchange.wait
    return kept
