"""The loop of `paper.run_fluid`, with three additions of ours to the paper's gradient of overflow.

A crossing of B is rare but can weigh much, so the time in a narrow band around B serves to predict
the noise of the crossings, or, if `smoothed`, replaces them. And a level may stand still, which the
paper rules out: it then never crosses, so the other pieces count for it through their `dwell`.
"""

from typing import NamedTuple

from fluidlib.checks import Floats
from fluidlib.hedging import environment, paper
from fluidlib.hedging.environment import Environment
from fluidlib.hedging.ledger import Ledger
from fluidlib.hedging.model import Marks, Phases
from fluidlib.jit import kernel, step
from fluidlib.replication.progress import Monitor, running
from fluidlib.streams import Streams


class Form(NamedTuple):
    """Which estimator to compute."""

    window: float  # the half-width of a band around B
    smoothed: bool  # count time in that band in place of crossings of B
    printed: bool  # start each buffering period as (9) is printed


def form(marks: Marks, method: str) -> Form:
    """The `Form` of a method. The band stays clear of z1, where the density of the level jumps."""
    window = min(0.01 * marks.overflow, (marks.overflow - marks.thresholds[1]) / 4)
    return Form(window, method == "smoothed", method == "printed")


@kernel
def run(
    phases: Phases,
    marks: Marks,
    form: Form,
    dwells: Floats,
    now: Environment,
    horizon: float,
    ledger: Ledger,
    streams: Streams,
    monitor: Monitor,
) -> Environment:
    """Go on from `now` and the state in the `ledger`, until its time is the `horizon`."""
    while running(monitor, ledger.time, horizon):
        length, after = environment.switch(now, phases, streams, horizon - ledger.time)
        flow(ledger, paper.rates_in(phases, now.phase), marks, form, dwells[now.phase], length)
        ledger.time, now = ledger.time + length, after
    return now


@step
def flow(
    ledger: Ledger, rates: paper.Rates, marks: Marks, form: Form, dwell: float, length: float
) -> None:
    """Let `length` of time pass, with our additions. `dwell` is from `Phases.dwells`, or 0."""
    while length > 0:
        piece = paper.flow(ledger.level, rates, marks, length)
        _near_overflow(ledger, piece, marks, form, dwell)
        before = ledger.over[1], ledger.over[2]
        paper.add_piece(ledger, piece, rates, marks, form.printed)
        if form.smoothed:
            ledger.over[1], ledger.over[2] = before
        length -= piece.length


@step
def _near_overflow(
    ledger: Ledger, piece: paper.Piece, marks: Marks, form: Form, dwell: float
) -> None:
    low = min(piece.start, piece.end) - marks.overflow
    high = max(piece.start, piece.end) - marks.overflow
    drift, length, extras = piece.drift, piece.length, ledger.extra
    if high < -form.window or low > form.window or (dwell and not drift):
        return
    slowness, dwell = 1 / abs(drift), max(dwell, 1.0)
    near = (min(high, form.window) - max(low, -form.window)) * slowness if drift else length
    weight = near / (2 * form.window)
    for r in range(2):
        if form.smoothed or not drift:
            gain, chance = extras[r] * dwell * weight, 1.0
            ledger.over[1 + r] += gain
        else:
            gain, chance = extras[r] * dwell * slowness, weight / slowness
            ledger.over[1 + r] += extras[r] * (dwell - 1) * slowness * (low < 0 <= high)
        ledger.noise[r, 0] += chance * gain**2
        ledger.noise[r, 1] += chance * gain**3
