"""From a file to a table: workbooks, encodings, delimiters, and finding the header."""

import codecs
import csv
import functools
import io
import os
import re
import zipfile
from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from fluidlib.traces.sheet import SHEET_ROWS, Sheet, matches
from fluidlib.traces.vocabulary import key, listed, quoted

LARGEST_FILE = 10**9  # bytes; for a workbook, unpacked
_HEADER_ROWS = 200  # rows in which to look for the header
OTHER_FOLDERS: list[Path] = []  # a notebook puts its own folder here
_DELIMITERS = "\t;,|"
_NO_DELIMITER = "\x1f"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",  # after UTF-32, whose mark begins with this one
    codecs.BOM_UTF16_BE: "utf-16",
}
_ZIP_SIGNATURE = b"PK\x03\x04"  # the first bytes of an xlsx or ods file
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
# Only the start of a file is examined, to save time.
_ENCODING_SAMPLE = 2000  # bytes
_DELIMITER_SAMPLE = 1_000_000  # characters
# Spreadsheets count days from 1900 or 1904, so a cell with an earlier date holds a duration.
_FIRST_REAL_YEAR = 1904
# Signs that text is not cp1252: bytes that it lacks, whole words beyond ASCII, or letters in UTF-8
_NOT_WESTERN = rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]"
# How a cell of data begins: as a number, as a date such as Mar 3, or as an error such as #REF!
_DATA = re.compile(r"[-+'\d.]|[A-Za-z]{3,9}\.?,? \d|#[A-Z/0]+[!?]")
_LETTER = re.compile(r"[^\W\dTZ]")  # except the T and Z of an ISO timestamp
_FILLED_CELL = rb' r="([A-Z]+)(\d+)"[^>]*>\s*<(?:\w+:)?(?:v|f|is)\b'  # its column and row, in xlsx
_CELL_BYTES = 32  # of memory that calamine needs for every cell, up to the last that is filled
# What makes a cell an error in xlsx and in ods. Without that, its text is read, such as #REF!
_ERROR_MARK = rb' t="e"(?=[^<>]*>)| office:string-value="" calcext:value-type="error"'
# The records of xls for an error that a formula gave, and for one that was pasted
_XLS_ERROR = rb"(?s)\x06\x00.{8}\x02\x00.\x00\x00\x00\xff\xff|\x05\x02\x08\x00.{7}\x01"

Rows = list[list[str]]


class Header(NamedTuple):
    """A candidate for the header."""

    found: int  # how many of the names sought it has
    width: int  # its cells, with the empty ones that pad it
    above: int  # how many rows lie above the data
    titles: list[str]


Finder = Callable[[Rows], Header]


def locate(name: str) -> Path:
    """Find a file in the working directory, or else in one of the `OTHER_FOLDERS`."""
    path = Path(name).expanduser()
    candidates = [path, *(folder / path for folder in OTHER_FOLDERS)]
    return next(filter(os.path.exists, candidates), path)


def read_table(sheet: Sheet, names: Sequence[str], *, needed: bool) -> None:
    """Read the `sheet`'s file into its `header` and `body`, with rows numbered from 1."""
    path = locate(sheet.name)
    try:
        _check_size(path.stat().st_size)
        content = path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot be read ({error.strerror})") from None
    find = functools.partial(_find_header, names=names, needed=needed)
    if content.startswith((_ZIP_SIGNATURE, _XLS_SIGNATURE)):
        _join_sheets(sheet, _read_workbook(content, sheet, find))
        return
    grid, header = _read_delimited(_decode(content, sheet), sheet, find)
    if header.found or not needed:
        _refuse_extra_cells(grid.iloc[header.above :, header.width :])
    sheet.header, sheet.body = header.titles, _rows_below(grid, header)


def _rows_below(grid: pd.DataFrame, header: Header) -> pd.DataFrame:
    body = grid.set_axis(grid.index + 1).iloc[header.above :]
    return body.reindex(columns=range(len(header.titles)))


