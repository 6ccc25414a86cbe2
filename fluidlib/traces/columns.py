"""The two steps that every reader begins with: `load` a table, and `take` columns from it."""

import difflib
import functools
import inspect
import os
import re
from collections.abc import Callable, Collection, Hashable, Sequence
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from fluidlib.traces.files import read_table
from fluidlib.traces.sheet import NO_VALUE, USE_PANDAS, BadRows, Dialect, Sheet, matches
from fluidlib.traces.vocabulary import ERRORS, MISSING, key, keys, listed, quoted, seconds_in

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Name: TypeAlias = str | Sequence[str] | None  # a column; or the three of a year, month and day
Reader = TypeVar("Reader", bound=Callable[..., Any])

_FILL = f"fill it in, or if a value is written once for several rows, {USE_PANDAS}"
_SKIP_MISSING = "if such rows are not observations, pass skip_missing=True"
_MOST_REASONS = 30  # for which `skip_bad` starts again; a file with more is being misread
_MISSPELLING = 0.8  # difflib's similarity, above which a value is suggested; a rule of thumb
_MISSING = {case(word) for word in MISSING for case in (str, str.upper, str.title)}
_MISSING |= {"NaN", "NaT"}
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|average|mean|median|count)\b\W*")


def file_reader(reader: Reader) -> Reader:
    """Make every error of a `reader` name the file, and implement ``skip_bad=True``.

    With that option, a reader that refuses some rows starts again without them.
    """

    @functools.wraps(reader)
    def read(source: Source, *arguments: Any, **options: Any) -> Any:
        bad: list[BadRows] = []
        while True:
            try:
                return reader(source, *arguments, **options, _bad=bad)
            except ValueError as error:
                blank = options.get("skip_missing") and NO_VALUE in str(error)
                skip = options.get("skip_bad") or blank
                if not (isinstance(error, BadRows) and skip and len(bad) < _MOST_REASONS):
                    mark = "," if str(error).startswith("row ") else ":"
                    raise ValueError(f"{_name_of(source)}{mark} {error}") from None
                bad.append(error.with_traceback(None))

    return cast(Reader, read)


def _name_of(source: object) -> str:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    return f"the {type(source).__name__}"


def load(
    reader: Callable[..., object],
    source: Source,
    names: Collection[object],
    options: dict[str, Any],
    *,
    date: Name = None,
    needed: bool = True,
) -> Sheet:
    """Load the table whose header has the most of these `names`, with the rows that `where` keeps.

    Unless one of the names is `needed`, a file that has none of them may have any header, or none.
    """
    bad_rows = options.pop("_bad")
    _source, *own_options, _shared = inspect.signature(reader).parameters
    dialect = Dialect.of(options, own_options)
    names = [name for given in (*names, date) for name in listed(given) if name is not None]
    where = dialect.where or {}
    sheet = Sheet(_name_of(source), dialect)
    if isinstance(source, pd.DataFrame):
        sought = [name for name in source.index.names if name in names and name not in source]
        body = (source.reset_index(sought) if sought else source).reset_index(drop=True)
        sheet.header = [str(title).strip() for title in body.columns]
        sheet.body = body.set_axis(range(body.shape[1]), axis=1)
    elif isinstance(source, str | os.PathLike):
        sought = list(map(str, (*names, *where)))
        read_table(sheet, sought, needed=needed and bool(sought))
    else:
        raise ValueError("a log must be a path or a DataFrame")
    sheet.body = pd.DataFrame(
        {place: _plain_column(column) for place, column in sheet.body.items()}
    )
    _drop_rows_without_data(sheet)
    _move_units_into_header(sheet)
    sheet.whole = sheet.body = sheet.body.copy(deep=False)  # so that columns can be replaced
    ignored = listed(dialect.ignore or ())
    sheet.named = {"date": date, "where": list(where), "ignore": ignored}  # `take` requires them
    sheet.exempt = {place for name in ignored for place in matches(sheet.header, str(name))}
    for name in filter(sheet.has, where):
        place = sheet.place("where", name)
        kept = cells_holding(sheet, place, "where", where[name])
        unknown = ~kept & sheet.body[place].isin([*_MISSING, *ERRORS, None, np.nan])
        sheet.note_rows(unknown, f"where= ruled out rows with no {name}", f", so {_FILL}")
        sheet.drop(~kept, "rows that where= rules out", quietly=True)
        sheet.exempt.add(place)
    for bad in bad_rows:
        sheet.drop(bad.rows, bad.reason)
    return sheet


def take(sheet: Sheet, may_be_empty: Collection[str] = (), **names: Name) -> None:
    """Give a role to each named column, and deal with its missing cells. None names no column."""
    sheet.require(names)
    roles = [role for role, name in names.items() if name is not None]
    for role in roles:
        place = _find_or_join(sheet, role, names[role])
        for other, taken in sheet.places.items():
            if taken == place:
                raise ValueError(f"{other}= and {role}= both name {names[role]!r}{sheet.hint}")
        sheet.places[role] = place
    for role in roles:
        _handle_missing(sheet, role, role in may_be_empty)


