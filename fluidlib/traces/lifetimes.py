"""Tables of lifetimes, as reliability engineers keep them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fluidlib.traces import account, spare_columns, vocabulary
from fluidlib.traces.columns import (
    NO_VALUE,
    Name,
    Source,
    holds,
    load,
    missing,
    skipping,
    take,
    take_one,
)
from fluidlib.traces.lengths import durations, lengths, seconds
from fluidlib.traces.numbers import as_text, is_date, kind_of, numbers
from fluidlib.traces.samples import Lifetimes
from fluidlib.traces.sheet import Columns, Sheet
from fluidlib.traces.times import instants, moment

Status = str | Mapping[str, object] | None

_TIMES = ("lifetime", "life", "time", "age", "hours", "days", "cycles", "duration", "ttf")
_USUAL = {
    "failed": "(is )?failed|failure|(event )?observed|event",
    "censored": "(is |right )?censored|suspended",
    "count": "count|quantity|qty",
    "entry": "entry( age| time)?|age at entry",
}
_STATUS = ("failed", "censored")
_MAY_BE_EMPTY = ("failed", "censored", "entry", "survived")
_STILL_RUNNING = r"^>=? ?|\+$"  # as in 400+


@skipping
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
    """The `Lifetimes` in a table. Columns that have the usual names need not be named.

    Parameters
    ----------
    time
        The age at failure, or the age reached so far, which may also be written as 400+.
    failed, censored
        The column that says which units failed, or which did not. It holds flags (1 and 0, yes and
        no), words (failed, running, suspended) or letters (F, S, C). For other values, list them:
        `failed={"mode": ["wear", "crack"]}`. If both are given, they count the units of each kind.
    count
        How many units a row stands for.
    entry
        The age at which watching began, for units that were already in service.
    survived
        The age at the last inspection that the unit passed; `time` is then the age at which it was
        found failed, and is empty if it never was.
    start, until
        If the table has dates and not ages: the column of dates put into service. `time`, `entry`
        and `survived` are then dates too, and a unit with no `time` was still running on the date
        `until`. Ages are in seconds; see `Lifetimes.scaled`.
    """
    failed, failures = _status("failed", failed)
    censored, survivors = _status("censored", censored)
    if until is not None and start is None:
        raise ValueError("until= is the date on which a table of dates ends, and needs start=")
    names = {"failed": failed, "censored": censored, "count": count, "entry": entry}
    sought = [*([time] if time else _TIMES), *names.values(), survived, start]
    sheet = load(read_lifetimes, source, sought, options, needed=time is not None)
    take(sheet, _MAY_BE_EMPTY, **names, survived=survived, start=start)
    take(sheet, ["time"] if survived or start else [], time=time)
    if len(sheet.header) > 1:
        _take_usual(sheet)
    if time is None:
        take_one(sheet, "time", sheet.usual(f"({'|'.join(_TIMES)})( to failure)?"))

    ages, running = _ages_from_dates(sheet, until) if start else _ages(sheet)
    rows = pd.DataFrame(ages | {"failed": ~running})
    rows["count"] = _counts(sheet, "count") if "count" in sheet else 1
    if sheet.dialect.skip_bad:
        sheet.refuse("time", rows["time"] == 0, "is 0")
    rows = _with_status(sheet, rows, {"failed": failures, "censored": survivors})
    if not rows["count"].any():
        raise ValueError(f"{sheet.name}: every count is 0")
    unused = [advice for role, advice in spare_columns.OF_LIVES.items() if role not in sheet]
    spare_columns.mention_unused(sheet, *unused)
    lives = Lifetimes(**{str(name): column.to_numpy() for name, column in rows.items()})
    totals = {"failed": lives.failures, "running": lives.units - lives.failures}
    watched = lives.count @ (lives.time - lives.entry)
    account.close(sheet, lives, pd.DataFrame(totals | {"time_watched": watched}, ["units"]))
    return lives


def _status(option: str, status: Status) -> tuple[str | None, object]:
    """The column, and the values in it that the user listed, if any."""
    if not isinstance(status, Mapping):
        return status, None
    if len(status) != 1:
        raise ValueError(f"{option} must name one column, as in {{'mode': ['wear', 'crack']}}")
    return next(iter(status.items()))


def _take_usual(sheet: Sheet) -> None:
    """Take the columns that the user did not name: by their usual names, if their values fit."""
    told = any(role in sheet for role in _STATUS)
    for role, pattern in _USUAL.items():
        if role not in sheet and not (told and role in _STATUS):
            _guess(sheet, role, sheet.usual(pattern))
    if any(role in sheet for role in _STATUS):
        return
    plain = [title for place, title in sheet.spare().items() if _leaves_no_doubt(sheet.body[place])]
    name = plain[0] if len(plain) == 1 else sheet.usual("status|state")
    _guess(sheet, "failed", name)
    if "failed" in sheet and vocabulary.are_flags(vocabulary.keys(sheet["failed"])):
        sheet.notes.append(
            f"took 1 or yes in {name!r} to mean a failure: pass failed={name!r} if so, or else "
            f"censored={name!r}"
        )


def _guess(sheet: Sheet, role: str, name: str | None) -> None:
    """Take a column, or set it aside if its values have nothing to do with the role."""
    if name is None:
        return
    place = sheet.place(role, name)
    cells = sheet.body[place].iloc[:5000]
    labels = vocabulary.keys(cells[~missing(cells)])
    known = vocabulary.among(labels, f"{vocabulary.FAILED}|{vocabulary.UNFAILED}")
    counts = vocabulary.among(labels, r"\d+").all()
    beside_censored = "censored" in sheet or role == "censored" or sheet.usual(_USUAL["censored"])
    status = known.any() or vocabulary.are_flags(labels) or (counts and beside_censored)
    if {"count": counts, "entry": labels.str.contains(r"\d").all()}.get(role, status):
        take(sheet, _MAY_BE_EMPTY, **{role: name})
    else:
        sheet.settled.add(place)
        sheet.notes.append(
            f"column {name!r} ({vocabulary.quoted(cells.unique(), 4)}) was not used, as it does "
            f"not read as {role}=: name it and its values in that option, or pass ignore={name!r}"
        )


def _leaves_no_doubt(column: pd.Series) -> bool:
    """Whether a column holds words for failed and for not failed, and nothing else."""
    labels = vocabulary.keys(pd.Series(column.iloc[:5000].unique()[:20], dtype=object))
    failed, running = (
        vocabulary.among(labels, words) for words in (vocabulary.FAILED, vocabulary.UNFAILED)
    )
    return bool(
        failed.any() and running.any() and ((failed | running) & (labels.str.len() > 2)).all()
    )


def _ages(sheet: Sheet) -> tuple[Columns, pd.Series]:
    """The ages, in the unit of `time`, and which rows that column itself shows to be running."""
    cells = sheet["time"].dropna()
    marked = pd.Series(False, sheet.body.index)
    if cells.dtype == object and re.search("[>+]", "".join(map(str, cells.tolist()))):
        text = as_text(cells)
        marked = text.str.contains(_STILL_RUNNING).reindex(marked.index, fill_value=False)
        sheet["time"] = sheet["time"].mask(marked, text.str.replace(_STILL_RUNNING, "", regex=True))
    if "survived" in sheet:
        for role, unbounded in (("time", r"inf(inity)?|∞|\*"), ("survived", r"\*")):
            sheet[role] = sheet[role].mask(
                vocabulary.among(vocabulary.keys(sheet[role]), unbounded)
            )
    if is_date(cells):
        raise ValueError(
            f"{sheet.name}: column {sheet.title('time')!r} holds dates; pass start=, the column of "
            "dates put into service"
        )
    time, sheet.unit = lengths(sheet, "time")
    others = {role: durations(sheet, role) for role in ("entry", "survived") if role in sheet}
    ages = {role: column.reindex(marked.index) for role, column in {"time": time, **others}.items()}
    return _completed(sheet, ages), marked | ages["time"].isna()


def _ages_from_dates(sheet: Sheet, until: object) -> tuple[Columns, pd.Series]:
    roles = [role for role in ("start", "time", "entry", "survived") if role in sheet]
    found = instants(sheet, *roles)
    dates = {role: column.reindex(sheet.body.index) for role, column in found.items()}
    start, running = dates.pop("start"), dates["time"].isna()
    if "survived" not in sheet:
        last = pd.concat([start, dates["time"].dropna()]).max()
        if until is None:
            what = f"took units to have run until {last} (pass until= for another end)"
            sheet.note(running, what)
        end = last if until is None else moment(sheet, "until", until, start)
        sheet.refuse("start", running & (start > end), "is after until=")
        dates["time"] = dates["time"].fillna(end)
    ages = {role: seconds(column - start) for role, column in dates.items()}
    sheet.refuse("time", ages["time"] < 0, "is before the start")
    return _completed(sheet, {role: age.clip(lower=0) for role, age in ages.items()}), running


def _completed(sheet: Sheet, ages: Columns) -> Columns:
    """With empty cells filled in: no entry is 0, and no inspection passed is 0 too."""
    time = ages["time"]
    survived = ages.get("survived", time)
    sheet.refuse("time", time.isna() & survived.isna(), "holds no age, nor does the inspection")
    time, survived = time.fillna(survived), survived.fillna(0)
    entry = ages.get("entry", 0 * time).fillna(0)
    for role, age in {"entry": entry, "survived": survived}.items():
        if role in sheet:
            sheet.refuse(role, age > time, f"is after the unit's {sheet.title('time')}")
    return {"time": time, "entry": entry, "survived": survived}


def _counts(sheet: Sheet, role: str) -> pd.Series:
    values = numbers(sheet, role).reindex(sheet.body.index, fill_value=0)
    sheet.refuse(role, (values < 0) | (values % 1 != 0), "is not a count")
    return values.astype(np.int64)


def _with_status(sheet: Sheet, rows: pd.DataFrame, listed: Mapping[str, object]) -> pd.DataFrame:
    """The `rows`, with what the columns of status say. Two columns of numbers count the units."""
    roles = [role for role in listed if role in sheet]
    counted = [r for r in roles if listed[r] is None and kind_of(sheet[r]) == "number"]
    if len(counted) == 2:
        return pd.concat(
            rows.assign(failed=role == "failed", count=rows["count"] * _counts(sheet, role))
            for role in roles
        )
    if not roles:
        return rows
    failed, *second = (_failed(sheet, role, listed[role]) for role in roles)
    if second:
        sheet.refuse("censored", second[0] != failed, f"contradicts {sheet.title('failed')!r}")
    sheet.refuse("time", failed & ~rows["failed"], "gives no age of failure, but the unit failed")
    labels = vocabulary.keys(sheet[roles[0]])
    if "survived" not in sheet:
        problem = "needs survived=, the column in which the interval begins"
        sheet.refuse(roles[0], vocabulary.among(labels, "interval( censored)?"), problem)
    at_first_look = vocabulary.among(labels, "left( censored)?")
    return rows.assign(failed=failed, survived=rows["survived"].mask(at_first_look, 0))


def _failed(sheet: Sheet, role: str, values: object) -> pd.Series:
    """Words mean what they say; flags, and the `values` listed, mean what the option is called."""
    labels = vocabulary.keys(sheet[role])
    empty = labels == ""
    if values is not None:
        listed = holds(sheet, sheet.places[role], role, values)
        if role == "failed":
            return listed
        failed = ~listed & ~empty
        return _with_blanks(sheet, role, failed, empty)
    yes, no = (
        vocabulary.among(labels, f"{vocabulary.YES}|t"),
        vocabulary.among(labels, vocabulary.NO),
    )
    if (labels == "t").any():  # so F is false
        no |= labels == "f"
    flagged = yes if role == "failed" else no
    worded = ~(yes | no)
    failed = flagged | (worded & vocabulary.among(labels, vocabulary.FAILED))
    known = ~worded | failed | vocabulary.among(labels, vocabulary.UNFAILED)
    meaning = "failure" if role == "failed" else "that a unit did not fail"
    problem = (
        f"is not a known status; of {vocabulary.quoted(sheet[role].dropna().unique())}, list "
        f"those that mean {meaning}, as in {role}={{{sheet.title(role)!r}: [...]}}"
    )
    if role == "censored" and kind_of(sheet[role]) == "number":
        problem += "; if they are ages, read each column with read_durations, for fit(censored=)"
    sheet.ask(role, ~known & ~empty, problem)
    return _with_blanks(sheet, role, failed, empty)


def _with_blanks(sheet: Sheet, role: str, failed: pd.Series, empty: pd.Series) -> pd.Series:
    """A blank status means something only where just one kind of unit is marked: the other kind."""
    if failed[~empty].nunique() != 1:
        sheet.refuse(role, empty, NO_VALUE)
    other_kind = "running" if failed.any() else "failed"
    sheet.note(empty, f"took units with no status as {other_kind}")
    return failed if failed.any() else empty
