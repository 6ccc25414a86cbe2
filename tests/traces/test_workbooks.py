"""A workbook gives what the same table gives in CSV. The xls and ods files are LibreOffice's."""

import csv
import datetime as dt

import numpy as np
import openpyxl
import pytest
from openpyxl.styles import PatternFill
from support import ROOT, recorded_warnings

from fluidlib import traces
from fluidlib.errors import DataWarning

FILES = ROOT / "tests" / "traces" / "files"
DATED = {"start": "installed", "time": "failed on", "until": "2025-06-30"}
ERRORS = ["#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#N/A"]


def outcome(reader, path, **options):
    """The times that were read and the warnings, or else the refusal."""
    with recorded_warnings() as caught:
        try:
            found = reader(path, **options)
        except ValueError as error:
            return str(error).removeprefix(str(path))
    if isinstance(found, traces.Lifetimes):
        times = [found.time.tolist(), found.failed.tolist()]
    else:
        times = [(r.up.tolist(), r.repair.tolist()) for r in found.values()]
    return times, [str(warning.message).removeprefix(str(path)) for warning in caught]


def both(folder, rng, header, rows):
    """A CSV file and a workbook. Each cell is its text, its stored value and its format."""
    with (folder / "log.csv").open("w", newline="") as file:
        csv.writer(file).writerows([header, *([cell[0] for cell in row] for row in rows)])
    book = openpyxl.Workbook()
    book.active.append(header)
    for r, row in enumerate(rows, 2):
        for c, (_, value, shown) in enumerate(row, 1):
            book.active.cell(r, c, value).number_format = shown
    far = book.active.cell(int(rng.integers(10**5, 2**20)), int(rng.integers(30, 2**14)))
    far.fill = PatternFill("solid", fgColor="FFFF00")
    book.save(folder / "log.xlsx")
    return folder / "log.csv", folder / "log.xlsx"


def text(value):
    return value, value or None, "General"


def stamp(rng, moment):
    written = f"{moment:%d/%m/%Y %H:%M}"
    return (written, moment, "yyyy-mm-dd h:mm") if rng.random() < 0.5 else text(written)


def length(seconds, shown):
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}", seconds / 86400, shown


def moments(rng, size):
    minutes = np.cumsum(rng.integers(6000, 9000, size)).tolist()
    return [dt.datetime(2024, 1, 13) + dt.timedelta(minutes=m) for m in minutes]


@pytest.mark.parametrize("seed", range(24))
def test_stoppages_are_the_same(tmp_path, seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(8, 25))
    repairs = rng.integers(*[(1, 86400), (86400, 172800), (1, 300000)][seed % 3], size).tolist()
    shown = rng.choice(["h:mm:ss", "[h]:mm:ss", "h:mm"])
    rows = [
        [text("Kiln"), stamp(rng, start), length(repair, shown)]
        for start, repair in zip(moments(rng, size), repairs, strict=True)
    ]
    if broken := seed % 4 == 3:
        rows[rng.integers(size - 1)][rng.integers(1, 3)] = text(str(rng.choice(ERRORS)))
    options = {"date_format": "%d/%m/%Y %H:%M"} if seed % 2 else {"dayfirst": True}
    paths = both(tmp_path, rng, ["machine", "start", "duration"], rows)
    plain, book = (outcome(traces.read_stoppages, path, **options) for path in paths)
    assert book == plain
    assert book.startswith(", row ") if broken else book[0][0][1] == repairs


