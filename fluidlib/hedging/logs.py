"""Gradients from a recorded log, which is the on-line use that the paper proposes.

IPA needs the levels, and the rates at the times when the level crosses a threshold or B. It needs
no model of how the rates vary between those times, or of how long outages last.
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

# Rules of thumb. A fluid level travels only its net move in each stretch. In a sampled log it seems
# to travel a little further, because it reverses before the outage is recorded.
_MOST_WANDERING = 1.25  # the distance travelled, divided by the sum of the net moves
_COARSEST = 0.05  # relative to B; levels on a coarser grid are not treated as rounded
_ROWS_PER_REGIME = 4  # rates that recur this often on average are regimes
_PARTS = 20  # of a log; they take the place of the 20 replications of `estimate`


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
    """Estimate the objective and its gradient from the log of a workcenter.

    No model of the outages is needed. The confidence intervals come from 20 consecutive parts of
    the log, and are widened for skewness, because overflow comes in bursts.

    Parameters
    ----------
    log : pandas.DataFrame
        The columns `time`, `level` and `server_on`, which give the state just after each event, as
        from `fluidlib.traces.read_events`, `sample_path` or `replay`. The last row marks the end of
        the log. The rates may be given as further columns.

        A discrete log needs a row for every arrival and departure. A fluid log needs a row for
        every jump of the server's state or of a rate. If the rates also vary continuously, it needs
        frequent rows. A row at each of the paper's events is then enough for the gradients, but the
        throughput and the overflow are only approximate. A fluid's levels may be rounded to a grid
        whose spacing is up to 5% of `overflow_level`.
    thresholds : (float, float)
        The hedging points (z0, z1), in parts, that were in use while the log was recorded.
    overflow_level : float
        The level, in parts, at or above which the buffer is in overflow (B in the paper).
    penalty : float
        Cost of one unit of time in overflow, in parts of throughput (gamma).
    model : {"auto", "fluid", "discrete"}, default "auto"
        The kind of log. "auto" chooses "discrete" if `method` is "finite" or "literal", or if the
        levels are whole numbers that move by single parts and do not look like a rounded fluid. It
        can still mistake a rounded fluid for a discrete log, which causes a warning. Pass "fluid"
        in that case.
    method : str, default "auto"
        The estimator of the gradients, as in `estimate`. For a discrete log the default is
        "finite", which assumes Poisson arrivals and exponential service times. "literal" and "ipa"
        do not assume these, but are approximations.
    service_rate, max_feed, min_feed : float, optional
        Constant rates, in parts per unit of the log's time. Each is needed if the log has no column
        of that name, and otherwise replaces the column.

    Returns
    -------
    Performance
        The throughput, the overflow, the objective and their gradients, each an `Estimate` with a
        95% confidence interval.

    Raises
    ------
    ValueError
        If a column is missing or invalid, the times decrease, or an argument is out of range.

    Warns
    -----
    AssumptionWarning
        If the method's bias can be large, as in `estimate`, or the log does not agree with the
        rates, the thresholds or the method's assumptions. After such a disagreement no
        `IntervalWarning` is given.
    IntervalWarning
        If the log is too short or has too little overflow, or the gradient's estimate is skewed.

    See Also
    --------
    replay : The path that the log's outages would cause under other thresholds.

    References
    ----------
    Haining Yu and Christos G. Cassandras, "Perturbation Analysis for Production Control and
    Optimization of Manufacturing Systems", section 5.

    Examples
    --------
    >>> from fluidlib import hedging
    >>> center = hedging.Workcenter(
    ...     service_rate=20,
    ...     failure_rate=0.1,
    ...     repair_rate=0.14,
    ...     max_feed=[12],
    ...     min_feed=[6],
    ...     overflow_level=100,
    ...     penalty=9,
    ... )
    >>> log = hedging.sample_path(center, thresholds=(20, 40), horizon=50_000)
    >>> hedging.from_log(log, thresholds=(20, 40), overflow_level=100, penalty=9).gradient
    [0.0000 ± 0.0013, 0.00659 ± 0.00081]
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
    # Batches end at events, so their lengths differ. Remove the variation that this causes.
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
    setting = Setting(model, method, feeds, outages / down, length / outages, penalty)
    if misfit:  # a longer log would not help, so do not advise one
        warn(misfit, AssumptionWarning)
    else:
        warn_if_unreliable(runs, setting, "record for longer")
    found = _widen_for_skew(performance(runs, setting))
    if model == "discrete" or not found.overflow.mean:
        return found
    unseen = _standstill_allowance(table[starts], fluid.form(marks, method).window) / length
    return replace(
        found,
        gradient=found.gradient.widened(penalty * unseen),
        overflow_gradient=found.overflow_gradient.widened(unseen),
    )


def _standstill_allowance(records: Floats, window: float) -> float:
    """Return a standard error, in time, for stops of the level near B that the log did not show.

    A stop within `window` of B is rare, but adds much to the gradient of the overflow. So the
    confidence interval allows for three such stops.
    """
    rows = records[:-1]
    lengths = np.diff(records[:, TIME])
    still = lengths[rows[:, LOW] == rows[:, SERVICE] * rows[:, SERVER]]
    return UNSEEN * still.mean() / (2 * window) if len(still) else 0.0


def _widen_for_skew(found: Simulated) -> Simulated:
    """Widen the confidence intervals, because overflow comes in bursts.

    A log with too few bursts underestimates both the overflow and its variance. So the overflow's
    confidence interval is computed on a logarithmic scale, and its longer side is used for both
    sides. The same bursts reduce the feed, so the confidence intervals of the throughput and the
    objective grow by the same factor.
    """
    arm = min(found.overflow.half_width / (found.overflow.mean or math.inf), 1.0)  # relative
    growth = math.sqrt(max(exprel(arm) ** 2 - 1, 0))
    throughput = found.throughput.widened(growth * found.throughput.std_error)
    overflow = found.overflow.widened(growth * found.overflow.std_error)
    objective = found.objective.widened(growth * found.objective.std_error)
    return replace(found, throughput=throughput, overflow=overflow, objective=objective)


def _detect_model(table: Floats, starts: Rows, thresholds: Thresholds, top: float) -> str:
    """Return whether the log is "fluid" or "discrete".

    A rounded fluid level also moves by single parts. But it never reverses within a stretch of
    constant rates, and it shows too few arrivals and departures for those rates.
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
    """Return the ledger of each batch, and a message if the log does not fit.

    Each row's rates are assumed to hold until the next row. If the levels show that the rates also
    varied between rows, the gradients are computed from the recorded crossings instead.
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
    # A few regimes that recur many times do not count as varying rates.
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
    """Simulate each stretch. Where the logged level is off by more than `rounding`, note that."""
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
    """Apply IPA to each recorded move, with the rates of the row that lies on the crossed level.

    That row is the end of an upward move, and the start of a downward move.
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
    """Return the ledger of each batch of a discrete log."""
    ledgers = [new_ledger()]
    for rows in batches:
        ledgers.append(new_ledger(ledgers[-1]))
        _follow_parts(table, rows, marks, discrete.CODES[method], ledgers[-1])
    return ledgers[1:]


@kernel
def _follow_parts(table: Floats, rows: Rows, marks: Marks, method: int, ledger: Ledger) -> None:
    """Add each arrival and departure of one batch to the `ledger`."""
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
