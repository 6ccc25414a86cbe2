"""A column of dates that stands apart from the times of day."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from fluidlib.traces import vocabulary
from fluidlib.traces.columns import Name, is_year, missing, take
from fluidlib.traces.numbers import all_like, as_text, kind_of, parse_numbers, parse_spans
from fluidlib.traces.sheet import Columns, Sheet
from fluidlib.traces.timestamps import parse_timestamps
from fluidlib.traces.vocabulary import DAY

DAY_NUMBERS = (36526, 54789)  # a spreadsheet's, for the years 2000 to 2049
MONDAY = pd.Timestamp("2024-01-01")
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_NAME = "date|day|datum|fecha|jour"
_CELL = r"(?i)0000[-/.]00?[-/.]00?.*|00?[-/.]00?[-/.]00(00)?( .*)?|.*\b00?[- ][a-z]{3,9}[- ]00.*"


def take_dates(sheet: Sheet, roles: Sequence[str], date: Name, *, guess: bool) -> dict[str, str]:
    """Take the columns that `date` names, and return the role of each time's date.

    If it names none and we may `guess`, look for "start date" beside "start time", or for "date".
    """
    names: list[Any] = [] if date is None else vocabulary.listed(date)
    places = [sheet.place("date", part) for name in names for part in vocabulary.listed(name)]
    if len(names) == 3 and any(is_year(sheet, place) for place in places[:3]):
        names = [names]
    if not names and guess and not sheet.dialect.same_day and not _runs_on(sheet[roles[0]]):
        names = _usual_dates(sheet, roles) or _labelled_days(sheet, roles[0])
    if len(names) not in (0, 1, len(roles)):
        raise ValueError(
            f"date takes one column, one for each of {', '.join(roles)}, or year, month, day"
        )
    own_roles = ["date", *(f"date of {role}" for role in roles[1:])]
    take(sheet, own_roles, **dict(zip(own_roles, names, strict=False)))
    if len(names) == 1:
        return dict.fromkeys(roles, "date")
    return dict(zip(roles, own_roles, strict=True)) if names else {}


def _usual_dates(sheet: Sheet, roles: Sequence[str]) -> list[str]:
    stems = [re.sub(" ?time$", "", vocabulary.bare(sheet.title(role))) for role in roles]
    own = [sheet.usual(rf"{re.escape(stem)} ?({_NAME})") for stem in stems]
    if len(roles) > 1 and all(own):
        return list(map(str, own))
    shared = own[0] or sheet.usual("date") or sheet.usual(_NAME)
    if shared is None:
        return []
    column = sheet.body[sheet.place("date", shared)]
    return [shared] if column[~missing(column)].nunique() > 1 else []  # one day needs no date


def _labelled_days(sheet: Sheet, role: str) -> list[str]:
    """A column whose label changes wherever the clock goes back, in whatever language."""
    if kind_of(sheet[role]) != "span":
        return []
    times = parse_spans(sheet, role, as_text(sheet[role]), of_day=True)
    back = (times.groupby(sheet["machine"]) if "machine" in sheet else times).diff() < 0
    if not back.any():
        return []
    tab = {len(sheet.header) - 1: "sheet"} if sheet.tabs else {}
    for place, title in (tab | sheet.spare()).items():
        labels = vocabulary.keys(sheet.body[place])
        changes = labels != labels.shift()
        other = vocabulary.is_named(title, vocabulary.SOURCES) or vocabulary.are_flags(labels)
        if changes[back].all() and changes.mean() <= 0.5 and not other:
            sheet.notes.append(
                f"took {title!r} for the day (pass date={title!r} if so, or same_day=True)"
            )
            return [title]
    return []


def _runs_on(times: pd.Series) -> bool:
    """Whether a clock counts on past 24 hours, and so needs no dates."""
    first_and_last = as_text(times.iloc[[0, -1]])
    return bool(first_and_last.str.match(r"(2[5-9]|[3-9]\d|\d{3,}):|[1-9]\d* day").any())


def read_dates(sheet: Sheet, date_roles: dict[str, str]) -> Columns:
    """Each time's midnight. A date written only when it changes holds for the rows below."""
    roles = list(dict.fromkeys(date_roles.values()))
    if kind_of(sheet["date"]) == "number" and not sheet.dialect.date_format:
        days = {role: _numbered(sheet, role) for role in roles}
    elif not sheet.dialect.date_format and all_like(as_text(sheet["date"].dropna()), r"[^0]+0*"):
        days = {role: _labelled(sheet, role) for role in roles}
    else:
        days = parse_timestamps(sheet, roles).local
    written = {role: days[role].dt.normalize().reindex(sheet.body.index) for role in roles}
    current = written["date"].ffill()
    sheet.refuse("date", current.isna(), "holds no date")
    sheet.note(written["date"].isna(), "took the date from the row above")
    filled = {role: column.fillna(current) for role, column in written.items()}
    return {role: filled[date_role] for role, date_role in date_roles.items()}


