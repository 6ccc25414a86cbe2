"""From columns to durations, in the unit of the points in time beside them."""

from typing import NamedTuple

import pandas as pd

from fluidlib import checks
from fluidlib.traces.numbers import as_text, kind_of, numbers, parse_spans
from fluidlib.traces.sheet import SKIP_BAD, Sheet
from fluidlib.traces.vocabulary import key, seconds_in

# Rules of thumb for durations that have no unit and may not be in seconds
_FEWEST_DISTINCT = 0.4  # of the starts; if most coincide, the times between them say little
_VERY_SHORT = 30  # durations this many times shorter than the time between starts are suspect


class Lengths(NamedTuple):
    """A column of durations, before any change of unit."""

    amounts: pd.Series
    unit: float | None  # in seconds, if known


def lengths(sheet: Sheet, role: str) -> Lengths:
    """Parse a column of numbers or of h:mm:ss, and refuse negative values."""
    column = sheet[role].dropna()
    unit = sheet.unit_of(role)
    if column.dtype.kind == "m":
        values = seconds(column)
        unit = 1
    elif kind_of(column) == "span":
        values = parse_spans(sheet, role, as_text(column), of_day=False)
        unit = 1
    else:
        values = numbers(sheet, role).astype(float)
    sheet.refuse(role, values < 0, f"is negative{SKIP_BAD}")
    if role in sheet.factors:  # the user's own conversion, to which we must add none
        return Lengths(values * sheet.factors[role], None)
    return Lengths(values, unit)


def durations(sheet: Sheet, role: str) -> pd.Series:
    """Return `lengths` in the sheet's unit. If that is unknown, a named `unit` gives seconds."""
    values, own = lengths(sheet, role)
    target = sheet.unit or (1 if role in sheet.given_units else None)
    if own and target and own != target:
        return values * own / target
    return values


def set_unit(sheet: Sheet, role: str, unit: str | float | None) -> None:
    """Apply the option `unit`, which overrides the header of the column of durations."""
    if unit is None:
        return
    if role not in sheet:
        raise ValueError(f"unit= applies to a column of durations, so name one in {role}=")
    if not isinstance(unit, str):
        sheet.factors[role] = checks.positive("unit", unit)
    elif size := seconds_in(key(unit)):
        sheet.given_units[role] = size
    else:
        raise ValueError(f"unknown unit {unit!r}: give 'ms', 's', 'min', 'h', 'days', or a factor")


def seconds(differences: pd.Series) -> pd.Series:
    """Convert time differences to seconds. Plain numbers keep their unit."""
    if differences.dtype.kind == "m":
        return differences / pd.Timedelta(seconds=1)
    return differences.astype(float)


def note_short(sheet: Sheet, role: str, starts: pd.Series) -> None:
    """Note durations with no unit that are read as seconds or less, if minutes seem likelier."""
    if not sheet.unit or sheet.unit > 1 or sheet.unit_of(role) or role in sheet.factors:
        return
    values, unit = lengths(sheet, role)
    gaps = seconds(starts.sort_values().diff())
    apart = gaps > 0
    if unit is not None or apart.mean() <= _FEWEST_DISTINCT:
        return
    if values.mean() < gaps[apart].median() / _VERY_SHORT:
        sheet.add_note(
            f"{sheet.title(role)} has no unit, and is very small for the unit of the times: pass "
            "its unit, such as unit='s', unit='min' or unit='h'"
        )
