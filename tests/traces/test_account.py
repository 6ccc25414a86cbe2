"""The account of a log, the warnings that come from it, and the options that answer them."""

import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

from fluidlib import gg1, traces
from fluidlib.errors import DataWarning

FILES = ROOT / "tests" / "traces" / "files"
TIME = ["up", "down", "idle", "off_shift", "unlogged"]
pytestmark = pytest.mark.usefixtures("storage")
quiet = pytest.mark.filterwarnings("ignore::fluidlib.errors.DataWarning")


def test_a_late_shift_accounts_for_every_hour():
    log = traces.read_stoppages(FILES / "late_shift.csv", shifts="Mon-Fri 06:00-22:00")
    assert (log["Lathe"].up.tolist(), log["Lathe"].repair.tolist()) == (
        [10200, 7200],
        [600, 1200, 300],
    )
    assert log.account.loc["Lathe"].tolist() == [3, 0, 17400, 2100, 0, 8 * 3600, 0]
    assert log.columns.to_dict() == {"machine": "machine", "start": "start", "end": "end"}
    assert pickle.loads(pickle.dumps(log)).account.equals(log.account)


@quiet
@given(
    st.lists(
        st.tuples(st.sampled_from("AB"), st.integers(0, 10**4), st.integers(-5, 900)),
        min_size=4,
        max_size=12,
    ).filter(lambda rows: sum(row[2] < 0 for row in rows) <= 2),
    st.sampled_from([None, "Mon-Fri 06:00-22:00"]),
    st.booleans(),
)
def test_rows_and_hours_add_up(rows, shifts, skip):
    machine, begun, lasted = map(np.array, zip(*rows, strict=True))
    start = pd.Timestamp("2025-03-03") + pd.to_timedelta(begun, unit="min")
    table = pd.DataFrame(
        {"machine": machine, "start": start, "end": start + pd.to_timedelta(lasted, unit="min")}
    )
    log = traces.read_stoppages(table, shifts=shifts, skip_bad=True, skip_empty_days=skip)
    assert log.account["rows_used"].sum() + len(log.left_out) == len(rows)
    assert log.account["rows_left_out"].sum() == len(log.left_out)
    span = 60 * ((begun + lasted)[lasted >= 0].max() - begun[lasted >= 0].min())
    assert log.account.loc[list(log), TIME].sum(axis=1).to_numpy() == pytest.approx(span)


@pytest.mark.parametrize(
    ("reader", "file", "options", "told"),
    [
        ("states", "states_end_early", {}, "rows of 'Kiln' end early"),
        ("stoppages", "odd_days", {"shifts": "Mon-Fri 08:00-16:00"}, "26 of 29 working days"),
        ("states", "states_overlap", {"end": "until"}, r"overlap the next: 1 \(row 4"),
        ("lifetimes", "failures_column", {}, "unused.*'Failures'"),
        ("customers", "turnaround", {}, "waited 52.5.*gives 7.5"),
    ],
)
def test_what_does_not_add_up_is_said(reader, file, options, told):
    with pytest.warns(DataWarning, match=told):
        getattr(traces, f"read_{reader}")(FILES / f"{file}.csv", **options)


def test_empty_days_can_count_as_unlogged():
    options = {"shifts": "Mon-Fri 08:00-16:00", "skip_empty_days": True}
    log = traces.read_stoppages(FILES / "odd_days.csv", **options)
    assert set(log["machine"].up) == {1800} and log.account["unlogged"].item() == 26 * 8 * 3600


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("mean", [3e3, 2e5])
def test_an_ordinary_log_draws_no_warning(seed, mean):
    rng = np.random.default_rng(seed)
    ends = pd.Timestamp("2025-01-01") + pd.to_timedelta(
        (mean * rng.weibull(0.9, 200) + 300).cumsum().round(), unit="s"
    )
    table = {
        "id": range(1, 201),
        "machine": "A",
        "start": ends - pd.Timedelta(seconds=299),
        "end": ends,
    }
    assert traces.read_stoppages(pd.DataFrame(table)).notes == []


def test_a_new_label_is_a_new_day_in_any_language():
    assert gg1.solve(*traces.read_customers(FILES / "dia.csv", date="Dia", unit="s")).wait == 0
    with pytest.warns(DataWarning, match="used 'Dia' as the day"):
        assert gg1.solve(*traces.read_customers(FILES / "dia.csv")).wait == 0


def test_a_reading_that_would_be_wrong_is_refused():
    with pytest.raises(ValueError, match="no time of day"):
        traces.read_stoppages(
            FILES / "day_and_minutes.csv", None, "date", duration="downtime (min)"
        )
    with pytest.raises(ValueError, match="midnight") as caught:
        traces.read_customers(FILES / "hint_flag_as_date.csv")
    assert "PayDay" not in str(caught.value)
    with pytest.raises(ValueError, match=r"begin with \['soon', '3'\]; name the column in start="):
        traces.read_stoppages(pd.DataFrame({"restart": ["soon"], "end": [3]}))


