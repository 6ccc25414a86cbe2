import datetime

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fluidlib import traces
from fluidlib.errors import DataWarning

pytestmark = pytest.mark.usefixtures("storage")
quiet = pytest.mark.filterwarnings("ignore::fluidlib.errors.DataWarning")
TIMES = [
    datetime.datetime(2024, 3, day, *time)
    for day, *time in [(4, 8, 0), (4, 8, 10, 30), (13, 14, 0), (13, 15, 0)]
]


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8"):
        (tmp_path / "log.csv").write_bytes(content.encode(encoding))
        return tmp_path / "log.csv"

    return save


def stoppages(spelling="%Y-%m-%d %H:%M:%S", delimiter=","):
    a, b, c, d = (time.strftime(spelling) for time in TIMES)
    return "\n".join(
        delimiter.join(row)
        for row in [("machine", "start", "end"), ("Étuve", a, b), ("Étuve", c, d)]
    )


def assert_usual(log):
    assert list(log) == ["Étuve"]
    assert log["Étuve"].repair.tolist() == [630, 3600]
    assert log["Étuve"].up.tolist() == [(TIMES[2] - TIMES[1]).total_seconds()]


@quiet
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize("delimiter", ",;\t|")
def test_encodings_and_delimiters(saved, encoding, delimiter):
    assert_usual(
        traces.read_stoppages(saved(stoppages(delimiter=delimiter).replace("\n", "\r\n"), encoding))
    )


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%y %I:%M:%S %p",
        "%d.%m.%Y %H:%M:%S,000",
        "%Y/%m/%d %H:%M:%S",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %H:%M:%S",
        "%Y-%m-%dT%H:%M:%SZ",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%Y-%m-%d %H:%M:%S+05:30",
    ],
)
def test_date_spellings(saved, spelling):
    assert_usual(traces.read_stoppages(saved(stoppages(spelling, ";"))))


@quiet
def test_a_title_blank_rows_odd_headers_and_disorder(saved):
    _, first, second = stoppages().splitlines()
    lines = [
        "Stops, line 2",
        "",
        " Machine , START TIME,End (local),note",
        second + ",late",
        ",,,",
        "",
        first,
        "Total,,,2",
    ]
    assert_usual(traces.read_stoppages(saved("\n".join(lines))))


def test_workbooks_and_frames(tmp_path):
    frame = pd.DataFrame({"Machine": "Étuve", "Start": TIMES[::2], "End": TIMES[1::2]})
    frame = frame.assign(
        took=frame["End"] - frame["Start"],
        clock=[datetime.time(0, 10, 30), datetime.time(1)],
        number=[1.234, 5.678],
    )
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="About")
        frame.to_excel(book, sheet_name="Log", startrow=2, index=False)
    for source in (frame, tmp_path / "log.xlsx"):
        assert_usual(traces.read_stoppages(source))
        assert traces.read_durations(source, "clock").tolist() == [630, 3600]
        assert traces.read_durations(source, "number").tolist() == [1.234, 5.678]
    assert traces.read_durations(frame, "took").tolist() == [630, 3600]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("id;repair\n1;1,5\n2;1.234,25", {}, [1.5, 1234.25]),
        ("repair\n1,5\n2,25", {}, [1.5, 2.25]),
        ('id,repair\n1,"1,234.5"\n2,7', {}, [1234.5, 7]),
        ("id;repair\n1;1\u202f234,5\n2;0,125", {}, [1234.5, 0.125]),
        ("id;repair\n1;1,234", {"decimal": ","}, [1.234]),
        ("id;repair\n1;1,234", {"decimal": "."}, [1234]),
        ("sep=;\nid;repair\n1;2e-3", {}, [0.002]),
        ("repair\n0:01:30\n26:00:00.5\n5 min", {}, [90, 93600.5, 300]),
        ("repair\n1:30", {"clock": "m:ss"}, [90]),
        ("repair\n1:30", {"clock": "h:mm"}, [5400]),
    ],
)
def test_durations(saved, content, options, expected):
    assert traces.read_durations(saved(content), column="repair", **options).tolist() == expected


@given(
    st.lists(st.floats(0, 1e9).map(lambda x: round(x, 4)), min_size=1, max_size=20), st.booleans()
)
def test_numbers_come_back_exactly(tmp_path_factory, values, continental):
    path = tmp_path_factory.mktemp("numbers") / "log.csv"
    frame = pd.DataFrame({"other": 1.5, "repair": [0.5, *values]})
    frame.to_csv(
        path, sep=";" if continental else ",", decimal="," if continental else ".", index=False
    )
    assert traces.read_durations(path, "repair").tolist() == [0.5, *values]


def test_the_only_column_needs_no_name(saved):
    for content in ("1.5\n2", "Repairs in March\n\nminutes\n1.5\n2", "minutes\n1,5\n2"):
        assert traces.read_durations(saved(content)).tolist() == [1.5, 2]


def test_time_zones(saved):
    mixed = saved(
        "t\n2024-03-31 01:30:00+01:00\n2024-03-31T03:30:00+02:00\n2024-03-31 02:00:00.0000001 UTC"
    )
    assert traces.read_arrivals(mixed, "t").tolist() == [0, 3600, 1800.0000001]
    local = saved("t\n2024-03-31 01:30\n2024-03-31 03:30")
    assert traces.read_arrivals(local, "t", timezone="Europe/Paris").tolist() == [0, 3600]


