"""Logs of machines: a row for each stoppage, or for each change of state."""

import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from fluidlib.traces import account, spare_columns, vocabulary
from fluidlib.traces.columns import Name, Source, holds, load, skipping, take
from fluidlib.traces.lengths import durations, give_unit, mention_short, seconds
from fluidlib.traces.machines import Record, Stoppages
from fluidlib.traces.numbers import kind_of
from fluidlib.traces.sheet import Sheet
from fluidlib.traces.shifts import Shifts, empty_days, mention_days, mention_pauses, working_time
from fluidlib.traces.times import instants, refuse_earlier
from fluidlib.traces.vocabulary import DAY

Labels = str | float | Collection[object] | None

_DURATION = "(stop(page)? |downtime )?duration|down ?time|length|elapsed"


@skipping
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
    """The up and repair times of each machine, from a log with a row for each stoppage.

    Parameters
    ----------
    machine
        None for the log of one machine, which is then called "machine".
    duration
        In place of `end`, the column of lengths.
    unit
        That of `duration`, whatever its header says: `"s"`, `"min"`, `"h"`, `"days"`. A number
        multiplies the column as it stands, to put it in the unit of the times.
    date
        The column that gives times of day their date; or a list: of one for each column of times,
        or of a year, a month and a day.
    shifts
        The working hours, such as `"08:00-16:00"` or `"Mon-Fri 06:00-22:00, Sat 06:00-14:00"`. Time
        outside them counts neither as up nor as repair.
    skip_empty_days
        Whether days that no row touches count as unlogged, and not as time at work.

    Stoppages that overlap or touch are merged, and those of no length are left out. A machine's
    last stoppage may have no end: it closes an up time, but gives no repair time.

    An up time is all the working hours between two stoppages. If the machine also stood blocked or
    starved, that overstates the time which `transfer_line` means by it; `read_states` can tell.
    """
    names = [machine, start, duration or end, date]
    sheet = load(read_stoppages, source, names, options)
    if start == end or (sheet.usual("state|status") and not sheet.usual(f".*end.*|{_DURATION}")):
        sheet.hint += "; for a log with a row for each change of state, use read_states"
    if duration is None and end == "end" and not sheet.has(end):
        duration = sheet.usual(_DURATION)
    sheet.place("start", start)
    if duration is None:
        sheet.place("end", end, ", or pass duration=")
    take(sheet, ["end", "duration"], start=start, end=None if duration else end, duration=duration)
    _take_machine(sheet, machine)
    log, empty, skipped = _periods(sheet, "start", unit, date, shifts, skip_empty_days)
    if shifts is None:
        mention_pauses(sheet, log["stamp"])
    log = _closed(sheet, log).assign(state="down")
    last_seen = log[["start", "end"]].max(axis=None)
    off_shift = ", or wholly outside the shifts" if shifts else ""
    sheet.drop(log["end"] == log["start"], f"stoppages of no length{off_shift}")
    sheet.note(log["end"].isna(), "took no repair time from unfinished stoppages")

    found, merged = Stoppages(), pd.Series(False, log.index)
    log = log.fillna({"end": np.inf}).sort_values("start", kind="stable")
    for name, rows in log.groupby("machine"):
        stops = rows[rows["end"] > rows["start"]]
        found[name], joins = _record(stops["start"].to_numpy(), stops["end"].to_numpy(), last_seen)
        merged.loc[stops.index[joins]] = True
    sheet.note(merged, "merged stoppages into one that they overlap or touch")
    if empty is not None:
        mention_days(sheet, log["stamp"], empty)
    return _finished(sheet, found, log, skipped)


def _closed(sheet: Sheet, log: pd.DataFrame) -> pd.DataFrame:
    """Only a machine's last stoppage may lack an end."""
    last_start = log.groupby("machine")["start"].transform("max")
    left_open = log["end"].isna() & (log["start"] < last_start)
    if sheet.dialect.skip_missing:
        sheet.drop(left_open, "stoppages that were never closed")
        return log[~left_open]
    problem = "leaves open a stoppage that is not the machine's last; see where= and skip_missing="
    sheet.refuse("end" if "end" in sheet else "duration", left_open, problem)
    return log


