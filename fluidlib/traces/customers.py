"""Read the log of a queue: when customers arrived, and how long their service took."""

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
# A few customers may arrive together by chance, so for them only a clear overload is reported.
_FEW_CUSTOMERS = 10
_CLEAR_OVERLOAD = 3
# The correlation of successive interarrival times must be both large and significant.
_LARGE_CORRELATION = 0.2
_STANDARD_ERRORS = 4


class Customers(tuple[Floats, Floats], account.Accounted):
    """The interarrival times and the service times, with the account of their log."""


@file_reader
def read_arrivals(
    source: Source,
    column: str | None = None,
    *,
    date: Name = None,
    shifts: Shifts = None,
    **options: Any,
) -> Floats:
    """Read arrival times, and return the interarrival times.

    Parameters
    ----------
    source : str, os.PathLike or pandas.DataFrame
        The path of a CSV, TSV, xlsx, xls or ods file of up to 1 GB unpacked, or a table.
    column : str, optional
        The column of arrival times. It is not needed if the table has only one.
    date : str or list of str, optional
        The column or columns that give a date to times of day, as in `read_stoppages`.
    shifts : str or list of str, optional
        The opening hours, as in `read_stoppages`. The time outside them is removed.
    **options
        The options that all readers share, which `Dialect` describes: `encoding`, `delimiter`,
        `sheet`, `decimal`, `dayfirst`, `date_format`, `timezone`, `clock`, `same_day`,
        `skip_missing`, `skip_bad`, `where` and `ignore`.

    Returns
    -------
    numpy.ndarray
        The time from the previous arrival to each arrival, in order of arrival. It is in seconds
        for timestamps, and otherwise in the unit of the column. The first entry is 0 and is not an
        observation, so `fit` leaves it out.

    Raises
    ------
    ValueError
        If a column is missing, or a cell is invalid or ambiguous. The message says where, and what
        to do.

    Warns
    -----
    DataWarning
        If rows were sorted or left out, successive interarrival times are correlated, or an unused
        column may change the answer.

    See Also
    --------
    read_customers : Also reads service times, and keeps each with its arrival when rows are sorted.

    Examples
    --------
    >>> import pandas as pd
    >>> from fluidlib import traces
    >>> table = pd.DataFrame({"arrival": ["09:00:00", "09:00:40", "09:02:00"]})
    >>> traces.read_arrivals(table)
    array([ 0., 40., 80.])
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
    """Read the arrivals and service times of a queue, as `gg1.solve` takes them.

    Parameters
    ----------
    source : str, os.PathLike or pandas.DataFrame
        The path of a CSV, TSV, xlsx, xls or ods file of up to 1 GB unpacked, or a table.
    arrival : str, default "arrival"
        The column of arrival times.
    service : str, default "service"
        The column of service times, as durations. If the table has no column "service", columns
        with names such as "begin" and "finish" are used in its place.
    begin : str, optional
        The column of times at which service began. With `finish`, a column with a name such as
        "begin" or "start" is found without this argument. If there is none, a service begins as
        soon as the customer has arrived and the previous customer has left.
    finish : str, optional
        The column of times at which service finished, in place of `service`.
    unit : str or float, optional
        The unit of `service`, as in `read_stoppages`.
    date : str or list of str, optional
        The column or columns that give a date to times of day, as in `read_stoppages`.
    shifts : str or list of str, optional
        The opening hours, as in `read_stoppages`. They shorten only the interarrival times.
    **options
        The options that all readers share, which `Dialect` describes: `encoding`, `delimiter`,
        `sheet`, `decimal`, `dayfirst`, `date_format`, `timezone`, `clock`, `same_day`,
        `skip_missing`, `skip_bad`, `where` and `ignore`.

    Returns
    -------
    interarrivals : numpy.ndarray
        The time from the previous arrival to each arrival, in order of arrival. The first is 0. It
        is in seconds for timestamps, and otherwise in the unit of the column.
    services : numpy.ndarray
        The service times of the same customers. If the units of both columns are known, they are
        converted to the unit of the interarrival times.

    Raises
    ------
    ValueError
        If a column is missing, or a cell is invalid or ambiguous. The message says where, and what
        to do.

    Warns
    -----
    DataWarning
        If the load is 1 or more, services overlap, successive interarrival times are correlated, or
        the logged waits differ from those of one server. Also if service times were converted or
        look too short and no `unit` was given, if rows were sorted or left out, or if an unused
        column may change the answer.

    Notes
    -----
    The returned pair also has the attributes that `Stoppages` describes. Its `account` has the time
    that one server would spend "serving" and "idle", the time "off_shift", and the mean wait with
    one server, "model_wait". If the log says when service began, "own_wait" is the mean wait in the
    log. Its `periods` go from each arrival to the `finish`, if that is known.

    Examples
    --------
    >>> import pandas as pd
    >>> from fluidlib import traces
    >>> table = pd.DataFrame(
    ...     {"arrival": ["09:00:00", "09:02:00", "09:10:00"], "service": [3, 1.5, 2]}
    ... )
    >>> interarrivals, services = traces.read_customers(table, unit="min")
    >>> interarrivals, services
    (array([  0., 120., 480.]), array([180.,  90., 120.]))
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
        sheet.add_note(
            f"{arrival!r} was read as points in time: for interarrival times, use read_durations"
        )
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
    """Compute the busy time, idle time and mean wait of one server, and check the logged wait."""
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
                f"{wait:.4g}: if the server needs time between customers, add that to the "
                "service times"
            )
    return pd.DataFrame(totals, ["queue"])


