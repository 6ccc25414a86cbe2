"""From columns to lengths of time, in the unit of the points in time beside them."""

from typing import NamedTuple

import pandas as pd

from fluidlib import checks
from fluidlib.traces.numbers import as_text, kind_of, numbers, parse_spans
from fluidlib.traces.sheet import SKIP, Sheet
from fluidlib.traces.vocabulary import key, seconds_in


class Lengths(NamedTuple):
    """A column of lengths, before any change of unit."""

    amounts: pd.Series
    unit: float | None  # in seconds, if known


def lengths(sheet: Sheet, role: str) -> Lengths:
    """A column of numbers or of h:mm:ss, none negative."""
    column, unit = sheet[role].dropna(), sheet.unit_of(role)
    if column.dtype.kind == "m":
        values, unit = seconds(column), 1
    elif kind_of(column) == "span":
        values, unit = parse_spans(sheet, role, as_text(column), of_day=False), 1
    else:
        values = numbers(sheet, role).astype(float)
    sheet.refuse(role, values < 0, f"is negative{SKIP}")
    if role in sheet.factors:  # the user's own conversion, to which we must add none
        return Lengths(values * sheet.factors[role], None)
    return Lengths(values, unit)


def durations(sheet: Sheet, role: str) -> pd.Series:
    """`lengths` in the sheet's unit; if that is unknown, `unit=` turns them into seconds."""
    values, own = lengths(sheet, role)
    target = sheet.unit or (1 if role in sheet.given_units else None)
    return values * own / target if own and target and own != target else values


def give_unit(sheet: Sheet, role: str, unit: str | float | None) -> None:
    """Take the option `unit=`, which goes before the header of the column of lengths."""
    if unit is None:
        return
    if role not in sheet:
        raise ValueError(f"unit= is that of a column of lengths, which {role}= names")
    if not isinstance(unit, str):
        sheet.factors[role] = checks.positive("unit", unit)
    elif size := seconds_in(key(unit)):
        sheet.given_units[role] = size
    else:
        raise ValueError(f"unknown unit {unit!r}: give 'ms', 's', 'min', 'h', 'days', or a factor")


def seconds(differences: pd.Series) -> pd.Series:
    """Lengths of time as floats."""
    if differences.dtype.kind == "m":
        return differences / pd.Timedelta(seconds=1)
    return differences.astype(float)


def mention_short(sheet: Sheet, role: str, starts: pd.Series) -> None:
    """Note lengths with no unit that are taken for seconds or less, if minutes would fit better."""
    if not sheet.unit or sheet.unit > 1 or sheet.unit_of(role) or role in sheet.factors:
        return
    values, unit = lengths(sheet, role)
    gaps = seconds(starts.sort_values().diff())
    apart = gaps > 0
    if unit is None and apart.mean() > 0.4 and values.mean() < gaps[apart].median() / 30:
        sheet.say(
            f"{sheet.title(role)} has no unit, and is very small for the unit of the times: pass "
            "its own, such as unit='s', unit='min' or unit='h'"
        )
