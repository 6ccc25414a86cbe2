"""Logs of a queue: when customers came, and how long their service took."""

from typing import Any

import numpy as np
import pandas as pd

from fluidlib.checks import Floats
from fluidlib.traces import account
from fluidlib.traces.columns import Name, Source, file_reader, load, take, take_one
from fluidlib.traces.lengths import durations, lengths, note_short, seconds, set_unit
from fluidlib.traces.numbers import is_date, kind_of
from fluidlib.traces.samples import Gaps, correlations
from fluidlib.traces.sheet import Columns, Sheet
from fluidlib.traces.shifts import Shifts, working_time
from fluidlib.traces.spare_columns import REPEATS, SOURCE, note_unused
from fluidlib.traces.times import in_order, instants, refuse_earlier
from fluidlib.traces.vocabulary import is_named

_BEGIN = "(service )?(begin|start)(s|ed)?( time)?"
_FINISH = "(service )?(finish|end|depart(ure)?|exit)(s|ed)?( time)?"

# Rules of thumb for the warnings. The logged mean wait must differ from that of one server by both:
_WAIT_PARTS = 4  # one part in this many of the longer wait
_SERVICE_PARTS = 10  # one part in this many of the mean service time
# An interarrival time is a night or a weekend if it exceeds both:
_SHORTEST_CLOSURE = 4 * 3600  # seconds
_CLOSURE_RATIO = 10  # times the 90th percentile
_FEWEST_FOR_CLOSURES = 20  # interarrival times, from which to estimate that percentile
# A few customers may arrive together by chance, so they show no correlation and only a clear load.
_FEW_CUSTOMERS = 10
_CLEAR_OVERLOAD = 3
# The correlation of successive interarrival times must be both large and significant.
_LARGE_CORRELATION = 0.2
_STANDARD_ERRORS = 4


class Customers(tuple[Floats, Floats], account.Accounted):
    """The gaps and the service times. Its `account` sets the model's mean wait beside the log's."""


@file_reader
def read_arrivals(
    source: Source,
    column: str | None = None,
    *,
    date: Name = None,
    shifts: Shifts = None,
    **options: Any,
) -> Floats:
    """The gap before each arrival, in order of time. The first is 0, and `fit` leaves it out.

    To keep service times with their arrivals when rows are sorted, use `read_customers`.
    """
    sheet = load(read_arrivals, source, [column], options, date=date)
    if column is None and date is not None:
        column = sheet.find_unused("(arrival )?time|arrival")
    take_one(sheet, "column", column)
    times = instants(sheet, "column", date=date, local_clock=shifts is not None)
    worked = working_time(times, shifts)["column"]
    gaps = _interarrival_times(worked.loc[in_order(sheet, times["column"])])
    _note_correlation(sheet, _without_closures(sheet, gaps[1:]))
    note_unused(sheet, REPEATS, SOURCE)
    sheet.warn_of_notes()
    return gaps


@file_reader
def read_customers(
    source: Source,
    arrival: str = "arrival",
    service: str = "service",
    *,
    begin: str | None = None,
    finish: str | None = None,
    unit: str | float | None = None,
    date: Name = None,
    shifts: Shifts = None,
    **options: Any,
) -> Customers:
    """The gaps and the service times, in order of arrival, as `gg1.solve` takes them.

    Parameters
    ----------
    begin, finish
        In place of `service`, the columns that say when it began and when it finished. Without
        `begin`, a service begins as soon as the customer has come and the one before has left.
    unit, date, shifts
        As in `read_stoppages`. `unit` is that of `service`, and `shifts` shorten only the gaps.

    It warns if one server could not keep up, if the gaps are strongly correlated, if the log's
    own waits are not those of one server, and if it converts services whose `unit` is not given.
    """
    sheet = load(read_customers, source, [arrival, begin, finish or service], options, date=date)
    if finish is None and service == "service" and not sheet.has(service):
        finish = sheet.find_unused(_FINISH)
    if finish:
        begin = begin or sheet.find_unused(_BEGIN)
    take(sheet, arrival=arrival, service=None if finish else service, begin=begin, finish=finish)
    set_unit(sheet, "service", unit)
    if "service" in sheet and is_date(sheet["service"]):
        raise ValueError(f"{service!r} holds points in time; pass finish={service!r}")

    roles = [role for role in ("arrival", "begin", "finish") if role in sheet]
    times = instants(sheet, *roles, date=date, local_clock=shifts is not None)
    order = in_order(sheet, times["arrival"])
    if is_named(sheet.title("arrival"), "inter ?arrivals?( times?)?|gaps?|time between .*"):
        sheet.add_note(f"{arrival!r} was read as points in time: for gaps, use read_durations")
    if finish:
        services = _service_times(sheet, pd.DataFrame(times, order))
    else:
        services = durations(sheet, "service").loc[order]
        _note_conversion(sheet, times["arrival"])
        _note_odd_services(sheet, times["arrival"])
    gaps = _interarrival_times(working_time(times, shifts)["arrival"].loc[order])

    open_gaps = _without_closures(sheet, gaps[1:])
    _note_overload(sheet, open_gaps, services)
    _note_correlation(sheet, open_gaps)
    note_unused(sheet, REPEATS, SOURCE)
    found = Customers((gaps, services.to_numpy(float, copy=True)))
    periods = pd.DataFrame(
        {"start": times["arrival"], "end": times.get("finish"), "state": "arrival"}
    )
    account.attach(sheet, found, _totals(sheet, found, times), periods)
    return found


