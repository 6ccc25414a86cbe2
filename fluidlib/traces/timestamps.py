"""Parse cells that hold a date and a time."""

import math
import re
import zoneinfo
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fluidlib.traces.numbers import all_like, as_text, shapes
from fluidlib.traces.sheet import USE_PANDAS, Columns, Sheet
from fluidlib.traces.vocabulary import ONE_DAY

_ZONE = (
    r"(?i)^(.*?\d:\d\d[:.,\d]*(?: ?[ap]\.?m\b\.?)?) ?"  # up to the end of the time of day
    r"([a-z]{1,5})?(?:([-+])(\d\d?):?(\d\d)?)?$"  # a name, an offset, or both
)
_OFFSETS = {"": 0, "Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
_OFFSETS |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_NUMERIC = r"^(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)\b,?(.*)$"
_DOTTED = r"^(\d+[-/.]\d+[-/.]\d+ \d\d?)\.(\d\d)(?:\.(\d\d))?$"  # a date, then 8.50
_ISO = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?"
_DATE_CELL = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)?"  # a workbook's, which needs no date_format
_TIME = r"(,? (at )?\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]\.?m\.?)?)?"
_DAY = r"\d\d?(st|nd|rd|th|\.)?"
_MONTH = r"[a-z]{3,9}\.?"
_DATE = rf"\d{{4}}-\d\d?-\d\d?|{_DAY}[- ]{_MONTH}[-, ]+(\d\d)?\d\d|{_MONTH} {_DAY},? \d{{4}}"
_SPELLED = rf"(?i)([a-z]+\.?,? )?({_DATE}){_TIME}"  # perhaps with a weekday first

_TWO_PARTS = r"0+[-/.]\w+[-/.]0+( [^ ].*)?"  # the shape of a date, a space and a time of day

# Rules of thumb for dates whose day and month a spreadsheet may have swapped
_SPLIT_FRACTION = 0.9  # of the dates must fit that pattern
_CLOSER = 3  # swapping back must bring successive rows this much closer, which is rare by chance
_ANY_DAY = "2000-01-01"  # lets a time of day be parsed as a timestamp

Refuse = Callable[..., None]  # takes the wrong cells, the problem, and whether they are `ambiguous`


class Stamps(NamedTuple):
    """Columns of timestamps, as they were written."""

    local: Columns
    offsets: Columns  # from UTC, in hours; NaN where none is given


def local_times(sheet: Sheet, role: str) -> pd.Series:
    """Parse one column of timestamps, ignoring their time zone."""
    return parse_timestamps(sheet, [role]).local[role]


def parse_timestamps(sheet: Sheet, roles: Sequence[str]) -> Stamps:
    """Parse the columns together, as one may show the order of day and month in another."""
    stored = {role: sheet[role].dropna() for role in roles}
    if all(map(pd.api.types.is_datetime64_dtype, stored.values())):
        return zoneless(stored)
    texts = {role: digits(column) for role, column in stored.items()}
    text = pd.concat(texts.values(), ignore_index=True)
    ends = np.cumsum([len(column) for column in texts.values()])

    def by_role(joined: pd.Series) -> Columns:
        return {
            role: joined.iloc[end - len(column) : end].set_axis(column.index)
            for (role, column), end in zip(texts.items(), ends, strict=True)
        }

    def refuse(wrong: pd.Series, problem: str, ambiguous: bool = False) -> None:
        check = sheet.refuse_ambiguous if ambiguous else sheet.refuse
        for role, marked in by_role(wrong).items():
            check(role, marked, problem)

    offset = pd.Series(np.nan, text.index)
    if spelling := sheet.dialect.date_format:
        local = pd.to_datetime(text, format=spelling, errors="coerce", utc=True).dt.tz_convert(None)
        cells = _from_iso(text[local.isna()].str.extract(f"^({_DATE_CELL})$")[0])
        local = _undo_swap(local.fillna(cells), local.isna(), sheet)
        refuse(local.isna(), f"does not match date_format={spelling!r}")
        if "%z" in spelling:
            offset[:] = 0
    elif all_like(text, _ISO):
        local = _from_iso(text)
    else:
        text, offset = _split_zone(text, refuse)
        local = _parse(text, sheet, refuse)
    refuse(local.isna(), "is not a date such as 2025-03-31 08:00: date_format= reads other forms")
    return Stamps(by_role(local), by_role(offset))


