"""Read logs of machines, with a row for each stoppage or for each change of state."""

import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from fluidlib.traces import account, stretches
from fluidlib.traces.columns import Name, Source, cells_holding, file_reader, load, take
from fluidlib.traces.lengths import durations, note_short, seconds, set_unit
from fluidlib.traces.machines import Record, Stoppages
from fluidlib.traces.numbers import kind_of
from fluidlib.traces.sheet import NO_VALUE, USE_PANDAS, Hint, Sheet
from fluidlib.traces.shifts import Shifts, empty_days, working_time
from fluidlib.traces.spare_columns import REPEATS, SOURCE, note_unused
from fluidlib.traces.times import by_time, instants, refuse_earlier
from fluidlib.traces.vocabulary import (
    DOWN,
    PLANNED,
    RUNNING,
    SOURCES,
    among,
    is_named,
    key,
    keys,
    listed,
    quoted,
)

Labels = str | float | Collection[object] | None

_ROUNDING = 1e-14  # relative; a start plus a duration may miss the next start by this much
_DURATION = "(stop(page)? |downtime )?duration|down ?time|length|elapsed"
_LEFT_OPEN = (
    f"{NO_VALUE}, in a stoppage that is not the machine's last; fill it in, or if such rows are "
    "not stoppages, choose the others with where="
)
_MACHINE = Hint(SOURCES, ".*", "pass machine=COLUMN if it identifies the machine")


@file_reader
def read_stoppages(
    source: Source,
    machine: str | None = "machine",
    start: str = "start",
    end: str = "end",
    *,
    duration: str | None = None,
    unit: str | float | None = None,
    date: Name = None,
    shifts: Shifts = None,
    skip_empty_days: bool = False,
    **options: Any,
) -> Stoppages:
    """Read the up and repair times of machines, from a log with a row for each stoppage.

    Stoppages that overlap or touch are merged, and those of zero length are left out. A machine's
    last stoppage may have no end. It then completes an up time, but gives no repair time.

    An up time is all the working time between two stoppages. If the machine was also blocked or
    starved, that is longer than the operating time that `transfer_line` needs. `read_states` can
    leave out such idle time.

    Parameters
    ----------
    source : str, os.PathLike or pandas.DataFrame
        The path of a CSV, TSV, xlsx, xls or ods file of up to 1 GB unpacked, or a table.
    machine : str or None, default "machine"
        The column of machine names. Pass None for the log of one machine, which is then called
        "machine". A table that has only a start, an end and dates is read in that way by default.
    start : str, default "start"
        The column of times at which stoppages began.
    end : str, default "end"
        The column of times at which they ended. If the table has no column "end", one with a name
        such as "duration" or "downtime" is used as `duration`.
    duration : str, optional
        The column with the length of each stoppage, in place of `end`.
    unit : str or float, optional
        The unit of `duration`, such as "s", "min", "h" or "days". By default its header gives the
        unit, as in "downtime (min)", or else it has the unit of the times. A number multiplies the
        column, to put it in the unit of the times. If `start` holds plain numbers and its header
        gives no unit, a named `unit` assumes that those numbers are seconds.
    date : str or list of str, optional
        The column that gives a date to times of day. It holds dates, day numbers or weekdays. A
        list names either a column for each column of times, or a year, a month and a day. By
        default a column with a name such as "date" is used.
    shifts : str or list of str, optional
        The working hours by the local clock, such as "08:00-16:00", "22:00-06:00" or
        "Mon-Fri 06:00-12:00, 12:30-22:00, Sat 06:00-14:00". Time outside them is neither up time
        nor repair time.
    skip_empty_days : bool, default False
        Whether days that no row touches, such as holidays, count as unlogged time and not as
        working time. The log must have dates.
    **options
        The options that all readers share, which `Dialect` describes: `encoding`, `delimiter`,
        `sheet`, `decimal`, `dayfirst`, `date_format`, `timezone`, `clock`, `same_day`,
        `skip_missing`, `skip_bad`, `where` and `ignore`.

    Returns
    -------
    Stoppages
        A `Record` for each machine, and the account of the log. Times are in seconds for
        timestamps, and otherwise in the unit of `start`.

    Raises
    ------
    ValueError
        If a column is missing, or a cell is invalid or ambiguous. The message says where, and what
        to do.

    Warns
    -----
    DataWarning
        If rows were sorted, merged or left out, or an unused column may change the answer. Also if
        a long period has no stoppage, and so may be time off or missing from the log.

    Examples
    --------
    >>> import pandas as pd
    >>> from fluidlib import traces
    >>> table = pd.DataFrame(
    ...     {
    ...         "machine": ["Press", "Press", "Press"],
    ...         "start": ["2025-03-03 08:00", "2025-03-03 09:00", "2025-03-03 11:00"],
    ...         "end": ["2025-03-03 08:10", "2025-03-03 09:05", "2025-03-03 11:20"],
    ...     }
    ... )
    >>> press = traces.read_stoppages(table)["Press"]
    >>> press.up / 60, press.repair / 60  # minutes
    (array([ 50., 115.]), array([10.,  5., 20.]))
    """
    if len(listed(start)) > 1:
        raise ValueError(
            f"start= takes one column, not {start}: pass a year, a month and a day in date=, "
            f"and the time of day in start=, or {USE_PANDAS}"
        )
    sheet = load(read_stoppages, source, [machine, start, duration or end], options, date=date)
    if start == end or sheet.find_unused("state|status"):
        sheet.hint += "; for a log with a row for each change of state, use read_states"
    if duration is None and end == "end" and not sheet.has(end):
        duration = sheet.find_unused(_DURATION)
    # Count the columns, except those that only give a date to times of day.
    others = sum(1 for title in sheet.unused().values() if not is_named(title, "date|day"))
    if is_named(str(start), "date|day"):
        others += 1  # this column is the start itself
    if machine == "machine" and not sheet.has(machine) and others <= 2:
        machine = None  # beside the start and the end, no column could tell machines apart
    ending = "duration" if duration else "end"
    take(sheet, [ending], machine=machine, start=start, **{ending: duration or end})
    log, skipped = _read_periods(sheet, "start", unit, date, shifts, skip_empty_days)
    last_start = log.groupby("machine")["start"].transform("max")
    sheet.refuse(ending, log["end"].isna() & (log["start"] < last_start), _LEFT_OPEN)
    log = log.assign(state="down", idle=0.0)
    last_seen = log[["start", "end"]].max(axis=None)
    off_shift = ", or wholly outside the shifts" if shifts else ""
    sheet.drop(log["end"] == log["start"], f"stoppages of zero length{off_shift}")
    sheet.note_rows(log["end"].isna(), "took no repair time from unfinished stoppages")

    found = Stoppages()
    merged = pd.Series(False, log.index)
    log = log.fillna({"end": np.inf}).sort_values("start", kind="stable")
    for name, rows in log.groupby("machine"):
        stops = rows[rows["end"] > rows["start"]]
        found[name], joins = _merge_into_record(
            stops["start"].to_numpy(), stops["end"].to_numpy(), last_seen
        )
        merged.loc[stops.index[joins]] = True
    sheet.note_rows(merged, "merged stoppages into one that they overlap or touch")
    log["counted"] = log.groupby("machine")["stamp"].shift(-1)
    stretches.note_time_off(sheet, log, shifts, skip_empty_days)
    return _with_account(sheet, found, log, skipped)