def _interarrival_times(times: pd.Series) -> Floats:
    differences = pd.Series(np.diff(times.to_numpy()))
    return np.append(0.0, seconds(differences)).view(Gaps)


def _service_times(sheet: Sheet, times: pd.DataFrame) -> pd.Series:
    """Compute the service times, from columns of times that are in order of arrival."""
    arrival = times["arrival"]
    finish = times["finish"]
    refuse_earlier(sheet, "finish", finish, arrival, "the arrival")
    if "begin" not in times:
        problem = "is before an earlier customer's finish, so name the start of service in begin="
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
    sheet.note_rows(overlap, "services overlap, so there are several servers, but gg1 models one")
    return seconds(finish - begin)


def _note_conversion(sheet: Sheet, arrivals: pd.Series) -> None:
    """Note that service times were converted, so that the caller does not scale them again."""
    own = 1 if kind_of(sheet["service"]) == "span" else sheet.unit_of("service")
    if sheet.given_units or sheet.factors or own is None or sheet.unit is None:
        return
    were_day_numbers = arrivals.dtype.kind == "M" and kind_of(sheet["arrival"]) == "number"
    if own != sheet.unit or (were_day_numbers and not sheet.dialect.date_format):
        sheet.add_note(
            f"converted column {sheet.title('service')!r} and the interarrival times to one unit, "
            "so do not scale them again: pass unit= to confirm the column's unit, as in unit='min'"
        )


def _note_odd_services(sheet: Sheet, arrivals: pd.Series) -> None:
    """Note service times that look like points in time, or that lack their unit."""
    title = sheet.title("service")
    suspect = kind_of(sheet["service"]) == "span" or is_named(title, f"{_BEGIN}|{_FINISH}")
    of_day = seconds(arrivals - arrivals.dt.normalize()) if arrivals.dtype.kind == "M" else arrivals
    if suspect and of_day.min() > 0 and (lengths(sheet, "service").amounts >= of_day).all():
        sheet.add_note(
            f"column {title!r} was read as durations, but looks like points in time: pass "
            f"finish={title!r}, and begin= if a column says when service began"
        )
    note_short(sheet, "service", arrivals)


def _without_closures(sheet: Sheet, gaps: Floats) -> Floats:
    """Leave out nights and weekends, which would hide both the load and any correlation."""
    if sheet.unit is None or len(gaps) < _FEWEST_FOR_CLOSURES:
        return gaps
    closure = max(_SHORTEST_CLOSURE / sheet.unit, _CLOSURE_RATIO * np.quantile(gaps, 0.9))
    return gaps[gaps < closure]


def _note_overload(sheet: Sheet, gaps: Floats, services: pd.Series) -> None:
    """Note a load of 1 or more."""
    if not gaps.any():
        return
    load = services.sum() / gaps.sum()
    convincing = len(services) >= _FEW_CUSTOMERS or services.mean() >= _CLEAR_OVERLOAD * gaps.mean()
    if load >= 1 and convincing:
        sheet.add_note(
            f"the load is {load:.4g}, so one server cannot keep up and waits grow without limit: "
            "are the service times in another unit (see unit=), or are there several servers?"
        )


def _note_correlation(sheet: Sheet, gaps: Floats) -> None:
    if len(gaps) < _FEW_CUSTOMERS:
        return
    correlation = correlations(gaps)[1]  # at lag 1
    if abs(correlation) > max(_LARGE_CORRELATION, _STANDARD_ERRORS / np.sqrt(len(gaps))):
        sheet.add_note(
            f"successive interarrival times are correlated ({correlation:.2f}), so a law fitted or "
            "resampled from them gives the wrong wait: pass the log itself to gg1.solve"
        )
