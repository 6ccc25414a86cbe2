"""The paper's own estimators, (2) and (3): as printed, or with any of four repairs.

The paper marks three components with the subscripts *, - and +, which are `star`, `minus` and
`plus` here. After an epoch, `star` is the component that causes the next epoch. Conditioned on
everything else, the time until then lies in a window. The window opens at xi, when `minus` passes
the threshold, and closes at eta, when `plus` passes the threshold or fails. A change of a parameter
moves an end of the window, and so moves probability across that end at the rate

    speed of the end * f(age of star at the end) / (F(age of star + eta) - F(age of star + xi)).

Case 1 is the lower end. At the upper end, `plus` passes the threshold (case 2) or fails (cases 3
and 4).

Ours: the four repairs of a `Reading`, and the batches of a `replication`. The paper only mentions
the left-hand derivative and the cost per unit of time, and we derive both.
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

# Equation (4) is estimated from about as many paths as there are survivors to the threshold.
_FEWEST_SURVIVORS = 0.01  # expected per replication; with fewer, the equation is hardly ever used
_MOST_PATHS = 0.25  # per epoch, so that these paths are only a part of the work


class Reading(NamedTuple):
    """Which of the `REPAIRS` are made, and which derivative is wanted."""

    window: bool  # cases 2 to 4 take the density at eta, over the whole window
    boundary: bool  # the lifetime of `star` is taken at the end of the window, and not as drawn
    cohort: bool  # components of the same age pass the threshold together
    swap: bool  # cases 3 and 4 gain or lose an epoch, and not a replacement
    side: float  # 1 for the right-hand derivative, -1 for the left-hand one
    shift: float  # dY / dtheta1 = shift + stretch * Y
    stretch: float


class Window(NamedTuple):
    """The conditioning quantities of Figure 2. `minus` is -1 if there is no such component."""

    xi: float
    minus: int
    eta: float
    plus: int


class Exchange(NamedTuple):
    """An exchange between keeping and replacing one component, after the time `wait`.

    `d_theta1` and `d_threshold` are the rates of the exchange with respect to the two parameters.
    """

    part: int
    wait: float
    d_theta1: float
    d_threshold: float


class Sums(NamedTuple):
    """The totals of one batch. `d_x` is a derivative with respect to x.

    For two components, the `replaced` field of a derivative holds only the sum of the exchange
    rates, which must still be multiplied by equation (4).
    """

    total: Counts
    d_theta1: Counts
    d_threshold: Counts
    swaps: float  # the rate of case 3, minus that of case 4
    delay: float  # the derivative of the last epoch's time with respect to theta1
    undefined: int  # epochs at which the printed rate divides by zero
    side_epochs: int


def replication(
    policy: Policy, reading: Reading, epochs: int, streams: Streams, monitor: Monitor
) -> dict[str, Floats | float]:
    """Run one replication from new components.

    Return, by batch, the `means` of an epoch's `Counts` and their derivatives.
    """
    count = policy.components
    parts = dynamics.new_parts(count)
    births = np.zeros(count)
    fork = dynamics.new_fork(count)
    batches = []
    for size in batch_sizes(epochs):
        batches.append(run(policy.rule, reading, size, parts, births, fork, streams, monitor))
        births -= batches[-1].delay  # times are now relative to this epoch
    total, d_theta1, d_threshold, swaps, delays, undefined, side_epochs = map(
        np.array, zip(*batches, strict=True)
    )
    means = total.sum(axis=0) / epochs
    all_side_epochs = side_epochs.sum()
    if count == 2:
        effect, all_side_epochs = _equation_4(policy, means, epochs, streams[SIDE])
        d_theta1 = np.outer(d_theta1[:, REPLACED], effect)
        d_threshold = np.outer(d_threshold[:, REPLACED], effect)
    # With the repair, a swap spreads the same replacements over one more epoch. The number of
    # epochs is fixed, so that epoch displaces an average one.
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
    """Estimate what keeping the older of two components adds to the `Counts`.

    Also return the number of epochs that were simulated for this estimate.
    """
    alive = float(policy.lifetime.survival(policy.threshold))
    if alive * epochs < _FEWEST_SURVIVORS:
        return np.zeros(3), 0
    runs = 1 + int(epochs * min(_MOST_PATHS, alive))
    total, taken = _until_regeneration(policy.rule, runs, dynamics.new_parts(2), stream)
    return (np.array(total) - taken * means) / runs - ONE_PART, taken


@kernel
def _until_regeneration(rule: Rule, runs: int, parts: Parts, stream: Stream) -> tuple[Counts, int]:
    """Simulate `runs` paths from the ages (0, theta2) to (0, 0). Total their counts and epochs."""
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
    """Find the times between which `star` could fail with the same components being replaced."""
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
    births: Floats,  # the derivative of each installation time: the paper's dT / dtheta1
    fork: Fork,
    streams: Streams,
    monitor: Monitor,
) -> Sums:
    """Continue from `parts` for `epochs` epochs, and add up (2) and (3). This is the main loop."""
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
                jump = ONE_PART  # for two components, equation (4) replaces the side paths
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
        for j in range(len(births)):  # the paper's propagation rules
            if parts.lives[j] == UNDRAWN:
                births[j] = delay
        epoch += 1
    return Sums(total, d_theta1, d_threshold, swaps, delay, undefined, side_epochs)


@step
def _case_1(
    rule: Rule, reading: Reading, parts: Parts, births: Floats, star: int, bounds: Window
) -> Exchange:
    """Return the exchange in which `minus` is kept. For the threshold, this is equation (3)."""
    if bounds.minus < 0:
        return Exchange(0, 0.0, 0.0, 0.0)
    age = parts.ages[star]
    life = age + bounds.xi if reading.boundary else parts.lives[star]
    # The paper's d delta / d theta1: how fast `minus` is delayed, relative to the next failure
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
    """Return the exchange in which `plus` is replaced (case 2), and a term of `Sums.swaps`.

    That term is the rate at which `plus` fails before `star` (cases 3 and 4).
    """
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
    """Return dY / dtheta1, the derivative of a lifetime."""
    return reading.shift + reading.stretch * life


@kernel
def _exchange_rate(law: Floats, at: float, start: float, end: float) -> float:
    """Return f(at) / (F(end) - F(start))."""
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
    """Set the ages of the path that keeps the component, and of the path that replaces it.

    Return the number of components that only the first path keeps.
    """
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
