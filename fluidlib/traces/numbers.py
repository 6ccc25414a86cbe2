"""Parse cells that hold numbers, with a decimal point or comma, or durations."""

import re
from numbers import Real

import numpy as np
import pandas as pd

from fluidlib.traces.sheet import Sheet
from fluidlib.traces.vocabulary import DAY, seconds_in

_NUMBER = r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?"
_WITH_MARK = {  # for decimals, while the other mark may group thousands
    ".": r"[-+]?([1-9]\d{0,2}(,\d{3})+|\d*)(\.\d*)?([eE].*)?",
    ",": r"[-+]?([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?([eE].*)?",
}
_STORED = r"\d\.\d{16}e.*"  # as `as_text` spells a cell that held a number
_CLOCK = (
    r"(?i)^(?:(?P<days>\d+) days?,? )?(?P<first>\d+)[:h](?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?"
    r"(?P<fraction>[.,]\d+)? ?(?:(?P<half>[ap])\.?m\.?)?$"
)
_WITH_UNITS = (  # ods gives a duration of over a day as PT40H00M00S
    r"(?i)(pt)?(\d+(\.\d+)? ?(d|days?|h|hrs?|hours?|m|mins?|minutes?|s|secs?|seconds?|ms) ?)+"
)
# Patterns for `shapes`, in which 0 stands for any digit. Columns that fit them take a fast path.
_CLEAN = r"([-0./]{8,10} )?[-+0.,:eETZ/]*"  # a number or a timestamp, with nothing to clean up
_FLOAT = r"[-+]?(0{1,99}\.?0*|\.0+)([eE][-+]?00?)?"  # too few digits to overflow
_INTEGER = r"-?0{1,99}"
KIND_SAMPLE = 15  # the first cells, which decide what a column holds; this saves a pass over it
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)


def shapes(text: pd.Series) -> set[str]:
    """Return the distinct cells with every digit made 0. A long column has few such shapes."""
    zeroed = "\0".join(text.tolist()).encode().translate(_ZEROS)
    return {shape.decode() for shape in set(zeroed.split(b"\0"))}


def all_like(text: pd.Series, pattern: str) -> bool:
    """Whether every cell matches a `pattern`, which must treat all digits alike."""
    return all(re.fullmatch(pattern, shape) for shape in shapes(text))


def as_text(column: pd.Series) -> pd.Series:
    """Convert cells to plain text. Stored numbers get an exponent, so that none is ambiguous."""
    if pd.api.types.infer_dtype(column) != "string":
        column = pd.Series(map(_cell_as_text, column.astype(object)), column.index, object)
    if not all_like(column, _CLEAN):
        column = column.str.normalize("NFKC").str.replace("−", "-").str.strip("'=\"")
        column = column.str.replace(r"\s+", " ", regex=True)
        grouped = column.str.fullmatch(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d+)?")
        column = column.mask(grouped, column.str.replace(r"[ '’]", "", regex=True))
    return column


def text_of(sheet: Sheet, role: str) -> pd.Series:
    """Return the cells of a column that are not missing, as plain text."""
    return as_text(sheet[role].dropna())


def _cell_as_text(cell: object) -> str:
    if isinstance(cell, Real) and not isinstance(cell, bool):
        return f"{float(cell):.16e}"
    return str(cell)


