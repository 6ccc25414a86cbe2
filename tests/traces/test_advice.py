"""Each option that a message suggests is followed here, and must lead to the right value."""

import re

import numpy as np
import pandas as pd
import pytest
from support import ROOT, recorded_warnings

from fluidlib import traces
from fluidlib.errors import DataWarning
from fluidlib.traces.sheet import USE_PANDAS

FILES = ROOT / "tests" / "traces" / "files"
quiet = pytest.mark.filterwarnings("ignore::fluidlib.errors.DataWarning")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        if isinstance(content, str) and content.endswith((".csv", ".xlsx")):
            return FILES / content
        data = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "log.csv").write_bytes(data.replace(b" / ", b"\n"))
        return tmp_path / "log.csv"

    return save


def message(reader, source, **options):
    """The refusal, or else the warning."""
    with recorded_warnings() as caught:
        try:
            getattr(traces, f"read_{reader}")(source, **options)
        except ValueError as error:
            return str(error).removeprefix(str(source))
    (warning,) = caught
    return str(warning.message).removeprefix(str(source))


def answer(found):
    """The time per failure, the first machine's mean repair, or the mean gap or duration."""
    if isinstance(found, traces.Lifetimes):
        return found.count @ (found.time - found.entry) / found.failures
    if isinstance(found, traces.Stoppages):
        return next(iter(found.values())).repair.mean()
    if isinstance(found, tuple):
        return found[0][1:].mean() + found[1].mean() / 1000  # gaps, and services in the decimals
    return found[1:].mean() if found[0] == 0 else found.mean()


