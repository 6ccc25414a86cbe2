"""The words that people put in headers and cells, and how two spellings are compared."""

import functools
import re
import unicodedata
from numbers import Real

import pandas as pd

DAY = 86400  # seconds
SHOWN_LENGTH = 40  # characters of a header or label that a message shows
ONE_DAY = pd.Timedelta(days=1)
ERRORS = ("#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
MISSING = ("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "–", "—", "?")

# Patterns, each for the whole of a `key`
YES = "1|true|yes|y|x|ja|oui|si|wahr|vrai"
NO = "0|false|no|n|nein|non|falsch|faux"
FAILED = (
    "f|fail(s|ed|ure)?|fault[y]?|broken?|breakdown|dead|died|death|defect(ive)?|event|corrective"
    "|unplanned|uncensored|exact|interval( censored)?|left( censored)?"
)
UNFAILED = (
    "s|c|r|susp(end|ended|ension)?|(right ?)?censor(ed)?|right|(still )?(running|working|in service"
    "|in use|operating|operational|alive)|ok|good|surviv(ed|or|ing)|active|pass(ed)?|run ?out"
    "|(not?|non|un) ?fail(ed|ure)?|preventa?t?ive|planned|pm"
)
RUNNING = "run(ning)?|up|on|work(ing)?|produc(ing|tion|tive)|operating|active|execut(e|ing)|ok|auto"
DOWN = (
    "down( ?time)?|fault(ed|y)?|fail(ed|ure)?|broken|breakdown|error|alarm|jam(med)?|(in )?repair"
    "|unplanned( stop| downtime)?"
)
PLANNED = (
    "(planned|scheduled|preventa?t?ive)( .*)?|pm|idle|standby|waiting|blocked|starved|off shift"
    "|set ?up|change ?over|cleaning|break|lunch|meeting|holiday|weekend|no (orders?|demand)"
)
SOURCES = (
    "(machine|asset|equipment|unit|node|device|serial|resource|work ?cent(er|re)|station|line"
    "|server|teller|counter|agent|desk|queue)( (id|name|no|number))?"
)

_SECONDS = {
    "ns|nanos(econds?)?": 1e-9,
    "μs|usecs?|micros(econds?)?": 1e-6,
    "ms|msecs?|millis(econds?)?": 1e-3,
    "s|secs?|seconds?|sek(unden)?": 1,
    "m|mins?|minut(es?|en|os)": 60,
    "h|hrs?|hours?|std|stunden|heures|horas": 3600,
    "d|days?|tage|jours": DAY,
    "wks?|weeks?": 7 * DAY,
    "months?": 365.25 * DAY / 12,
    "yrs?|years?": 365.25 * DAY,
}
_UNIT = "|".join(_SECONDS)
_NOT_A_UNIT = r"(?i)\b(h+[:.]?mm|m+:ss)|\b(of|per)[ _](the )?day"  # as in hh:mm, or time of day


@functools.lru_cache(4096, typed=True)
def key(cell: object) -> str:
    """Normalize a name or label, so that case, spacing and punctuation are ignored. 1.0 is 1."""
    if isinstance(cell, Real) and not isinstance(cell, bool):
        return f"{float(cell):.15g}"
    text = unicodedata.normalize("NFKC", str(cell)).casefold().strip()
    if re.fullmatch(r"-?\d{1,15}(\.\d+|,0+)?", text):
        return key(float(text.replace(",", ".")))
    return re.sub(r"([^\w+]|_)+", " ", text).strip() or text


def keys(column: pd.Series) -> pd.Series:
    """Return the `key` of each cell, as categories for speed. A missing cell has an empty key."""
    codes, cells = pd.factorize(column)
    distinct = pd.Categorical(pd.Index([*map(key, cells), ""], dtype=object))
    return pd.Series(distinct[codes], column.index)


def among(labels: pd.Series, pattern: str) -> pd.Series:
    """Mark the `keys` that match the `pattern`."""
    return labels.isin([label for label in labels.unique() if re.fullmatch(pattern, label)])


def are_flags(labels: pd.Series) -> bool:
    """Whether all the `keys` are words for yes and no."""
    return among(labels, f"({YES}|{NO})?").all()


def listed(values: object) -> list[object]:
    """Return a collection as a list, and a single value as a list of one."""
    return list(values) if pd.api.types.is_list_like(values) else [values]  # type: ignore[call-overload]


def quoted(cells: object, most: int = 6) -> str:
    """Quote the first few distinct cells, for a message."""
    distinct = list(dict.fromkeys(str(cell).strip()[:SHOWN_LENGTH] for cell in listed(cells)))
    return ", ".join(map(repr, distinct[:most])) + (", ..." if len(distinct) > most else "")


def spaced(title: str) -> str:
    """Return the `key` of a header, reading StartTime as two words."""
    return key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title))


@functools.lru_cache(4096)
def unbracketed(title: str) -> str:
    """Return a `spaced` header without the part in brackets at its end."""
    return spaced(re.sub(r"\s*[(\[].*[)\]]\s*$", "", title))


def bare(title: str) -> str:
    """Return an `unbracketed` header without a unit at its end."""
    return re.sub(rf"( in| per)? ({_UNIT})$", "", unbracketed(title))


def is_named(title: str, pattern: str) -> bool:
    """Whether a header matches a `pattern`, with or without its unit."""
    return any(re.fullmatch(pattern, name) for name in (unbracketed(title), bare(title)))


def unit_of(title: str) -> float | None:
    """Return in seconds the unit that a header names, as in Repair (min) or repair_hours."""
    if re.search(_NOT_A_UNIT, title.replace("_", " ")):
        return None
    *others, last = spaced(title).split() or [""]
    if not others and len(last) <= 1:  # a column called "m" or "s" names no unit
        return None
    # Before the last word, only a plural that is spelled out counts, as in "hours run".
    plurals = [word for word in others if len(word) > 3 and word.endswith("s")]
    return next(filter(None, map(seconds_in, [last, *plurals])), None)


def seconds_in(unit: str) -> float | None:
    """Return the length of a unit of time in seconds, or None for any other word."""
    return next((size for names, size in _SECONDS.items() if re.fullmatch(names, unit)), None)
