"""The loop of `paper.run_fluid`, with three additions to the paper's gradient of the overflow.

1. A crossing of B is rare, but its term can be large. The time in a narrow band around B predicts
   the variance and the skewness of these terms.
2. The `smoothed` estimator uses that time in place of the crossings.
3. The level may stand still, which the paper excludes. It then crosses nothing, so the moving
   pieces account for the mean of such stops through their `dwell` factor.
"""

from typing import NamedTuple

from fluidlib.checks import Floats
from fluidlib.hedging import environment, paper
from fluidlib.hedging.environment import Environment
from fluidlib.hedging.ledger import GRADIENT, Ledger
from fluidlib.hedging.model import Marks, Phases
from fluidlib.jit import kernel, step
from fluidlib.replication.progress import Monitor, running
from fluidlib.streams import Streams

# Half-width of the band around B, as a fraction of B. A rule of thumb: a wider band gives the
# smoothed estimator less variance and more bias.
_WINDOW = 0.01


class Form(NamedTuple):
    """Which estimator to compute."""

    window: float  # the half-width of a band around B
    smoothed: bool  # count time in that band in place of crossings of B
    printed: bool  # start each buffering period as (9) is printed


def form(marks: Marks, method: str) -> Form:
    """Return the `Form` of a method. The band avoids z1, where the level's density jumps."""
    window = min(_WINDOW * marks.overflow, (marks.overflow - marks.thresholds[1]) / 4)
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
    """Continue from `now` and the state in the `ledger`, until the ledger's time is `horizon`."""
    while running(monitor, ledger.time, horizon):
        length, after = environment.switch(now, phases, streams, horizon - ledger.time)
        flow(ledger, paper.rates_in(phases, now.phase), marks, form, dwells[now.phase], length)
        ledger.time = ledger.time + length
        now = after
    return now


@step
def flow(
    ledger: Ledger, rates: paper.Rates, marks: Marks, form: Form, dwell: float, length: float
) -> None:
    """Advance the fluid by the time `length`, with our additions.

    `dwell` is from `Phases.dwells`. For a log, whose phases are unknown, it is 0, and the stops
    that were observed are counted instead.
    """
    while length > 0:
        piece = paper.flow(ledger.level, rates, marks, length)
        _add_time_near_overflow(ledger, piece, marks, form, dwell)
        before = ledger.over[GRADIENT], ledger.over[GRADIENT + 1]
        paper.add_piece(ledger, piece, rates, marks, form.printed)
        if form.smoothed:
            ledger.over[GRADIENT], ledger.over[GRADIENT + 1] = before
        length -= piece.length


@step
def _add_time_near_overflow(
    ledger: Ledger, piece: paper.Piece, marks: Marks, form: Form, dwell: float
) -> None:
    """Add a piece's time near B to the overflow's gradient, and to the predicted `noise`."""
    low = min(piece.start, piece.end) - marks.overflow
    high = max(piece.start, piece.end) - marks.overflow
    drift = piece.drift
    if high < -form.window or low > form.window or (dwell and not drift):
        return
    slowness = 1 / abs(drift)
    dwell = max(dwell, 1.0)
    distance = min(high, form.window) - max(low, -form.window)
    time_in_band = distance * slowness if drift else piece.length
    weight = time_in_band / (2 * form.window)
    for r in range(2):
        extra = ledger.extra[r]
        if form.smoothed or not drift:
            gain = extra * dwell * weight
            probability = 1.0
            ledger.over[GRADIENT + r] += gain
        else:
            gain = extra * dwell * slowness  # of a crossing at this drift
            probability = weight / slowness  # of a crossing, if B were anywhere in the band
            if low < 0 <= high:  # `paper.add_piece` counts this crossing with a dwell of 1
                ledger.over[GRADIENT + r] += extra * (dwell - 1) * slowness
        ledger.noise[r, 0] += probability * gain**2
        ledger.noise[r, 1] += probability * gain**3