def digits(column: pd.Series) -> pd.Series:
    """Convert cells to text, in which a stored number such as 20250303 has just its digits."""
    if pd.api.types.infer_dtype(column) != "string":
        column = column.astype(str).astype(object).str.removesuffix(".0")
    return as_text(column)


def zoneless(local: Columns) -> Stamps:
    """Wrap timestamps that name no time zone."""
    return Stamps(local, {role: pd.Series(np.nan, times.index) for role, times in local.items()})


def _from_iso(text: pd.Series) -> pd.Series:
    """Parse ISO 8601 timestamps. 24:00 is the midnight at the end of its day."""
    stamps = pd.to_datetime(text, format="ISO8601", errors="coerce")
    days = text[stamps.isna()].str.extract(r"^(.*)[ T]24:00(?::00)?$", expand=False)
    return stamps.fillna(pd.to_datetime(days, format="ISO8601", errors="coerce") + ONE_DAY)


def _parse(text: pd.Series, sheet: Sheet, refuse: Refuse) -> pd.Series:
    """Parse local times. For speed, each distinct date and time of day is parsed only once."""
    if all_like(text, _ISO):  # now that any time zone has been split off
        return _from_iso(text)
    if not all_like(text, _TWO_PARTS):
        return _parse_each(text, sheet, refuse)

    def parse_part(which: int, prefix: str = "") -> pd.Series:
        parts = [cell.partition(" ")[which] for cell in text.tolist()]
        codes, cells = pd.factorize(np.array(parts, object))

        def for_all(values: pd.Series) -> pd.Series:
            return pd.Series(values.to_numpy()[codes], text.index)

        def refuse_all(wrong: pd.Series, problem: str, ambiguous: bool = False) -> None:
            refuse(for_all(wrong), problem, ambiguous)

        distinct = pd.Series([f"{prefix} {cell}".strip() for cell in cells], dtype=object)
        if all_like(distinct, _ISO):
            return for_all(_from_iso(distinct))
        return for_all(_parse_each(distinct, sheet, refuse_all))

    dates = parse_part(0)  # before the first space
    times_of_day = parse_part(2, _ANY_DAY) - pd.Timestamp(_ANY_DAY)  # after it
    return dates + times_of_day


def _parse_each(text: pd.Series, sheet: Sheet, refuse: Refuse) -> pd.Series:
    """Parse every cell. Month names need a slower parser, which gets no other text to guess at."""
    is_cell = text.str.fullmatch(_ISO)
    text = _year_first(text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True), sheet, refuse)
    other = text[~text.str.fullmatch(_ISO)]
    spelled = pd.to_datetime(
        other.where(other.str.fullmatch(_SPELLED)), format="mixed", errors="coerce"
    )
    text = text.mask(text.index.isin(other.index), spelled.astype(str).astype(object))
    return _undo_swap(_from_iso(text), is_cell, sheet)


def _undo_swap(stamps: pd.Series, is_cell: pd.Series, sheet: Sheet) -> pd.Series:
    """Undo what a spreadsheet does to 02/12/2024 if it expects the other order of day and month.

    It makes date cells of the days up to 12, with day and month swapped, and leaves the rest as
    text. If nearly all dates are split in that way, the date cells are suspect. They are swapped
    back only if that brings successive rows much closer in time.
    """
    early = stamps.dt.day <= 12
    doubtful = early & is_cell
    if is_cell.all() or not doubtful.any() or (early == is_cell).mean() < _SPLIT_FRACTION:
        return stamps
    day_as_month = stamps[doubtful].dt.strftime("%Y-%d-%m %H:%M:%S.%f")
    swapped = stamps.mask(doubtful, _from_iso(day_as_month))
    closer = _CLOSER * swapped.diff().abs().sum() < stamps.diff().abs().sum()
    sheet.add_note(
        "date cells up to the 12th are mixed with text for later days, as when a spreadsheet has "
        f"swapped day and month, and were {'swapped back' if closer else 'kept'}: if that is "
        f"wrong, {USE_PANDAS}"
    )
    return swapped if closer else stamps