CLOCK = "start,duration / 2025-03-03 08:00,10 / 2025-03-03 09:00,20"
STATES = "time,state / 0,run / 5,fault / 7,E1 / 10,run / 20,fault / 21,run"
# The reader, the file and the call; the options to add, which its message must name; the answer
ADVICE = [
    ("lifetimes", "count_hint.csv", {}, {"count": "n_items"}, 1975),
    ("lifetimes", "mode_hint.csv", {}, {"censored": {"cause": ["censored"]}}, 700),
    ("lifetimes", "mode_hint.csv", {}, {"failed": {"cause": ["seal", "shaft"]}}, 700),
    ("lifetimes", "hours,roto / 1,1 / 2,0 / 3,1", {}, {"failed": "roto"}, 3),
    ("lifetimes", "hours,vivo / 1,1 / 2,0 / 3,1", {}, {"censored": "vivo"}, 6),
    ("lifetimes", "hours,Eintritt / 10,2.5 / 20,7.5", {}, {"entry": "Eintritt"}, 10),
    ("lifetimes", "lower,t / 4,4 / 2,2", {"time": "t"}, {"survived": "lower"}, 3),
    ("lifetimes", "hours,make / 1,a / 9,b / 3,a", {}, {"where": {"make": "a"}}, 2),
    ("lifetimes", "hours,make / 1,a / 8,b / 3,a", {}, {"ignore": "make"}, 4),
    ("lifetimes", "a,b / 1,5 / 3,7", {}, {"time": "b"}, 6),
    (
        "lifetimes",
        "a,t / 2024-01-01,2024-01-02 / 2024-01-01,2024-01-04",
        {"time": "t"},
        {"start": "a"},
        172800,
    ),
    (
        "lifetimes",
        "in,t / 2024-01-01,2024-01-02 / 2024-01-01,",
        {"time": "t", "start": "in"},
        {"until": "2024-01-04"},
        4 * 86400,
    ),
    ("customers", "false_day.csv", {}, {"same_day": True}, 600.2),
    ("customers", "dia.csv", {"unit": "s"}, {"date": "Dia"}, 18732.12),
    ("customers", "t,service / 0,1 / 4,3", {}, {"arrival": "t"}, 4.002),
    ("customers", "arrival,t / 0,1 / 4,3", {}, {"service": "t"}, 4.002),
    ("customers", "arrival,a,b / 0,0,1 / 4,5,8", {}, {"begin": "a", "finish": "b"}, 4.002),
    (
        "arrivals",
        "t,on / 09:00,2025-03-03 / 09:30,2025-03-04",
        {"column": "t"},
        {"date": "on"},
        88200,
    ),
    (
        "arrivals",
        "date,time / 2025-03-03,09:00 / 2025-03-04,10:00",
        {"column": "date"},
        {"date": "date", "column": "time"},
        90000,
    ),
    ("arrivals", "t / 03/04/2024 / 04/04/2024", {}, {"dayfirst": True}, 86400),
    ("arrivals", "t / 03-04-24 / 04-04-24", {}, {"date_format": "%d-%m-%y"}, 86400),
    ("arrivals", "t / 250506075500 / 250506080500", {}, {"date_format": "%y%m%d%H%M%S"}, 600),
    ("arrivals", "t / 2024-01-01 08:00Z / 2024-01-01 10:00", {}, {"timezone": "CET"}, 3600),
    ("stoppages", "start,end / 9.55,10.05 / 11.45,12.15", {}, {"clock": "h.mm"}, 1200),
    ("stoppages", CLOCK, {}, {"unit": "min"}, 900),
    ("stoppages", "start,duration / 1740000000000,9 / 1740003600000,9", {}, {"unit": "s"}, 9000),
    ("stoppages", "start,lasted / 0,2 / 9,4", {}, {"duration": "lasted"}, 3),
    ("stoppages", "start,ended / 0,2 / 9,13", {}, {"end": "ended"}, 3),
    ("stoppages", "start,end,note / 0,2,a / 9,13,b", {}, {"machine": None}, 3),
    ("stoppages", "asset,start,end / A,0,1 / B,5,8", {"machine": None}, {"machine": "asset"}, 1),
    ("stoppages", "end_before_start.csv", {}, {"skip_bad": True}, 20 / 3),
    ("stoppages", "two_sheets.xlsx", {"sheet": "x", "machine": "unit"}, {"sheet": "stops"}, 3.5),
    ("stoppages", "from,end / 0,2 / 9,13", {}, {"start": "from"}, 3),
    ("states", "time,state / 0,1 / 5,0 / 7,1", {"down": 0}, {"running": 1}, 2),
    ("states", STATES, {}, {"down": ["fault", "E1"]}, 3),
    ("states", STATES, {}, {"idle": "E1"}, 1.5),
    ("durations", "x,note / 1, / ,checked / 3,", {"column": "x"}, {"skip_missing": True}, 2),
    ("durations", 'x / "1,234" / "1,236"', {}, {"decimal": ","}, 1.235),
    ("durations", "a:b / 1:2 / 3:4", {"column": "b"}, {"delimiter": ":"}, 3),
    ("durations", "время / 1 / 3".encode("cp1251"), {}, {"encoding": "cp1251"}, 2),
]


@quiet
@pytest.mark.parametrize(("reader", "content", "call", "added", "right"), ADVICE)
def test_advice_leads_to_the_right_answer(saved, reader, content, call, added, right):
    path = saved(content)
    said = message(reader, path, **call)
    assert all(f"{option}=" in said for option in added), said
    assert answer(getattr(traces, f"read_{reader}")(path, **call | added)) == pytest.approx(right)


def test_every_option_that_a_message_names_is_followed():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("fluidlib/traces/*.py"))
    named = set(re.findall(r"(?:pass|with|or|in|see|else) (\w+)=(?![\w(\[])", source))
    followed = {option for case in ADVICE for option in case[3]} | {"shifts"}  # in test_stretches
    assert len(named) > 15 and named <= followed


def test_a_life_of_zero():
    with pytest.raises(ValueError, match="skip_bad=True"):
        traces.fit(traces.read_lifetimes(FILES / "zero_life.csv"), "weibull")
    with pytest.warns(DataWarning, match="row 2"):
        lives = traces.read_lifetimes(FILES / "zero_life.csv", skip_bad=True)
    assert traces.fit(lives, "weibull") == traces.fit([40, 90, 210], "weibull", censored=[150])


