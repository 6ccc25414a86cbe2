"""The two steps that every reader begins with: `load` a table, and `take` columns from it."""

import difflib
import functools
import inspect
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import takewhile
from typing import Any, TypeAlias, TypeVar, cast

import pandas as pd

from fluidlib.traces import vocabulary
from fluidlib.traces.files import read_table, stripped
from fluidlib.traces.sheet import BadRows, Dialect, Sheet

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Name: TypeAlias = str | Sequence[str] | None  # a column; or the three of a year, month and day
Reader = TypeVar("Reader", bound=Callable[..., Any])

NO_VALUE = "holds no value; fill it in, or pass skip_missing=True"
_MISSING = {case(word) for word in vocabulary.MISSING for case in (str, str.upper, str.title)}
_MISSING |= {"NaN", "NaT"}
_SUMMARY = r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|average|mean|median|count)\b\W*"


def skipping(reader: Reader) -> Reader:
    """Give a reader `skip_bad=True`: when it refuses some rows, it starts again without them."""

    @functools.wraps(reader)
    def read(*arguments: Any, **options: Any) -> Any:
        bad: list[BadRows] = []
        while True:
            try:
                return reader(*arguments, **options, _bad=bad)
            except BadRows as error:
                blank = options.get("skip_missing") and NO_VALUE in str(error)
                if not (options.get("skip_bad") or blank) or len(bad) == 30:
                    raise ValueError(str(error)) from None
                bad.append(error.with_traceback(None))

    return cast(Reader, read)


def load(
    reader: Callable[..., object],
    source: Source,
    names: Collection[object],
    options: Mapping[str, Any],
    *,
    needed: bool = True,
) -> Sheet:
    """The table whose header has the most of these `names`, with the rows that `where=` keeps.

    Unless one of the names is `needed`, a file that has none of them may have any header, or none.
    """
    own = [name for name in inspect.signature(reader).parameters if name != "options"]
    dialect = Dialect.of({name: options[name] for name in options if name != "_bad"}, own[1:])
    names = [name for given in names for name in vocabulary.listed(given)]
    where = dialect.where or {}
    if isinstance(source, pd.DataFrame):
        sheet = Sheet("the DataFrame", dialect)
        named = [name for name in source.index.names if name is not None and name not in source]
        sought = [name for name in named if name in names]
        body = (source.reset_index(sought) if sought else source).reset_index(drop=True)
        sheet.header = [str(title).strip() for title in body.columns]
        sheet.body = stripped(body.set_axis(range(body.shape[1]), axis=1))
    elif isinstance(source, str | os.PathLike):
        sheet = Sheet(os.fspath(source), dialect)
        sought = [str(name) for name in (*names, *where) if name is not None]
        read_table(sheet, sought, needed=needed and bool(sought))
    else:
        raise ValueError(f"a log must be a path or a DataFrame, not {type(source).__name__}")
    _drop_other_rows(sheet)
    _take_up_units(sheet)
    sheet.whole = sheet.body
    sheet.settled = {
        sheet.place("ignore", name) for name in vocabulary.listed(dialect.ignore or ())
    }
    for name, values in where.items():
        place = sheet.place("where", name)
        sheet.drop(
            ~holds(sheet, place, "where", values), "rows that where= rules out", quietly=True
        )
        sheet.settled.add(place)
    for bad in options.get("_bad", ()):
        sheet.drop(sheet.body.index.to_series().isin(bad.rows), bad.reason)
    return sheet


def take(sheet: Sheet, may_be_empty: Collection[str] = (), **names: Name) -> None:
    """Give a role to each named column, and deal with its missing cells. None names no column."""
    roles = [role for role, name in names.items() if name is not None]
    for role in roles:
        place = _place(sheet, role, names[role])
        for other, taken in sheet.places.items():
            if taken == place:
                raise ValueError(
                    f"{sheet.name}: {other}= and {role}= both name the column {names[role]!r}"
                    + sheet.hint
                )
        sheet.places[role] = place
    for role in roles:
        _handle_missing(sheet, role, role in may_be_empty)


def _place(sheet: Sheet, role: str, name: Name) -> int:
    """Where the named column is. A year, a month and a day are first joined in one."""
    places = [sheet.place(role, part) for part in vocabulary.listed(name)]
    if len(places) == 1:
        return places[0]
    years = [k for k in places if is_year(sheet, k)]
    if len(places) != 3 or len(years) != 1:
        raise ValueError(f"{sheet.name}: {role}= takes one column, or a year, a month and a day")
    others = [k for k in places if k not in years][:: 1 if places[0] in years else -1]
    month, day = sorted(others, key=lambda k: not vocabulary.key(sheet.header[k]).startswith("m"))
    y, m, d = (vocabulary.keys(sheet.body[k]).astype(object) for k in (years[0], month, day))
    joined = (y + "-" + m + "-" + d).where(m.str.isdigit(), d + " " + m + " " + y)
    sheet.body = sheet.body.copy(deep=False)
    sheet.body[day] = joined.where(d != "", "")
    sheet.settled |= set(places)
    return day


