"""The discrete system of `paper.run_discrete`, many times faster, and with three estimators.

The estimators act only at a few levels, such as 0, the threshold and B. In a band between two of
these, the level is a simple random walk, which `random_walk` simulates quickly.

The duration of a step is not random. Suppose that the phase ends at the rate q, and that steps
occur at the rate p. If each step lasts log(1 + q / p) / q, then it is completed before the phase
ends with the correct probability, p / (p + q), and the stay at each level has the correct mean,
1 / (p + q). So the sequence of levels has the correct distribution, and the outages and regimes are
those of the fluid model with the same seed.
"""

from typing import NamedTuple

import numpy as np

from fluidlib.checks import Floats
from fluidlib.hedging import environment
from fluidlib.hedging.beyond import variant
from fluidlib.hedging.beyond.finite import follow_copies
from fluidlib.hedging.beyond.random_walk import LEAP, Aliases, alias_table, wander
from fluidlib.hedging.environment import PARTS, Environment
from fluidlib.hedging.ledger import GRADIENT, VALUE, Ledger
from fluidlib.hedging.model import Marks, Phases
from fluidlib.hedging.paper import Rates, observe, rates_in
from fluidlib.jit import kernel, step
from fluidlib.replication.progress import Monitor, running
from fluidlib.streams import Streams

FINITE, IPA, LITERAL = range(3)
CODES = {"finite": FINITE, "ipa": IPA, "literal": LITERAL}  # the methods, as kernels take them
BURST = 2**22  # steps between two checks of the monitor, so that Ctrl-C acts promptly
_NO_CEILING = 2**62  # above any level, and safe in 64-bit arithmetic
_SLOWEST = 1e-100  # replaces a step rate of 0, relative to the rate of leaving the phase


class Steps(NamedTuple):
    """The walk's steps, indexed by [phase, feed is throttled, server has work]."""

    length: Floats
    mean_stay: Floats
    tables: Aliases  # only for a server that has work
    dwells: Floats  # [phase]: the weight of a unit of time at B - 1, from `Phases.dwells`


def steps_of(phases: Phases, marks: Marks) -> Steps:
    """Tabulate the steps of the walk in each phase."""
    feed = np.column_stack([phases.high, phases.low])
    pace = np.stack([feed, feed + phases.service[:, None]], axis=2)
    leaving = (phases.server_rate + phases.regime_rate)[:, None, None]
    ups = feed / np.where(feed > 0, pace[..., 1], 1)
    # Without rounding, the last digit of a rate could reorder a table, and so change the path.
    tables = np.array([[alias_table(up) for up in row] for row in ups.round(12)])
    still = (phases.low + phases.service == 0) & (marks.thresholds[0] < marks.overflow - 1)
    dwells = np.where(still, 0.0, phases.dwells(still))
    return Steps(step_length(leaving, pace), 1 / (pace + leaving), tables, dwells)


def step_length(leaving: Floats, pace: Floats) -> Floats:
    """Return the duration of a step, from the rate of `leaving` the phase and the rate of steps."""
    return np.log1p(leaving / np.maximum(pace, _SLOWEST * leaving)) / leaving


@kernel
def run(
    phases: Phases,
    steps: Steps,
    marks: Marks,
    method: int,
    now: Environment,
    horizon: float,
    ledger: Ledger,
    streams: Streams,
    monitor: Monitor,
) -> Environment:
    """Continue from `now` and the state in the `ledger`, until the ledger's time is `horizon`."""
    stream = streams[PARTS]
    while ledger.time < horizon:
        left, after = environment.switch(now, phases, streams, horizon - ledger.time)
        rates = rates_in(phases, now.phase)
        ledger.time = ledger.time + left
        variant.open_stretch(ledger)
        before = ledger.over[GRADIENT], ledger.over[GRADIENT + 1]
        while left > 0:
            if not running(monitor, ledger.time - left, horizon + left):
                return now
            level = int(ledger.level)
            floor, ceiling = _band(ledger, rates, marks, method)
            throttled = int(level >= marks.thresholds[rates.on])
            serving = rates.on if ceiling > 1 else 0  # a ceiling of 1 means an empty buffer
            each = steps.length[now.phase, throttled, serving]
            most = int(min(left / each, BURST))
            if serving:
                table = steps.tables[now.phase, throttled]
                end, taken = wander(level, floor, ceiling, most, table, stream)
            else:
                taken = min(most, ceiling - level)
                end = level + taken
            phase_ended = floor <= end < ceiling and most < BURST
            spent = left if phase_ended else taken * each
            ledger.fed[VALUE] += spent * (rates.low if throttled else rates.high)
            if level >= marks.overflow:
                ledger.over[VALUE] += spent
            ledger.events += taken
            mean_stay = steps.mean_stay[now.phase, throttled, serving]
            visit(ledger, rates, marks, method, mean_stay, float(end), averaged=True)
            left -= spent
        if method == IPA:
            variant.close_stretch(ledger, rates, marks)
        elif method == FINITE:
            for r in range(2):
                gain = ledger.over[GRADIENT + r] - before[r]
                ledger.over[GRADIENT + r] += (steps.dwells[now.phase] - 1) * gain
        now = after
        ledger.events = ledger.events + 1
    return now


@step
def visit(
    ledger: Ledger,
    rates: Rates,
    marks: Marks,
    method: int,
    length: float,
    end: float,
    averaged: bool,
) -> None:
    """Tell an estimator that the level has moved to `end`, past no level at which it acts.

    If the move began at such a level, the stay there lasted `length`. If `averaged`, the stay was
    exponential with that mean.
    """
    if method == FINITE:
        follow_copies(ledger, rates, marks, length, end, averaged)
    elif method == IPA:
        variant.note(ledger, marks, length, end)
    else:
        observe(ledger, rates, marks, end, printed=True)
    ledger.level = end


@step
def _band(ledger: Ledger, rates: Rates, marks: Marks, method: int) -> tuple[int, int]:
    """Return the levels [floor, ceiling) around the present one that the method treats alike."""
    level = int(ledger.level)
    threshold = int(marks.thresholds[rates.on])
    top = int(marks.overflow)
    sticks = rates.low <= rates.service <= rates.high
    if method == IPA:
        zero_matters = ledger.lowest > 0
    else:
        zero_matters = ledger.extra[0] != 0 or ledger.extra[1] != 0 or not ledger.fresh

    # A cut at c separates the levels c - 1 and c. Numba needs tuples of one length, so a cut that
    # is not needed repeats another, or is 0.
    above_zero = 1 if zero_matters else 0
    above_threshold = threshold + 1 if sticks else threshold
    if method == FINITE:  # uses the time at the threshold, and at B - 1
        cuts = above_zero, threshold, threshold + 1, top - 1, top, top
    elif method == IPA:  # uses the time at B - 1 and at B
        cuts = above_zero, threshold, above_threshold, top - 1, top, top + 1
    else:  # LITERAL uses only the crossings of B
        cuts = above_zero, threshold, above_threshold, top, top, top

    floor, ceiling = 0, _NO_CEILING
    for cut in cuts:
        if cut <= level:
            floor = max(floor, cut)
        else:
            ceiling = min(ceiling, cut)
    return floor or -LEAP, ceiling  # `wander` takes -LEAP for no floor