def test_a_status_is_used_if_it_is_plain_and_said_if_it_is_foreign():
    lives = traces.read_lifetimes(FILES / "plain_words.csv")
    assert lives.time.sum() / lives.failures == 700
    for title in ("Zustand", "status"):
        table = pd.DataFrame({"hours": [1, 2, 3], title: ["defekt", "läuft", "defekt"]})
        with pytest.warns(DataWarning, match=f"unused.*'{title}'"):
            traces.read_lifetimes(table)
        assert traces.read_lifetimes(table, failed={title: "defekt"}).failures == 2


def test_a_blank_status_is_no_failure():
    path, status = FILES / "blank_status.csv", {"censored": {"removed": [1]}}
    with pytest.raises(ValueError, match=r"row 5.*holds no value"):
        traces.read_lifetimes(path, **status)
    with pytest.warns(DataWarning, match="rows 5, 6"):
        lives = traces.read_lifetimes(path, **status, skip_missing=True)
    assert lives.account.iloc[0].tolist() == [3, 2, 2, 1, 600]


def test_bad_rows_can_be_left_out():
    with pytest.raises(ValueError, match=r"row 4.*skip_bad=True"):
        traces.read_stoppages(FILES / "end_before_start.csv")
    with pytest.warns(DataWarning, match=r"end is before the start: 1 \(row 4"):
        log = traces.read_stoppages(FILES / "end_before_start.csv", skip_bad=True)
    assert (log["Hoist"].up.tolist(), log["Hoist"].repair.tolist()) == ([45, 100], [5, 10, 5])
    assert log.account.loc["Hoist", "rows_left_out"] == 1


@pytest.mark.parametrize(
    "reader", ["durations", "arrivals", "lifetimes", "customers", "states", "events"]
)
def test_every_reader_skips_a_bad_row(reader):
    times = ["1", "2", "soon", "4", "9"]
    table = {
        "customers": {"arrival": times, "service": 0.5},
        "states": {"time": times, "state": ["run", "fault", "run", "run", "fault"]},
        "events": {"time": times, "level": 0, "server_on": 1},
    }.get(reader, {"time": times})
    with pytest.warns(DataWarning, match=r"is not a number: 1 \(row 2"):
        getattr(traces, f"read_{reader}")(pd.DataFrame(table), skip_bad=True)


def test_several_sheets_and_a_date_in_three_columns():
    customers = traces.read_customers(FILES / "sheet_a_day.xlsx", sheet=["Mon", "Tue"])
    assert gg1.solve(*customers).wait == customers.account["model_wait"].item() == 15
    for month in ([2, 3], ["Feb", "Mar"]):
        table = pd.DataFrame({"y": 2025, "month": month, "d": [28, 1], "t": ["09:00", "10:00"]})
        for date in (["y", "month", "d"], ["d", "month", "y"], ["month", "d", "y"]):
            assert traces.read_arrivals(table, "t", date=date)[1] == 25 * 3600


def test_an_open_document_and_a_cell_far_out(tmp_path):
    space = "urn:oasis:names:tc:opendocument:xmlns"
    rows = "".join(
        f'<table:table-row><table:table-cell office:value-type="float" office:value="{v}"/>'
        "</table:table-row>"
        for v in (1.5, 4)
    )
    with zipfile.ZipFile(tmp_path / "log.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr(
            "content.xml",
            f'<office:document-content xmlns:office="{space}:office:1.0" '
            f'xmlns:table="{space}:table:1.0">'
            f'<table:table table:name="a">{rows}</table:table></office:document-content>',
        )
    assert traces.read_durations(tmp_path / "log.ods").tolist() == [1.5, 4]
    with zipfile.ZipFile(tmp_path / "far.xlsx", "w") as book:
        book.writestr("xl/worksheets/sheet1.xml", '<c r="XFD1048576"><v>1</v></c>')
    with pytest.raises(ValueError, match="limit of 1 GB"):
        traces.read_durations(tmp_path / "far.xlsx")


def test_a_table_that_pyarrow_holds():
    table = pd.read_csv(FILES / "late_shift.csv", dtype_backend="pyarrow", parse_dates=["end"])
    assert traces.read_stoppages(table.convert_dtypes(dtype_backend="pyarrow"))[
        "Lathe"
    ].repair.tolist() == [600, 1200, 300]


def test_pyarrow_is_not_needed():
    program = """
import sys
sys.modules["pyarrow"] = None
import pandas as pd
from fluidlib import traces
assert traces.read_arrivals(pd.DataFrame({"t": ["3 Mar 2024 20:00", "2024/03/04"]}))[1] == 14400
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