def in_one_zone(sheet: Sheet, stamps: Stamps, *, local_clock: bool) -> Columns:
    """Convert timestamps to UTC, or to the `local_clock`, by which shifts are defined."""
    try:
        zone = zoneinfo.ZoneInfo(sheet.dialect.timezone) if sheet.dialect.timezone else None
    except (KeyError, ValueError, OSError):
        raise ValueError(f"unknown timezone {sheet.dialect.timezone!r}") from None
    local, offsets = stamps
    if zone is None and not any(offset.notna().any() for offset in offsets.values()):
        return local
    found = {}
    for role, times in local.items():
        given = offsets[role].notna()
        utc = times - (offsets[role].fillna(0) * 3600).round().astype("timedelta64[s]")
        if zone is None:
            sheet.refuse_ambiguous(
                role, ~given, "has no time zone, but other rows have one; pass timezone="
            )
            found[role] = times if local_clock else utc
        elif local_clock:
            there = utc.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
            found[role] = there.where(given, times)
        else:
            placed = times.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
            found[role] = utc.where(given, placed.dt.tz_convert(None))
            problem = "falls in the hour when the clocks change; add its offset, such as +01:00"
            sheet.refuse(role, found[role].isna(), problem)
    return found


def _split_zone(text: pd.Series, refuse: Refuse) -> tuple[pd.Series, pd.Series]:
    """Split cells into the local time, and its offset in hours where one is given."""
    found = [re.match(_ZONE, shape) for shape in shapes(text)]
    lengths = {len(match[0]) - len(match[1]) if match else 0 for match in found}
    if lengths == {0}:
        return text, pd.Series(np.nan, text.index)
    if len(lengths) == 1:  # no need to search each cell
        local = text.str[: -max(lengths)]
    else:
        local = text.str.extract(_ZONE)[0].fillna(text)
    endings = list(map(str.removeprefix, text.tolist(), local.tolist()))
    codes, zones = pd.factorize(np.array(endings, object))
    offset = pd.Series(np.array([_offset_in_hours(zone) for zone in zones])[codes], text.index)
    refuse(np.isinf(offset), "names a time zone that is unknown or ambiguous; write its offset")
    return local, offset


def _offset_in_hours(zone: str) -> float:
    """Return the offset of a zone such as Z, CET or +05:30: NaN for none, infinite if unknown."""
    found = re.match(_ZONE, f"0:00{zone}")
    if not (found and zone.strip()):
        return math.nan
    _, name, sign, hours, minutes = found.groups("")
    shift = int(hours or 0) + int(minutes or 0) / 60
    return _OFFSETS.get(name.upper(), math.inf) + (-shift if sign == "-" else shift)


def _year_first(text: pd.Series, sheet: Sheet, refuse: Refuse) -> pd.Series:
    """Rewrite numeric dates as year-month-day."""
    text = text.str.replace(r"^(\d{4})[-/.](\d\d?)[-/.](\d\d?)(T|\b)", r"\1-\2-\3 ", regex=True)
    text = text.str.replace(r" (?=[ ,]|$)", "", regex=True)
    text = text.str.replace(_DOTTED, lambda at: f"{at[1]}:{at[2]}:{at[3] or '00'}", regex=True)
    first, mark, second, year, rest = (
        part.astype(object) for _, part in text.str.extract(_NUMERIC).items()
    )
    problem = "could begin or end with its year; pass date_format="
    refuse(text.str.match(r"\d\d?- ?\d\d?- ?\d\d\b"), problem, ambiguous=True)
    dayfirst = sheet.dialect.dayfirst
    one = first.astype(float)
    two = second.astype(float)
    if dayfirst is None:
        month_first = two.max() > 12
        dayfirst = one.max() > 12 or ((mark == ".").any() and not month_first)
        if not (dayfirst or month_first):
            problem = "could have the day or the month first; pass dayfirst=True or dayfirst=False"
            refuse(abs(one - two) > 0, problem, ambiguous=True)
    day, month = (first, second) if dayfirst else (second, first)
    order = "day" if dayfirst else "month"
    problem = f"does not have the {order} first, although other rows or dayfirst= require that"
    refuse(month.astype(float) > 12, problem)
    # As in strptime, a year of two digits lies between 1969 and 2068.
    year = year.str.replace(r"^(?=(69|[7-9]\d)$)", "19", regex=True)
    year = year.str.replace(r"^(?=\d\d$)", "20", regex=True)
    return (year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + rest).fillna(text)
