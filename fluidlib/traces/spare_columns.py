"""Columns that a reader leaves unused, although they may change the answer.

In any language, a column whose labels repeat may be a status or a category. Other columns are named
if they match a `Hint`. A hint never gives a column a role. It says which option would, and when.
"""

import re
from collections import defaultdict

import pandas as pd

from fluidlib.traces.columns import missing
from fluidlib.traces.sheet import USE_PANDAS, Hint, Sheet
from fluidlib.traces.vocabulary import (
    FAILED,
    NO,
    SHOWN_LENGTH,
    SOURCES,
    UNFAILED,
    YES,
    is_named,
    unit_of,
)

_SAMPLE = 100  # distinct values of a column that are examined, to save time
# Rules of thumb for telling labels from measurements. Whole numbers that measure something also
# repeat by chance, so numeric codes must repeat more often than words.
FEW_CATEGORIES = 12  # up to this many distinct values, one repetition is enough
_MOST_CODES = 60
_ROWS_PER_CODE = 5
_ROWS_PER_WORD = 2

WHOLE = r"\d+([.,]0+)?"
AMOUNT = r"\d[\d.,]*(e.*)?"
DATE = r"\d{4}[-/.]\d\d?[-/.]\d.*|\d\d?[-/. ](\d\d?|[a-z]{3,9})[-/. ]\d\d.*"
_STATUS = f"{YES}|{NO}|{FAILED}|{UNFAILED}|t|[01].0"
_COUNT = (
    r"(.* )?(count|quantity|qty|freq\w*|occurrences|arrivals)|(n|no|num|number|units)( (of|in) .*)?"
)

WHERE = "choose rows with where={COLUMN: ...}"
COUNT = "give read_lifetimes count=COLUMN if a row stands for that many units of one age"
REPEATS = Hint(_COUNT, WHOLE, f"each row counts once, so to repeat rows by COLUMN, {USE_PANDAS}")
SOURCE = Hint(SOURCES, ".*", WHERE)
OF_LIVES = {
    "censored": Hint(
        ".*(cens|susp).*", _STATUS, "give read_lifetimes censored=COLUMN if it marks running units"
    ),
    "repeated": Hint(
        ".*(fail|fault|break|repair).*",
        WHOLE,
        f"if COLUMN counts the failures of one unit, {USE_PANDAS}",
    ),
    "count": Hint(_COUNT, "[^.,]*", COUNT),
    "failed": Hint(
        ".*",
        _STATUS,
        "give read_lifetimes failed=COLUMN if it marks failures, or censored= for running units",
    ),
    "entry": Hint(
        ".*(entry|entered|trunc|(start|initial) age).*",
        AMOUNT,
        "give read_lifetimes entry=COLUMN if it is the age when observation began",
    ),
    "survived": Hint(
        "lower|left|from|previous|last .*|start",
        AMOUNT,
        "give read_lifetimes survived=COLUMN if it is the age at the last inspection passed, or "
        "entry= if observation began then",
    ),
    "ages": Hint(
        ".*(cens|susp).*",
        AMOUNT,
        "read COLUMN too, for fit(censored=), if it holds ages of running units",
    ),
}


def note_unused(sheet: Sheet, *hints: Hint, otherwise: str = WHERE) -> None:
    """Name each unused column that matches a hint or has repeated labels, in one sentence."""
    titles = defaultdict(list)  # by advice
    for place, title in sheet.unused().items():
        distinct = pd.Series(sheet.body[place].unique(), dtype=object)
        cells = [str(cell).lower() for cell in distinct[~missing(distinct)].iloc[:_SAMPLE]]
        fitting = [
            hint.advice
            for hint in (*sheet.hints, *hints)
            if is_named(title, hint.names)
            and all(re.fullmatch(hint.values, cell) for cell in cells)
        ]
        if _are_labels(title, cells, len(distinct), len(sheet.body)):
            fitting.append(otherwise)
        if fitting and cells and len(distinct) > 1:
            titles[fitting[0]].append(repr(title[:SHOWN_LENGTH]))
    if titles:
        advice = [text.replace("COLUMN", _alternatives(names)) for text, names in titles.items()]
        sheet.add_note(
            f"unused columns may change the answer: {', '.join(advice)}, or list in ignore= "
            "those that do not matter"
        )


def _alternatives(names: list[str]) -> str:
    """Join names as in "a, b or c"."""
    return " or ".join(", ".join(names).rsplit(", ", 1))


def _are_labels(title: str, cells: list[str], distinct: int, rows: int) -> bool:
    """Whether the values repeat as labels do, and are not times or measurements."""
    measured = r"\d" if unit_of(title) else r"\d+([-/:h]\d|[.,]\d*[1-9])"
    if any(re.match(measured, cell) for cell in cells):
        return False
    if distinct <= FEW_CATEGORIES and distinct < rows:
        return True
    if all(re.fullmatch(WHOLE, cell) for cell in cells):
        return distinct <= min(_MOST_CODES, rows / _ROWS_PER_CODE)
    return distinct <= rows / _ROWS_PER_WORD