@pytest.mark.parametrize("seed", range(10))
def test_lifetimes_are_the_same(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rows = [
        [stamp(rng, start), stamp(rng, start + dt.timedelta(days=int(rng.integers(200))))]
        for start in moments(rng, 12)
    ]
    rows[3][1], rows[7][1] = text(""), text(ERRORS[seed % 5])
    options = DATED | {"dayfirst": True, "skip_bad": seed >= 5}
    paths = both(tmp_path, rng, ["installed", "failed on"], rows)
    plain, book = (outcome(traces.read_lifetimes, path, **options) for path in paths)
    assert book == plain
    assert isinstance(book, str) == (seed < 4)


@pytest.mark.parametrize("kind", ["xlsx", "ods"])
def test_an_error_cell_is_no_running_unit(kind):
    with pytest.raises(ValueError, match=r"row 3.*'#REF!' \(and 2 more") as caught:
        traces.read_lifetimes(FILES / f"error_cells.{kind}", **DATED)
    assert "skip" not in str(caught.value)


def test_error_cells_of_the_old_format_are_said():
    with pytest.warns(DataWarning, match="error cells.*as empty: save the file as xlsx"):
        traces.read_lifetimes(FILES / "error_cells.xls", **DATED)


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_lengths_of_over_a_day(kind):
    repairs = traces.read_stoppages(FILES / f"over_a_day.{kind}")["Kiln"].repair
    assert (repairs / 3600).tolist() == [3, 40, 1, 28]


def test_lengths_about_the_leap_day_of_1900(tmp_path):
    def read(*days):
        rows = [[length(round(86400 * d), "h:mm")] for d in days]
        return traces.read_durations(both(tmp_path, np.random.default_rng(0), ["x"], rows)[1])

    assert (read(1, 58.5, 61, 400.25) / 86400).tolist() == [1, 58.5, 61, 400.25]
    with pytest.raises(ValueError, match="row 4"):
        read(1, 2, 60.5)


def test_times_of_day_on_the_first_day_of_1900_keep_their_date(tmp_path):
    friday = "2025-03-07"
    rows = [[text(friday), length(86400 + 3600 * hour, "h:mm")] for hour in (9, 11)]
    path = both(tmp_path, np.random.default_rng(0), ["day", "time"], rows)[1]
    assert traces.read_arrivals(path, "time", date="day", shifts="Mon-Fri 8-16")[1] == 7200


def test_a_colour_far_from_the_data():
    assert traces.read_stoppages(FILES / "far_colour.xlsx")["A"].repair.tolist() == [600] * 6


@pytest.mark.parametrize("options", [{}, {"dayfirst": True}, {"date_format": "%d/%m/%Y %H:%M"}])
def test_dates_that_a_spreadsheet_swapped(options):
    with pytest.warns(DataWarning, match="mixed with text.*swapped back"):
        log = traces.read_stoppages(FILES / "half_swapped.xlsx", **options)
    assert log["Filler"].mean_up == 84600


def test_dates_that_only_look_swapped_are_kept(tmp_path):
    days = [dt.datetime(2024, 3, day, 9) for day in range(9, 17)]
    rows = [[("", d, "yyyy-mm-dd") if d.day <= 12 else text(f"{d:%d/%m/%Y %H:%M}")] for d in days]
    path = both(tmp_path, np.random.default_rng(0), ["t"], rows)[1]
    with pytest.warns(DataWarning, match="were kept"):
        assert set(traces.read_arrivals(path)[1:]) == {86400}


@pytest.mark.parametrize("seed", range(5))
def test_dates_in_no_order_are_never_swapped(tmp_path, seed):
    rng = np.random.default_rng(seed)
    days = [dt.datetime(2024, 1, 1) + dt.timedelta(days=int(k)) for k in rng.permutation(366)[:30]]
    rows = [[("", d, "yyyy-mm-dd") if d.day <= 12 else text(f"{d:%d/%m/%Y}")] for d in days]
    with pytest.warns(DataWarning, match="were kept"):
        gaps = traces.read_arrivals(both(tmp_path, rng, ["t"], rows)[1])
    assert gaps[1:].tolist() == [gap.total_seconds() for gap in np.diff(sorted(days))]


def test_one_date_typed_by_hand_does_not_hide_a_swap(tmp_path):
    book = openpyxl.load_workbook(FILES / "half_swapped.xlsx")
    book.active["B15"] = dt.datetime(2024, 12, 15, 9)
    book.save(tmp_path / "log.xlsx")
    with pytest.warns(DataWarning, match="swapped back"):
        assert traces.read_stoppages(tmp_path / "log.xlsx")["Filler"].mean_up == 84600
