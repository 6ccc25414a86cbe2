"""A clock that runs only during shifts, and the working days of which a log says nothing."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fluidlib.traces import vocabulary
from fluidlib.traces.dates import MONDAY, WEEKDAYS
from fluidlib.traces.lengths import seconds
from fluidlib.traces.sheet import Columns
from fluidlib.traces.vocabulary import DAY, ONE_DAY

Shifts = str | Sequence[str] | None

_MINUTES = 24 * 60
_WEEKDAY = rf"({'|'.join(WEEKDAYS)})[a-z]*"
_TIME = r"(2[0-3]|24(?![:.](?!00))|[01]?\d)(?:[:.]([0-5]\d)(?::00)?)?(?![\d:.])"
_DAYS = re.compile(rf"{_WEEKDAY}(?: ?[-–] ?{_WEEKDAY})?")
_HOURS = re.compile(rf"{_TIME} ?[-–] ?{_TIME}")


def timetable(shifts: str | Sequence[str]) -> np.ndarray:
    """Whether each minute of the week, from Monday, is worked. Days go with the next hours."""
    text = ", ".join(map(str, vocabulary.listed(shifts))).lower()
    worked, days = np.zeros(7 * _MINUTES, bool), list(range(7))
    named: list[int] = []
    rest = text
    while rest := rest.lstrip(" ,;"):
        if found := _DAYS.match(rest):
            first, last = WEEKDAYS.index(found[1]), WEEKDAYS.index(found[2] or found[1])
            named += range(first, first + (last - first) % 7 + 1)
        elif found := _HOURS.match(rest):
            begin, end = (60 * int(found[k]) + int(found[k + 1] or 0) for k in (1, 3))
            if end < begin <= 12 * 60 and len(found[3]) == 1:
                raise ValueError(
                    f"shifts need a 24-hour clock, as in '09:00-17:00', not {shifts!r}"
                )
            days, named = named or days, []
            minutes = begin + np.arange((end - begin) % _MINUTES or _MINUTES)
            worked[(np.add.outer(np.multiply(days, _MINUTES), minutes)) % len(worked)] = True
        else:
            break
        rest = rest[found.end() :]
    if rest or named or not worked.any():
        raise ValueError(
            "shifts must be like '08:00-16:00' or 'Mon-Fri 06:00-22:00, Sat 06:00-14:00', "
            f"not {shifts!r}"
        )
    return worked


def working_time(times: Columns, shifts: Shifts) -> Columns:
    """The `times` in seconds of work. Without `shifts`, they stay as they are."""
    if shifts is None:
        return times
    worked = timetable(shifts)
    so_far = 60.0 * np.append(0, np.cumsum(worked))
    first = next(iter(times.values()))
    monday, week = (MONDAY, 7 * ONE_DAY) if first.dtype.kind == "M" else (0, 7 * DAY)
    found = {}
    for role, column in times.items():
        weeks, rest = divmod(column - monday, week)
        weeks, rest = weeks - (first.min() - monday) // week, seconds(rest)
        minutes, within = (rest // 60).astype(int), rest % 60
        found[role] = weeks * so_far[-1] + so_far[minutes] + within * worked[minutes]
    return found


def empty_days(starts: pd.Series, ends: pd.Series, shifts: Shifts) -> pd.Series:
    """By its midnight, the working time of each day within the log that no row touches."""
    first, last = starts.dt.normalize(), ends.fillna(starts).dt.normalize()
    days = pd.Series(pd.date_range(first.min(), last.max()))
    touched = np.sort(first).searchsorted(days, "right") > np.sort(last).searchsorted(days, "left")
    clock = working_time({"day": days, "next": days + ONE_DAY}, shifts)
    worked = seconds(clock["next"] - clock["day"]).set_axis(days)
    return worked[~touched & (worked > 0)]
