"""A table of cells, the columns that a reader takes from it, and messages that locate a cell."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any, NamedTuple

import pandas as pd

from fluidlib import checks
from fluidlib.errors import DataWarning, warn
from fluidlib.traces.vocabulary import (
    ONE_DAY,
    SHOWN_LENGTH,
    bare,
    is_named,
    key,
    listed,
    quoted,
    unbracketed,
    unit_of,
)

_CHOICES = {"decimal": (".", ","), "clock": ("h:mm", "m:ss", "h.mm", "hhmm")}

_MISSPELLING = 0.75  # difflib's similarity, above which a header is suggested; a rule of thumb
SHEET_ROWS = 10**8  # row r of the k-th of several sheets is numbered r + k times this
_SHOWN_ROWS = 5  # row numbers that a note lists
_INSTEAD = {
    "end": " (or duration=)",
    "machine": " (or machine=None if the log is of one machine)",
    "service": " (or begin= and finish=)",
}

USE_PANDAS = "rearrange the table in pandas (see docs/your-data.md#any-other-layout)"
NO_VALUE = "holds no value"  # as the problem of a cell whose row `skip_missing` leaves out
SKIP_BAD = "; if such rows are mistakes, skip_bad=True leaves them out"

Columns = dict[str, pd.Series]  # by role


@dataclass(frozen=True)
class Dialect:
    """The options that all readers share.

    Pass them to a reader as keyword arguments. A message tells you when a file needs one of the
    options that describe its format.

    Parameters
    ----------
    encoding : str, optional
        The encoding of a text file, such as "cp1251". By default Unicode is recognized, and other
        Western European text is read as cp1252, with a warning.
    delimiter : str, optional
        The character between the fields of a text file. By default a tab, a semicolon, a comma or
        a vertical bar is recognized.
    sheet : str or list of str, optional
        The sheet of a workbook. By default, the one that has the most of the required columns.
        A list of sheets is read as one table, with their names in a column called "sheet".
    decimal : {".", ","}, optional
        The decimal mark. It is needed only if a column is ambiguous, as with 1,234 alone.
    dayfirst : bool, optional
        Whether 03/04/2024 is in April. By default the other dates decide, and a date with dots has
        its day first.
    date_format : str, optional
        A `strptime` format for all timestamps, such as "%d-%m-%y".
    timezone : str, optional
        The time zone of timestamps that name none, such as "Europe/Paris". Without it, a duration
        that spans a change to or from daylight saving time is wrong by an hour.
    clock : {"h:mm", "m:ss", "h.mm", "hhmm"}, optional
        How to read times. The first two are for a cell such as 12:30, and the others for times of
        day such as 8.50 and 850.
    same_day : bool, default False
        Whether times of day all belong to one day, even where they seem to pass midnight.
    skip_missing : bool, default False
        Whether to leave out rows in which a required cell is empty, reads N/A or holds an error.
    where : dict, optional
        The rows to keep. It maps a column to one value or a list, as in ``{"category": "fault"}``.
    ignore : str or list of str, optional
        Unused columns that do not matter, and so need no warning.
    skip_bad : bool, default False
        Whether to leave out rows with a missing, unreadable or impossible value, such as an end
        before its start, or a lifetime of 0. A column in which most cells are unreadable is still
        refused.

    Notes
    -----
    A row that `skip_missing` or `skip_bad` leaves out may hold a real observation, so these options
    can bias an answer.
    """

    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | Sequence[str] | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    timezone: str | None = None
    clock: str | None = None
    same_day: bool = False
    skip_missing: bool = False
    where: Mapping[str, object] | None = None
    ignore: str | Sequence[str] = ()
    skip_bad: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any], own: Collection[str] = ()) -> "Dialect":
        """Check the keyword arguments of a reader, and collect them.

        Parameters
        ----------
        options : dict
            The shared options, by name.
        own : collection of str, optional
            The names of the reader's other arguments, which are suggested for a misspelled option.

        Returns
        -------
        Dialect
            The options, with defaults for those that were not given.

        Raises
        ------
        ValueError
            If an option is unknown, or has an invalid value.
        """
        for name, value in options.items():
            checks.choice("option", name, [*own, *cls.__annotations__])
            if value is None:
                continue
            if name in _CHOICES:
                checks.choice(name, value, _CHOICES[name])
            if name == "delimiter" and len(str(value)) != 1:
                raise ValueError(f"delimiter must be one character, not {value!r}")
            if name == "where" and value and not isinstance(value, Mapping):
                raise ValueError(f"where must be like {{'category': 'fault'}}, not {value!r}")
        return cls(**options)


class Hint(NamedTuple):
    """Advice for an unused column whose header and cells match these patterns."""

    names: str
    values: str  # in lower case
    advice: str  # in which COLUMN stands for the header


class BadRows(ValueError):
    """Rows that `skip_bad=True` would leave out."""

    rows: pd.Series  # true for each of them
    reason: str


def matches(header: Sequence[str], name: str) -> list[int]:
    """Return the places of the headers that match a `name`.

    Case, spaces and punctuation are ignored. If nothing matches, so are a unit and a filler word.
    """
    for spelling, filler in (
        (key, ""),
        (unbracketed, "( (time|at|id|name))?"),
        (bare, " ?(date ?time|time ?stamp|time|at|id|name|no|number)?"),
    ):
        fits = re.compile(re.escape(key(name)) + filler).fullmatch
        found = [k for k, title in enumerate(header) if title.strip() and fits(spelling(title))]
        if found:
            break
    return found


@dataclass
class Sheet:
    """A table whose rows are numbered as a spreadsheet shows them.

    `body` has every column, under its place in the `header`. A reader gives some columns a role,
    which is the name of the option that chooses the column. ``sheet[role]`` then has its cells.
    """

    name: str
    dialect: Dialect
    header: list[str] = field(default_factory=list)
    body: pd.DataFrame = field(default_factory=pd.DataFrame)
    places: dict[str, int] = field(default_factory=dict)
    exempt: set[int] = field(default_factory=set)  # columns that where= or ignore= names
    unit: float | None = None  # the seconds in the unit of the results, if known
    given_units: dict[str, float] = field(default_factory=dict)  # by role, from a name in unit=
    factors: dict[str, float] = field(default_factory=dict)  # by role, from a number in unit=
    utc_offset: Any = 0 * ONE_DAY  # by row, how far the local clock is ahead of the times
    delimiter: str = ""
    named: dict[str, object] = field(default_factory=dict)  # by where=, ignore= and date=
    hint: str = ""  # what else to try if a column is not found
    hints: list[Hint] = field(default_factory=list)  # for unused columns, from reading the times
    notes: list[str] = field(default_factory=list)
    tabs: list[str] = field(default_factory=list)  # if several sheets were joined
    whole: pd.DataFrame = field(default_factory=pd.DataFrame)  # the body, with all its rows
    left_out: list[pd.Series] = field(default_factory=list)  # the reasons, by row

    def __getitem__(self, role: str) -> pd.Series:
        return self.body[self.places[role]]

    def __setitem__(self, role: str, cells: pd.Series) -> None:
        self.body[self.places[role]] = cells

    def __contains__(self, role: str) -> bool:
        return role in self.places

    def title(self, role: str) -> str:
        """Return the header of a column in use."""
        place = self.places[role]
        return self.header[place] or str(place + 1)

    def unit_of(self, role: str) -> float | None:
        """Return in seconds the unit of a column's numbers, if the user or its header gives one."""
        return self.given_units.get(role) or unit_of(self.title(role))

    def has(self, name: object) -> bool:
        """Whether a column has this name."""
        return bool(matches(self.header, str(name)))

    def column(self, title: str) -> pd.Series:
        """Return the cells under one of the headers."""
        return self.body[self.header.index(title)]

    def unused(self) -> dict[int, str]:
        """Return the headers of the columns that are not yet used, by place."""
        used = {*self.places.values(), *self.exempt}
        if self.tabs:
            used.add(len(self.header) - 1)  # the column of sheet names, which we added
        return {k: title for k, title in enumerate(self.header) if title and k not in used}

    def find_unused(self, pattern: str) -> str | None:
        """Return the unused column whose name matches `pattern`, if there is exactly one."""
        found = [title for title in self.unused().values() if is_named(title, pattern)]
        return found[0] if len(found) == 1 else None

    def require(self, names: Mapping[str, object]) -> None:
        """Raise an error that names all missing columns. `names` maps options to columns."""
        absent = {
            str(name): option
            for option, given in {**names, **self.named}.items()
            for name in listed(given)
            if name is not None and not all(map(self.has, listed(name)))
        }
        if absent:
            advice = "; ".join(
                self._suggest_column(option, name) for name, option in absent.items()
            )
            raise ValueError(
                f"no column {quoted(list(absent), 20)} among "
                f"{self.listing()}; {advice}{self.hint}; or {USE_PANDAS}"
            )

    def _suggest_column(self, option: str, name: str) -> str:
        """Suggest what to pass in place of a `name` that is missing."""
        close = [
            title
            for place, title in self.unused().items()
            if get_close_matches(key(name), [key(title), *key(title).split()], cutoff=_MISSPELLING)
            if option in ("machine", "state") or re.search(r"\d", self.sample(place))
        ]
        if len(close) == 1 and option != "where":
            return f"perhaps pass {option}={close[0]!r}"
        return f"name the column in {option}={_INSTEAD.get(option, '')}"

    def place(self, option: str, name: object) -> int:
        """Return the place of the column that an `option` names. The column must exist."""
        found = matches(self.header, str(name))
        if len(found) > 1:
            rivals = [self.header[k] for k in found]
            distinct = len(set(map(key, rivals))) == len(rivals)
            advice = f"give {option}= the full name of one" if distinct else "rename one"
            raise ValueError(f"columns {rivals} all match {name!r}; {advice}")
        return found[0]

    def sample(self, place: int) -> str:
        """Return a column's first value, as text."""
        cells = self.body[place].iloc[:50].dropna()
        return next((str(cell)[:24] for cell in cells if cell != ""), "")

    def listing(self) -> str:
        """List the columns and their first values, for a message."""
        shown = {k: title[:SHOWN_LENGTH] for k, title in enumerate(self.header[:40]) if title}
        return f"{list(shown.values())}, which begin with {list(map(self.sample, shown))}"

    def row_name(self, row: int) -> str:
        """Return the number of a row as a message shows it."""
        if not self.tabs:
            return str(row)
        tab, number = divmod(row, SHEET_ROWS)
        return f"{number} of {self.tabs[tab]}"

    def refuse_ambiguous(self, role: str, doubtful: pd.Series, problem: str) -> None:
        """Raise if any cell is marked `doubtful`. An option must then say how to read it."""
        if doubtful.any():
            raise ValueError(self._message_at(role, doubtful, problem))

    def refuse(self, role: str, wrong: pd.Series, problem: str) -> None:
        """Raise if any cell is marked `wrong`. Unless most are, `skip_bad` leaves out their rows.

        An unreadable cell may still hold data, so only a `problem` that ends in `SKIP_BAD` suggests
        that option. A `problem` with no advice of its own gets `USE_PANDAS`.
        """
        if not wrong.any():
            return
        # If most cells are wrong, the column has been misread, and no rows should be skipped.
        misread = wrong.sum() > len(self.body) / 2 and NO_VALUE not in problem
        if misread:
            problem = problem.removesuffix(SKIP_BAD)
        if "; " not in problem:
            problem += f"; correct it, or {USE_PANDAS}"
        message = self._message_at(role, wrong, problem)
        if misread:
            raise ValueError(message)
        error = BadRows(message)
        error.rows = wrong
        without_advice = re.split("[;:] ", problem)[0]
        error.reason = f"rows whose {self.title(role)} {without_advice}"
        raise error

    def _message_at(self, role: str, wrong: pd.Series, problem: str) -> str:
        row = wrong.idxmax()
        others = wrong.sum() - 1
        value = self[role].at[row]
        shown = "an empty cell" if pd.isna(value) or value == "" else repr(str(value)[:60])
        more = f" (and {others:,} more like it)" if others else ""
        return f"row {self.row_name(row)}, column {self.title(role)!r}: {shown}{more} {problem}"

    def add_note(self, note: str) -> None:
        """Keep a note for the warning."""
        self.notes.append(note)

    def note_rows(self, marked: pd.Series, what: str, advice: str = "") -> None:
        """Note `what` was done with the `marked` rows, if there are any."""
        rows = marked.index[marked].sort_values()
        if count := len(rows):
            shown = ", ".join(map(self.row_name, rows[:_SHOWN_ROWS]))
            if count > _SHOWN_ROWS:
                shown += ", ..."
            self.add_note(f"{what}: {count:,} (row{'s' if count > 1 else ''} {shown}){advice}")

    def drop(self, unwanted: pd.Series, what: str, *, quietly: bool = False) -> None:
        """Leave out rows, and keep the reason."""
        if unwanted.any():
            if not quietly:
                self.note_rows(unwanted, f"left out {what}")
            rows = unwanted.index[unwanted]
            self.left_out.append(pd.Series(what, rows, object))
            self.body = self.body.drop(rows)

    def warn_of_notes(self) -> None:
        """Issue one warning with all the notes."""
        if self.notes:
            warn(f"{self.name}: {'; '.join(self.notes)}", DataWarning)
