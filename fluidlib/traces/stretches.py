"""Long periods with no stop, tested against the machine's own rate of stops.

A period is suspect if a Poisson process at that rate would rarely leave it empty. Stops that come
in bursts say less about the rate than their number suggests, so a burst counts as about one stop.
"""

import numpy as np
import pandas as pd
from scipy import special

from fluidlib.checks import Floats
from fluidlib.traces.dates import WEEKDAYS
from fluidlib.traces.machines import Stoppages
from fluidlib.traces.sheet import USE_PANDAS, Sheet
from fluidlib.traces.shifts import Shifts, empty_days, timetable
from fluidlib.traces.vocabulary import quoted

_UNLIKELY = 1e-3  # a period with no stop gives a warning if its probability is lower
_APART = 4  # an outlier is this many times the next longest up time, which is rare in a long tail
_BURST = 2  # the independent stops that a day may seem to have, if it has just one burst
_ALWAYS = "00:00-24:00"
_PROBES = 50_000  # evenly spaced moments, by which the up time in each hour and day is measured
_MOST_MACHINES = 20  # whose own timetable is checked, since each takes milliseconds
_RARE = 5  # at most one up time in this many may be an outlier; more are the usual pattern
_FEWEST_DAYS = 3  # with a row, in which to see a daily pattern; a rule of thumb
_TWO_WEEKS = 10  # working days with a row, in which to see a weekly pattern
_MOST_PAUSES = 2  # in a day, such as the night and lunch


def _independent_stops(gaps: Floats) -> Floats:
    """Return the effective number of independent stops in the first 1, 2, ... of these `gaps`.

    The mean square of exponential times is twice their squared mean. Bursts raise that ratio.
    """
    effective = 2 * gaps.cumsum() ** 2 / (gaps**2).cumsum()
    return np.minimum(np.arange(len(gaps)) + 1, effective)


