"""Gradients from a recorded log: the on-line use that the paper proposes.

IPA needs the levels, and the rates at the moments when a mark is crossed. It needs no model of how
the rates vary in between, nor of how long outages last.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import exprel

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.diagnostics import BATCHES
from fluidlib.errors import AssumptionWarning, warn
from fluidlib.hedging import log_checks
from fluidlib.hedging.beyond import discrete, fluid, variant
from fluidlib.hedging.ledger import GRADIENT, VALUE, Ledger, as_runs, new_ledger
from fluidlib.hedging.log_table import (
    HIGH,
    LEVEL,
    LOW,
    SERVER,
    SERVICE,
    TIME,
    Rows,
    as_table,
    rates_of,
    stretches,
)
from fluidlib.hedging.model import MOST_REGIMES, Marks, Thresholds, check_marks, check_method
from fluidlib.hedging.paper import observe
from fluidlib.hedging.simulate import (
    UNSEEN,
    Setting,
    Simulated,
    performance,
    warn_if_unreliable,
    warn_of_bias,
)
from fluidlib.jit import kernel
from fluidlib.laws import ties

_MOST_WANDERING = 1.25  # a polled fluid's way over its net moves; it turns before an outage is seen
_COARSEST = 0.05  # of B: the widest grid of levels that is taken for rounding
_ROWS_PER_REGIME = 4  # a rule of thumb: rates that recur this often on average are regimes
_PARTS = 20  # of a log, which stand for replications


def from_log(
    log: pd.DataFrame,
    *,
    thresholds: Thresholds,
    overflow_level: float,
    penalty: float,
    model: str = "auto",
    method: str = "auto",
    service_rate: float | None = None,
    max_feed: float | None = None,
    min_feed: float | None = None,
) -> Simulated:
    """Estimate the objective and its gradient at the `thresholds` under which the log was made.

    Parameters
    ----------
    log
        From `traces.read_events`, `sample_path` or `replay`: the `time`, `level` and `server_on`
        just after each event, the last row ending the record. A discrete log needs every arrival
        and departure. A fluid one needs every jump of server or rates; if the rates also vary
        continuously, it needs frequent rows, or one at each of the paper's events.
    model
        `"auto"` takes a log whose levels are whole numbers that move by ones as discrete, unless
        they are a fluid's levels, rounded.
    method
        As in `estimate`. On a discrete log the default is `"finite"`, which assumes Poisson
        arrivals and exponential services. The others do not, but are approximations.
    service_rate, max_feed, min_feed
        Constant rates, for a log that has no columns of those names.

    The intervals come from 20 consecutive parts of the log.

    Warns
    -----
    AssumptionWarning
        If the log does not agree with the rates, the thresholds or the method's assumptions.
    """
    table = as_table(log, max_feed=max_feed, min_feed=min_feed, service_rate=service_rate)
    top = checks.positive("overflow_level", overflow_level)
    penalty = checks.nonnegative("penalty", penalty)
    starts = stretches(table)
    even = np.linspace(table[0, TIME], table[-1, TIME], _PARTS * BATCHES + 1)
    cuts = np.searchsorted(table[starts, TIME], even - ties.tolerance(even[1] - even[0]))
    cuts[-1] = len(starts) - 1
    batches = [starts[first : last + 1] for first, last in pairwise(cuts)]

    if model == "auto":  # only the discrete model has these two methods
        told = method in ("finite", "literal")
        model = "discrete" if told else _detect_model(table, starts, thresholds, top)
    marks = check_marks(thresholds, top, model)
    method = check_method(model, method)
    warn_of_bias(model, method)
    if model == "fluid":
        ledgers, misfit = _read_fluid(table, batches, marks, method)
    else:
        ledgers = _read_discrete(table, batches, marks, method)
        misfit = log_checks.discrete_misfit(table, marks, poisson=method == "finite")

    totals = as_runs(ledgers)
    totals |= {"time": np.diff(table[starts[cuts], TIME]), "events": np.diff(starts[cuts])}
    # Batches end at events, and so differ in length. That is no error of the rates.
    excess = totals["time"] / totals["time"].mean() - 1
    for name in ("fed", "over"):
        totals[name] -= np.outer(excess, totals[name].mean(axis=0))
    runs = {
        name: values.reshape(_PARTS, BATCHES, *values.shape[1:]) for name, values in totals.items()
    }

    switches = int(np.count_nonzero(np.diff(table[:, SERVER])))
    outages = max(switches, 1) / 2
    length = table[-1, TIME] - table[0, TIME]
    down = float(np.diff(table[:, TIME]) @ (1 - table[:-1, SERVER]) or length)
    feeds = np.unique(table[starts, LOW]).tolist()
    setting = Setting(model, feeds, outages / down, length / outages, penalty)
    if misfit:  # which no longer record would mend
        warn(misfit, AssumptionWarning)
    else:
        warn_if_unreliable(runs, setting, "record for longer")
    found = _widen_for_skew(performance(runs, setting, method))
    if model == "discrete" or not found.overflow.mean:
        return found
    unseen = _standstill_allowance(table[starts], fluid.form(marks, method).window) / length
    return replace(
        found,
        gradient=found.gradient.widened(penalty * unseen),
        overflow_gradient=found.overflow_gradient.widened(unseen),
    )


def _standstill_allowance(records: Floats, window: float) -> float:
    """What a fluid that stands still within the `window` around B adds to the overflow's gradient.

    That is rare and weighs much, so the interval allows for three such stops that were not seen.
    """
    rows = records[:-1]
    lengths = np.diff(records[:, TIME])
    still = lengths[rows[:, LOW] == rows[:, SERVICE] * rows[:, SERVER]]
    return UNSEEN * still.mean() / (2 * window) if len(still) else 0.0


def _widen_for_skew(found: Simulated) -> Simulated:
    """Overflow comes in bursts, and a log that has seen too few of them also looks too precise.

    So its interval is taken on a logarithmic scale, and the longer arm serves for both sides. The
    same bursts throttle the feed, so the throughput's interval grows by the same factor.
    """
    arm = min(found.overflow.half_width / (found.overflow.mean or math.inf), 1.0)  # relative
    growth = math.sqrt(max(exprel(arm) ** 2 - 1, 0))
    throughput = found.throughput.widened(growth * found.throughput.std_error)
    overflow = found.overflow.widened(growth * found.overflow.std_error)
    objective = found.objective.widened(growth * found.objective.std_error)
    return replace(found, throughput=throughput, overflow=overflow, objective=objective)


def _detect_model(table: Floats, starts: Rows, thresholds: Thresholds, top: float) -> str:
    """The model of a log.

    A fluid's rounded level also moves by ones. But it never turns back within a stretch, and it
    shows too few arrivals and departures.
    """
    levels = table[:, LEVEL]
    moves = abs(np.diff(levels))
    if (levels % 1).any() or np.mean(moves <= 1) <= 0.5:  # most moves must be single parts
        return "fluid"
    if moves.sum() > abs(np.diff(levels[starts])).sum() * _MOST_WANDERING:
        return "discrete"
    marks = check_marks(thresholds, top, "discrete")
    return "fluid" if log_checks.discrete_misfit(table, marks, poisson=False) else "discrete"


def _read_fluid(
    table: Floats, batches: list[Rows], marks: Marks, method: str
) -> tuple[list[Ledger], str]:
    """Each batch's ledger, and any misfit.

    Each row's rates hold until the next. If they vary, and the levels show that they did so between
    rows too, the gradients come from the crossings seen.
    """
    form = fluid.form(marks, method)
    spacing = ties.grid(table[:, LEVEL])
    rounding = spacing if spacing <= _COARSEST * marks.overflow else 0.0
    start = new_ledger()
    start["level"] = table[0, LEVEL]
    ledgers = [start]
    residuals = np.zeros(len(table))
    for rows in batches:
        ledgers.append(new_ledger(ledgers[-1]))
        _follow_fluid(table, rows, marks, form, rounding, ledgers[-1], residuals)

    ends = np.concatenate([rows[1:] for rows in batches])
    records = table[np.append(0, ends)]
    # A few regimes that come again and again do not count as varying.
    regimes = len(np.unique(records[:, HIGH:], axis=0))
    rates_vary = regimes > min(len(records) / _ROWS_PER_REGIME, MOST_REGIMES)
    movement = abs(np.diff(records[:, LEVEL])).sum()
    if rates_vary and abs(residuals).sum() > log_checks.NOTICEABLE * movement and not form.smoothed:
        seen = start
        for rows, ledger in zip(batches, ledgers[1:], strict=True):
            seen = new_ledger(seen)
            _observe_crossings(
                table, rows, marks, form.printed, ties.tolerance(marks.overflow), seen
            )
            ledger["fed"][GRADIENT:] = seen["fed"][GRADIENT:]
            ledger["over"][GRADIENT:] = seen["over"][GRADIENT:]
    return ledgers[1:], log_checks.fluid_misfit(table, records, residuals[ends])


@kernel
def _follow_fluid(
    table: Floats,
    rows: Rows,
    marks: Marks,
    form: fluid.Form,
    rounding: float,
    ledger: Ledger,
    residuals: Floats,
) -> None:
    """Follow each stretch. A level recorded further off than its `rounding` is a residual."""
    for k in range(len(rows) - 1):
        first, last = table[rows[k]], table[rows[k + 1]]
        fluid.flow(ledger, rates_of(first), marks, form, 0.0, last[TIME] - first[TIME])
        residual = last[LEVEL] - ledger.level
        if abs(residual) > rounding + ties.RELATIVE * marks.overflow:
            residuals[rows[k + 1]] = residual
            ledger.level = last[LEVEL]


@kernel
def _observe_crossings(
    table: Floats, rows: Rows, marks: Marks, printed: bool, tolerance: float, ledger: Ledger
) -> None:
    """Observe each recorded move, at the rates of the row that lies on the mark crossed.

    On the way up, that row ends the move. On the way down it begins it.
    """
    for k in range(len(rows) - 1):
        first, last = table[rows[k]], table[rows[k + 1]]
        rates = rates_of(first)
        end = last[LEVEL]
        threshold = marks.thresholds[rates.on]
        if abs(end - threshold) <= tolerance:
            end = threshold
        elif abs(end - marks.overflow) <= tolerance:
            end = marks.overflow
        sticks = rates.low < rates.service < rates.high
        crosses = end == marks.overflow or (end == threshold and not sticks)
        if crosses and end > ledger.level and last[SERVER] == rates.on:
            rates = rates_of(last)
        observe(ledger, rates, marks, end, printed)


def _read_discrete(table: Floats, batches: list[Rows], marks: Marks, method: str) -> list[Ledger]:
    ledgers = [new_ledger()]
    for rows in batches:
        ledgers.append(new_ledger(ledgers[-1]))
        _follow_parts(table, rows, marks, discrete.CODES[method], ledgers[-1])
    return ledgers[1:]


@kernel
def _follow_parts(table: Floats, rows: Rows, marks: Marks, method: int, ledger: Ledger) -> None:
    for k in range(len(rows) - 1):
        rates = rates_of(table[rows[k]])
        ledger.level = table[rows[k], LEVEL]
        variant.open_stretch(ledger)
        for i in range(rows[k], rows[k + 1]):
            length = table[i + 1, TIME] - table[i, TIME]
            end = table[i + 1, LEVEL]
            ledger.fed[VALUE] += max(end - ledger.level, 0.0)
            if ledger.level >= marks.overflow:
                ledger.over[VALUE] += length
            discrete.visit(ledger, rates, marks, method, length, end, averaged=False)
        if method == discrete.IPA:
            variant.close_stretch(ledger, rates, marks)
