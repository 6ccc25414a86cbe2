"""A table of cells, the columns that a reader takes from it, and how to point at a cell."""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import pandas as pd

from fluidlib import checks
from fluidlib.errors import DataWarning, warn
from fluidlib.traces import vocabulary

CLOCKS = ("h:mm", "m:ss", "h.mm", "hhmm")

SHEET_ROWS = 10**8  # row r of the k-th of several sheets is numbered r + k times this
_LABELS = ("machine", "state", "where", "ignore", "failed", "censored", "server_on")  # options

Columns = dict[str, pd.Series]  # by role


@dataclass(frozen=True)
class Dialect:
    """Options that all readers share. None is needed until a message asks for it.

    Parameters
    ----------
    encoding, delimiter, sheet
        Of a text file that is not Unicode; between its fields; and which sheet of a workbook.
        A list of sheets is read as one table, with their names in a column called "sheet".
    decimal
        `"."` or `","`.
    dayfirst, date_format
        Whether 03/04/2024 is in April; or a `strptime` format for all timestamps.
    timezone
        Of timestamps that carry none, such as `"Europe/Paris"`. Without it they are taken as they
        stand, and an interval that spans a change of the clocks is an hour off.
    clock
        `"h:mm"` or `"m:ss"`, for times such as 12:30; `"h.mm"` or `"hhmm"`, for 8.50 or 850.
    same_day
        Whether times of day are all on one day, although they seem to pass midnight.
    skip_missing
        Whether to leave out rows in which a wanted cell is empty or reads N/A.
    skip_bad
        Whether to leave out those too that cannot be read or cannot be so, such as an end before
        its start, or a life of 0.
    where
        The rows to keep: for each column a value or several, such as `{"category": "fault"}`.
        Case does not count.
    ignore
        Columns that do not matter, whatever they look like.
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
        """Check a reader's keyword arguments, which may be misspellings of its `own`."""
        for name in options:
            checks.choice("option", name, [*own, *(known.name for known in fields(cls))])
        for name, allowed in (("decimal", (".", ",")), ("clock", CLOCKS)):
            if options.get(name) is not None:
                checks.choice(name, options[name], allowed)
        if options.get("delimiter") is not None and len(str(options["delimiter"])) != 1:
            raise ValueError(f"delimiter must be one character, not {options['delimiter']!r}")
        if not isinstance(options.get("where") or {}, Mapping):
            raise ValueError(
                f"where must be like {{'category': 'fault'}}, not {options['where']!r}"
            )
        return cls(**options)


class BadRows(ValueError):
    """Rows that `skip_bad=True` would leave out."""

    rows: pd.Index
    reason: str


def matches(header: Sequence[str], name: str) -> list[int]:
    """Case, spaces and punctuation do not count; nor, failing that, a unit or a filler word."""
    wanted = vocabulary.key(name)
    loose = re.compile(rf"{re.escape(wanted)}( (time|at|id|name))?")
    looser = re.compile(
        rf"{re.escape(wanted)} ?(date ?time|time ?stamp|time|at|id|name|no|number)?"
    )
    titles = {k: title for k, title in enumerate(header) if title.strip()}
    return (
        [k for k, title in titles.items() if vocabulary.key(title) == wanted]
        or [k for k, title in titles.items() if loose.fullmatch(vocabulary.unbracketed(title))]
        or [k for k, title in titles.items() if looser.fullmatch(vocabulary.bare(title))]
    )