def note_long_up_times(sheet: Sheet, found: Stoppages, silent: pd.Series) -> None:
    """Note up times that are too long, and machines whose final `silent` period is too long."""
    ended = []
    holed = []
    for name, record in found.items():
        up = np.sort(record.up)
        if len(up) < 2:
            continue
        # Each up time is tested by the shorter ones, and the silence at the end by them all.
        tested = np.append(up[1:], min(silent[name], record.still_up.sum()))
        probability = (1 + tested / up.cumsum()) ** -_independent_stops(up)
        silence = tested[-1]
        silence_probability = probability[-1]
        if silence_probability < _UNLIKELY and silence > up.max():
            ended.append(name)
        apart = (len(up) * probability < _UNLIKELY) & (tested > _APART * up)
        longest = max(1, len(up) // _RARE)
        if apart[:-1][-longest:].any():
            holed.append(name)
    if ended:
        sheet.add_note(
            f"the rows of {quoted(ended)} end early, given the machine's rate of stops, and the "
            "rest of the log counts as up time: if its logging had ended, read that machine alone, "
            f"with {_where_option(sheet, ended[0])}"
        )
    if holed:
        sheet.add_note(
            f"a few up times of {quoted(holed)} are too long for the machine's rate of stops: if "
            f"they include time off that shifts= does not describe, {USE_PANDAS}"
        )


def _where_option(sheet: Sheet, name: object) -> str:
    return f"where={ {sheet.title('machine'): name} }"


def note_time_off(sheet: Sheet, log: pd.DataFrame, shifts: Shifts, skipping: bool) -> None:
    """Note hours and days that have no row, in the whole log or else for one machine.

    Each row lasts from "stamp" to "until", and the time from "stamp" to "counted" counts as working
    time. If the reader is `skipping` empty days, only the hours are tested.
    """
    if log["stamp"].dtype.kind != "M":
        return
    log = log[["stamp", "until", "counted"]].add(sheet.utc_offset, axis=0).join(log["machine"])
    notes = _time_off_notes(log, shifts, skipping)
    for name, rows in log["machine"].value_counts().iloc[:_MOST_MACHINES].items():
        if not notes and rows < len(log):
            own = _time_off_notes(log[log["machine"] == name], shifts, skipping)
            notes = [
                f"for one machine (so pass {_where_option(sheet, name)} too), {note}"
                for note in own
            ]
    sheet.notes += notes


def _moments_at_work(rows: pd.DataFrame, shifts: Shifts) -> pd.DatetimeIndex:
    """Return evenly spaced moments of the time that counts as working time."""
    probes = pd.date_range(rows["stamp"].min(), rows["stamp"].max(), _PROBES)
    begun, ended = np.sort(rows[["stamp", "counted"]].dropna().to_numpy().T)
    minute = (24 * probes.day_of_week + probes.hour) * 60 + probes.minute
    counted = begun.searchsorted(probes) > ended.searchsorted(probes)
    return probes[counted & timetable(shifts or _ALWAYS)[minute]]


def _is_time_off(empty: np.ndarray, trials: float) -> bool:
    """Whether so many stops would rarely miss the `empty` moments, allowing for 24 such tests."""
    return any(empty) and 24 * (1 - empty.mean()) ** trials < _UNLIKELY


def _working_hours(busy: np.ndarray, at_work: pd.DatetimeIndex, stops: float) -> list[str]:
    """Return the shifts between the daily pauses. The `busy` hours are those that have a row."""
    quiet = np.diff(busy, append=busy[0] + 24) - 1  # the hours with no row after each busy hour
    # Stops at regular intervals leave many equal stretches, so a pause must exceed the others.
    ordinary = np.sort(quiet)[-_MOST_PAUSES - 1 :].min()
    pauses = [
        (first, first + length)
        for first, length in zip(busy + 1, quiet, strict=True)
        if length > ordinary and _is_time_off((at_work.hour - first) % 24 < length, stops)
    ]
    resumed = [end % 24 for _, end in pauses]
    return [f"{resumed[k - 1]:02}:00-{paused:02}:00" for k, (paused, _) in enumerate(pauses)]


def _time_off_notes(rows: pd.DataFrame, shifts: Shifts, skipping: bool) -> list[str]:
    stamps = rows["stamp"].dt
    day = stamps.normalize().rank(method="dense")
    hour = stamps.hour.rank(method="dense")
    logged = int(day.max())  # the days that have a row
    if logged < _FEWEST_DAYS:
        return []
    # Measure the times between rows on a clock that leaves out the days and hours with no row.
    clock = day * hour.max() + hour + stamps.minute / 60
    stops = _independent_stops(np.diff(np.unique(clock)))[-1]
    at_work = _moments_at_work(rows, shifts)
    worked = _working_hours(np.unique(stamps.hour), at_work, stops)

    empty = empty_days(rows["stamp"], rows["until"], shifts).index.intersection(at_work.normalize())
    weekdays = np.unique(stamps.day_of_week)
    on_other_weekdays = ~at_work.day_of_week.isin(weekdays)
    if not skipping and logged >= _TWO_WEEKS and _is_time_off(on_other_weekdays, stops):
        worked = [*(WEEKDAYS[k].title() for k in weekdays), *(worked or [_ALWAYS])]
        empty = empty[empty.day_of_week.isin(weekdays)]

    notes = []
    if worked:
        notes.append(
            f"no row falls outside shifts={', '.join(worked)!r}, which is unlikely at this rate "
            "of stops: if the rest is time off, pass the true working hours, which may be fewer"
        )
    days = logged + len(empty)
    p_empty_day = np.exp(_BURST - stops / logged)
    probability = special.bdtrc(len(empty) - 1, days, p_empty_day)  # of this many or more
    if not skipping and probability < _UNLIKELY:
        notes.append(
            f"{len(empty)} of {days} working days have no row, the first on {empty[0]:%Y-%m-%d}, "
            "which is unlikely at this rate of stops: if nothing was logged then, pass "
            "skip_empty_days=True"
        )
    return notes
