"""Read a column of durations, or the events of a workcenter."""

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
    """Read one column of durations.

    Every duration counts as complete. If some units were still running, use `read_lifetimes`.

    Parameters
    ----------
    source : str, os.PathLike or pandas.DataFrame
        The path of a CSV, TSV, xlsx, xls or ods file of up to 1 GB unpacked, or a table.
    column : str, optional
        The name of the column. It is not needed if the table has only one.
    **options
        The options that all readers share, which `Dialect` describes: `encoding`, `delimiter`,
        `sheet`, `decimal`, `dayfirst`, `date_format`, `timezone`, `clock`, `same_day`,
        `skip_missing`, `skip_bad`, `where` and `ignore`.

    Returns
    -------
    numpy.ndarray
        The durations, in the order of the rows. Plain numbers keep their unit. Cells such as
        1:30:00 and 5 min become seconds.

    Raises
    ------
    ValueError
        If a column is missing, or a cell is invalid or ambiguous. The message says where, and what
        to do.

    Warns
    -----
    DataWarning
        If rows were left out, or an unused column may change the answer, as a status would.

    Examples
    --------
    >>> import pandas as pd
    >>> from fluidlib import traces
    >>> table = pd.DataFrame({"repair": ["0:01:30", "5 min", "1h 10m"]})
    >>> traces.read_durations(table)
    array([  90.,  300., 4200.])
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
    """Read the events of a workcenter, for `hedging.from_log`.

    The columns "max_feed", "min_feed" and "service_rate" are read too, if the table has them. A
    header such as "max_feed (per hour)" gives the unit of a rate. If the unit of the times is
    known, the rate is converted to it.

    Parameters
    ----------
    source : str, os.PathLike or pandas.DataFrame
        The path of a CSV, TSV, xlsx, xls or ods file of up to 1 GB unpacked, or a table.
    time : str, default "time"
        The column with the time of each event.
    level : str, default "level"
        The column with the buffer level just after the event.
    server_on : str, default "server_on"
        The column with the state of the server just after the event: 1 or 0, on or off, up or
        down, true or false.
    date : str or list of str, optional
        The column or columns that give a date to times of day, as in `read_stoppages`.
    shifts : str or list of str, optional
        The working hours, as in `read_stoppages`. The time outside them is removed.
    **options
        The options that all readers share, which `Dialect` describes: `encoding`, `delimiter`,
        `sheet`, `decimal`, `dayfirst`, `date_format`, `timezone`, `clock`, `same_day`,
        `skip_missing`, `skip_bad`, `where` and `ignore`.

    Returns
    -------
    pandas.DataFrame
        The columns "time", "level" and "server_on", and any rates, in order of time. Time is
        counted from the first event: in seconds for timestamps, and otherwise in its own unit.

    Raises
    ------
    ValueError
        If a column is missing, or a cell is invalid or ambiguous. The message says where, and what
        to do.

    Warns
    -----
    DataWarning
        If rows were sorted or left out, a rate was converted, or an unused column may change the
        answer.

    Examples
    --------
    >>> import pandas as pd
    >>> from fluidlib import traces
    >>> table = pd.DataFrame(
    ...     {
    ...         "time": ["08:00:00", "08:00:30", "08:02:00"],
    ...         "level": [0, 2.5, 9],
    ...         "server_on": ["on", "off", "on"],
    ...     }
    ... )
    >>> traces.read_events(table)
        time  level  server_on
    0    0.0    0.0       True
    1   30.0    2.5      False
    2  120.0    9.0       True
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
    sheet.refuse("server_on", ~(on | off), "is not one of 1, 0, on, off, up, down, true, false")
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
        sheet.add_note(
            f"converted column {title!r} to the unit of the times, so do not scale it again"
        )
        return values * sheet.unit / unit
    return values
