"""Dates that are in a separate column from the times of day."""

import re
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import pandas as pd

from fluidlib.traces import spare_columns
from fluidlib.traces.columns import Name, is_year, missing, take
from fluidlib.traces.numbers import all_like, as_text, kind_of, numbers, parse_spans, text_of
from fluidlib.traces.sheet import Columns, Hint, Sheet
from fluidlib.traces.timestamps import parse_timestamps
from fluidlib.traces.vocabulary import (
    DAY,
    ONE_DAY,
    SOURCES,
    are_flags,
    bare,
    is_named,
    keys,
    listed,
)

DAY_NUMBERS = (36526, 54789)  # a spreadsheet's, for the years 2000 to 2049
MONDAY = pd.Timestamp("2024-01-01")
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_SMALLEST_YYYYMMDD = 1e7  # the first number of eight digits
# Rules of thumb
_MOST_NEW_DAYS = 0.5  # of the rows: a label that changes more often is not the day
_MOST_DISORDER = 0.25  # of the rows: if more go back in time, the rows are in no order
_PAST_MIDNIGHT = 0.75 * DAY  # a clock that goes back further than this has passed midnight
_NAME = "date|day|datum|fecha|jour"
_ADVICE = "pass date=COLUMN if the times start again each day"
DATE_HINTS = [
    Hint(rf"(.* )?({_NAME})( no| number)?|date .*", "(?!true|false|yes|no).*", _ADVICE),
    Hint(".*", spare_columns.DATE, _ADVICE),
]


def take_dates(sheet: Sheet, roles: Sequence[str], date: Name, *, guess: bool) -> dict[str, str]:
    """Take the columns that `date` names, and return the role of each time's date.

    If `date` names none and `guess` is true, look for "date", or "start date" beside "start time".
    """
    names: list[Any] = [] if date is None else listed(date)
    if len(names) == 3 and any(is_year(sheet, sheet.place("date", name)) for name in names):
        names = [names]
    if not names and guess and not sheet.dialect.same_day and not _passes_24_hours(sheet[roles[0]]):
        names = _date_columns_by_name(sheet, roles) or _date_column_by_labels(sheet, roles[0])
    if len(names) not in (0, 1, len(roles)):
        raise ValueError(
            f"date= takes one column, a column for each of {', '.join(roles)}, or a year, a month "
            "and a day"
        )
    own_roles = ["date", *(f"date of {role}" for role in roles[1:])]
    take(sheet, own_roles, **dict(zip(own_roles, names, strict=False)))
    return dict(zip(roles, cycle(own_roles[: len(names)])))


def _date_columns_by_name(sheet: Sheet, roles: Sequence[str]) -> list[str]:
    stems = [re.sub(" ?time$", "", bare(sheet.title(role))) for role in roles]
    own = [sheet.find_unused(rf"{re.escape(stem)} ?({_NAME})") for stem in stems]
    if len(roles) > 1 and all(own):
        return list(map(str, own))
    shared = own[0] or sheet.find_unused("date") or sheet.find_unused(_NAME)
    if shared is None:
        return []
    column = sheet.column(shared)
    return [shared] if column[~missing(column)].nunique() > 1 else []  # one day needs no date


def _date_column_by_labels(sheet: Sheet, role: str) -> list[str]:
    """Find a column whose label changes wherever the clock goes back, in any language.

    A single row that is out of order would make many columns look like that. So a new day must have
    a second row, and the label of the day before must not come back after it.
    """
    if kind_of(sheet[role]) != "span":
        return []
    times = parse_spans(sheet, role, text_of(sheet, role), of_day=True)
    by_machine = times.groupby(sheet["machine"]) if "machine" in sheet else times
    back = by_machine.diff() < 0
    if not back.any():
        return []
    tab = {len(sheet.header) - 1: "sheet"} if sheet.tabs else {}
    for place, title in (tab | sheet.unused()).items():
        labels = keys(sheet.body[place])
        changes = labels != labels.shift()
        is_other = is_named(title, SOURCES) or are_flags(labels)
        if changes[back].all() and changes.mean() <= _MOST_NEW_DAYS and not is_other:
            advice = f"pass date={title!r} if that is the day, or else same_day=True"
            days = labels[changes]
            new_days = back & ~changes.shift(-1, fill_value=True)
            label_returns = (days == days.shift(2)).any()
            in_doubt = label_returns or not new_days.any()
            sheet.refuse_ambiguous(role, back & in_doubt, f"is before the row above; {advice}")
            sheet.add_note(f"used {title!r} as the day: {advice}")
            return [title]
    return []