@skipping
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
    """The up and repair times of each machine, from a log with a row for each change of state.

    Parameters
    ----------
    running, down
        The states in which the machine works, and those in which it is broken; by default, the
        usual words for them. Time in any other state counts as neither, so up times are working
        time.
    idle
        Those other states. Listing them ends the warning about states that are not known.
    end, duration
        A column that says how long the state held. Without one, it holds until the next row.
    machine, unit, date, shifts, skip_empty_days
        As in `read_stoppages`.
    """
    names = [machine, time, state, end, duration, date]
    sheet = load(read_states, source, names, options)
    if state == "state" and not sheet.has(state):
        state = sheet.usual("status") or state
    take(sheet, time=time, state=state)
    if end is None and duration is None and (end := sheet.usual("end( time)?")):
        alike = kind_of(sheet.body[sheet.place("end", end)]) == kind_of(sheet["time"])
        end = end if alike else None
    take(sheet, ["end", "duration"], end=end, duration=duration)
    _take_machine(sheet, machine, needed=False)
    log, empty, skipped = _periods(sheet, "time", unit, date, shifts, skip_empty_days)
    log["up"], log["down"] = _sort_states(sheet, running, down, idle)
    if log["start"].is_monotonic_decreasing and not log["start"].is_monotonic_increasing:
        log = log[::-1]
    last_seen = log[["start", "end"]].max(axis=None)

    log = log.sort_values("start", kind="stable")
    following = log.groupby("machine")["start"].shift(-1, fill_value=last_seen)
    held = np.fmin(log["end"], following) - log["start"]
    sheet.note(log["end"] > following, "cut short rows that overlap the next")
    log["state"] = np.select([log["up"], log["down"]], ["up", "down"], "idle")
    log["idle"] = held.where(log["state"] == "idle", 0.0)
    log["until"] = log["until"].fillna(log.groupby("machine")["stamp"].shift(-1))
    log["held"] = held.where(log["up"] | log["down"], 0.0)
    in_long_spells = log["held"][log["held"] > 4 * 3600].sum()
    if shifts is None and in_long_spells > log["held"].sum() / 5:
        mention_pauses(sheet, log["stamp"])
    if empty is not None and log["held"].max() > DAY / 3:
        mention_days(sheet, log["stamp"], empty)

    found = Stoppages()
    for name, rows in log.groupby("machine"):
        clock = np.append(0, rows["held"].cumsum())  # it stands still while the machine is idle
        ended = clock[1:].copy()
        if rows["down"].iloc[-1] and np.isnan(rows["end"].iloc[-1]):
            ended[-1] = np.inf
        stopped = rows["down"].to_numpy() & (ended > clock[:-1])
        found[name], _ = _record(clock[:-1][stopped], ended[stopped], clock[-1])
    return _finished(sheet, found, log, skipped)


def _sort_states(
    sheet: Sheet, running: Labels, down: Labels, idle: Labels
) -> tuple[pd.Series, pd.Series]:
    """Which rows are running, and which are down. The user's lists go before the usual words."""
    place, labels = sheet.places["state"], vocabulary.keys(sheet["state"])
    listed = {
        name: holds(sheet, place, name, states)
        for name, states in {"running": running, "down": down}.items()
        if states is not None
    }
    is_idle = vocabulary.among(labels, vocabulary.pattern_of(() if idle is None else idle))
    times_listed = sum(listed.values(), is_idle.astype(int))
    sheet.ask("state", times_listed > 1, "is in more than one of running=, down= and idle=")
    usual = {
        "running": vocabulary.RUNNING,
        "down": vocabulary.DOWN,
        "idle": f"{vocabulary.PLANNED}|off",
    }
    rows = {
        name: vocabulary.among(labels, usual[name]) & (times_listed == 0) for name in usual
    } | listed
    states = vocabulary.quoted(sheet["state"].unique(), 12)
    for name in ("running", "down"):
        if not rows[name].any():
            raise ValueError(f"{sheet.name}: pass {name}= to say which of {states} mean {name}")
    unknown = ~(rows["running"] | rows["down"] | rows["idle"] | is_idle)
    others = vocabulary.quoted(sheet["state"][unknown].unique())
    sheet.note(unknown, f"counted {others} as idle (list them in running=, down= or idle=)")
    return rows["running"], rows["down"]


def _take_machine(sheet: Sheet, machine: str | None, needed: bool = True) -> None:
    """The default name may be missing from a log that has no other column to tell machines by."""
    if machine == "machine" and not sheet.has(machine):
        only_dates = all(vocabulary.is_named(title, "date|day") for title in sheet.spare().values())
        if only_dates or not needed:
            return
    if machine is not None:
        sheet.place("machine", machine, ", or pass machine=None if the log is of one machine")
        take(sheet, machine=machine)


def _periods(
    sheet: Sheet,
    first: str,
    unit: str | float | None,
    date: Name,
    shifts: Shifts,
    skip_empty_days: bool,
) -> tuple[pd.DataFrame, pd.Series | None, float]:
    """Each row's machine, its `start` and `end` in working time, and its own `stamp` and `until`.

    A row with no end has NaN. With that table come the empty days that still count as time at
    work, or None; and the working time of those that were skipped.
    """
    give_unit(sheet, "duration", unit)
    roles = [first, "end"] if "end" in sheet else [first]
    times = instants(sheet, *roles, date=date, wall=shifts is not None)
    starts, dated = times[first], times[first].dtype.kind == "M"
    log = pd.DataFrame({"machine": _names(sheet), "stamp": starts})
    if "end" in sheet:
        refuse_earlier(sheet, "end", times["end"], starts, "the start")
    elif "duration" in sheet:
        spans = durations(sheet, "duration")
        times["end"] = starts.loc[spans.index] + (
            pd.to_timedelta(spans, unit="s") if dated else spans
        )
        mention_short(sheet, "duration", starts)
        if dated and (starts == starts.dt.normalize()).all():
            problem = "has no time of day to place that day's rows; read_durations gives lengths"
            sheet.ask(first, log.duplicated(), problem)
    log["until"] = times.get("end", starts[:0])
    steps = seconds(starts.groupby(log["machine"]).diff())
    if (steps > 0).any():  # else the newest row simply comes first
        sheet.note(steps < 0, "sorted rows that were out of order")

    worked = working_time(times, shifts)
    clock = {role: seconds(worked[role] - worked[first].min()) for role in times}
    empty, skipped = empty_days(starts, log["until"], shifts) if dated else None, np.zeros(1)
    if skip_empty_days:
        if empty is None:
            raise ValueError(f"{sheet.name}: skip_empty_days= needs dates")
        skipped = np.append(0, np.cumsum(empty.to_numpy()))  # before each empty day, and in all
        for role in times:
            clock[role] -= skipped[empty.index.searchsorted(times[role])]
        empty = None
    return log.assign(start=clock[first], end=clock.get("end", np.nan)), empty, skipped[-1]


