"""One sample path, event by event: simulated, or computed from recorded outages and rates."""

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
    """Simulate one replication, and list the state after each event.

    The path is that of the same replication of `estimate`, with the same `seed` and `horizon`. In
    the discrete model the two have the same outages and regimes, but different arrivals and
    departures. `from_log` can read the result.

    Parameters
    ----------
    center : Workcenter
        The model.
    thresholds : (float, float)
        The hedging points (z0, z1), in parts: z0 applies while the server is off, and z1 while it
        is on. They must satisfy 0 <= z0 <= z1 < B.
    model : {"fluid", "discrete"}, default "fluid"
        The stochastic fluid model, or the discrete system with Poisson arrivals and exponential
        service times. The discrete model rounds the thresholds and B up to whole parts.
    horizon : float, default 100.0
        Length of the path, in the model's unit of time. The path starts with an empty buffer, and
        with the server on.
    seed : int, default 0
        Seed of the random numbers.
    replication : int, default 0
        Which replication to simulate, counted from 0.

    Returns
    -------
    pandas.DataFrame
        One row for each event, with the columns `time`, `event`, `level`, `server_on`, `regime`,
        `max_feed`, `min_feed` and `service_rate`. The values of `event` are:

        - "start" and "end", in the first and the last row;
        - "off", "on" and "regime", for the exogenous events;
        - "arrival" and "departure", in the discrete model;
        - "empty" and the paper's endogenous events, in the fluid model. At "z↑" and "z↓" the level
          crosses its threshold upwards or downwards, and at "B↑" and "B↓" it crosses B. At "z+" and
          "z-" it reaches its threshold from below or from above, and stays there.

    Raises
    ------
    ValueError
        If an argument is out of range, or the path would have too many rows to fit in memory.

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
    >>> path = hedging.sample_path(center, thresholds=(20, 40))
    >>> path[["time", "event", "level"]].head().round(2)
        time  event  level
    0   0.00  start   0.00
    1   5.72    off   0.00
    2   7.39     z↑  20.00
    3  20.27     on  97.32
    4  24.37     z↓  40.00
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
    """Compute the fluid path that a log's outages and rates would cause under given thresholds.

    Parameters
    ----------
    log : pandas.DataFrame
        A log as for `from_log`. Only its first `level` is used, and the buffer starts empty if
        there is no such column. Each row's rates hold until the next row, so give many rows if the
        rates vary continuously.
    thresholds : (float, float)
        The hedging points (z0, z1), in parts: z0 applies while the server is off, and z1 while it
        is on. They must satisfy 0 <= z0 <= z1 < B.
    overflow_level : float
        The level, in parts, at or above which the buffer is in overflow (B in the paper).
    service_rate, max_feed, min_feed : float, optional
        Constant rates, in parts per unit of the log's time. Each is needed if the log has no column
        of that name, and otherwise replaces the column.

    Returns
    -------
    pandas.DataFrame
        A path as from `sample_path`, without the column `regime`. The event "rates" marks a row at
        which only the rates change.

    Raises
    ------
    ValueError
        If a column is missing or invalid, the times decrease, or an argument is out of range.

    Examples
    --------
    The server is off from time 1 to time 6.

    >>> import pandas as pd
    >>> from fluidlib import hedging
    >>> log = pd.DataFrame({"time": [0, 1, 6, 12], "server_on": [True, False, True, True]})
    >>> rates = {"service_rate": 20, "max_feed": 10, "min_feed": 5}
    >>> path = hedging.replay(log, thresholds=(10, 15), overflow_level=100, **rates)
    >>> path[["time", "event", "level"]].round(2)
       time  event  level
    0   0.0  start    0.0
    1   1.0    off    0.0
    2   2.0     z↑   10.0
    3   6.0     on   30.0
    4   7.0     z↓   15.0
    5   8.5  empty    0.0
    6  12.0    end    0.0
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
    """Name each row "start", "end", "on" or "off" where that applies, and else `otherwise`."""
    switched = np.diff(on, prepend=on[0])
    events = np.select([switched > 0, switched < 0], ["on", "off"], otherwise).astype(object)
    events[[0, -1]] = "start", "end"
    return events


@kernel
def _record_events(
    phases: Phases, marks: Marks, parts: bool, horizon: float, streams: Streams, log: Floats
) -> int:
    """Simulate the exogenous events, and the `parts` if asked, and return the number of events.

    Each event's time, phase and level are written to a row of `log`, if there is room.
    """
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
    """Fill in the fluid's levels, and add a row wherever it reaches 0, its threshold or B."""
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
    """Compute the fluid's level in each row from the row before, in place."""
    for i in range(1, len(table)):
        level = table[i - 1, LEVEL]
        left = table[i, TIME] - table[i - 1, TIME]
        while left > 0:
            piece = paper.flow(level, log_table.rates_of(table[i - 1]), marks, left)
            level = piece.end
            left -= piece.length
        table[i, LEVEL] = level
