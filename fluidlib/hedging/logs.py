"""Gradients from a recorded log: the on-line use that the paper proposes.

IPA needs the levels, and the rates at the moments when a mark is crossed. It needs no model of how
the rates vary in between, nor of how long outages last.
"""

from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.diagnostics import BATCHES
from fluidlib.errors import AssumptionWarning, warn
from fluidlib.hedging.beyond import discrete, fluid, variant
from fluidlib.hedging.ledger import Ledger, as_runs, new_ledger
from fluidlib.hedging.model import Marks, Thresholds, check_marks, check_method
from fluidlib.hedging.paper import Rates, observe
from fluidlib.hedging.simulate import Setting, Simulated, judge, performance, warn_of_bias
from fluidlib.jit import kernel, step
from fluidlib.laws import ties

Rows = NDArray[np.intp]

TIME, LEVEL, SERVER, HIGH, LOW, SERVICE = range(6)
RATES = ("max_feed", "min_feed", "service_rate")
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
        `"auto"` takes a log whose levels are whole numbers that move by ones as discrete.
    method
        As in `estimate`. On a discrete log the default is `"finite"`, which assumes Poisson
        arrivals and exponential services. The others do not, but are approximations.
    service_rate, max_feed, min_feed
        Constant rates, for a log that has no columns of those names.

    The intervals come from 20 consecutive parts of the log.
    """
    table = as_table(log, max_feed=max_feed, min_feed=min_feed, service_rate=service_rate)
    if model == "auto":
        whole, by_ones = table[:, LEVEL] % 1 == 0, abs(np.diff(table[:, LEVEL])) <= 1
        model = "discrete" if whole.all() and by_ones.mean() > 0.5 else "fluid"
    marks = check_marks(thresholds, checks.positive("overflow_level", overflow_level), model)
    method, penalty = check_method(model, method), checks.nonnegative("penalty", penalty)
    warn_of_bias(model, method)

    starts = stretches(table)
    even = np.linspace(table[0, TIME], table[-1, TIME], _PARTS * BATCHES + 1)
    cuts = np.searchsorted(table[starts, TIME], even)
    batches = [starts[first : last + 1] for first, last in pairwise(cuts)]
    read = _read_fluid if model == "fluid" else _read_discrete
    totals = as_runs(read(table, batches, marks, method))
    totals |= {"time": np.diff(table[starts[cuts], TIME]), "events": np.diff(starts[cuts])}
    runs = {
        name: values.reshape(_PARTS, BATCHES, *values.shape[1:]) for name, values in totals.items()
    }

    outages = max(int(np.count_nonzero(np.diff(table[:, SERVER]))) / 2, 0.5)
    length = table[-1, TIME] - table[0, TIME]
    down = float(np.diff(table[:, TIME]) @ (1 - table[:-1, SERVER]) or length)
    feeds = np.unique(table[starts, LOW]).tolist()
    setting = Setting(model, feeds, outages / down, length / outages, penalty)
    judge(runs, setting, "record for longer")
    return performance(runs, setting, method)


def as_table(log: pd.DataFrame, **rates: float | None) -> Floats:
    """The log as numbers, in the order of this module's column constants."""
    columns: dict[object, ArrayLike] = dict(checks.instance("log", log, pd.DataFrame).items())
    for name, rate in rates.items():
        if rate is not None:
            columns[name] = np.full(len(log), checks.nonnegative(name, rate))
    names = ["time", "level", "server_on", *RATES]
    for name in names:
        if name not in columns:
            remark = ", nor is it given as an argument" if name in RATES else ""
            raise ValueError(f"log has no column {name!r}{remark}")
    others = [checks.durations(name, columns[name]) for name in names[1:]]
    table = np.column_stack([checks.array("time", columns["time"]), *others])
    if (np.diff(table[:, TIME]) < 0).any() or table[-1, TIME] == table[0, TIME]:
        raise ValueError("time must increase along the log")
    if not np.isin(table[:, SERVER], (0, 1)).all():
        raise ValueError("server_on must be true or false")
    if (table[:, LOW] > table[:, HIGH]).any():
        raise ValueError("min_feed must not exceed max_feed")
    return table