YMD = {"machine": None, "start": ["year", "month", "day"], "duration": "minutes"}
REMOVED = "installed,failed on,removed / 2024-01-01,2024-01-03, / 2024-01-01,,2024-01-05"
DATED = {"start": "installed", "time": "failed on", "until": "2025-06-30"}


@pytest.mark.parametrize(
    ("reader", "content", "call", "told"),
    [
        ("stoppages", "written_once.xlsx", {}, "row 3, column 'machine'"),
        ("stoppages", "three_part_start.csv", YMD, "start= takes one column"),
        ("stoppages", "own_hours.csv", {}, "'Bottler'"),
        ("stoppages", "event_rows.csv", {}, r"'start', 'end' among \['time', 'customer'"),
        ("stoppages", "start,end / 1,2 / ,4 / 6,7", {}, "row 3"),
        ("states", "overlap_states.csv", {"end": "end"}, "overlap the next: 2"),
        ("customers", "event_rows.csv", {}, "no column 'arrival', 'service'"),
        ("durations", "worded_length.csv", {"column": "reparación"}, "such as 90, 1:30:00"),
        ("durations", "x / 1 / 2 / 3 horas", {}, "row 4"),
        ("arrivals", "t / 2025-01-01 / 2025-01-02 / 3 enero 2025", {}, "row 4"),
        ("lifetimes", "running_age.csv", {}, "'pump' repeats with rising ages"),
        ("lifetimes", "failure_counts.csv", {}, "'failures' counts the failures"),
        ("lifetimes", REMOVED, DATED, "'removed'"),
    ],
)
def test_the_way_out_is_named_and_no_data_are_to_be_dropped(saved, reader, content, call, told):
    said = message(reader, saved(content), **call)
    assert re.search(told, said) and USE_PANDAS in said
    assert not re.search("skip_bad|skip_missing|pass where=|where={|count=", said)


def test_the_way_out_is_in_the_guide():
    page, anchor = re.search(r"see (\S+)#([\w-]+)", USE_PANDAS).groups()
    assert f"\n## {anchor.replace('-', ' ').capitalize()}\n" in (ROOT / page).read_text("utf-8")


def repaired(case, path):
    """The table, after the guide's one line for this case."""
    guide = (ROOT / "docs" / "your-data.md").read_text("utf-8")
    return eval(
        re.search(rf"\| {case}.*? \| `(.*?)`", guide)[1], {"pd": pd, "t": pd.read_csv(path)}
    )


def test_the_guides_smaller_changes(saved):
    faults = repaired("Rows of `run`", FILES / "overlap_states.csv")
    assert answer(traces.read_stoppages(faults, start="time")) == 60
    days = repaired("A year, a month", FILES / "three_part_start.csv")
    log = traces.read_stoppages(days, None, duration="minutes", unit="min", ignore="day")
    assert log["machine"].up.tolist() == [3 * 86400 - 2400, 5 * 86400 - 1200]
    words = repaired("Durations in words", saved("length / 2 horas / 1 hora"))
    assert traces.read_durations(words, "hours").tolist() == [2, 1]
    batches = repaired("One row for several", saved("t,count / 0,2 / 60,1"))
    assert traces.read_arrivals(batches).tolist() == [0, 0, 60]
    units = repaired("A date on which", saved(REMOVED))
    unused = ["failed on", "removed"]
    lives = traces.read_lifetimes(units, "last", failed="broke", start="installed", ignore=unused)
    assert answer(lives) == 6 * 86400


def test_the_guides_layouts_put_the_sample_files_right():
    stops = pd.read_excel(FILES / "written_once.xlsx", engine="calamine").ffill()
    assert [len(r.repair) for r in traces.read_stoppages(stops).values()] == [3, 2]
    pumps = pd.read_csv(FILES / "running_age.csv").sort_values("hours")
    pumps["hours"] -= pumps.groupby("pump")["hours"].shift(fill_value=0)
    assert answer(traces.read_lifetimes(pumps, ignore="pump")) == 500