def test_sorting_keeps_services_with_their_arrivals(saved):
    with pytest.warns(DataWarning, match="sorted.*row 3"):
        gaps, services = traces.read_customers(saved("arrival,service\n5,1\n2,3\n5,2"))
    assert (gaps.tolist(), services.tolist()) == ([0, 3, 0], [3, 1, 2])


def test_overlaps_empty_and_unfinished_stoppages(saved):
    rows = "A,10,20\nA,12,14\nA,15,25\na,25,26\nA,30,30\nA,40,45\nA,50,\nB,5,6\nC,7,7"
    with pytest.warns(DataWarning) as caught:
        log = traces.read_stoppages(saved(f"machine,start,end\n{rows}"))
    assert (log["A"].repair.tolist(), log["A"].up.tolist(), log["A"].still_up.tolist()) == (
        [16, 5],
        [14, 5],
        [],
    )
    assert (log["B"].still_up.tolist(), len(log["C"].repair)) == ([44], 0)
    for told in (
        "overlap or touch: 3 (rows 3, 4, 5)",
        "zero length: 2",
        "unfinished stoppages: 1 (row 8)",
        "case",
    ):
        assert told in str(caught[0].message) and told in repr(log)


def test_events(saved):
    log = traces.read_events(
        saved("Time;Level;Server on;max_feed\n08:00:00;0;on;12\n08:00:30;2,5;OFF;12")
    )
    assert log.to_dict("list") == {
        "time": [0, 30],
        "level": [0, 2.5],
        "server_on": [True, False],
        "max_feed": [12, 12],
    }


@pytest.mark.parametrize(
    ("reader", "content", "told"),
    [
        ("durations", 'x,y\n12,1\n"1,234",1', "row 3, column 'x'.*decimal="),
        ("durations", "x;y\n1.234;1", "row 2, column 'x'.*decimal="),
        ("durations", "x;y\n1,5;1\n2,5;1\n2.25;1", "row 4, column 'x'.*decimal"),
        ("durations", "x,y\n1,5,2", "row 2: more cells"),
        ("durations", "title\n\nx\n1\nsoon", "row 5, column 'x': 'soon' is not a number"),
        ("durations", "x\n1\n-2", "row 3.*negative"),
        ("durations", "x,y\n1,1\n,1\n2,1", "row 3.*skip_missing"),
        ("durations", "x\n12:30", "row 2.*clock="),
        ("durations", "x,X\n1,2", "rename"),
        ("durations", "a,b\n1,2", r"no column 'x' among \['a', 'b'\]"),
        ("durations", "x\n", "no rows"),
        ("arrivals", "x\n03/04/2024 08:00\n03/04/2024 09:00", "row 2, column 'x'.*dayfirst"),
        ("arrivals", "x\n13/04/2024\n04/13/2024", "row 3.*day first"),
        ("arrivals", "x\n2024-02-28\n2024-02-30", "row 3.*date_format"),
        ("arrivals", "x\n2024-01-01 08:00Z\n2024-01-01 09:00", "row 3.*timezone="),
        ("arrivals", "x\n2024-01-01 08:00 IST", "row 2.*offset"),
        ("arrivals", "x\n23:50:00\n00:10:00", "row 3.*midnight"),
        ("stoppages", "machine,start,end\nA,5,4", "row 2, column 'end'.*before"),
        (
            "stoppages",
            "machine,start,end\nA,1,\nA,5,6",
            "row 2, column 'end'.*not the machine's last",
        ),
    ],
)
def test_what_is_ambiguous_or_invalid_is_located(saved, reader, content, told):
    with pytest.raises(ValueError, match=f"log.csv.*{told}"):
        getattr(traces, f"read_{reader}")(saved(content), *["x"] * (reader != "stoppages"))


def test_options_settle_it(saved):
    path = saved("x\n03/04/2024\n04/04/2024")
    assert [traces.read_arrivals(path, dayfirst=first)[1] / 86400 for first in (True, False)] == [
        1,
        31,
    ]
    assert traces.read_arrivals(saved("x\n20240403\n20240404"), date_format="%Y%m%d")[1] == 86400
    with pytest.warns(DataWarning, match="row 3"):
        assert traces.read_durations(saved("x\n1\nN/A\n2"), skip_missing=True).tolist() == [1, 2]
    cyrillic = saved("machine,start,end\nПресс,1,2", "cp1251")
    assert list(traces.read_stoppages(cyrillic, encoding="cp1251")) == ["Пресс"]
    with pytest.raises(ValueError, match="encoding="):
        traces.read_stoppages(cyrillic)
    with pytest.raises(ValueError, match="did you mean 'dayfirst'"):
        traces.read_arrivals(path, day_first=True)


def test_files_that_cannot_be_read(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2 * 10**9)
    (tmp_path / "broken.xlsx").write_bytes(b"PK\x03\x04 and no more")
    for name, told in (
        ("huge.csv", "limit"),
        ("broken.xlsx", "workbook"),
        ("absent.csv", "cannot be read"),
    ):
        with pytest.raises(ValueError, match=f"{name}.*{told}"):
            traces.read_durations(tmp_path / name)