@file_reader
def read_states(
    source: Source,
    time: str = "time",
    state: str = "state",
    *,
    running: Labels = None,
    down: Labels = None,
    idle: Labels = None,
    machine: str | None = "machine",
    end: str | None = None,
    duration: str | None = None,
    unit: str | float | None = None,
    date: Name = None,
    shifts: Shifts = None,
    skip_empty_days: bool = False,
    **options: Any,
) -> Stoppages:
    """Read the up and repair times of machines, from a log with a row for each change of state.

    Time in a state that is neither `running` nor `down` is idle, and counts neither as up time nor
    as repair time. So the up times are operating times, as `transfer_line` needs them.

    Parameters
    ----------
    source : str, os.PathLike or pandas.DataFrame
        The path of a CSV, TSV, xlsx, xls or ods file of up to 1 GB unpacked, or a table.
    time : str, default "time"
        The column of times at which states began.
    state : str, default "state"
        The column of states. If the table has no column "state", one called "status" is used.
    running : str, float or list, optional
        The states in which the machine works. By default, the usual English words, such as run, up
        and producing.
    down : str, float or list, optional
        The states in which it is broken. By default, words such as down, fault and repair.
    idle : str, float or list, optional
        The other states. Listing them prevents the warning about unknown states.
    machine : str or None, default "machine"
        The column of machine names. If it is None, or the table has no column "machine", the log is
        of one machine, which is called "machine".
    end : str, optional
        The column of times at which states ended. A column "end" is found without this argument.
        With no `end` or `duration`, a state lasts until the machine's next row.
    duration : str, optional
        The column with the length of each state, in place of `end`.
    unit : str or float, optional
        The unit of `duration`, as in `read_stoppages`.
    date : str or list of str, optional
        The column or columns that give a date to times of day, as in `read_stoppages`.
    shifts : str or list of str, optional
        The working hours, as in `read_stoppages`.
    skip_empty_days : bool, default False
        Whether days that no row touches count as unlogged time and not as working time.
    **options
        The options that all readers share, which `Dialect` describes: `encoding`, `delimiter`,
        `sheet`, `decimal`, `dayfirst`, `date_format`, `timezone`, `clock`, `same_day`,
        `skip_missing`, `skip_bad`, `where` and `ignore`.

    Returns
    -------
    Stoppages
        A `Record` for each machine, and the account of the log. Times are in seconds for
        timestamps, and otherwise in the unit of `time`.

    Raises
    ------
    ValueError
        If a column is missing, a cell is invalid or ambiguous, or no row is running or none is
        down. The message says what to do.

    Warns
    -----
    DataWarning
        If a state is unknown, rows were sorted, shortened or left out, or an unused column may
        change the answer. Also if a long period has no row, and so may be time off or missing from
        the log.

    Examples
    --------
    The 20 minutes in which the machine is starved are not part of its up time.

    >>> import pandas as pd
    >>> from fluidlib import traces
    >>> table = pd.DataFrame(
    ...     {
    ...         "time": [0, 5, 40, 60, 75, 85],
    ...         "state": ["fault", "run", "starved", "run", "fault", "run"],
    ...     }
    ... )
    >>> record = traces.read_states(table)["machine"]
    >>> record.up, record.repair
    (array([50.]), array([ 5., 10.]))
    """
    sheet = load(read_states, source, [machine, time, state, end, duration], options, date=date)
    if state == "state" and not sheet.has(state):
        state = sheet.find_unused("status") or state
    if machine == "machine" and not sheet.has(machine):
        machine = None
    take(
        sheet,
        ["end", "duration"],
        machine=machine,
        time=time,
        state=state,
        end=end,
        duration=duration,
    )
    if end is None and duration is None and (end := sheet.find_unused("end( time)?")):
        alike = kind_of(sheet.column(end)) == kind_of(sheet["time"])
        take(sheet, ["end"], end=end if alike else None)
    log, skipped = _read_periods(sheet, "time", unit, date, shifts, skip_empty_days)
    log["state"] = np.select(_classify_states(sheet, running, down, idle), ["up", "down"], "idle")
    last_seen = log[["start", "end"]].max(axis=None)

    log = log.loc[by_time(log["start"])]
    following = log.groupby("machine")["start"].shift(-1, fill_value=last_seen)
    held = np.fmin(log["end"], following) - log["start"]
    sheet.note_rows(
        log["end"] > following,
        "shortened rows that overlap the next",
        f", so if their ends are right, {USE_PANDAS}",
    )
    log["idle"] = held.where(log["state"] == "idle", 0.0)
    until = log["until"].fillna(log.groupby("machine")["stamp"].shift(-1))
    log["held"] = held - log["idle"]
    log["counted"] = until.where(log["held"] > 0)
    stretches.note_time_off(sheet, log, shifts, skip_empty_days)

    found = Stoppages()
    for name, rows in log.groupby("machine"):
        clock = np.append(0, rows["held"].cumsum())  # stops while the machine is idle
        ended = clock[1:].copy()
        is_down = rows["state"].to_numpy() == "down"
        if is_down[-1] and np.isnan(rows["end"].iloc[-1]):
            ended[-1] = np.inf
        stopped = is_down & (ended > clock[:-1])
        found[name], _ = _merge_into_record(clock[:-1][stopped], ended[stopped], clock[-1])
    return _with_account(sheet, found, log.assign(until=until), skipped)