def test_all_missing_columns_are_named_at_once():
    table = pd.DataFrame({"asset": ["A"], "from": [1], "to": [2], "kind": ["x"]})
    said = message("stoppages", table, date="on", where={"type": "x"}, ignore="note")
    assert "no column 'machine', 'start', 'end', 'on', 'type', 'note' among" in said
    said = message("lifetimes", table, time="age", failed="broke", count="n")
    assert "no column 'broke', 'n', 'age' among" in said
    assert "no column 'time', 'state', 'stop' among" in message("states", table, end="stop")
    assert "no column 'time', 'level', 'server_on' among" in message("events", table)


def test_unused_columns_are_named_once_in_one_sentence():
    said = message("stoppages", FILES / "wide_export.csv")
    unused = list(pd.read_csv(FILES / "wide_export.csv"))[3:]
    assert [said.count(repr(title)) for title in unused] == [1] * 12
    assert len(said) < 300 and ";" not in said
    assert traces.read_stoppages(FILES / "wide_export.csv", ignore=unused).notes == []


@pytest.mark.parametrize(
    "other",
    [
        {"Unnamed: 0": range(6)},
        {"asset": list("ABCDEF")},
        {"plant": "north"},
        {"plant": "north", "serial no": [101, 107, 230, 104, 9, 12]},
    ],
)
def test_a_column_that_cannot_matter_is_not_named(other):
    assert traces.read_lifetimes(pd.DataFrame(other | {"hours": [9, 7, 8, 9, 6, 7]})).notes == []


def test_a_numbering_of_rows_is_no_age_at_entry():
    with pytest.warns(DataWarning, match="entry='Entry' if"):
        lives = traces.read_lifetimes(pd.DataFrame({"Entry": range(1, 7), "hours": 10}))
    assert not lives.entry.any()


@pytest.mark.parametrize("late", [12, 30, 47])
def test_one_late_row_makes_no_column_the_day(late):
    times = [f"{9 + k // 6}:{k % 6}0:00" for k in range(48)]
    times.insert(late, times.pop(2))
    table = pd.DataFrame({"arrival": times, "clerks": np.where(np.arange(48) == late, 2, 3)})
    with pytest.raises(ValueError, match="same_day=True"):
        traces.read_arrivals(table, "arrival")
    with pytest.warns(DataWarning, match="sorted"):
        assert set(traces.read_arrivals(table, "arrival", same_day=True)[1:]) == {600}


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S"])
@pytest.mark.parametrize("stored", [str, int, float])
@pytest.mark.parametrize("told", [False, True])
def test_digits_that_spell_a_date(spelling, stored, told):
    cells = [stored(f"{day:{spelling}}") for day in pd.date_range("2024-02-27 07:55", periods=5)]
    options = {"date_format": spelling} if told else {}
    assert set(traces.read_arrivals(pd.DataFrame({"day": cells}), **options)[1:]) == {86400}