def _record(begun: np.ndarray, ended: np.ndarray, last_seen: float) -> tuple[Record, np.ndarray]:
    """The record of stoppages in order of their start, and which of them join the one before."""
    if not len(begun):
        return Record(np.empty(0), np.empty(0), np.empty(0)), np.empty(0, bool)
    down_until = np.maximum.accumulate(ended)
    joins = np.append(False, begun[1:] <= down_until[:-1] * (1 + 1e-14))
    begun, ended = begun[~joins], down_until[np.append(~joins[1:], True)]
    repairs, running = ended - begun, last_seen - ended[-1:]
    up = begun[1:] - ended[:-1]
    return Record(up, repairs[np.isfinite(repairs)], running[running > 0]), joins


def _finished(sheet: Sheet, found: Stoppages, log: pd.DataFrame, skipped: float) -> Stoppages:
    """Account for each machine's time. What its `Record` does not hold is `unlogged`."""
    machine = [] if "machine" in sheet else [spare_columns.MACHINE]
    spare_columns.mention_unused(sheet, *machine, spare_columns.REPEATS)
    _mention_long_stretches(sheet, found)
    at_work = log[["start", "end"]].replace(np.inf, np.nan).max(axis=None) + skipped
    elapsed = seconds(log[["stamp", "until"]].max(axis=1) - log["stamp"].min()).max()
    used = log.loc[sheet.body.index]
    totals = pd.DataFrame(
        {
            "up": {name: r.up.sum() + r.still_up.sum() for name, r in found.items()},
            "down": {name: r.repair.sum() for name, r in found.items()},
            "idle": log.groupby("machine")["idle"].sum() if "idle" in log else 0.0,
        }
    )
    unlogged = (at_work - totals.sum(axis=1)).clip(lower=0)
    totals = totals.assign(off_shift=max(elapsed - at_work, 0.0), unlogged=unlogged)
    totals["rows_used"] = used["machine"].value_counts()
    periods = used[["machine", "stamp", "until", "state"]].rename(
        columns={"stamp": "start", "until": "end"}
    )
    account.close(sheet, found, totals, periods)
    return found


def _mention_long_stretches(sheet: Sheet, found: Stoppages) -> None:
    """Note a few up times that stand far apart from the rest, as holes in the log would."""
    shares = {}
    for name, record in found.items():
        longest = np.sort(np.append(record.up, record.still_up))[::-1]
        if len(longest) >= 3 and longest[0] > 0:
            few = max(1, len(longest) // 5)
            apart = longest[:few] > max(5, 100 / len(longest)) * longest[1 : few + 1]
            share = np.cumsum(longest[:few]) / longest.sum()
            if (apart & (share > 0.1)).any() or (few > 3 and share[few // 2] > 0.85):
                shares[name] = share[apart].max(initial=0) or share[few // 2]
    if shares:
        sheet.notes.append(
            f"a few stretches with no row make up {max(shares.values()):.0%} of the up time of "
            f"{vocabulary.quoted(list(shares))}: if nothing was logged then, see shifts= and "
            "skip_empty_days=, or read each machine or period alone, with where="
        )


def _names(sheet: Sheet) -> pd.Series:
    """Names that differ only in case, spacing or a full stop take their commonest spelling."""
    if "machine" not in sheet:
        return pd.Series("machine", sheet.body.index, object)
    codes, cells = pd.factorize(sheet["machine"])
    names = np.array([_spelled(cell) for cell in cells], object)
    commonest: dict[str, str] = {}
    for name in names[np.lexsort((names, -np.bincount(codes)))]:
        commonest.setdefault(_alike(name), name)
    usual = np.array([commonest[_alike(name)] for name in names], object)
    changed = pd.Series((names != usual)[codes], sheet.body.index)
    sheet.note(changed, "matched machine names that differ only in case or a full stop")
    return pd.Series(usual[codes], sheet.body.index, object)


def _spelled(cell: object) -> str:
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    return " ".join(unicodedata.normalize("NFC", text).split())


def _alike(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")