def _classify_states(
    sheet: Sheet, running: Labels, down: Labels, idle: Labels
) -> tuple[pd.Series, pd.Series]:
    """Mark the running rows and the down rows. The user's lists override the usual words."""
    labels = keys(sheet["state"])
    is_idle = labels.isin(map(key, listed(idle)))
    rows = {
        name: cells_holding(sheet, sheet.places["state"], name, states)
        for name, states in {"running": running, "down": down}.items()
        if states is not None
    }
    times_listed = sum(rows.values(), is_idle.astype(int))
    sheet.refuse_ambiguous(
        "state", times_listed > 1, "is in more than one of running=, down= and idle="
    )
    known = is_idle | among(labels, f"{PLANNED}|off")
    for name, usual in {"running": RUNNING, "down": DOWN}.items():
        if name not in rows:
            rows[name] = among(labels, usual) & (times_listed == 0)
        known |= rows[name]
        if not rows[name].any():
            states = quoted(sheet["state"].unique(), 12)
            raise ValueError(f"pass {name}= to say which of {states} mean {name}")
    others = quoted(sheet["state"][~known].unique())
    sheet.note_rows(~known, f"counted {others} as idle (list them in running=, down= or idle=)")
    return rows["running"], rows["down"]


def _read_periods(
    sheet: Sheet,
    first: str,
    unit: str | float | None,
    date: Name,
    shifts: Shifts,
    skip_empty_days: bool,
) -> tuple[pd.DataFrame, float]:
    """Return a table of periods, and the working time of the empty days that were skipped.

    Each row has its "machine", its "start" and "end" in working time, and the same two times as
    they were logged, "stamp" and "until". A row with no end has NaN.
    """
    set_unit(sheet, "duration", unit)
    roles = [first, "end"] if "end" in sheet else [first]
    times = instants(sheet, *roles, date=date, local_clock=shifts is not None)
    starts = times[first]
    dated = times[first].dtype.kind == "M"
    log = pd.DataFrame({"machine": _machine_names(sheet), "stamp": starts})
    if "end" in sheet:
        refuse_earlier(sheet, "end", times["end"], starts, "the start")
    elif "duration" in sheet:
        spans = durations(sheet, "duration")
        if dated:
            spans = pd.to_timedelta(spans, unit="s")
        times["end"] = starts.loc[spans.index] + spans
        note_short(sheet, "duration", starts)
        if dated and (starts == starts.dt.normalize()).all():
            problem = (
                "has no time of day, and its date has several rows; to read only the "
                "durations, use read_durations"
            )
            sheet.refuse_ambiguous(first, log.duplicated(), problem)
    log["until"] = times.get("end", starts[:0])
    steps = seconds(starts.groupby(log["machine"]).diff())
    if (steps > 0).any():  # else the newest row simply comes first
        sheet.note_rows(steps < 0, "sorted rows that were out of order")

    worked = working_time(times, shifts)
    clock = {role: seconds(worked[role] - worked[first].min()) for role in times}
    skipped = np.zeros(1)
    if skip_empty_days:
        if not dated:
            raise ValueError("skip_empty_days= needs dates")
        empty = empty_days(starts, log["until"], shifts)
        skipped = np.append(0, empty.cumsum())  # before each empty day, and in all
        for role in times:
            clock[role] -= skipped[empty.index.searchsorted(times[role])]
    return log.assign(start=clock[first], end=clock.get("end", np.nan)), skipped[-1]


