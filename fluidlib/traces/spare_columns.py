"""Columns that a reader leaves unused, although they may matter.

In any language, a column with a few distinct values may be a status, a category or a count. Its
name only chooses the advice, and only if its values fit.
"""

import re

import pandas as pd

from fluidlib.traces import vocabulary
from fluidlib.traces.columns import missing
from fluidlib.traces.sheet import Sheet

_AMOUNT = r"\d+([ .]\d+)?(e[ +-]*\d+)?"  # as a key
_STATUS = f"{vocabulary.YES}|{vocabulary.NO}|{vocabulary.FAILED}|{vocabulary.UNFAILED}|t"
_COUNT = (
    r"(.* )?(count|quantity|qty|freq\w*|occurrences|arrivals)|(n|no|num|number|units)( (of|in) .*)?"
)

# What a header and all its cells must be like, and the advice that then fits
Advice = tuple[str, str, str]
MACHINE = (vocabulary.SOURCES, ".*", "pass machine={title!r}")
REPEATS = (_COUNT, r"\d+", "each row counts once, so repeat the rows")
OF_LIVES = {
    "censored": (".*(cens|susp).*", _STATUS, "pass censored={title!r}"),
    "count": (_COUNT, r"\d+", "pass count={title!r}"),
    "failed": (".*", _STATUS, "pass failed={title!r}, or censored= if 1 marks a running unit"),
    "entry": (".*(entry|entered|trunc|(start|initial) age).*", _AMOUNT, "pass entry={title!r}"),
    "survived": (
        "lower|left|from|previous|last .*|start",
        _AMOUNT,
        "pass survived={title!r}, or entry=",
    ),
    "ages": (".*(cens|susp).*", _AMOUNT, "read it too, for fit(censored=)"),
}


def mention_unused(sheet: Sheet, *advice: Advice) -> None:
    """Note each spare column that has few values, or that fits some `advice` by its name."""
    for place, title in sheet.spare().items():
        column = sheet.body[place]
        distinct = pd.Series(column.iloc[:5000].unique(), dtype=object)
        if len(distinct) <= 60:  # so that a rare status is seen too
            distinct = pd.Series(column.unique(), dtype=object)
        distinct = distinct.iloc[:100]
        cells = set(vocabulary.keys(distinct.mask(missing(distinct))))
        fitting = [
            (names, option)
            for names, values, option in advice
            if vocabulary.is_named(title, names)
            and all(re.fullmatch(values, c) for c in cells - {""})
        ]
        named = vocabulary.is_named(title, vocabulary.SOURCES) or any(n != ".*" for n, _ in fitting)
        if (named and len(cells) > 1) or _are_few(title, cells, len(column)):
            option = fitting[0][1] if fitting else "choose rows with where={{{title!r}: ...}}"
            sheet.notes.append(
                f"column {title!r} ({vocabulary.quoted(distinct, 4)}) was not used: "
                f"{option.format(title=title)}, or ignore={title!r}"
            )


def _are_few(title: str, cells: set[str], rows: int) -> bool:
    """Labels that repeat, or small whole numbers; but no times, and no mere numbering of rows."""
    measured = vocabulary.unit_of(title) and any(re.match(r"\d", cell) for cell in cells)
    if len(cells) < 2 or measured:
        return False
    if all(re.fullmatch(r"\d?\d?", cell) for cell in cells):
        numbering = len(cells) == rows and cells == set(map(str, range(1, rows + 1)))
        return len(cells) <= 12 and not numbering
    labels = not any(re.match(r"\d+[ .t]\d", cell) for cell in cells)
    return labels and len(cells) <= max(min(12, rows - 1), min(60, rows / 5))
