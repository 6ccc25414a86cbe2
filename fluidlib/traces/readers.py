"""Logs of durations, and of a workcenter's events."""

import re
from typing import Any

import pandas as pd

from fluidlib.checks import Floats
from fluidlib.traces.columns import Name, Source, file_reader, load, take, take_one
from fluidlib.traces.lengths import lengths, seconds
from fluidlib.traces.sheet import Sheet
from fluidlib.traces.shifts import Shifts, working_time
from fluidlib.traces.spare_columns import OF_LIVES, SOURCE, note_unused
from fluidlib.traces.times import in_order, instants
from fluidlib.traces.vocabulary import DOWN, NO, RUNNING, YES, among, keys

_RATES = ("max_feed", "min_feed", "service_rate")


@file_reader
def read_durations(source: Source, column: str | None = None, **options: Any) -> Floats:
    """The lengths of time in one `column`, which needs no name if it is the only one.

    All of them count as complete. If some units were still running, use `read_lifetimes`.
    """
    sheet = load(read_durations, source, [column], options)
    take_one(sheet, "column", column)
    values = lengths(sheet, "column").amounts
    note_unused(sheet, *OF_LIVES.values(), SOURCE)
    sheet.warn_of_notes()
    return values.to_numpy(float, copy=True)


@file_reader
def read_events(
    source: Source,
    time: str = "time",
    level: str = "level",
    server_on: str = "server_on",
    *,
    date: Name = None,
    shifts: Shifts = None,
    **options: Any,
) -> pd.DataFrame:
    """A workcenter's log for `hedging.from_log`, with time counted from its first row.

    `server_on` holds 1 or 0, on or off, up or down, true or false. The columns `max_feed`,
    `min_feed` and `service_rate` are read too, if they are there; a header such as
    "max_feed (per hour)" gives a rate its unit. `date` and `shifts` are as in `read_stoppages`.
    """
    sheet = load(read_events, source, [time, level, server_on], options, date=date)
    rates = {name: name for name in _RATES if sheet.has(name)}
    take(sheet, (), time=time, level=level, server_on=server_on, **rates)
    found = instants(sheet, "time", date=date, local_clock=shifts is not None)
    order = in_order(sheet, found["time"])
    times = working_time(found, shifts)["time"]
    labels = keys(sheet["server_on"])
    on = among(labels, f"{YES}|{RUNNING}")
    off = among(labels, f"{NO}|{DOWN}|off")
    sheet.refuse("server_on", ~(on | off), "is none of 1, 0, on, off, up, down, true, false")
    log = {
        "time": seconds(times - times.min()),
        "level": lengths(sheet, "level").amounts,
        "server_on": on,
    }
    log |= {name: _read_rate(sheet, name) for name in rates}
    note_unused(sheet)
    sheet.warn_of_notes()
    return pd.DataFrame(log).loc[order].reset_index(drop=True)


def _read_rate(sheet: Sheet, role: str) -> pd.Series:
    values, unit = lengths(sheet, role)
    title = sheet.title(role)
    if unit and sheet.unit and unit != sheet.unit and re.search(r"(?i)/|per", title):
        sheet.add_note(f"put column {title!r} in the unit of the times, so do not scale it again")
        return values * sheet.unit / unit
    return values
