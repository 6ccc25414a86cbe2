"""A single path, event by event: a simulated one, or the one that recorded rates would give."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.hedging import environment, log_table, paper
from fluidlib.hedging.beyond import scales
from fluidlib.hedging.environment import PARTS, SOURCES
from fluidlib.hedging.log_table import HIGH, LEVEL, LOW, RATES, SERVER, SERVICE, TIME
from fluidlib.hedging.model import ON, Marks, Phases, Thresholds, Workcenter, check_marks
from fluidlib.jit import kernel
from fluidlib.streams import Streams, spawn


def sample_path(
    center: Workcenter,
    *,
    thresholds: Thresholds,
    model: str = "fluid",
    horizon: float = 100.0,
    seed: int = 0,
    replication: int = 0,
) -> pd.DataFrame:
    """The state after each event of one run; `from_log` reads it back.

    The columns are `time`, `event`, `level`, `server_on`, `regime`, `max_feed`, `min_feed` and
    `service_rate`. Exogenous events are `off`, `on` and `regime`, between `start` and `end`. The
    fluid adds the paper's `z↑`, `z↓`, `z+`, `z-`, `B↑`, `B↓`, and `empty`; the discrete model adds
    `arrival` and `departure`.

    It is that `replication` of `estimate`, counted from 0, with the same `seed` and `horizon`. In
    the discrete model the two share their outages and regimes, but not the single parts.
    """
    phases = checks.instance("center", center, Workcenter).phases
    horizon = checks.positive("horizon", horizon)
    marks = check_marks(thresholds, center.overflow_level, model)
    checks.path_length(horizon * (center.switch_rate + scales.event_rate(center, model)), "horizon")
    rows = 0
    for _ in ("count", "record"):
        log = np.empty((rows, 3))
        streams = spawn(seed, SOURCES, replication)
        rows = _record_events(phases, marks, model == "discrete", horizon, streams, log)
    time, phase, level = np.vstack([log, [horizon, *log[-1, 1:]]]).T
    regime, on = np.divmod(phase.astype(int), 2)

    events = _name_events(on, "departure")
    events[1:-1][np.diff(level)[:-1] > 0] = "arrival"
    events[1:][np.diff(regime) != 0] = "regime"
    path = pd.DataFrame({"time": time, "event": events, "level": level, "server_on": on == ON})
    path = path.assign(
        regime=regime,
        max_feed=np.take(center.max_feed, regime),
        min_feed=np.take(center.min_feed, regime),
        service_rate=center.service_rate,
    )
    return _add_fluid_events(path, marks) if model == "fluid" else path


def replay(
    log: pd.DataFrame,
    *,
    thresholds: Thresholds,
    overflow_level: float,
    service_rate: float | None = None,
    max_feed: float | None = None,
    min_feed: float | None = None,
) -> pd.DataFrame:
    """The fluid path that the outages and rates of a `log` would give under these `thresholds`.

    The log is as for `from_log`, but only its first `level` is used, and 0 if it has none. Each
    row's rates hold until the next row, so give many rows for rates that vary continuously. The
    result is as from `sample_path`, with the event `rates` where only those change.
    """
    marks = check_marks(thresholds, checks.positive("overflow_level", overflow_level), "fluid")
    if "level" not in checks.instance("log", log, pd.DataFrame):
        log = log.assign(level=0.0)
    table = log_table.as_table(log, max_feed=max_feed, min_feed=min_feed, service_rate=service_rate)
    table = table[log_table.stretches(table)]
    path = pd.DataFrame(
        {
            "time": table[:, TIME],
            "event": _name_events(table[:, SERVER], "rates"),
            "level": table[:, LEVEL],
            "server_on": table[:, SERVER] == ON,
        }
    )
    return _add_fluid_events(path.join(pd.DataFrame(table[:, HIGH:], columns=list(RATES))), marks)


def _name_events(on: Floats, otherwise: str) -> NDArray[np.object_]:
    switched = np.diff(on, prepend=on[0])
    events = np.select([switched > 0, switched < 0], ["on", "off"], otherwise).astype(object)
    events[[0, -1]] = "start", "end"
    return events


@kernel
def _record_events(
    phases: Phases, marks: Marks, parts: bool, horizon: float, streams: Streams, log: Floats
) -> int:
    """Count the events, with or without `parts`. Rows of `log` take their time, phase and level."""
    now = environment.begin(ON, phases, streams)
    time = 0.0
    level = 0.0
    count = 0
    while time < horizon:
        phase = now.phase
        rates = paper.rates_in(phases, now.phase)
        left, now = environment.switch(now, phases, streams, horizon - time)
        time += left
        while left > 0:
            if count < len(log):
                log[count, 0], log[count, 1], log[count, 2] = time - left, phase, level
            stay = left
            if parts:
                stay, level = paper.next_part(level, rates, marks, left, streams[PARTS])
            left -= stay
            count += 1
    return count


def _add_fluid_events(path: pd.DataFrame, marks: Marks) -> pd.DataFrame:
    """Fill in the level at each exogenous event, and add a row for each mark that it meets."""
    table = log_table.as_table(path)
    _fill_levels(table, marks)
    path = path.assign(level=table[:, LEVEL])
    rows = table[:-1]
    start, end = rows[:, LEVEL], table[1:, LEVEL]
    threshold = np.take(marks.thresholds, rows[:, SERVER].astype(int))
    below, above = rows[:, [HIGH, LOW]].T - rows[:, SERVICE] * rows[:, SERVER]
    arrow = np.where(end > start, "↑", "↓")
    sign = np.where(end > start, "+", "-")
    meetings = [
        (np.zeros(len(rows)), np.full(len(rows), "empty")),
        (threshold, "z" + np.where(end == threshold, sign, arrow).astype(object)),
        (np.full(len(rows), marks.overflow), "B" + arrow.astype(object)),
    ]
    pieces = [path]
    for mark, name in meetings:
        under = np.minimum(mark, threshold) - np.minimum(start, threshold)
        over = np.maximum(mark, threshold) - np.maximum(start, threshold)
        travel = under / np.where(below, below, 1) + over / np.where(above, above, 1)
        time = np.minimum(rows[:, TIME] + travel, table[1:, TIME])
        met = (start != mark) & (np.minimum(start, end) <= mark) & (mark <= np.maximum(start, end))
        pieces.append(path[:-1].assign(time=time, event=name, level=mark)[met])
    joined = pd.concat(pieces)
    return joined.iloc[np.lexsort([joined["time"], joined.index])].reset_index(drop=True)


@kernel
def _fill_levels(table: Floats, marks: Marks) -> None:
    for i in range(1, len(table)):
        level = table[i - 1, LEVEL]
        left = table[i, TIME] - table[i - 1, TIME]
        while left > 0:
            piece = paper.flow(level, log_table.rates_of(table[i - 1]), marks, left)
            level = piece.end
            left -= piece.length
        table[i, LEVEL] = level