def _numbered(sheet: Sheet, role: str) -> pd.Series:
    """Days numbered 1, 2, 3, as a spreadsheet numbers them, or as 20250303."""
    numbers = parse_numbers(sheet, role, as_text(sheet[role].dropna())) // 1
    if numbers.between(0, DAY_NUMBERS[1]).all():
        return from_day_numbers(numbers)
    days = pd.to_datetime(numbers.map("{:.0f}".format), format="%Y%m%d", errors="coerce")
    sheet.refuse(role, days.isna() | (numbers < 1e7), "is not a date; pass date_format=")
    return days


def _labelled(sheet: Sheet, role: str) -> pd.Series:
    """Each new label is the next day; among English weekdays, the next day of that name."""
    labels = vocabulary.keys(sheet[role].dropna())
    sheet.ask(role, (labels != "") & vocabulary.are_flags(labels), "is a flag, and no day")
    weekdays = labels.str[:3].map({name: k for k, name in enumerate(WEEKDAYS)})
    steps = labels != labels.shift() if weekdays.hasnans else weekdays.diff().fillna(weekdays) % 7
    return MONDAY + pd.to_timedelta(steps.cumsum(), unit="D")


def from_day_numbers(days: pd.Series) -> pd.Series:
    """A spreadsheet's day numbers as timestamps, to the millisecond."""
    return pd.Timestamp("1899-12-30") + (days * DAY * 1000).round().astype("timedelta64[ms]")


def join(sheet: Sheet, days: Columns, of_day: Columns) -> Columns:
    """Timestamps. A later column that shares the first one's date may have passed midnight."""
    first, *later = of_day
    found = {
        role: days[role].loc[times.index] + pd.to_timedelta(times, unit="s")
        for role, times in of_day.items()
    }
    for role in later:
        if days[role] is days[first]:
            back = found[first].loc[found[role].index] - found[role]
            next_day = back > pd.Timedelta(0)
            found[role] = found[role].mask(next_day, found[role] + pd.Timedelta(days=1))
            what = f"took {sheet.title(role)} to be on the next day, over 12 hours on"
            sheet.note(next_day & (back < pd.Timedelta(hours=12)), what)
    if "date" in sheet and not sheet.dialect.same_day:
        _mention_night_shifts(sheet, days[first], of_day[first])
    return found


def _mention_night_shifts(sheet: Sheet, days: pd.Series, times: pd.Series) -> None:
    """Plants often book the hours after midnight to the day on which the shift began."""
    machines = [sheet["machine"]] if "machine" in sheet else []
    step = times.groupby([days, *machines]).diff()
    if (step < 0).mean() < 0.25:  # else the rows are in no order
        sheet.note(
            step < -0.75 * DAY,
            "kept the date where the clock passes midnight (correct it if it is the shift's date, "
            "or pass same_day=True)",
        )


def mention_dates(sheet: Sheet, times: pd.Series, *, of_day: bool) -> str:
    """Note a spare column of dates that the `times` seem to need, and return the advice.

    Times `of_day` need them all. Plain numbers do if the days lie over each other.
    """
    for place, title in sheet.spare().items():
        column = sheet.body[place]
        named = vocabulary.is_named(title, rf"(.* )?({_NAME})( no| number)?|date .*")
        sample = column.iloc[:50][~missing(column.iloc[:50])]
        if not (named or all_like(as_text(sample), _CELL)):
            continue
        column = column[~missing(column)]
        if column.nunique() < 2 or vocabulary.are_flags(vocabulary.keys(column)):
            continue
        if of_day or _overlap(sheet, times, column):
            note = f"column {title!r} looks like a date, and was not used: pass date={title!r}"
            sheet.notes.append(f"{note}, or ignore={title!r}")
            return f"is hours before the row above; {note}"
    return ""


def _overlap(sheet: Sheet, times: pd.Series, days: pd.Series) -> bool:
    """Whether one machine's times on two days overlap."""
    rows = pd.DataFrame({"time": times, "day": days, "machine": ""})
    if "machine" in sheet:
        rows["machine"] = sheet["machine"]
    spans = rows.groupby(["machine", "day"])["time"].agg(["min", "max"]).sort_values("min")
    before = spans["max"].groupby("machine").cummax().groupby("machine").shift()
    return bool((spans["min"] < before).any())


def mention_times_of_day(sheet: Sheet, role: str) -> None:
    """Note a spare column of times of day, beside a column that has only dates."""
    for place, title in sheet.spare().items():
        named = vocabulary.is_named(title, r"(start |arrival )?time( of day)?|start|from|begin")
        if named and kind_of(sheet.body[place]) == "span":
            sheet.notes.append(
                f"column {title!r} looks like a time of day, and was not used: pass "
                f"date={sheet.title(role)!r} and {role}={title!r}, or ignore={title!r}"
            )