def _totals(sheet: Sheet, customers: Customers, times: Columns) -> pd.DataFrame:
    """Where one server's time would go, and whether its waits are those of the log."""
    gaps, services = map(np.asarray, customers)
    excess = np.append(0, np.cumsum(services[:-1] - gaps[1:]))
    idle = -np.minimum.accumulate(excess)
    wait = (excess + idle).mean()  # Lindley's recursion, unrolled
    elapsed = seconds(times["arrival"] - times["arrival"].min()).max()
    closed = max(elapsed - gaps.sum(), 0.0)
    totals = {"serving": services.sum(), "idle": idle[-1], "off_shift": closed, "model_wait": wait}
    if "begin" in times:
        own = seconds(times["begin"] - times["arrival"]).mean()
        totals["own_wait"] = own
        tolerance = max(max(own, wait) / _WAIT_PARTS, services.mean() / _SERVICE_PARTS)
        if abs(own - wait) > tolerance:
            sheet.add_note(
                f"customers waited {own:.4g} on average, where one server that never pauses gives "
                f"{wait:.4g}: if it needs time between customers, count that as service"
            )
    return pd.DataFrame(totals, ["queue"])


def _interarrival_times(times: pd.Series) -> Floats:
    differences = pd.Series(np.diff(times.to_numpy()))
    return np.append(0.0, seconds(differences)).view(Gaps)


def _service_times(sheet: Sheet, times: pd.DataFrame) -> pd.Series:
    """Service times, from columns that are in order of arrival."""
    arrival = times["arrival"]
    finish = times["finish"]
    refuse_earlier(sheet, "finish", finish, arrival, "the arrival")
    if "begin" not in times:
        problem = "is before an earlier customer's finish, so service times need begin="
        sheet.refuse_ambiguous("finish", finish < finish.cummax(), problem)
        before = finish.shift(fill_value=arrival.iloc[0])
        begin = arrival.mask(before > arrival, before)
        return seconds(finish - begin)
    begin = times["begin"]
    refuse_earlier(sheet, "finish", finish, begin, "service began")
    sheet.note_rows(begin < arrival, "kept services that began before the arrival")
    served = begin.sort_values(kind="stable").index
    free = finish.loc[served].cummax().shift()
    overlap = (begin.loc[served] < free) & (finish > begin).loc[served]
    sheet.note_rows(overlap, "services overlap, so there are several servers, where gg1 has one")
    return seconds(finish - begin)


def _note_conversion(sheet: Sheet, arrivals: pd.Series) -> None:
    """A caller who scales the services too would convert them twice."""
    own = 1 if kind_of(sheet["service"]) == "span" else sheet.unit_of("service")
    if sheet.given_units or sheet.factors or own is None or sheet.unit is None:
        return
    were_day_numbers = arrivals.dtype.kind == "M" and kind_of(sheet["arrival"]) == "number"
    if own != sheet.unit or (were_day_numbers and not sheet.dialect.date_format):
        sheet.add_note(
            f"put column {sheet.title('service')!r} and the gaps in one unit, so do not scale them "
            "again: pass unit= to confirm the column's own, as in unit='min'"
        )


def _note_odd_services(sheet: Sheet, arrivals: pd.Series) -> None:
    """Services that are really points in time, or that lack their unit."""
    title = sheet.title("service")
    suspect = kind_of(sheet["service"]) == "span" or is_named(title, f"{_BEGIN}|{_FINISH}")
    of_day = seconds(arrivals - arrivals.dt.normalize()) if arrivals.dtype.kind == "M" else arrivals
    if suspect and of_day.min() > 0 and (lengths(sheet, "service").amounts >= of_day).all():
        sheet.add_note(
            f"column {title!r} was read as lengths, but looks like points in time: pass "
            f"finish={title!r}, and begin= if a column says when service began"
        )
    note_short(sheet, "service", arrivals)


def _without_closures(sheet: Sheet, gaps: Floats) -> Floats:
    """The gaps that are not nights or weekends, which would hide both load and correlation."""
    if sheet.unit is None or len(gaps) < _FEWEST_FOR_CLOSURES:
        return gaps
    closure = max(_SHORTEST_CLOSURE / sheet.unit, _CLOSURE_RATIO * np.quantile(gaps, 0.9))
    return gaps[gaps < closure]


def _note_overload(sheet: Sheet, gaps: Floats, services: pd.Series) -> None:
    """A handful of customers may well come together, so they must show more."""
    if not gaps.any():
        return
    load = services.sum() / gaps.sum()
    convincing = len(services) >= _FEW_CUSTOMERS or services.mean() >= _CLEAR_OVERLOAD * gaps.mean()
    if load >= 1 and convincing:
        sheet.add_note(
            f"the load is {load:.4g}, so one server cannot keep up and waits "
            "grow with the log: is a column of lengths in another unit (see unit=), or are there "
            "several servers?"
        )


def _note_correlation(sheet: Sheet, gaps: Floats) -> None:
    if len(gaps) < _FEW_CUSTOMERS:
        return
    correlation = correlations(gaps)[1]  # at lag 1
    if abs(correlation) > max(_LARGE_CORRELATION, _STANDARD_ERRORS / np.sqrt(len(gaps))):
        sheet.add_note(
            f"successive gaps are correlated ({correlation:.2f}), so a law fitted or resampled "
            "from them gives the wrong wait: solve the trace as it stands, with gg1.solve"
        )
