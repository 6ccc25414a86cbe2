"""Files as people keep them. Those in tests/traces/files are made up, to show one kind each."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, recorded_warnings

from fluidlib import traces
from fluidlib.errors import DataWarning
from fluidlib.laws import Exponential

FILES = ROOT / "tests" / "traces" / "files"
pytestmark = pytest.mark.usefixtures("storage")
quiet = pytest.mark.filterwarnings("ignore::fluidlib.errors.DataWarning")


@pytest.fixture
def saved(tmp_path):
    """A file of tests/traces/files by its name, or one with these rows, which ` / ` separates."""

    def save(content):
        if content.endswith((".csv", ".xlsx")):
            return FILES / content
        (tmp_path / "log.csv").write_text(content.replace(" / ", "\n"), "utf-8")
        return tmp_path / "log.csv"

    return save


def times(log):
    (record,) = log.values()
    return record.up.tolist(), record.repair.tolist()


DAYS = ([21000, 68100, 6000], [600, 300, 1200, 900])
STOPPAGES = [
    (
        "start,end / 2015-03-06 15:50,2015-03-09 08:10 / 2015-03-09 09:00,2015-03-09 09:05",
        {"shifts": "Mon-Fri 8-16"},
        ([3000], [1200, 300]),
    ),
    (
        "start,end / 11:50,13:10 / 14:00,14:05",
        {"shifts": "08:00-12:00, 13:00-16:00"},
        ([3000], [1200, 300]),
    ),
    ("start,duration (mm:ss) / 8:00,10:00 / 9:00,5:00", {}, ([3000], [600, 300])),
    ("start,duration / 45719.25,0.5 / 45720.25,1", {"unit": "h"}, ([84600], [1800, 3600])),
    ("day,start (h),end (h) / 1,8.25,8.50 / 2,8.25,9.00", {"date": "day"}, ([85500], [900, 2700])),
    (
        "day,start,end / 2025-03-03,2025-03-03 08:00,2025-03-05 08:00",
        {"date": "day"},
        ([], [172800]),
    ),
    (
        "day,start,end / 2025-03-03,1899-12-30 08:00,1899-12-30 09:00 / "
        "2025-03-04,1899-12-30 08:00,1899-12-30 08:01",
        {"date": "day"},
        ([82800], [3600, 60]),
    ),
    (
        "start,duration / ,[min] / 2025-03-03 08:00,10 / 2025-03-03 09:00,5",
        {},
        ([3000], [600, 300]),
    ),
    (
        "start,end / 30-03-2023 8.00,30-03-2023 8.10 / 30-03-2023 9.00,30-03-2023 9.05",
        {},
        ([3000], [600, 300]),
    ),
    ("stops_date_column.csv", {}, DAYS),
    ("stops_date_column.csv", {"date": "DATE"}, DAYS),
    ("stops_date_column.csv", {"shifts": "08:00-16:00"}, ([21000, 10500, 6000], DAYS[1])),
    ("stops_dotted_clock.csv", {"clock": "h.mm"}, ([2700, 6000], [1200, 600, 1800])),
    ("stops_overnight.csv", {"shifts": "08:00-16:00"}, ([24600, 6600], [600] * 3)),
    ("stops_overnight.csv", {"shifts": ["8-12", "13:00–16:00"]}, ([21000, 6600], [600] * 3)),
    ("stops_with_category.csv", {"where": {"Category": "FAULT"}}, ([28, 25], [2, 5, 1])),
    ("stops_start_duration.csv", {}, ([3000], [600, 300])),
    ("stops_start_duration.csv", {"duration": "duration"}, ([3000], [600, 300])),
    ("stops_one_machine.csv", {}, ([15, 28], [5, 2, 3])),
    ("stops_one_machine.csv", {"machine": None}, ([15, 28], [5, 2, 3])),
    ("two_sheets.xlsx", {"machine": "unit"}, ([15], [5, 2])),
    (
        "start,end,code / 0,5,1.0 / 6,7,2 / 20,22,3",
        {"machine": None, "where": {"code": [1, 3]}},
        ([15], [5, 2]),
    ),
    ("date,start,end / 2025-03-03,23:50,00:10 / 2025-03-04,01:00,01:05", {}, ([3000], [1200, 300])),
    (
        "date,start,end / 20250303,11:50 PM,12:10 AM / 20250304,1:00 AM,1:05 AM",
        {},
        ([3000], [1200, 300]),
    ),
    (
        "day,start,end / 1,2350,10 / 2,100,105",
        {"date": "day", "clock": "hhmm"},
        ([3000], [1200, 300]),
    ),
    ("day,start,end / Sunday,23h50,00h10 / Monday,1h00,1h05", {}, ([3000], [1200, 300])),
    ("day,start,end / 45719,0.5,0.75 / 45720,0.25,0.5", {"date": "day"}, ([43200], [21600] * 2)),
    ("start,end / 2025-03-03 23:50,00:10 / 2025-03-04 01:00,01:05", {}, ([3000], [1200, 300])),
    (
        "Machine,Start Date,Start Time,End Date,End Time / A,13/03/2025,08:00,15/03/2025,08:00 / "
        "A,15/03/2025,09:00,15/03/2025,09:01",
        {},
        ([3600], [172800, 60]),
    ),
    (
        "StartTime,DowntimeMinutes / 2025-03-03 08:00,10 / 2025-03-03 09:00,5",
        {},
        ([3000], [600, 300]),
    ),
    (
        "start,duration / 2025-03-03 08:00,10 / 2025-03-03 09:00,5",
        {"unit": "min"},
        ([3000], [600, 300]),
    ),
    ("start,duration / 2025-03-03 08:00,10m / 2025-03-03 09:00,1h 5m", {}, ([3000], [600, 3900])),
    ("start,duration (min) / 1741000000,10 / 1741003600,5", {}, ([3000], [600, 300])),
    ("start,duration (min) / 45719.25,10 / 45719.5,5", {}, ([21000], [600, 300])),
    ("start (h),duration (min) / 1,30 / 3,15", {}, ([1.5], [0.5, 0.25])),
    (  # from Friday to Monday, on the plant's own clock
        "start,end / 2025-03-07T15:50+01:00,2025-03-10T08:10+01:00 / "
        "2025-03-10T09:00+01:00,2025-03-10T09:05+01:00",
        {"shifts": "Mon-Fri 08:00-16:00"},
        ([3000], [1200, 300]),
    ),
    (
        "start,end / 2025-03-03 05:00,2025-03-03 05:10 / 2025-03-03 23:00,2025-03-03 23:05",
        {"shifts": "22:00-06:00"},
        ([6600], [600, 300]),
    ),
]


@pytest.mark.parametrize(("content", "options", "expected"), STOPPAGES)
def test_stoppages_in_their_layouts(saved, content, options, expected):
    assert times(traces.read_stoppages(saved(content), **options)) == expected


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("states.csv", {}),
        ("states.csv", {"running": ["RUN"], "down": "Fault"}),
        (  # sampled, coded, and with a repair that a pause interrupts
            "time,state / 0,1 / 50,2 / 350,3 / 900,2 / 1200,1 / 2200,1 / 4200,2 / 4300,2 / 4500,1",
            {"running": 1, "down": 2, "idle": 3},
        ),
        ("time,end,status / 0,600,down / 600,1600,up / 5000,7000,up / 7000,7300,down", {}),
    ],
)
def test_states_give_working_time(saved, content, options):
    assert times(traces.read_states(saved(content), **options)) == ([3000], [600, 300])


def test_states_of_several_machines_end_with_the_log(saved):
    rows = (
        "B,100,down / A,40,run / A,30,down / B,25,run / B,20,down / A,10,run / A,5,down / B,0,run"
    )
    log = traces.read_states(saved(f"machine,time,state / {rows}"))
    found = {n: (r.up.tolist(), r.repair.tolist(), r.still_up.tolist()) for n, r in log.items()}
    assert found == {"A": ([20], [5, 10], [60]), "B": ([75], [5], [])}


@pytest.mark.parametrize(
    ("content", "options", "gaps", "services"),
    [
        ("customers_date_column.csv", {}, [0, 1200, 85260, 1200], [600] * 4),
        ("customers_date_column.csv", {"shifts": "9:00-10:00"}, [0, 1200, 2460, 1200], [600] * 4),
        ("customers_service_minutes.csv", {"unit": "min"}, [0, 120, 120], [180] * 3),
        ("customers_service_minutes.csv", {"unit": 60}, [0, 120, 120], [180] * 3),
        ("customers_begin_finish.csv", {}, [0, 30, 90], [60, 90, 30]),
        (
            "customers_begin_finish.csv",
            {"begin": "begin", "finish": "finish"},
            [0, 30, 90],
            [60, 90, 30],
        ),
        ("arrival,departure / 0,60 / 30,150 / 200,230", {}, [0, 30, 170], [60, 90, 30]),
        ("stray_cell.xlsx", {}, [0, 1, 4], [2, 2, 1]),
        ("arrival,service,, / 0,2,, / 1,2,,checked / 5,1,, / ,,,note", {}, [0, 1, 4], [2, 2, 1]),
        ("arrival (min),service_s / 0,30 / 2,60", {"unit": "s"}, [0, 2], [0.5, 1]),
        ("arrival (min),service (h) / 0,1 / 90,1", {"unit": 60}, [0, 90], [60, 60]),
        ("arrival (min),service / 0,30 / 2,60", {"unit": 1 / 60}, [0, 2], [0.5, 1]),
        ("arrival,service / 0,0:00:30 / 2,0:01:00", {"unit": 1 / 60}, [0, 2], [0.5, 1]),
        ("arrival,service (min) / 0,1 / 2,1", {}, [0, 2], [1, 1]),
        (
            "date,arrival,service / 03/04/2025,09:00,60 / 03/04/2025,09:02,60",
            {},
            [0, 120],
            [60] * 2,
        ),
    ],
)
def test_customers_in_their_layouts(saved, content, options, gaps, services):
    found = traces.read_customers(saved(content), **options)
    assert (found[0].tolist(), found[1].tolist()) == (gaps, services)


@pytest.mark.parametrize(
    ("content", "gaps", "services"),
    [
        ("customers_service_minutes.csv", [0, 120, 120], [180] * 3),
        ("arrival (min),service_s / 0,30 / 2,60", [0, 2], [0.5, 1]),
        ("arrival (min),service / 0,0:00:30 / 2,0:01:00", [0, 2], [0.5, 1]),
        ("arrival,service (s) / 45719.25,30 / 45719.5,60", [0, 21600], [30, 60]),
    ],
)
def test_a_conversion_that_callers_used_to_make_is_said(saved, content, gaps, services):
    with pytest.warns(DataWarning, match="do not scale them again"):
        found = traces.read_customers(saved(content))
    assert (found[0].tolist(), found[1].tolist()) == (gaps, services)


def test_what_is_mended_is_said(saved):
    with pytest.warns(DataWarning, match="day numbers.*seconds"):
        gaps, services = traces.read_customers(saved("customers_day_numbers.csv"))
    assert (gaps.tolist(), services.tolist()) == ([0, 60, 60], [45] * 3)
    with pytest.warns(DataWarning, match="08.50 as hours and minutes"):
        log = traces.read_stoppages(saved("stops_dotted_clock.csv"))
    assert times(log) == ([2700, 6000], [1200, 600, 1800])
    with pytest.warns(DataWarning, match="date from the row above: 1"):
        path = saved("date,t / 2025-03-03,09:00 / ,10:00 / 2025-03-04,10:00")
        assert traces.read_arrivals(path, "t").tolist() == [0, 3600, 86400]


def test_events_with_dates_and_rates(saved):
    rows = "2025-03-03,23:59,0,running,3600 / 2025-03-04,00:01,2,fault,3600"
    with pytest.warns(DataWarning, match="max_feed.*do not scale it again"):
        log = traces.read_events(saved(f"date,time,level,server_on,max_feed (per hour) / {rows}"))
    assert log.to_numpy().tolist() == [[0, 0, True, 1], [120, 2, False, 1]]


DOUBTS = [
    (
        "stoppages",
        "start,end,why / 0,1,jam / 2,3,fault",
        {"machine": None, "where": {"why": ["jam", "falt"]}},
        "has 'fault'",
    ),
    (
        "durations",
        "failures,right censored / 10,35 / 20,40",
        {"column": "failures"},
        r"fit\(censored=\)",
    ),
    ("arrivals", "t,Asset ID / 0,A / 5,B", {"column": "t"}, "where=.'Asset ID'"),
    (
        "durations",
        "lives_status_count.csv",
        {"column": "lifetime"},
        "failed='status'.*count='quantity'",
    ),
    ("durations", "lives_flag.csv", {"column": "lifetime"}, "read_lifetimes censored='censored'"),
    ("durations", "lives_late_entry.csv", {"column": "lifetime"}, "entry='entry'"),
    ("durations", "t,F or S / 1,F / 2,S / 3,F", {"column": "t"}, "failed='F or S'"),
    ("lifetimes", "t,status / 1,0 / 2,1 / 3,1", {"time": "t"}, "failed='status'"),
    ("lifetimes", "t,Number in State / 1,4 / 2,1", {"time": "t"}, "count='Number in State'"),
    ("lifetimes", "lower,upper / 1,4 / 2,3", {"time": "upper"}, "survived='lower'"),
    ("stoppages", "stops_with_category.csv", {}, r"where=\{'category'"),
    (
        "stoppages",
        "machine,start,end,why / A,0,1,jam / A,5,6,Lunch / A,8,9,jam",
        {},
        "where=.'why'",
    ),
    ("stoppages", "asset,start,end / A,0,1 / B,5,6", {"machine": None}, "machine='asset'"),
    ("stoppages", "start,end / 9.55,10.05 / 11.45,12.15", {}, "clock='h.mm'"),
    ("stoppages", "start,duration / 2025-03-03 08:00,10 / 2025-03-03 09:00,5", {}, "unit='min'"),
    (
        "stoppages",
        "date,start,end / 2025-03-03,09:00,08:00 / 2025-03-05,09:00,10:00",
        {},
        "next day",
    ),
    ("states", "time,state / 0,run / 1,fault / 2,E17 / 3,run", {}, "'E17' as idle"),
    ("customers", "customers_overloaded.csv", {}, "load is 66.67.*several servers"),
    ("customers", "customers_bursts.csv", {}, r"correlated \(0.8"),
    ("arrivals", "customers_bursts.csv", {"column": "arrival"}, "correlated"),
    ("customers", "customers_begin_finish.csv", {"service": "finish"}, "finish='finish'"),
    ("customers", "arrival,begin,finish / 0,0,5 / 4,4,9", {}, "several servers"),
    ("customers", "arrival,service,teller / 0,1,A / 4,1,B", {}, "where=.'teller'"),
    (
        "customers",
        "on,arrival,service / 2025-03-03,09:00,600 / 2025-03-04,09:30,600",
        {},
        "date='on'",
    ),
    ("customers", "day,arrival,service / 1,0,1 / 1,9,1 / 2,3,1", {}, "date='day'"),
    (
        "arrivals",
        "date,time / 2025-03-03,09:00 / 2025-03-04,10:00",
        {"column": "date"},
        "column='time'",
    ),
    ("arrivals", "t,count / 0,3 / 60,5", {"column": "t"}, "counts once.*'count'"),
]


@pytest.mark.parametrize(("reader", "content", "options", "told"), DOUBTS)
def test_nothing_that_matters_is_dropped_in_silence(saved, reader, content, options, told):
    read = getattr(traces, f"read_{reader}")
    with pytest.warns(DataWarning, match=told) as caught:
        read(saved(content), **options)
    if ignored := re.findall(r"'(.*?)'", str(caught[0].message).partition("unused")[2]):
        ignored = [name for name in ignored if name not in options.values()]
        with recorded_warnings() as again:
            read(saved(content), **options, ignore=ignored)
        assert not any("unused" in str(warning.message) for warning in again)


@pytest.mark.parametrize(
    ("reader", "content", "options", "told"),
    [
        ("stoppages", "two_sheets.xlsx", {}, r"\['unit', 'start', 'end'\].*\['summary', 'stops'\]"),
        ("stoppages", "states.csv", {"start": "time", "end": "time"}, "read_states"),
        ("stoppages", "states.csv", {}, "read_states"),
        (
            "stoppages",
            "stops_with_category.csv",
            {"where": {"category": "falt"}},
            "'notice', 'fault'",
        ),
        ("stoppages", "stops_one_machine.csv", {"shifts": "08:00-16:00"}, "plain numbers"),
        ("stoppages", "stops_overnight.csv", {"shifts": "mornings"}, "shifts must be like"),
        ("stoppages", "stops_overnight.csv", {"shift": "08:00-16:00"}, "did you mean 'shifts'"),
        ("stoppages", "machine,start,ended / A,0,1", {}, "pass end='ended'"),
        ("states", "time,state / 0,1 / 5,0", {}, "running= to say which of '1', '0'"),
        ("states", "states.csv", {"running": "run", "down": ["run", "fault"]}, "more than one"),
        ("customers", "arrival,finish / 0,9 / 1,2", {}, "row 3.*begin="),
        ("customers", "customers_service_minutes.csv", {"unit": "ticks"}, "unknown unit"),
        ("lifetimes", "t,s / 1,1 / 2,2", {"time": "t", "failed": "s"}, r"row 3.*failed=\{'s'"),
        ("lifetimes", "time,status / 1,scrapped / 2,running", {}, "row 2.*not a known status"),
        ("lifetimes", "time,status / 1,interval / 2,right", {}, "row 2.*survived="),
        (
            "customers",
            "arrival,service / 2025-01-01 08:00,2025-01-01 08:05",
            {},
            "finish='service'",
        ),
        ("stoppages", "Timestamp start,end,Status / 0,1,stop", {}, "start='Timestamp start'"),
        ("stoppages", "stops_overnight.csv", {"shifts": "9-5"}, "24-hour clock"),
        ("lifetimes", "time,count / 1,1 / 2,0.5", {"count": "count"}, "row 3.*not a count"),
        ("lifetimes", "time,entry / 1,0 / 2,3", {}, "row 3, column 'entry'.*after"),
        ("lifetimes", "time / 2024-01-01 / 2024-02-01", {}, "pass start="),
    ],
)
def test_errors_name_what_would_help(saved, reader, content, options, told):
    with pytest.raises(ValueError, match=told) as caught:
        getattr(traces, f"read_{reader}")(saved(content), **options)
    assert "delimiter" not in str(caught.value) and "encoding" not in str(caught.value)


def rows_of(lives):
    columns = lives.survived, np.where(lives.failed, lives.time, np.inf), lives.count
    return sorted(zip(*(column.tolist() for column in columns), strict=True))


@pytest.mark.parametrize(
    ("marks", "options"),
    [
        ("Failed,Running", {}),
        ("F,S", {}),
        ("failure,right censored", {"censored": "status"}),
        ("dead,in service", {"failed": "status"}),
        ("1,0", {"failed": "status"}),
        ("0,1.0", {"censored": "status"}),
        ("no,YES", {"censored": "status"}),
        ("T,F", {"failed": "status"}),
        ("F,T", {"censored": "status"}),
        ("TRUE,FALSE", {"failed": "status"}),
        ("2,1", {"failed": {"status": 2}}),
        ("crack,sold", {"censored": {"status": ["Sold"]}}),
        pytest.param("x,", {"failed": "status"}, marks=quiet),
        pytest.param(",S", {}, marks=quiet),
    ],
)
def test_a_status_in_words_letters_or_flags(saved, marks, options):
    failed, running = marks.split(",")
    path = saved(f"id,Hours,Status,Qty / a,5,{failed},2 / b,9,{running},7")
    for source in (path, pd.read_csv(path)):
        assert rows_of(traces.read_lifetimes(source, **options)) == [(5, 5, 2), (9, np.inf, 7)]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("age,failed,censored / 5,2, / 9,0,3", {}, [(5, 5, 2), (9, np.inf, 3)]),
        ("5 / 9+", {}, [(5, 5, 1), (9, np.inf, 1)]),
        ("km / 5 / >9", {}, [(5, 5, 1), (9, np.inf, 1)]),
        (
            "age,lost,out / 5,2,0 / 9,1,3",
            {"failed": "lost", "censored": "out"},
            [(5, 5, 2), (9, 9, 1), (9, np.inf, 3)],
        ),
        (
            "a,b / ,4 / 4,8 / 6,6 / 8, / 9,Inf",
            {"time": "b", "survived": "a"},
            [(0, 4, 1), (4, 8, 1), (6, 6, 1), (8, np.inf, 1), (9, np.inf, 1)],
        ),
        ("age,status / 4,left censored / 5,failed", {}, [(0, 4, 1), (5, 5, 1)]),
        (
            "in,out / 2024-01-01,2024-01-03 / 2024-01-02,",
            {"start": "in", "time": "out", "until": "2024-01-05"},
            [(172800, 172800, 1), (259200, np.inf, 1)],
        ),
    ],
)
def test_lifetimes_in_their_layouts(saved, content, options, expected):
    assert rows_of(traces.read_lifetimes(saved(content), **options)) == expected


def test_a_log_of_day_shifts_asks_for_them_and_then_gives_working_time():
    up, repair = Exponential(3000).sample(400, seed=1).round() + 1, np.full(400, 300.0)
    ends = np.cumsum(up + repair)

    def stamps(worked):
        days, rest = divmod(worked, 8 * 3600)
        weeks, days = divmod(days, 5)
        elapsed = (7 * weeks + days) * 86400 + rest
        return pd.Timestamp("2025-03-03 08:00") + pd.to_timedelta(elapsed, unit="s")

    table = pd.DataFrame({"start": stamps(ends - repair), "end": stamps(ends)})
    with pytest.warns(DataWarning, match="shifts='Mon, Tue, Wed, Thu, Fri, 08:00-16:00'"):
        traces.read_stoppages(table)
    with pytest.warns(DataWarning, match="Mon, Tue, Wed, Thu, Fri"):
        traces.read_stoppages(table, shifts="08:00-16:00")
    found = times(traces.read_stoppages(table, shifts="Mon-Fri 08:00-16:00"))
    assert found == (up[1:].tolist(), repair.tolist())


def test_other_columns_may_hold_anything():
    table = pd.DataFrame({"time": [1, 2, 3], "tags": [[1], {"a": 2}, None], "method": "mean"})
    assert traces.read_lifetimes(table).time.tolist() == [1, 2, 3]


def test_a_machine_that_leaves_the_log():
    starts = np.append(10 * np.arange(12), 5000)
    table = pd.DataFrame({"machine": ["A"] * 12 + ["B"], "start": starts, "end": starts + 1})
    with pytest.warns(DataWarning, match="rows of 'A' end early"):
        traces.read_stoppages(table)
    assert traces.read_stoppages(table, where={"machine": "a"})["A"].mean_up == 9


def test_nights_do_not_hide_an_overload():
    offsets = np.add.outer(
        86400 * np.arange(3), Exponential(60).sample(300, seed=0).cumsum()
    ).ravel()
    arrivals = pd.Timestamp("2025-03-03 08:00") + pd.to_timedelta(offsets, unit="s")
    with pytest.warns(DataWarning, match=r"load is [12]\."):
        traces.read_customers(pd.DataFrame({"arrival": arrivals, "service": 120}))


@quiet
@given(
    st.lists(st.tuples(st.integers(1, 10**5), st.integers(1, 4 * 10**4)), min_size=2, max_size=8)
)
def test_every_layout_of_one_history_gives_the_same_times(cycles):
    up, repair = np.transpose(cycles)
    end = pd.Timestamp("2025-03-03") + pd.to_timedelta(np.cumsum(up + repair), unit="s")
    start = end - pd.to_timedelta(repair, unit="s")
    clock = "%H:%M:%S"
    apart = {"day": start.date, "start": start.strftime(clock), "end": end.strftime(clock)}
    states = {"time": start.append(end), "state": np.repeat(["fault", "run"], len(up))}
    apart = pd.read_csv(io.StringIO(pd.DataFrame(apart).to_csv(index=False)))
    logs = [
        traces.read_stoppages(apart, date="day", same_day=True),
        traces.read_stoppages(pd.DataFrame({"start": start, "duration [s]": repair})),
        traces.read_states(pd.DataFrame(states).sort_values("time")),
    ]
    assert [times(log) for log in logs] == [(up[1:].tolist(), repair.tolist())] * 3


def test_the_samples_raise_no_alarm():
    for name in ("stoppages", "customers", "lifetimes", "events", "states"):
        assert (
            getattr(traces, f"read_{name}")(ROOT / "data" / "samples" / f"synthetic_{name}.csv")
            is not None
        )
