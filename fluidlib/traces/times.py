"""From columns to points in time. Numbers keep their unit; clocks and dates become seconds."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd

from fluidlib import checks
from fluidlib.traces import dates
from fluidlib.traces.columns import Name
from fluidlib.traces.lengths import lengths, seconds
from fluidlib.traces.numbers import (
    KIND_SAMPLE,
    all_like,
    as_text,
    kind_of,
    numbers,
    parse_spans,
    text_of,
)
from fluidlib.traces.sheet import SKIP_BAD, USE_PANDAS, Columns, Hint, Sheet
from fluidlib.traces.timestamps import (
    Stamps,
    digits,
    in_one_zone,
    local_times,
    parse_timestamps,
    zoneless,
)
from fluidlib.traces.vocabulary import DAY

_DIGIT_STAMP = r"\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){1,2})?"
_SHORT_STAMP = (  # with no century, no day or no minutes, a stamp could also be another number
    rf"{_DIGIT_STAMP}|(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d[0-2]\d)?"
)
_HUGE = 1e8  # a clock that starts at 0 seldom counts so far
_SINCE_1970 = (1e9, 2.5e9)  # seconds, for the years 2001 to 2049
# Rules of thumb
_MOSTLY_DATES = 0.8  # of the first cells must spell a date; the others are then typing errors
_CLOCK_SAMPLE = 50  # cells that must look like 08.50 or 0850 before the whole column is searched
_FEWEST_CLOCK_CELLS = 4  # fewer plain numbers could all look like times of day by chance
# Durations are not in days if, as days, they would fill the log this many times over. A unit in
# their header is evidence too, so then a smaller factor is enough.
_OVERFILL = 100
_OVERFILL_WITH_UNIT = 3


def instants(sheet: Sheet, *roles: str, date: Name = None, local_clock: bool = False) -> Columns:
    """Parse columns of points in time, all numbers or all timestamps, and set the sheet's unit.

    Apply `seconds` to their differences, which are exact until then. `date` names the column that
    gives times of day their date. With `local_clock`, timestamps are in local time, and not UTC.
    """
    first = roles[0]
    on_a_clock = _are_times_of_day(sheet, roles)
    date_roles = dates.take_dates(sheet, roles, date, guess=on_a_clock)
    sheet.unit = 1
    if date_roles and (on_a_clock or not _has_own_dates(sheet, first)):
        days = dates.read_dates(sheet, date_roles)
        of_day = {role: _time_of_day(sheet, role) for role in roles}
        stamps = zoneless(dates.join(sheet, days, of_day))
    elif on_a_clock and not sheet.dialect.date_format:
        found = {role: _time_of_day(sheet, role) for role in roles}
        _check_one_day(sheet, first, found[first])
        return found
    else:
        if kind_of(sheet[first]) == "number" and not _fits_date_format(sheet, first):
            found = {role: numbers(sheet, role) for role in roles}
            if not _take_as_dates(sheet, found):
                return _from_numbers(sheet, found, local_clock)
        stamps = _read_timestamps(sheet, roles)
    found = in_one_zone(sheet, stamps, local_clock=local_clock)
    sheet.utc_offset = in_one_zone(sheet, stamps, local_clock=True)[first] - found[first]
    return found


def _has_own_dates(sheet: Sheet, role: str) -> bool:
    """Whether a column has real timestamps. A spreadsheet may give times of day a dummy date."""
    if kind_of(sheet[role]) != "timestamp":
        return False
    days = local_times(sheet, role).dt.normalize()
    return days.nunique() > 1 or sheet["date"].nunique() < 2


def _fits_date_format(sheet: Sheet, role: str) -> bool:
    """Whether the option `date_format` applies to a column of numbers."""
    spelling = sheet.dialect.date_format
    if spelling is None or sheet[role].dtype == object:
        return bool(spelling)
    return pd.to_datetime(digits(sheet[role]), format=spelling, errors="coerce").count() > 0


def _take_as_dates(sheet: Sheet, found: Columns) -> bool:
    """Whether nearly all numbers look like 20250303075500. If so, prepare to parse them."""
    first = next(iter(found))
    cells = digits(found[first].iloc[:KIND_SAMPLE])
    stamps = cells[cells.str.fullmatch(f"(19|20){_DIGIT_STAMP}")]
    unit = sheet.unit_of(first)
    if len(stamps) < _MOSTLY_DATES * len(cells) or (unit and unit < DAY):
        return False
    # Each code has two characters and reads two digits, except %Y, which reads four.
    spelling = "%Y%m%d%H%M%S"[: len(stamps.iloc[0]) - 2]
    sheet.dialect = replace(sheet.dialect, date_format=spelling)
    for role, values in found.items():
        sheet[role] = values
    return True


def _read_timestamps(sheet: Sheet, roles: tuple[str, ...]) -> Stamps:
    """Parse columns of dates and times. A later column may give only the time of day."""
    first = roles[0]
    undated = [
        role
        for role in roles[1:]
        if kind_of(sheet[role]) == "span" and not sheet.dialect.date_format
    ]
    local, offsets = parse_timestamps(sheet, [role for role in roles if role not in undated])
    midnight = local[first].dt.normalize()
    if undated:
        of_day = {first: seconds(local[first] - midnight)}
        of_day |= {role: _time_of_day(sheet, role) for role in undated}
        local |= dates.join(sheet, dict.fromkeys(of_day, midnight), of_day)
        offsets |= {role: offsets[first].loc[local[role].index] for role in undated}
    if (local[first] == midnight).all():
        advice = f"pass date={sheet.title(first)!r} and {first}=COLUMN if that is the time of day"
        sheet.hints.append(Hint(".*", r"\d\d?[:h]\d.*", advice))
    return Stamps({role: local[role] for role in roles}, offsets)


def _are_times_of_day(sheet: Sheet, roles: tuple[str, ...]) -> bool:
    """Whether the columns hold times of day: 8:50, or 08.50, since no decimal begins with 08."""
    column = sheet[roles[0]].dropna()
    if kind_of(column) == "span" or sheet.dialect.clock in ("h.mm", "hhmm"):
        return kind_of(column) != "timestamp" or all_like(as_text(column), r"00?\.00\.00")
    if sheet.dialect.decimal or sheet.unit_of(roles[0]) or column.dtype != object:
        return False
    if not all_like(as_text(column.iloc[:_CLOCK_SAMPLE]), r"00?\.00|0000"):
        return False
    text = pd.concat([text_of(sheet, role) for role in roles])
    if not text.str.fullmatch(r"([01]?\d|2[0-4])\.?[0-5]\d").all():
        return False
    if text.str.match(r"0\d\.").any():
        sheet.add_note(
            f"read {text.iloc[0]} as hours and minutes (pass clock='h.mm' if so, or decimal='.')"
        )
        sheet.dialect = replace(sheet.dialect, clock="h.mm")
        return True
    round_numbers = text.str.endswith(("00", "25", "50")).all()
    if len(text) >= _FEWEST_CLOCK_CELLS and not round_numbers:
        clock = "h.mm" if "." in text.iloc[0] else "hhmm"
        sheet.add_note(
            f"read {text.iloc[0]} as a plain number, but every cell could be a time of day (pass "
            f"clock={clock!r} if so, or decimal='.')"
        )
    return False


def _time_of_day(sheet: Sheet, role: str) -> pd.Series:
    """Parse a column as seconds since midnight."""
    clock = sheet.dialect.clock
    text = text_of(sheet, role)
    kind = kind_of(text)
    if clock == "h.mm" and all_like(text, r"00?\.00\.00"):
        text = text.str.replace(".", ":")
        kind = "span"
    if kind == "span":
        text = text.str.removeprefix("1900-01-01 ")  # how a spreadsheet shows that midnight passed
        return parse_spans(sheet, role, text, of_day=True)
    if kind == "timestamp":
        stamps = local_times(sheet, role)
        return seconds(stamps - stamps.dt.normalize())
    values = numbers(sheet, role)
    if clock in ("h.mm", "hhmm"):
        hhmm = values * 100 if clock == "h.mm" else values
        hours, minutes = divmod(hhmm.round(), 100)
        sheet.refuse(role, (minutes >= 60) | (hours > 24) | (hours < 0), f"is not {clock}")
        return 3600.0 * hours + 60 * minutes
    if unit := sheet.unit_of(role):
        return values * float(unit)
    problem = "is not a time of day; pass clock='h.mm' or clock='hhmm', or put a unit in the header"
    sheet.refuse_ambiguous(role, values > 1, problem)
    return (values * DAY).round(3)  # a spreadsheet's fraction of a day


def _check_one_day(sheet: Sheet, role: str, times: pd.Series) -> None:
    if times.max() >= DAY or sheet.dialect.same_day:
        return
    problem = "is hours before the row above: pass date= if midnight passed, or else same_day=True"
    sheet.refuse_ambiguous(role, times.diff() < -DAY / 2, problem)
    sheet.hints += dates.DATE_HINTS


def _from_numbers(sheet: Sheet, found: Columns, local_clock: bool) -> Columns:
    """Put numbers in the unit of the first column, and recognize those that are dates."""
    leader, *later = found
    first = found[leader]
    title = sheet.title(leader)
    sheet.unit = sheet.unit_of(leader)
    for role in later:
        unit = sheet.unit_of(role)
        if unit and sheet.unit and unit != sheet.unit:
            found[role] = found[role] * unit / sheet.unit
    if not first.is_monotonic_increasing:
        sheet.hints += dates.DATE_HINTS
    for size in (1, 1e-3, 1e-6, 1e-9):  # seconds to nanoseconds
        if sheet.unit is None and (first * size).between(*_SINCE_1970).all():
            sheet.unit = size
    spelled = digits(first.iloc[:KIND_SAMPLE]).str.fullmatch(_SHORT_STAMP).all()
    huge = sheet.unit is None and first.median() > _HUGE
    if huge or (spelled and not sheet.unit_of(leader)):
        sheet.add_note(
            f"{title} looks like timestamps, but was read as plain numbers: pass "
            "date_format= if the digits spell a date, or else put their unit in the header"
        )
    in_days = sheet.unit in (None, DAY) and first.between(*dates.DAY_NUMBERS).all()
    if in_days and (local_clock or _are_day_numbers(sheet, first)):
        sheet.unit = 1
        return {role: dates.from_day_numbers(days) for role, days in found.items()}
    if in_days and (first % 1).any() and sheet.unit is None:
        sheet.add_note(f"{title} looks like a spreadsheet's day numbers, so times are in days")
    if local_clock:
        raise ValueError(
            f"shifts= needs dates or times of day, and {title!r} holds plain numbers; {USE_PANDAS}"
        )
    return found


def _are_day_numbers(sheet: Sheet, days: pd.Series) -> bool:
    """Whether the durations beside these numbers show them to be a spreadsheet's day numbers."""
    role = next((role for role in ("service", "duration") if role in sheet), None)
    if role is None:
        return False
    values, unit = lengths(sheet, role)
    span = np.ptp(days)
    overfill = _OVERFILL_WITH_UNIT if unit else _OVERFILL
    too_long = span > 0 and values.sum() > overfill * span
    if unit is not None:
        return unit != DAY and (too_long or (role == "duration" and (days % 1).any()))
    if too_long:
        sheet.add_note(
            f"read the times as a spreadsheet's day numbers, and {sheet.title(role)} as seconds "
            "(pass unit='s' to confirm that, or another unit)"
        )
    return too_long