def test_a_mistyped_stamp_is_refused_and_a_unit_keeps_numbers_plain():
    cells = [20250506075500, *[20250506080500] * 4, 20251306080500]
    with pytest.raises(ValueError, match="row 5"):
        traces.read_arrivals(pd.DataFrame({"t": cells}))
    assert traces.read_arrivals(pd.DataFrame({"t (ms)": cells}))[1] == 5000
    assert answer(traces.read_stoppages(FILES / "digit_stamps.csv")) == 600


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_time_since_1970_in_any_unit(per_second):
    table = pd.read_csv(FILES / "fine_epoch.csv")
    log = traces.read_stoppages(table.assign(start=table["start"] // 10**6 * per_second))
    assert log["Robot"].mean_up * log.unit == pytest.approx(2700)
    assert log["Robot"].repair * log.unit == pytest.approx(900)


@pytest.mark.parametrize(
    "midnight", ["2025-01-07 24:00", "2025-01-07T24:00:00", "07.01.2025 24:00"]
)
def test_a_day_ends_at_24(midnight):
    assert traces.read_arrivals(pd.DataFrame({"t": ["2025-01-07 23:00", midnight]}))[1] == 3600
    assert answer(traces.read_stoppages(FILES / "midnight_24.csv")) == 1800


@pytest.mark.parametrize(
    ("reader", "content", "call", "told"),
    [
        ("lifetimes", "hours,age at entry / 9,2 / 8,unknown / 7,5", {}, "'age at entry' in"),
        ("lifetimes", "hours,status / 9,seal leak / 8,no fault so far", {}, "'status' in"),
        ("lifetimes", "Anzahl,hours / 5,1000 / 12,2000 / 3,3000", {}, "count='Anzahl'"),
        ("lifetimes", "hours,cost / 9,1.5 / 8,2.25", {}, "answer: pass entry='cost'"),
        ("lifetimes", "no,hours / 7,9 / 7,4 / 7,2 / 8,5 / 8,5 / 8,1", {}, "'no' repeats"),
        ("lifetimes", "unit,hours,x / a,1,f / b,,s / c,3,f", {"time": "hours"}, "value; fill it"),
        ("lifetimes", "t,m / 1,a / 2,#REF! / 3,b", {"time": "t", "failed": {"m": "a"}}, "#REF!"),
        ("stoppages", "machine,start,end / A,0,1 / #REF!,5,6 / A,8,9", {}, "row 3.*#REF!"),
        (
            "stoppages",
            "line,start,end / A,0,1 / ,5,6 / B,1,2",
            {"machine": None, "where": {"line": "A"}},
            r"ruled out rows with no line: 1 \(row 3",
        ),
        ("stoppages", "day,Anlage,duration / 1,A,1 / 5,B,1", {"start": "day"}, "column 'machine'"),
        ("stoppages", "Start Date,Start Clock,end / 1,2,3", {}, "name the column in start="),
        ("arrivals", "t / 2403030755 / 2403030805", {}, "timestamps.*date_format="),
        ("arrivals", "t / 202311 / 202312 / 202401", {}, "timestamps.*date_format="),
        ("arrivals", "t / 2025050623 / 2025050701", {}, "timestamps.*date_format="),
        ("durations", "x / #REF! / 1 / 2", {}, "row 2.*#REF!"),
    ],
)
def test_what_may_change_the_answer_is_said(saved, reader, content, call, told):
    assert re.search(told, message(reader, saved(content), **call))


def test_formulas_filled_down_past_the_data(saved):
    path = saved("start,end,share / 0,2,#DIV/0! / 9,13,0.5 / ,,#DIV/0! / ,,#N/A")
    with pytest.warns(DataWarning, match="totals or errors: 2"):
        assert answer(traces.read_stoppages(path, None, ignore="share")) == 3
    with pytest.warns(DataWarning, match="row 3"):
        found = traces.read_durations(saved("x / 1 / #DIV/0! / 3"), skip_missing=True)
    assert found.tolist() == [1, 3]


def test_a_header_of_numbers_under_a_title(saved):
    path = saved("Repair times,,, / Machine,2022,2023,2024 / Press,5,6,7 / Oven,8,9,10")
    assert traces.read_durations(path, "2023", ignore=["machine"]).tolist() == [6, 9]


@pytest.mark.parametrize("cell", ["{}.0", "{:,}", "{:.13e}"])
def test_a_stamp_may_be_written_as_any_number(cell):
    cells = [cell.format(stamp) for stamp in (20250506075500, 20250506080500)]
    assert traces.read_arrivals(pd.DataFrame({"t": cells}))[1] == 600


def test_numbers_that_only_begin_like_dates_or_a_numbering_stay_as_they_are():
    clock = pd.DataFrame({"t": [20010105, 20010110, 20010125, 20010300, 20011000]})
    assert traces.read_arrivals(clock).tolist() == [0, 5, 15, 175, 700]
    late = pd.DataFrame({"entry": [1, 2, 3, 4, 5, 5, 8], "hours": 10})
    assert traces.read_lifetimes(late).entry.sum() == 28