@dataclass
class Sheet:
    """A table whose rows are numbered as a spreadsheet shows them.

    `body` has every column, by its place in the `header`. A reader gives some of them a role, which
    is the name of the option that chooses the column; `sheet[role]` then has its cells.
    """

    name: str
    dialect: Dialect
    header: list[str] = field(default_factory=list)
    body: pd.DataFrame = field(default_factory=pd.DataFrame)
    places: dict[str, int] = field(default_factory=dict)
    settled: set[int] = field(default_factory=set)  # columns that where= or ignore= names
    unit: float | None = None  # the seconds in the unit of the results, if known
    given_units: dict[str, float] = field(default_factory=dict)  # by role, from a name in unit=
    factors: dict[str, float] = field(default_factory=dict)  # by role, from a number in unit=
    delimiter: str = ""
    hint: str = ""  # what else to try if a column is not found
    notes: list[str] = field(default_factory=list)
    tabs: list[str] = field(default_factory=list)  # if several sheets were joined
    whole: pd.DataFrame = field(default_factory=pd.DataFrame)  # the body, with all its rows
    left_out: list[pd.Series] = field(default_factory=list)  # the reasons, by row

    def __getitem__(self, role: str) -> pd.Series:
        return self.body[self.places[role]]

    def __setitem__(self, role: str, cells: pd.Series) -> None:
        self.body = self.body.copy(deep=False)
        self.body[self.places[role]] = cells

    def __contains__(self, role: str) -> bool:
        return role in self.places

    def title(self, role: str) -> str:
        """The header of a column in use."""
        place = self.places[role]
        return self.header[place] or str(place + 1)

    def unit_of(self, role: str) -> float | None:
        """The seconds in the unit of a column's plain numbers, if the user or its header says."""
        return self.given_units.get(role) or vocabulary.unit_of(self.title(role))

    def was_given_unit(self, role: str) -> bool:
        """Whether `unit=` speaks for this column."""
        return role in self.given_units or role in self.factors

    def has(self, name: str | None) -> bool:
        """Whether a column has this name."""
        return name is not None and bool(matches(self.header, name))

    def spare(self) -> dict[int, str]:
        """The headers of the columns that nothing uses yet, by place."""
        used = {*self.places.values(), *self.settled, len(self.header) - bool(self.tabs)}
        return {k: title for k, title in enumerate(self.header) if title and k not in used}

    def usual(self, pattern: str) -> str | None:
        """The spare column whose name fits `pattern`, if there is just one."""
        found = [title for title in self.spare().values() if vocabulary.is_named(title, pattern)]
        return found[0] if len(found) == 1 else None

    def place(self, option: str, name: object, otherwise: str = "") -> int:
        """Where the column is that an `option` names. The error offers what to do `otherwise`."""
        found = matches(self.header, str(name))
        if len(found) == 1:
            return found[0]
        if found:
            rivals = [self.header[k] for k in found]
            distinct = len(set(map(vocabulary.key, rivals))) == len(rivals)
            advice = f"give {option}= one in full" if distinct else "rename one"
            raise ValueError(f"{self.name}: columns {rivals} all match {name!r}; {advice}")
        titles = {
            vocabulary.key(title): k for k, title in self.spare().items() if self._fits(option, k)
        }
        close = [title for title in titles if vocabulary.key(name) in title]
        close = close or difflib.get_close_matches(
            vocabulary.key(name), list(titles), n=1, cutoff=0.7
        )
        advice = (
            f"pass {option}={self.header[titles[close[0]]]!r}?"
            if close
            else f"name one in {option}="
        )
        raise ValueError(
            f"{self.name}: no column {name!r} among {self.listing()}; "
            f"{advice}{otherwise}{self.hint}"
        )

    def sample(self, place: int) -> str:
        """A column's first value."""
        cells = self.body[place].iloc[:50].dropna()
        return next((str(cell)[:24] for cell in cells if cell != ""), "")

    def listing(self) -> str:
        """The columns, each with a sample value."""
        places = [k for k, title in enumerate(self.header) if title][:20]
        titles = [self.header[k][:40] for k in places]
        return f"{titles}, which begin with {list(map(self.sample, places))}"

    def _fits(self, option: str, place: int) -> bool:
        """Whether a column could serve an option. Those for times and amounts need digits."""
        return option in _LABELS or bool(re.search(r"\d", self.sample(place)))

    def row_name(self, row: int) -> str:
        """A row as a message gives it."""
        return f"{row % SHEET_ROWS} of {self.tabs[row // SHEET_ROWS]}" if self.tabs else str(row)

    def ask(self, role: str, doubtful: pd.Series, problem: str) -> None:
        """Raise if any cell is marked `doubtful`: an option must say how the column is meant."""
        if doubtful.any():
            raise ValueError(self._located(role, doubtful, problem))

    def refuse(self, role: str, wrong: pd.Series, problem: str) -> None:
        """Raise if any cell is marked `wrong`. Unless most are, their rows may be skipped."""
        if wrong.any():
            self.ask(role, wrong & (wrong.sum() > len(self.body) / 2), problem)
            error = BadRows(
                f"{self._located(role, wrong, problem)}; skip_bad=True leaves out such rows"
            )
            error.rows = wrong.index[wrong]
            error.reason = f"rows whose {self.title(role)} {re.split('[;:] ', problem)[0]}"
            raise error

    def _located(self, role: str, wrong: pd.Series, problem: str) -> str:
        row, others = wrong.idxmax(), int(wrong.sum()) - 1
        value = self[role].at[row]
        shown = "an empty cell" if pd.isna(value) or value == "" else repr(str(value)[:60])
        more = f" ({others:,} more like it)" if others else ""
        place = f"{self.name}, row {self.row_name(row)}, column {self.title(role)!r}"
        return f"{place}: {shown} {problem}{more}"

    def note(self, marked: pd.Series, what: str) -> None:
        """Record `what` was done with the `marked` rows, if there are any."""
        rows = marked.index[marked].sort_values()
        if len(rows):
            shown = ", ".join(map(self.row_name, rows[:5])) + (", ..." if len(rows) > 5 else "")
            self.notes.append(f"{what}: {len(rows):,} (row{'s' if len(rows) > 1 else ''} {shown})")

    def drop(self, unwanted: pd.Series, what: str, *, quietly: bool = False) -> None:
        """Leave out rows, and keep the reason."""
        if unwanted.any():
            self.note(unwanted & (not quietly), f"left out {what}")
            self.left_out.append(pd.Series(what, unwanted.index[unwanted], object))
            self.body = self.body.drop(unwanted.index[unwanted])

    def report(self) -> None:
        """Give all the notes in one warning."""
        if self.notes:
            warn(f"{self.name}: {'; '.join(self.notes)}", DataWarning)