def _merge_into_record(
    begun: np.ndarray, ended: np.ndarray, last_seen: float
) -> tuple[Record, np.ndarray]:
    """Return the `Record` of stoppages sorted by start, and mark those merged into another."""
    if not len(begun):
        return Record(begun, begun, begun), begun.astype(bool)
    down_until = np.maximum.accumulate(ended)
    joins = np.append(False, begun[1:] <= down_until[:-1] * (1 + _ROUNDING))
    last_of_group = np.append(~joins[1:], True)
    begun, ended = begun[~joins], down_until[last_of_group]
    repairs = ended - begun
    running = last_seen - ended[-1:]
    up = begun[1:] - ended[:-1]
    return Record(up, repairs[np.isfinite(repairs)], running[running > 0]), joins


def _with_account(sheet: Sheet, found: Stoppages, log: pd.DataFrame, skipped: float) -> Stoppages:
    """Add the account of each machine's time. Time that is not otherwise counted is "unlogged"."""
    note_unused(sheet, SOURCE if "machine" in sheet else _MACHINE, REPEATS)
    row_ends = log[["start", "end"]].replace(np.inf, np.nan).max(axis=1)
    seen = row_ends.groupby(log["machine"]).max()  # the last moment logged for each machine
    stretches.note_long_up_times(sheet, found, seen.max() - seen)
    at_work = seen.max() + skipped
    elapsed = seconds(log[["stamp", "until"]].max(axis=1) - log["stamp"].min()).max()
    used = log.loc[sheet.body.index]
    totals = pd.DataFrame(
        {
            "up": {name: r.up.sum() + r.still_up.sum() for name, r in found.items()},
            "down": {name: r.repair.sum() for name, r in found.items()},
            "idle": log.groupby("machine")["idle"].sum(),
        }
    )
    unlogged = (at_work - totals.sum(axis=1)).clip(lower=0)
    totals = totals.assign(off_shift=max(elapsed - at_work, 0.0), unlogged=unlogged)
    totals["rows_used"] = used["machine"].value_counts()
    periods = used[["machine", "stamp", "until", "state"]]
    periods.columns = ["machine", "start", "end", "state"]
    account.attach(sheet, found, totals, periods)
    return found


def _machine_names(sheet: Sheet) -> pd.Series:
    """Give names that differ only in case, spacing or a full stop their most common spelling."""
    if "machine" not in sheet:
        return pd.Series("machine", sheet.body.index, object)
    cells = sheet["machine"].astype(object)
    names = cells.map({cell: _name_as_text(cell) for cell in cells.unique()})
    by_count = names.value_counts().sort_index().sort_values(ascending=False, kind="stable").index
    usual = names.map(by_count.to_series().groupby(_name_key).transform("first"))
    sheet.note_rows(names != usual, "matched machine names that differ only in case or a full stop")
    return usual.astype(object)


def _name_as_text(cell: object) -> str:
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    return " ".join(unicodedata.normalize("NFC", text).split())


def _name_key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")