def _find_or_join(sheet: Sheet, role: str, name: Name) -> int:
    """Return the place of the named column. A year, a month and a day are first joined in one."""
    places = [sheet.place(role, part) for part in listed(name)]
    if len(places) == 1:
        return places[0]
    years = [k for k in places if is_year(sheet, k)]
    if len(places) != 3 or len(years) != 1:
        raise ValueError(f"{role}= takes one column, or a year, a month and a day")
    others = [k for k in places if k not in years]
    if places[0] not in years:  # so the day comes first, unless the month's header begins with m
        others.reverse()
    month, day = sorted(others, key=lambda k: not key(sheet.header[k]).startswith("m"))
    y, m, d = (keys(sheet.body[k]).astype(object) for k in (years[0], month, day))
    joined = (y + "-" + m + "-" + d).where(m.str.isdigit(), d + " " + m + " " + y)
    sheet.body[day] = joined.where(d != "", "")
    sheet.exempt |= set(places)
    return day


def is_year(sheet: Sheet, place: int) -> bool:
    """Whether a column holds years."""
    return bool(re.fullmatch(r"(19|20)\d\d(\.0)?", sheet.sample(place)))


def take_one(sheet: Sheet, role: str, name: str | None) -> None:
    """`take` a column that needs no name if it is the only one."""
    take(sheet, (), **{role: name})
    if name is not None:
        return
    candidates = list(sheet.unused()) if len(sheet.header) != 1 else [0]
    if len(candidates) != 1:
        raise ValueError(f"pass {role}= to choose among {sheet.listing()}")
    sheet.places[role] = candidates[0]
    _handle_missing(sheet, role, may_be_empty=False)


def cells_holding(sheet: Sheet, place: int, option: str, values: object) -> pd.Series:
    """Mark the cells of a column that hold one of the `values` that an `option` lists."""
    column = sheet.body[place]
    labels = keys(column)
    wanted = set(map(key, listed(values)))
    present = set(labels.unique())
    if not wanted & present:
        raise ValueError(
            f"{option}= asks for {quoted(values)}, but column "
            f"{sheet.header[place]!r} holds {quoted(column.dropna().unique(), 12)}"
        )
    for absent in sorted(wanted - present):
        if close := difflib.get_close_matches(absent, present - wanted, n=1, cutoff=_MISSPELLING):
            sheet.add_note(f"{option}= asks for {absent!r}, where the file has {close[0]!r}")
    return labels.isin(wanted)


def missing(column: pd.Series) -> pd.Series:
    """Mark the cells that are empty, or that hold a word such as N/A."""
    return column.isna() | column.isin(_MISSING) if column.dtype == object else column.isna()


def _plain_column(column: pd.Series) -> pd.Series:
    """Convert cells to NumPy's types, however pandas stores them, and strip space from text."""
    if column.dtype.kind in "OSUT":  # objects, or any kind of string
        with suppress(TypeError):  # unless some cell is not text
            return pd.Series(map(str.strip, column.tolist()), column.index, object)
        return pd.Series(map(_plain_cell, column.tolist()), column.index, object)
    if isinstance(column.dtype, pd.ArrowDtype):
        return pd.Series(column.to_numpy(object, na_value=None).tolist(), column.index)
    return column


def _plain_cell(cell: object) -> object:
    if isinstance(cell, str):
        return cell.strip()
    return cell if isinstance(cell, Hashable) else str(cell)


def _drop_rows_without_data(sheet: Sheet) -> None:
    """Drop blank rows, headers repeated where files were joined, and final totals or errors."""
    blank = sheet.body
    for place in blank:
        blank = blank[blank[place].isna() | (blank[place] == "")]
    sheet.body = sheet.body.drop(blank.index)
    repeated = pd.Series(any(sheet.header), sheet.body.index)
    for place in np.flatnonzero(sheet.header)[:2]:  # two named columns are enough to tell
        repeated &= sheet.body[place].isin([sheet.header[place]])
    sheet.drop(repeated, "repeated headers")
    totals = pd.Series(False, sheet.body.index)
    for row in sheet.body.index[::-1]:
        cells = set(map(str, sheet.body.loc[row]))
        if not (any(map(_SUMMARY.fullmatch, cells)) or cells <= {"", "#N/A", *ERRORS}):
            sheet.drop(totals, "lines of totals or errors")  # if all rows have the word, it is data
            break
        totals[row] = True


def _move_units_into_header(sheet: Sheet) -> None:
    """Make a row of units under the header a part of the header."""
    if len(sheet.body) < 2:
        return
    cells = [cell if isinstance(cell, str) else "0" for cell in sheet.body.iloc[0]]
    units = [cell.strip("()[] ") for cell in cells]
    bracketed = all(re.fullmatch(r"([(\[]\D*[)\]])?", cell) for cell in cells)
    has_digits = re.search(r"\d", "".join(cells))
    if bracketed or (any(map(seconds_in, units)) and not has_digits):
        pairs = zip(sheet.header, units, strict=True)
        sheet.header = [f"{title} ({unit})" if unit else title for title, unit in pairs]
        sheet.body = sheet.body.iloc[1:]


def _handle_missing(sheet: Sheet, role: str, may_be_empty: bool) -> None:
    """Mark missing cells as NA, drop their rows or refuse them. A lone column may end early."""
    sheet.refuse(role, sheet[role].isin(ERRORS), NO_VALUE)
    absent = missing(sheet[role])
    alone = list(sheet.places) in (["column"], ["time"])  # so no other column in use loses rows
    if may_be_empty:
        sheet[role] = sheet[role].mask(absent)
    elif sheet.dialect.skip_missing or (alone and absent.is_monotonic_increasing):
        sheet.drop(absent, f"rows with no {sheet.title(role)}")
    else:
        advice = _SKIP_MISSING if role == "column" else _FILL
        sheet.refuse(role, absent, f"{NO_VALUE}; {advice}")
    if sheet.body.empty:
        raise ValueError("there are no rows of data")