def _passes_24_hours(times: pd.Series) -> bool:
    """Whether a clock counts on past 24 hours, and so needs no dates."""
    first_and_last = as_text(times.iloc[[0, -1]])
    return first_and_last.str.match(r"(2[5-9]|[3-9]\d|\d{3,}):|[1-9]\d* day").any()


def read_dates(sheet: Sheet, date_roles: dict[str, str]) -> Columns:
    """Return each time's midnight. An empty date is that of the row above."""
    roles = list(dict.fromkeys(date_roles.values()))
    numbered = kind_of(sheet["date"]) == "number"
    if sheet.dialect.date_format or not (numbered or all_like(text_of(sheet, "date"), r"[^0]+0*")):
        days = parse_timestamps(sheet, roles).local
    else:
        read = _days_from_numbers if numbered else _days_from_labels
        days = {role: read(sheet, role) for role in roles}
    written = {role: days[role].dt.normalize().reindex(sheet.body.index) for role in roles}
    current = written["date"].ffill()
    sheet.refuse("date", current.isna(), "holds no date")
    sheet.note_rows(written["date"].isna(), "took the date from the row above")
    filled = {role: column.fillna(current) for role, column in written.items()}
    return {role: filled[date_role] for role, date_role in date_roles.items()}


def _days_from_numbers(sheet: Sheet, role: str) -> pd.Series:
    """Parse days that are numbered 1, 2, 3, or as a spreadsheet numbers them, or as 20250303."""
    whole = numbers(sheet, role) // 1
    if whole.between(0, DAY_NUMBERS[1]).all():
        return from_day_numbers(whole)
    days = pd.to_datetime(whole.map("{:.0f}".format), format="%Y%m%d", errors="coerce")
    sheet.refuse(
        role, days.isna() | (whole < _SMALLEST_YYYYMMDD), "is not a date; pass date_format="
    )
    return days


def _days_from_labels(sheet: Sheet, role: str) -> pd.Series:
    """Read each new label as the next day, or an English weekday as the next day of that name."""
    labels = keys(sheet[role].dropna())
    sheet.refuse_ambiguous(role, (labels != "") & are_flags(labels), "is a yes/no flag, not a day")
    weekdays = labels.str[:3].map({name: k for k, name in enumerate(WEEKDAYS)})
    is_new = labels != labels.shift()
    steps = is_new if weekdays.hasnans else weekdays.diff().fillna(weekdays) % 7
    return MONDAY + pd.to_timedelta(steps.cumsum(), unit="D")


def from_day_numbers(days: pd.Series) -> pd.Series:
    """Convert a spreadsheet's day numbers to timestamps, to the millisecond."""
    return pd.Timestamp("1899-12-30") + (days * DAY * 1000).round().astype("timedelta64[ms]")


def join(sheet: Sheet, days: Columns, of_day: Columns) -> Columns:
    """Add dates to times. A later column with the first one's date may have passed midnight."""
    first, *later = of_day
    # A workbook may put all times of day on its day 1.
    whole_days = of_day[first].min() // DAY * DAY
    found = {
        role: days[role].loc[times.index] + pd.to_timedelta(times - whole_days, unit="s")
        for role, times in of_day.items()
    }
    for role in later:
        if days[role] is days[first]:
            back = of_day[first].loc[of_day[role].index] - of_day[role]
            found[role] = found[role].mask(back > 0, found[role] + ONE_DAY)
            what = f"took {sheet.title(role)} to be on the next day, over 12 hours later"
            sheet.note_rows(back.between(0, DAY / 2, "neither"), what)
    if "date" in sheet and not sheet.dialect.same_day:
        _note_night_shifts(sheet, days[first], of_day[first])
    return found


def _note_night_shifts(sheet: Sheet, days: pd.Series, times: pd.Series) -> None:
    """Note times after midnight that may have the date on which their shift began."""
    machines = [sheet["machine"]] if "machine" in sheet else []
    step = times.groupby([days, *machines]).diff()
    if (step < 0).mean() < _MOST_DISORDER:
        sheet.note_rows(
            step < -_PAST_MIDNIGHT,
            "kept the date where the clock passes midnight (correct it if it is the shift's date, "
            "or pass same_day=True)",
        )