def _join_sheets(sheet: Sheet, pages: dict[str, tuple[pd.DataFrame, Header]]) -> None:
    """Join several sheets into one table. They must have the same columns, in any order."""
    _, first_header = next(iter(pages.values()))
    sheet.header = first_header.titles
    parts = []
    wanted = list(map(key, sheet.header))
    for k, (tab, (grid, header)) in enumerate(pages.items()):
        body = _rows_below(grid, header).apply(_restore_lengths)
        own = list(map(key, header.titles))
        if sorted(own) != sorted(wanted):
            raise ValueError(f"sheet {tab!r} has {header.titles}, not {sheet.header}")
        if own != wanted:
            body = body[list(map(own.index, wanted))].set_axis(body.columns, axis=1)
        if len(pages) > 1:
            body[len(wanted)] = np.where(body.ne("").any(axis=1), tab, "")
        parts.append(body.set_axis(body.index + k * SHEET_ROWS))
    sheet.body = pd.concat(parts)
    if len(pages) > 1:
        sheet.header = [*sheet.header, "sheet"]
        sheet.tabs = list(pages)


def _restore_lengths(column: pd.Series) -> pd.Series:
    """Restore durations of a day or more, which h:mm cells give as dates just after 1899."""
    dates = [cell for cell in column if isinstance(cell, datetime)]
    return column.map(_date_as_length) if dates and max(dates).year < _FIRST_REAL_YEAR else column


def _date_as_length(cell: object) -> object:
    """Convert such a date to a duration.

    Spreadsheets count a 29 February 1900, which calamine cannot tell from the 28th. So a cell with
    that date is left as it is, and is refused later.
    """
    if not isinstance(cell, datetime) or str(cell).startswith("1900-02-28"):
        return cell
    day_zero = datetime(1899, 12, 31 if str(cell) < "1900-03" else 30)
    return cell - day_zero


def _find_header(rows: Rows, names: Sequence[str], needed: bool) -> Header:
    """Find the row with the most of the `names`, or else the last row above the data."""
    found = {}  # for each row that could be the header, how many of the names it has
    for k, row in enumerate(rows):
        texts = [cell for cell in row if _LETTER.search(cell) or cell in names]
        # A row of data may hold a name too, as in 0,1,start. It is no fuller than the first row.
        mostly_numbers = len(texts) <= _count_filled(row) / 2
        is_data = k > 0 and mostly_numbers and _count_filled(row) <= _count_filled(rows[0])
        if not is_data:
            found[k] = sum(1 for name in names if matches(texts, name))
    if any(found.values()):  # a title may hold a name too, but has fewer cells
        place = max(found, key=lambda k: (found[k], _count_filled(rows[k])))
        return Header(found[place], len(rows[place]), place + 1, _trimmed(rows[place]))

    data_rows = (k for k, row in enumerate(rows) if any(_DATA.match(cell.strip()) for cell in row))
    above = next(data_rows, 0)
    if needed and rows:  # an error will follow, which lists the row with the most words
        row = max(rows, key=lambda row: sum(1 for cell in row if cell and not _DATA.match(cell)))
    else:
        row = next(filter(any, reversed(rows[:above])), [""])
    return Header(0, len(row), above, _trimmed(row))


def _count_filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _trimmed(row: list[str]) -> list[str]:
    titles = [cell.strip() for cell in row] or [""]
    return titles[: 1 + np.flatnonzero(titles).max(initial=0)]


def _check_size(size: float) -> None:
    if size > LARGEST_FILE:
        raise ValueError(
            f"{size / 1e9:.3g} GB is over the limit of 1 GB; clear any stray value "
            "far from the table, or pass a DataFrame"
        )


def _errors_as_text(content: bytes) -> bytes:
    """Rewrite an xlsx or ods workbook so that its error cells are text, and check its size.

    calamine would read an error cell as empty, which can mean that a unit is still running.
    """
    archive = zipfile.ZipFile(io.BytesIO(content))
    _check_size(sum(part.file_size for part in archive.infolist()))
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as patched:
        for name in archive.namelist():
            part = archive.read(name)
            patched.writestr(name, re.sub(_ERROR_MARK, b"", part))
            if cells := re.findall(_FILLED_CELL, part):
                # Columns are numbered in base 26, by up to three letters. @ comes before A, as 0.
                letters = max(column.rjust(3, b"@") for column, _ in cells)
                width = np.polyval([letter - ord("@") for letter in letters], 26.0)
                _, last_row = cells[-1]
                _check_size(_CELL_BYTES * width * int(last_row))
    return copy.getvalue()