def parse_moment(sheet: Sheet, name: str, value: object, like: pd.Series) -> pd.Timestamp | float:
    """Parse the argument `name` as a point in time, of the same kind as the column `like`."""
    if like.dtype.kind != "M":
        return checks.number(name, value)
    if isinstance(value, datetime.date | str) and str(value)[:4].isdigit():
        stamp = pd.to_datetime(value, errors="coerce", utc=True)
        if stamp is not pd.NaT:
            return stamp.tz_localize(None)
    raise ValueError(f"{name} must be a date such as '2025-03-31', not {value!r}")


def refuse_earlier(sheet: Sheet, role: str, times: pd.Series, since: pd.Series, what: str) -> None:
    """Refuse `times` that are earlier than the times `since`, which they must follow."""
    undated = times.dtype.kind != "M" and kind_of(sheet[role]) == "span"
    advice = "; if midnight passed, give the dates with date=" if undated else SKIP_BAD
    sheet.refuse(role, times < since.loc[times.index], f"is before {what}{advice}")


def in_order(sheet: Sheet, times: pd.Series) -> pd.Index:
    """Sort the rows `by_time`, and note those that were out of order."""
    sheet.note_rows(times < times.cummax(), "sorted rows that were out of order")
    return by_time(times)


def by_time(times: pd.Series) -> pd.Index:
    """Sort the rows by time. Ties keep their order, or reverse it if the newest row is first."""
    newest_first = times.is_monotonic_decreasing and not times.is_monotonic_increasing
    return (times[::-1] if newest_first else times).sort_values(kind="stable").index