def is_year(sheet: Sheet, place: int) -> bool:
    """Whether a column holds years."""
    return bool(re.fullmatch(r"(19|20)\d\d(\.0)?", sheet.sample(place)))


def take_one(sheet: Sheet, role: str, name: str | None) -> None:
    """`take` a column that needs no name if it is the only one."""
    if name is not None:
        return take(sheet, **{role: name})
    candidates = list(sheet.spare()) if len(sheet.header) != 1 else [0]
    if len(candidates) != 1:
        raise ValueError(f"{sheet.name}: pass {role}= to choose among {sheet.listing()}")
    sheet.places[role] = candidates[0]
    return _handle_missing(sheet, role, may_be_empty=False)


def holds(sheet: Sheet, place: int, option: str, values: object) -> pd.Series:
    """Which cells of a column hold one of the `values` that an `option` lists."""
    column = sheet.body[place]
    labels = vocabulary.keys(column)
    wanted, present = set(map(vocabulary.key, vocabulary.listed(values))), set(labels.unique())
    if not wanted & present:
        raise ValueError(
            f"{sheet.name}: {option}= asks for {vocabulary.quoted(values)}, but column "
            f"{sheet.header[place]!r} holds {vocabulary.quoted(column.dropna().unique(), 12)}"
        )
    for absent in sorted(wanted - present):
        if close := difflib.get_close_matches(absent, present - wanted, n=1, cutoff=0.8):
            sheet.notes.append(f"{option}= asks for {absent!r}, where the file has {close[0]!r}")
    return vocabulary.among(labels, vocabulary.pattern_of(values))


def missing(column: pd.Series) -> pd.Series:
    """Which cells are empty, or say that they are."""
    return column.isna() | column.isin(_MISSING) if column.dtype == object else column.isna()


def _drop_other_rows(sheet: Sheet) -> None:
    """Blank rows, headers repeated where files were joined, and lines of totals at the end."""
    blank = sheet.body
    for place in range(len(sheet.header)):
        blank = blank[blank[place].isna() | blank[place].isin([""])]
    sheet.body = sheet.body.drop(blank.index)
    repeated = sheet.body
    titles = {place: title for place, title in enumerate(sheet.header) if title}
    for place in list(titles)[:2]:
        repeated = repeated[repeated[place].isin([titles[place]])]
    if titles:
        sheet.drop(sheet.body.index.to_series().isin(repeated.index), "repeated headers")
    totals = list(takewhile(lambda row: _is_summary(sheet, row), sheet.body.index[::-1]))
    if len(totals) < len(sheet.body):  # else the word is part of the data
        sheet.drop(sheet.body.index.to_series().isin(totals), "lines of totals")


def _is_summary(sheet: Sheet, row: int) -> bool:
    return any(re.fullmatch(_SUMMARY, str(cell)) for cell in sheet.body.loc[row])


def _take_up_units(sheet: Sheet) -> None:
    """A row of units under the header becomes part of it."""
    if len(sheet.body) < 2:
        return
    cells = [cell if isinstance(cell, str) else "0" for cell in sheet.body.iloc[0]]
    units = [cell.strip("()[] ") for cell in cells]
    bracketed = all(re.fullmatch(r"([(\[]\D*[)\]])?", cell) for cell in cells)
    if bracketed or (
        any(map(vocabulary.seconds_in, units)) and not re.search(r"\d", "".join(cells))
    ):
        pairs = zip(sheet.header, units, strict=True)
        sheet.header = [f"{title} ({unit})" if unit else title for title, unit in pairs]
        sheet.body = sheet.body.iloc[1:]


def _handle_missing(sheet: Sheet, role: str, may_be_empty: bool) -> None:
    """Marks missing cells as NA. A column may stop short of its neighbours, but have no gaps."""
    absent = missing(sheet[role])
    alone = list(sheet.places) in (["column"], ["time"])  # so no other column in use loses rows
    if may_be_empty:
        sheet[role] = sheet[role].mask(absent)
    elif sheet.dialect.skip_missing or (alone and absent.is_monotonic_increasing):
        sheet.drop(absent, f"rows with no {sheet.title(role)}")
    else:
        sheet.refuse(role, absent, NO_VALUE)
    if sheet.body.empty:
        raise ValueError(f"{sheet.name}: there are no rows of data")