def stretches(table: Floats) -> Rows:
    """The first row, the last, and those at which the server or a rate changes."""
    kept = np.ones(len(table), bool)
    kept[1:-1] = np.diff(table[:-1, SERVER:], axis=0).any(axis=1)
    return np.flatnonzero(kept)


@step
def rates_of(row: Floats) -> Rates:
    return Rates(int(row[SERVER]), row[HIGH], row[LOW], row[SERVICE] * row[SERVER])


def _read_fluid(table: Floats, batches: list[Rows], marks: Marks, method: str) -> list[Ledger]:
    """Hold each row's rates until the next. If the levels deny that, go by the crossings seen."""
    form, ledgers, surprise = fluid.form(marks, method), [new_ledger()], 0.0
    for rows in batches:
        ledgers.append(new_ledger(ledgers[-1]))
        surprise += _follow(table, rows, marks, form, ledgers[-1])
    movement = sum(abs(np.diff(table[rows, LEVEL])).sum() for rows in batches)
    if surprise > 1e-3 * movement and not form.smoothed:
        seen = new_ledger()
        seen["level"] = table[0, LEVEL]
        for rows, ledger in zip(batches, ledgers[1:], strict=True):
            seen = new_ledger(seen)
            _watch(table, rows, marks, form.printed, ties.tolerance(marks.overflow), seen)
            ledger["fed"][1:], ledger["over"][1:] = seen["fed"][1:], seen["over"][1:]
    if surprise > 0.05 * movement:
        warn(
            "the levels of this log do not follow from these rates and thresholds. If that is "
            "because the rates vary between rows, then IPA's gradients hold as long as each "
            "crossing has a row, but throughput and overflow are rough",
            AssumptionWarning,
        )
    return ledgers[1:]


@kernel
def _follow(table: Floats, rows: Rows, marks: Marks, form: fluid.Form, ledger: Ledger) -> float:
    """Follow each stretch from its recorded level, and add up how far the next record is off."""
    surprise = 0.0
    for k in range(len(rows) - 1):
        first, last = table[rows[k]], table[rows[k + 1]]
        ledger.level = first[LEVEL]
        fluid.flow(ledger, rates_of(first), marks, form, 0.0, last[TIME] - first[TIME])
        surprise += abs(ledger.level - last[LEVEL])
    return surprise


@kernel
def _watch(
    table: Floats, rows: Rows, marks: Marks, printed: bool, tolerance: float, ledger: Ledger
) -> None:
    """Observe each recorded move, at the rates of the row that lies on the mark crossed.

    On the way up, that row ends the move. On the way down it begins it.
    """
    for k in range(len(rows) - 1):
        first, last = table[rows[k]], table[rows[k + 1]]
        rates, end = rates_of(first), last[LEVEL]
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
        _count(table, rows, marks, discrete.CODES[method], ledgers[-1])
    return ledgers[1:]


@kernel
def _count(table: Floats, rows: Rows, marks: Marks, method: int, ledger: Ledger) -> None:
    for k in range(len(rows) - 1):
        rates, ledger.level = rates_of(table[rows[k]]), table[rows[k], LEVEL]
        variant.open_stretch(ledger)
        for i in range(rows[k], rows[k + 1]):
            length, end = table[i + 1, TIME] - table[i, TIME], table[i + 1, LEVEL]
            ledger.fed[0] += max(end - ledger.level, 0.0)
            if ledger.level >= marks.overflow:
                ledger.over[0] += length
            discrete.visit(ledger, rates, marks, method, length, end, False)
        if method == discrete.IPA:
            variant.close_stretch(ledger, rates, marks)
