"""Read tables of lifetimes, as reliability engineers keep them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fluidlib.traces import account
from fluidlib.traces.columns import (
    Name,
    Source,
    cells_holding,
    file_reader,
    load,
    missing,
    take,
    take_one,
)
from fluidlib.traces.lengths import durations, lengths, seconds
from fluidlib.traces.numbers import as_text, is_date, kind_of, numbers
from fluidlib.traces.samples import Lifetimes
from fluidlib.traces.sheet import NO_VALUE, SKIP_BAD, USE_PANDAS, Columns, Hint, Sheet
from fluidlib.traces.spare_columns import (
    AMOUNT,
    COUNT,
    DATE,
    FEW_CATEGORIES,
    OF_LIVES,
    WHOLE,
    note_unused,
)
from fluidlib.traces.times import instants, parse_moment
from fluidlib.traces.vocabulary import (
    FAILED,
    NO,
    SOURCES,
    UNFAILED,
    YES,
    among,
    are_flags,
    keys,
    quoted,
    unbracketed,
)

Status = str | Mapping[str, object] | None

_TIMES = ("lifetime", "life", "time", "age", "hours", "days", "cycles", "duration", "ttf")
_USUAL = {
    "failed": "(is )?failed|failure|(event )?observed|event",
    "censored": "(is |right )?censored|suspended",
    "count": "count|quantity|qty",
    "entry": "entry( age| time)?|age at entry",
}
_SAMPLE = 5000  # rows from which the role of a column is guessed, to save time
_ROWS_PER_REPEAT = 5  # a column may name units if over one row in this many repeats a name
_STATUS = ("failed", "censored")
_WORDS = f"{FAILED}|{UNFAILED}"
_MAY_BE_EMPTY = ("failed", "censored", "entry", "survived")
_STILL_RUNNING = r"^>=? ?|\+$"  # as in 400+
_NO_IDENTIFIER = rf"(?!(.*\b(id|no|nr|serial|index|row|item|unnamed)\b.*|#|{SOURCES})$).*"
_RUNNING_AGE = f"COLUMN repeats with rising ages: if ages continue after a failure, {USE_PANDAS}"
_KINDS = (
    "choose rows with where={COLUMN: ...}, or if a unit's age accumulates over rows, " + USE_PANDAS
)
_ANY_STATUS = (
    "pass censored={COLUMN: [...]} with its values for running units, or failed= with those for "
    "failures, or where= if it distinguishes kinds of unit"
)
_UNUSUAL = [  # numbers under any name; and a usual name over values that do not all fit
    Hint(_NO_IDENTIFIER, WHOLE, f"{COUNT}, or entry= if it is the age when observation began"),
    Hint(_NO_IDENTIFIER, AMOUNT, "pass entry=COLUMN if it is the age when observation began"),
    Hint(
        "|".join([*_USUAL.values(), "status|state"]),
        ".*",
        "name COLUMN in failed=, censored=, count= or entry= if it is one of those",
    ),
]


@file_reader
def read_lifetimes(
    source: Source,
    time: str | None = None,
    *,
    failed: Status = None,
    censored: Status = None,
    count: str | None = None,
    entry: str | None = None,
    survived: str | None = None,
    start: Name = None,
    until: object = None,
    **options: Any,
) -> Lifetimes:
    """Read a table of lifetimes, which may be censored or truncated.

    A column that has one of the usual names below is found without its argument.

    Parameters
    ----------
    source : str, os.PathLike or pandas.DataFrame
        The path of a CSV, TSV, xlsx, xls or ods file of up to 1 GB unpacked, or a table.
    time : str, optional
        The column with the age at failure, or the age reached so far. The age of a running unit may
        be written as 400+. Usual names: lifetime, life, time, age, hours, days, cycles, duration
        and ttf.
    failed : str or dict, optional
        The column that says which units failed. It holds flags (1 and 0, yes and no), words
        (failed, running, suspended) or letters (F, S, C). For other values, list those that mean a
        failure, as in ``failed={"mode": ["wear", "crack"]}``. Usual names: failed, failure, event,
        observed, status and state. A column that holds only words for failed and running units is
        found under any name. If the values for a failure are listed, a unit with a blank status did
        not fail. Otherwise a blank status is refused, unless only one kind of unit is marked.
    censored : str or dict, optional
        Like `failed`, but its flags or listed values mark the units that did not fail. If both
        columns hold numbers, they count the units of each kind. Usual names: censored and
        suspended.
    count : str, optional
        The column with the number of units that a row stands for. Usual names: count, quantity and
        qty.
    entry : str, optional
        The column with the age at which observation began, for units that were already in service
        (left truncation). Usual names: entry, entry age, entry time and age at entry.
    survived : str, optional
        The column with the age at the last inspection that the unit passed (interval censoring).
        `time` is then the age at which it was found failed, and is empty if it never was.
    start : str or list of str, optional
        For a table of dates, the column with the date on which each unit entered service, or the
        three columns of its year, month and day. `time`, `entry` and `survived` are then dates too.
    until : str, datetime.date or float, optional
        With `start`, the date on which observation ended. A unit with no `time` was still running
        then. By default it is the latest date of a start or a failure, with a warning. With
        `survived`, it is not used: such a unit was last seen at the last inspection that it passed.
    **options
        The options that all readers share, which `Dialect` describes: `encoding`, `delimiter`,
        `sheet`, `decimal`, `dayfirst`, `date_format`, `timezone`, `clock`, `same_day`,
        `skip_missing`, `skip_bad`, `where` and `ignore`.

    Returns
    -------
    Lifetimes
        The ages, with the account of the table. Plain numbers have the unit of `time`. Ages from
        dates are in seconds, and `Lifetimes.scaled` converts them.

    Raises
    ------
    ValueError
        If a column is missing, or a cell is invalid or ambiguous. The message says where, and what
        to do.

    Warns
    -----
    DataWarning
        If rows were left out, the meaning of a status was assumed, or an unused column may change
        the answer.

    Examples
    --------
    >>> import pandas as pd
    >>> from fluidlib import traces
    >>> table = pd.DataFrame(
    ...     {
    ...         "hours": [400, 650, 1000],
    ...         "status": ["failed", "failed", "running"],
    ...         "count": [1, 2, 5],
    ...     }
    ... )
    >>> traces.read_lifetimes(table)
    Lifetimes(8 units: 3 failed, 5 still running)
    """
    failed, failures = _column_and_values("failed", failed)
    censored, survivors = _column_and_values("censored", censored)
    if until is not None and start is None:
        raise ValueError("until= is the date on which observation ended, and needs start=")
    names = {"failed": failed, "censored": censored, "count": count, "entry": entry}
    sought = [*([time] if time else _TIMES), *names.values(), survived, start]
    sheet = load(read_lifetimes, source, sought, options, needed=time is not None)
    may_be_empty = [*_MAY_BE_EMPTY, "time"] if survived or start else _MAY_BE_EMPTY
    take(sheet, may_be_empty, **names, survived=survived, start=start, time=time)
    if len(sheet.header) > 1:
        _take_usual(sheet)
    if time is None:
        take_one(sheet, "time", sheet.find_unused(f"({'|'.join(_TIMES)})( to failure)?"))

    ages, running = _ages_from_dates(sheet, until) if start else _read_ages(sheet)
    rows = pd.DataFrame(ages | {"failed": ~running})
    rows["count"] = _read_counts(sheet, "count") if "count" in sheet else 1
    if sheet.dialect.skip_bad:
        sheet.refuse("time", rows["time"] == 0, "is 0")
    rows = _with_status(sheet, rows, {"failed": failures, "censored": survivors})
    _note_unused_columns(sheet, ages["time"])
    lives = Lifetimes(**rows)
    totals = {"failed": lives.failures, "running": lives.units - lives.failures}
    watched = lives.count @ (lives.time - lives.entry)
    account.attach(sheet, lives, pd.DataFrame(totals | {"time_watched": watched}, ["units"]))
    return lives


def _note_unused_columns(sheet: Sheet, ages: pd.Series) -> None:
    """Note unused columns, including numeric ones, and those that name a unit in several rows."""
    for place, title in sheet.unused().items():
        column = sheet.body[place]
        steps = ages.groupby(column, sort=False).diff().dropna()
        repeats = len(steps) > 1 + len(ages) / _ROWS_PER_REPEAT
        monotonic = (steps >= 0).all() or (steps <= 0).all()
        # In a table that is sorted by age, the ages rise within every category too.
        by_sorting = ages.is_monotonic_increasing and column.nunique() <= FEW_CATEGORIES
        if repeats and monotonic and not by_sorting:
            sheet.hints.append(Hint(re.escape(unbracketed(title)), ".*", _RUNNING_AGE))
    hints = [hint for role, hint in OF_LIVES.items() if role not in sheet] + _UNUSUAL
    if "start" in sheet:
        hints.append(Hint(".*", DATE, f"if a unit left service on COLUMN, {USE_PANDAS}"))
    note_unused(sheet, *hints, otherwise=_KINDS if sheet.places.keys() & _STATUS else _ANY_STATUS)


def _column_and_values(option: str, status: Status) -> tuple[str | None, object]:
    """Return the column of a status, and the values that the user listed for it, if any."""
    if not isinstance(status, Mapping):
        return status, None
    if len(status) != 1:
        raise ValueError(f"{option} must name one column, as in {{'mode': ['wear', 'crack']}}")
    return next(iter(status.items()))


def _take_usual(sheet: Sheet) -> None:
    """Take the columns that the user did not name, if they have usual names and fitting values."""
    told = sheet.places.keys() & _STATUS
    for role, pattern in _USUAL.items():
        if role not in sheet and not (told and role in _STATUS):
            _take_if_fitting(sheet, role, sheet.find_unused(pattern))
    if sheet.places.keys() & _STATUS:
        return
    plain = [
        title
        for place, title in sheet.unused().items()
        if _has_only_status_words(sheet.body[place])
    ]
    name = plain[0] if len(plain) == 1 else sheet.find_unused("status|state")
    _take_if_fitting(sheet, "failed", name)
    if "failed" in sheet and are_flags(keys(sheet["failed"])):
        sheet.add_note(
            f"took 1 or yes in {name!r} to mean a failure: pass failed={name!r} if so, or else "
            f"censored={name!r}"
        )


def _take_if_fitting(sheet: Sheet, role: str, name: str | None) -> None:
    """Take a column with a usual name, unless its values do not suit the role."""
    if name is None:
        return
    cells = sheet.column(name).iloc[:_SAMPLE]
    labels = keys(cells[~missing(cells)])
    are_counts = among(labels, r"\d+").all()
    if role == "count":
        fits = are_counts
    elif role == "entry":
        # A column called "entry" that begins 1, 2, 3, 4, 5, 6 numbers the rows.
        fits = labels.str.contains(r"\d").all() and not re.match("0?12345(6|$)", "".join(labels))
    else:
        has_censored = (
            "censored" in sheet or role == "censored" or sheet.find_unused(_USUAL["censored"])
        )
        fits = among(labels, _WORDS).any() or are_flags(labels) or (are_counts and has_censored)
    if fits:
        take(sheet, _MAY_BE_EMPTY, **{role: name})


def _has_only_status_words(column: pd.Series) -> bool:
    """Whether a column holds words for failed and for not failed, and nothing else."""
    labels = keys(column.iloc[:_SAMPLE])
    failed = among(labels, FAILED)
    return failed.nunique() == 2 and among(labels, f"(?=...)({_WORDS})").all()


def _read_ages(sheet: Sheet) -> tuple[Columns, pd.Series]:
    """Return the ages in the unit of `time`, and the rows that this column marks as running."""
    cells = sheet["time"].dropna()
    marked = pd.Series(False, sheet.body.index)
    if cells.dtype == object and re.search("[>+]", "".join(map(str, cells.tolist()))):
        text = as_text(cells)
        marked = text.str.contains(_STILL_RUNNING).reindex(marked.index, fill_value=False)
        sheet["time"] = sheet["time"].mask(marked, text.str.replace(_STILL_RUNNING, "", regex=True))
    if "survived" in sheet:
        for role, unbounded in (("time", r"inf(inity)?|∞|\*"), ("survived", r"\*")):
            sheet[role] = sheet[role].mask(among(keys(sheet[role]), unbounded))
    if is_date(cells):
        raise ValueError(
            f"column {sheet.title('time')!r} holds dates; pass start=, the column of "
            "dates on which units entered service"
        )
    time, sheet.unit = lengths(sheet, "time")
    others = {role: durations(sheet, role) for role in ("entry", "survived") if role in sheet}
    ages = pd.DataFrame({"time": time, **others}, marked.index)
    return _fill_missing_ages(sheet, ages), marked | ages["time"].isna()


def _ages_from_dates(sheet: Sheet, until: object) -> tuple[Columns, pd.Series]:
    roles = [role for role in ("start", "time", "entry", "survived") if role in sheet]
    dates = pd.DataFrame(instants(sheet, *roles), sheet.body.index)
    start = dates.pop("start")
    running = dates["time"].isna()
    if "survived" not in sheet:
        last = pd.concat([start, dates["time"].dropna()]).max()
        if until is None:
            what = f"assumed that units ran until {last} (pass until= for another end)"
            sheet.note_rows(running, what)
        end = last if until is None else parse_moment(sheet, "until", until, start)
        sheet.refuse("start", running & (start > end), "is after until=")
        dates["time"] = dates["time"].fillna(end)
    ages = dates.sub(start, axis=0).apply(seconds)
    sheet.refuse("time", ages["time"] < 0, f"is before the start{SKIP_BAD}")
    return _fill_missing_ages(sheet, ages.clip(lower=0)), running


def _fill_missing_ages(sheet: Sheet, ages: pd.DataFrame) -> Columns:
    """Fill in empty cells. A missing age at entry, or at the last inspection passed, is 0."""
    time = ages["time"]
    survived = ages.get("survived", time)
    sheet.refuse(
        "time", time.isna() & survived.isna(), "holds no age, and the row has no inspection either"
    )
    time = time.fillna(survived)
    survived = survived.fillna(0)
    entry = ages.get("entry", 0 * time).fillna(0)
    for role, age in {"entry": entry, "survived": survived}.items():
        if role in sheet:
            sheet.refuse(role, age > time, f"is after the unit's {sheet.title('time')}{SKIP_BAD}")
    return {"time": time, "entry": entry, "survived": survived}


def _read_counts(sheet: Sheet, role: str) -> pd.Series:
    values = numbers(sheet, role).reindex(sheet.body.index, fill_value=0)
    sheet.refuse(role, (values < 0) | (values % 1 != 0), "is not a count")
    return values.astype(np.int64)


def _with_status(sheet: Sheet, rows: pd.DataFrame, values: Mapping[str, object]) -> pd.DataFrame:
    """Add the status to the `rows`. Two columns of numbers count the units of each kind."""
    roles = [role for role in values if role in sheet]
    counted = [role for role in roles if values[role] is None and kind_of(sheet[role]) == "number"]
    if len(counted) == 2:
        return pd.concat(
            rows.assign(failed=role == "failed", count=rows["count"] * _read_counts(sheet, role))
            for role in roles
        )
    if not roles:
        return rows
    failed, *second = (_read_failed(sheet, role, values[role]) for role in roles)
    if second:
        sheet.refuse("censored", second[0] != failed, f"contradicts {sheet.title('failed')!r}")
    sheet.refuse("time", failed & ~rows["failed"], "gives no age of failure, but the unit failed")
    labels = keys(sheet[roles[0]])
    if "survived" not in sheet:
        problem = "needs survived=, the column in which the interval begins"
        sheet.refuse(roles[0], among(labels, "interval( censored)?"), problem)
    at_first_look = among(labels, "left( censored)?")
    return rows.assign(failed=failed, survived=rows["survived"].mask(at_first_look, 0))


def _read_failed(sheet: Sheet, role: str, values: object) -> pd.Series:
    """Mark the failures. Words keep their meaning; flags and listed `values` mean the `role`."""
    labels = keys(sheet[role])
    empty = labels == ""
    if values is not None:
        marked = cells_holding(sheet, sheet.places[role], role, values)
        if role == "failed":
            return marked
        return _resolve_blanks(sheet, role, ~marked & ~empty, empty)
    yes = among(labels, f"{YES}|t")
    no = among(labels, NO)
    if (labels == "t").any():  # so F is false
        no |= labels == "f"
    failed = (yes if role == "failed" else no) | (~no & among(labels, FAILED))
    known = yes | no | empty | among(labels, _WORDS)
    meaning = "a failure" if role == "failed" else "that a unit did not fail"
    problem = (
        f"is not a known status; of {quoted(sheet[role].dropna().unique())}, list "
        f"those that mean {meaning}, as in {role}={{{sheet.title(role)!r}: [...]}}"
    )
    if role == "censored" and kind_of(sheet[role]) == "number":
        problem += "; if they are ages, read each column with read_durations, for fit(censored=)"
    sheet.refuse_ambiguous(role, ~known, problem)
    return _resolve_blanks(sheet, role, failed, empty)


def _resolve_blanks(sheet: Sheet, role: str, failed: pd.Series, empty: pd.Series) -> pd.Series:
    """If only one kind of unit is marked, read a blank status as the other kind, or refuse it."""
    if failed[~empty].nunique() != 1:
        sheet.refuse(role, empty, NO_VALUE)
    other_kind = "running" if failed.any() else "failed"
    sheet.note_rows(empty, f"counted units with no status as {other_kind}")
    return failed if failed.any() else empty
