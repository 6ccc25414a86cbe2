"""A clock that runs only during shifts, and the working days that have no row in a log."""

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
    """Mark the working minutes of a week, from Monday. Days apply to the hours that follow."""
    text = ", ".join(map(str, vocabulary.listed(shifts))).lower()
    worked = np.zeros(7 * _MINUTES, bool)
    days = list(range(7))
    named: list[int] = []
    rest = text
    while rest := rest.lstrip(" ,;"):
        if found := _DAYS.match(rest):
            first, last = WEEKDAYS.index(found[1]), WEEKDAYS.index(found[2] or found[1])
            named += range(first, first + (last - first) % 7 + 1)
        elif found := _HOURS.match(rest):
            begin_hour, begin_minute, end_hour, end_minute = found.groups("0")
            begin = 60 * int(begin_hour) + int(begin_minute)
            end = 60 * int(end_hour) + int(end_minute)
            if end < begin <= 12 * 60 and len(end_hour) == 1:  # as in 9-5
                raise ValueError(
                    f"shifts need a 24-hour clock, as in '09:00-17:00', not {shifts!r}"
                )
            days = named or days
            named = []
            minutes = begin + np.arange((end - begin) % _MINUTES or _MINUTES)
            for day in days:
                worked[(day * _MINUTES + minutes) % len(worked)] = True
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
    """Convert the `times` to seconds of working time. Without `shifts`, return them unchanged."""
    if shifts is None:
        return times
    worked = timetable(shifts)
    so_far = 60.0 * np.append(0, np.cumsum(worked))  # seconds worked before each minute of a week
    first = next(iter(times.values()))
    monday, week = (MONDAY, 7 * ONE_DAY) if first.dtype.kind == "M" else (0, 7 * DAY)
    found = {}
    for role, column in times.items():
        weeks, rest = divmod(column - monday, week)
        weeks -= (first.min() - monday) // week
        rest = seconds(rest)
        minutes = (rest // 60).astype(int)
        within = rest % 60
        found[role] = weeks * so_far[-1] + so_far[minutes] + within.where(worked[minutes], 0)
    return found


def empty_days(starts: pd.Series, ends: pd.Series, shifts: Shifts) -> pd.Series:
    """Return the working time of each day in the log that no row touches, indexed by midnight."""
    first, last = starts.dt.normalize(), ends.fillna(starts).dt.normalize()
    days = pd.Series(pd.date_range(first.min(), last.max()))
    begun_by_then = np.sort(first).searchsorted(days, "right")
    ended_before = np.sort(last).searchsorted(days, "left")
    touched = begun_by_then > ended_before
    clock = working_time({"day": days, "next": days + ONE_DAY}, shifts)
    worked = seconds(clock["next"] - clock["day"]).set_axis(days)
    return worked[~touched & (worked > 0)]
