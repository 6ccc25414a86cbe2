"""Stretches of a log with no stop, judged against the machine's own rate of stops.

A stretch is unlikely if a Poisson process at that rate would hardly leave it empty. Stops that come
in bursts say less about the rate than their number does, so a burst counts as about one stop.
"""

import numpy as np
import pandas as pd
from scipy import special

from fluidlib.checks import Floats
from fluidlib.traces.dates import WEEKDAYS
from fluidlib.traces.machines import Stoppages
from fluidlib.traces.sheet import WAY_OUT, Sheet
from fluidlib.traces.shifts import Shifts, empty_days, timetable
from fluidlib.traces.vocabulary import quoted

_UNLIKELY = 1e-3
_APART = 4  # times the next longest up time; the tail of a skewed law seldom has such a step
_BURST = 2  # the independent stops that a day may seem to have, if it has just one burst
_ALWAYS = "00:00-24:00"
_PROBES = 50_000  # evenly spaced moments, by which the up time in each hour and day is measured
_MOST_MACHINES = 20  # whose own timetable is checked, since each takes milliseconds


def _independent_stops(gaps: Floats) -> Floats:
    """How many gaps of a Poisson process the first 1, 2, ... of these are worth.

    Exponential gaps have a mean square of twice their squared mean. Bursts raise it.
    """
    return np.minimum(np.arange(len(gaps)) + 1, 2 * gaps.cumsum() ** 2 / (gaps**2).cumsum())


def mention_long_up_times(sheet: Sheet, found: Stoppages, silent: pd.Series) -> None:
    """Note holes in a machine's rows, and rows that end early: it was `silent` for so long."""
    ended, holed = [], []
    for name, record in found.items():
        up = np.sort(record.up)
        if len(up) < 2:
            continue
        # Each up time is judged by the shorter ones, and the silence at the end by them all.
        judged = np.append(up[1:], min(silent[name], record.still_up.sum()))
        chance = (1 + judged / up.cumsum()) ** -_independent_stops(up)
        if chance[-1] < _UNLIKELY and judged[-1] > up[-1]:
            ended.append(name)
        apart = (len(up) * chance < _UNLIKELY) & (judged > _APART * up)
        if apart[-max(1, len(up) // 5) - 1 : -1].any():  # more than a fifth are its usual pattern
            holed.append(name)
    if ended:
        sheet.say(
            f"the rows of {quoted(ended)} end early for that rate of stops, and the "
            "rest of the log counts as up time: if logging had ended, read such a machine alone, "
            f"with {_alone(sheet, ended[0])}"
        )
    if holed:
        sheet.say(
            f"a few up times of {quoted(holed)} are too long for that rate of stops: if "
            f"they hold time off that shifts= does not describe, {WAY_OUT}"
        )


def _alone(sheet: Sheet, name: object) -> str:
    return f"where={ {sheet.title('machine'): name} }"


def mention_time_off(sheet: Sheet, log: pd.DataFrame, shifts: Shifts, skipping: bool) -> None:
    """Note hours and days with no row: in the whole log, or else in one machine's part of it.

    Each row lasts from its `stamp` to its `until`, and the time from its `stamp` to its `counted`
    counts as time at work. If the reader is `skipping` empty days, only the hours are judged.
    """
    if log["stamp"].dtype.kind != "M":
        return
    log = log[["stamp", "until", "counted"]].add(sheet.ahead, axis=0).join(log["machine"])
    notes = _time_off(log, shifts, skipping)
    for name, rows in log["machine"].value_counts().iloc[:_MOST_MACHINES].items():
        if not notes and rows < len(log):
            own = _time_off(log[log["machine"] == name], shifts, skipping)
            notes = [f"for one machine (so pass {_alone(sheet, name)} too), {note}" for note in own]
    sheet.notes += notes


def _moments_at_work(rows: pd.DataFrame, shifts: Shifts) -> pd.DatetimeIndex:
    """An even sample of the time that counts as time at work."""
    probes = pd.date_range(rows["stamp"].min(), rows["stamp"].max(), _PROBES)
    begun, ended = np.sort(rows[["stamp", "counted"]].dropna().to_numpy().T)
    minute = (24 * probes.day_of_week + probes.hour) * 60 + probes.minute
    counted = begun.searchsorted(probes) > ended.searchsorted(probes)
    return probes[counted & timetable(shifts or _ALWAYS)[minute]]


def _is_off(empty: np.ndarray, trials: float) -> bool:
    """Whether so many trials would hardly miss the `empty` moments, in any of 24 places."""
    return any(empty) and 24 * (1 - empty.mean()) ** trials < _UNLIKELY


def _time_off(rows: pd.DataFrame, shifts: Shifts, skipping: bool) -> list[str]:
    stamps = rows["stamp"].dt
    day = stamps.normalize().rank(method="dense")
    hour = stamps.hour.rank(method="dense")
    logged = int(day.max())  # the days that have a row
    if logged < 3:
        return []
    # The gaps between rows, on a clock that leaves out the days and the hours in question
    stops = _independent_stops(np.diff(np.unique(day * hour.max() + hour + stamps.minute / 60)))[-1]
    at_work = _moments_at_work(rows, shifts)

    # A pause is among the two longest of the day. Stops at regular intervals leave many alike.
    busy = np.unique(stamps.hour)
    quiet = np.diff(busy, append=busy[0] + 24) - 1
    pauses = [
        (first, first + length)
        for first, length in zip(busy + 1, quiet, strict=True)
        if length > np.sort(quiet)[-3:][0] and _is_off((at_work.hour - first) % 24 < length, stops)
    ]
    worked = [f"{pauses[k - 1][1] % 24:02}:00-{end:02}:00" for k, (end, _) in enumerate(pauses)]

    empty = empty_days(rows["stamp"], rows["until"], shifts).index.intersection(at_work.normalize())
    # Some days of the week may be off, if two working weeks or more are logged.
    weekdays = np.unique(stamps.day_of_week)
    if not skipping and logged >= 10 and _is_off(~at_work.day_of_week.isin(weekdays), stops):
        worked = [*(WEEKDAYS[k].title() for k in weekdays), *(worked or [_ALWAYS])]
        empty = empty[empty.day_of_week.isin(weekdays)]

    notes = []
    if worked:
        notes.append(
            f"no row falls outside shifts={', '.join(worked)!r}, which is unlikely at this rate "
            "of stops: if the rest is not worked, pass the true working hours, which may be fewer"
        )
    days = logged + len(empty)
    chance = special.bdtrc(len(empty) - 1, days, np.exp(_BURST - stops / logged))
    if not skipping and chance < _UNLIKELY:
        notes.append(
            f"{len(empty)} of {days} working days have no row, the first on {empty[0]:%Y-%m-%d}, "
            "which is unlikely at this rate of stops: if nothing was logged then, pass "
            "skip_empty_days=True"
        )
    return notes