def _read_workbook(
    content: bytes, sheet: Sheet, find: Finder
) -> dict[str, tuple[pd.DataFrame, Header]]:
    try:
        if content.startswith(_ZIP_SIGNATURE):
            content = _errors_as_text(content)
        elif re.search(_XLS_ERROR, content):
            sheet.add_note(
                "read error cells, such as #REF!, as empty: save the file as xlsx instead"
            )
        pages = pd.read_excel(
            io.BytesIO(content), None, engine="calamine", header=None, dtype=object, na_filter=False
        )
    except Exception as error:  # a damaged or locked workbook fails in many ways
        raise ValueError(f"the workbook cannot be read: {error}") from None
    headers = {
        tab: find([list(map(str, row)) for row in page.iloc[:_HEADER_ROWS].to_numpy()])
        for tab, page in pages.items()
        if not page.empty
    }
    most = max((header.found for header in headers.values()), default=0)
    tabs = [tab for tab, header in headers.items() if header.found == most]
    if sheet.dialect.sheet is not None:
        by_key = {key(tab): tab for tab in headers}
        tabs = [by_key.get(key(tab), "") for tab in listed(sheet.dialect.sheet)]
    ambiguous = len(tabs) > 1 and sheet.dialect.sheet is None
    if ambiguous or not tabs or not all(tabs):
        choices = "; ".join(f"{t!r} has {quoted(h.titles)}" for t, h in headers.items())
        raise ValueError(f"pass sheet= to choose one, or a list: {choices or 'all are empty'}")
    if len(headers) > len(tabs):
        sheet.hint = f"; that is sheet {tabs[0]!r}, and sheet= chooses among {list(headers)}"
    return {tab: (pages[tab], headers[tab]) for tab in tabs}


def _decode(content: bytes, sheet: Sheet) -> str:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = sheet.dialect.encoding or next(marked, None)
    start = content[:_ENCODING_SAMPLE]
    # In UTF-16, every other byte of Latin text is zero. Text in other encodings has no zeros.
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        row = content[: error.start].count(b"\n") + 1
        if encoding or re.search(_NOT_WESTERN, content):
            raise ValueError(f"row {row}: not {encoding or 'UTF-8'} text; pass encoding=") from None
        sheet.add_note(
            f"row {row} is not UTF-8, so the file was read as cp1252 (pass encoding= if it has "
            "another encoding)"
        )
        text = content.decode("cp1252")
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise ValueError("not a text file or a workbook")
    return re.sub(r"\r(?:\r*\n)?", "\n", text)


def _read_delimited(text: str, sheet: Sheet, find: Finder) -> tuple[pd.DataFrame, Header]:
    """Parse text with the delimiter whose header has the most names, and then the most cells."""
    if not text.strip():
        raise ValueError("the file is empty")
    if re.match(r'\s*(\[\s*)?\{\s*"', text):
        raise ValueError("this is JSON; pass the DataFrame from pandas.read_json")
    declared = re.match(r'"?sep=(.)"?\n', text)
    marks = _NO_DELIMITER + _DELIMITERS
    if declared:
        marks = declared[1]
        text = text[declared.end() - 1 :]  # the line break stays, and so do the row numbers
    marks = sheet.dialect.delimiter or marks
    start = text[:_DELIMITER_SAMPLE]
    try:
        heads = {
            mark: _first_rows(start, mark) for mark in marks if mark == marks[0] or mark in start
        }
        headers = {mark: find(rows) for mark, rows in heads.items()}
        sheet.delimiter = max(headers, key=lambda mark: (headers[mark].found, headers[mark].width))
        grid = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=sheet.delimiter,
            header=None,
            names=range(max(map(len, heads[sheet.delimiter])) + 1),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (csv.Error, pd.errors.ParserError) as error:
        cause = str(error).rpartition("C error: ")[2].strip()
        raise ValueError(f"{cause}; check the quotes, or pass delimiter=") from None
    header = headers[sheet.delimiter]
    if len(header.titles) == 1 and re.search(r"[ ,;:|\t]", header.titles[0]):
        sheet.hint = "; if that is several columns, pass delimiter="
    return grid, header


def _first_rows(text: str, delimiter: str) -> Rows:
    rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return list(islice(rows, _HEADER_ROWS))


def _refuse_extra_cells(beyond: pd.DataFrame) -> None:
    """Refuse cells to the right of the header, which mean that a row was split wrongly."""
    for _, column in beyond.items():
        slipped = column[column.to_numpy() != ""].dropna().str.strip() != ""
        if slipped.any():
            raise ValueError(
                f"row {slipped.idxmax() + 1}: more cells than the header has names; "
                "quote numbers that hold the delimiter, name the column, or pass delimiter="
            )