def numbers(sheet: Sheet, role: str) -> pd.Series:
    """Parse a column of plain numbers. As in all the parsers, missing cells are left out.

    The decimal mark is inferred from the cells. If they are ambiguous, the user must give it.
    """
    column = sheet[role].dropna()
    if column.dtype.kind in "iuf":
        sheet.refuse(role, np.isinf(column), "is not finite")
        return column.astype(float if column.dtype.kind == "f" else "int64")
    text = as_text(column)
    dotted = sheet.dialect.decimal == "." or (not sheet.dialect.decimal and sheet.delimiter != ";")
    if all_like(text, _FLOAT if dotted else _INTEGER):
        return text.astype(float)
    problem = "is not a number: a column needs one form throughout, such as 90, 1:30:00 or 90 min"
    sheet.refuse(role, ~text.str.fullmatch(_NUMBER), problem)
    fits = {mark: text.str.fullmatch(f"{form}|{_STORED}") for mark, form in _WITH_MARK.items()}
    mark = sheet.dialect.decimal or max(fits, key=lambda mark: fits[mark].sum())
    sheet.refuse(
        role,
        ~fits[mark],
        f"does not use {mark!r} as its decimal mark, as the rest of the column does",
    )
    if sheet.dialect.decimal is None and fits["."].all() and fits[","].all():
        either = text.str.fullmatch(r"[^eE]*[.,][^eE]*")
        problem = "could have a decimal or a thousands separator; pass decimal='.' or decimal=','"
        sheet.refuse_ambiguous(role, either, problem)
    stored = text.str.fullmatch(_STORED)
    thousands_mark = "," if mark == "." else "."
    plain = text.str.replace(thousands_mark, "").str.replace(",", ".")
    values = plain.mask(stored, text).astype(float)
    sheet.refuse(role, ~np.isfinite(values), "is too large")
    return values


def kind_of(column: pd.Series) -> str:
    """Classify a column by its first values: "number", "span" (1:02:03, 5 min) or "timestamp"."""

    def kind(cell: str) -> str:
        dotted_date = re.fullmatch(r"\d+\.\d\d?\.\d+", cell)
        if re.fullmatch(_NUMBER, cell) and not dotted_date:
            return "number"
        return "span" if re.match(_CLOCK, cell) or re.fullmatch(_WITH_UNITS, cell) else "timestamp"

    filled = column.dropna() if column.iloc[:KIND_SAMPLE].hasnans else column
    kinds = [kind(cell) for cell in as_text(filled.iloc[:KIND_SAMPLE])]
    return max(kinds, key=kinds.count, default="number")


def is_date(column: pd.Series) -> bool:
    """Whether a column that should hold durations holds dates, and not just unreadable text."""
    if kind_of(column) != "timestamp":
        return False
    return bool(re.search(r"\d[-/.]\w+[-/.]\d", str(column.iloc[0])))


def parse_spans(sheet: Sheet, role: str, text: pd.Series, *, of_day: bool) -> pd.Series:
    """Parse h:mm:ss or 5 min as seconds. Among times `of_day`, 12:30 is hours and minutes."""
    if all_like(text, r"00?:00:00") and not text.str.contains(":[6-9]").any():
        return pd.to_timedelta(text).dt.total_seconds()
    parts = text.str.extract(_CLOCK)
    with_units = text.str.fullmatch(_WITH_UNITS)
    on_a_clock = parts["first"].notna()
    sheet.refuse(role, ~(on_a_clock | with_units), "is not h:mm:ss like the rest of its column")
    short = on_a_clock & parts["third"].isna()
    half = parts["half"].str.lower()
    numbers = parts[["days", "first", "second", "third"]].astype(float).fillna(0)
    fraction = ("0" + parts["fraction"].fillna("").str.replace(",", ".")).astype(float)
    in_header = (clock for clock in ("h:mm", "m:ss") if clock in sheet.title(role).lower())
    clock = sheet.dialect.clock or next(in_header, None)
    in_minutes = short & (parts["fraction"].notna() | (clock == "m:ss"))
    if clock is None and not (of_day and numbers["first"].max() <= 24):
        problem = "could be hours or minutes; pass clock='h:mm' or clock='m:ss'"
        sheet.refuse_ambiguous(role, short & ~in_minutes, problem)
    sheet.refuse(role, half.notna() & (numbers["first"] > 12), "is not a time on a 12-hour clock")
    hours = numbers["first"].where(half.isna(), numbers["first"] % 12)
    hours = hours.mask(half == "p", hours + 12)
    seconds = hours * 3600 + numbers["second"] * 60 + numbers["third"]
    seconds /= np.where(in_minutes, 60, 1)
    seconds += numbers["days"] * DAY + fraction
    return seconds.mask(with_units, text[with_units].map(_spelled_seconds)).astype(float)


def _spelled_seconds(cell: str) -> float:
    parts = re.findall(r"([\d.]+) ?([a-z]+)", cell.lower())
    return sum(float(number) * (seconds_in(unit) or 0) for number, unit in parts)
