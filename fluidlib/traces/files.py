"""From a file to a table: workbooks, encodings, delimiters, and finding the header."""

import codecs
import csv
import functools
import io
import os
import re
import zipfile
from collections.abc import Callable, Hashable, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from fluidlib.traces import vocabulary
from fluidlib.traces.sheet import SHEET_ROWS, Sheet, matches

LARGEST_FILE = 10**9  # bytes; for a workbook, unpacked
HEAD = 200  # rows in which to look for the header
OTHER_FOLDERS: list[Path] = []  # a notebook puts its own folder here
_DELIMITERS = "\t;,|"
_NO_DELIMITER = "\x1f"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",  # after UTF-32, whose mark begins with this one
    codecs.BOM_UTF16_BE: "utf-16",
}
# Bytes that cp1252 lacks; whole words beyond ASCII, as in other scripts; or letters in UTF-8
_NOT_WESTERN = rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]"
_DATA = re.compile(r"[-+'\d.]|[A-Za-z]{3,9}\.?,? \d")

Rows = list[list[str]]


class Header(NamedTuple):
    """A candidate for the header."""

    found: int  # how many of the names sought it has
    width: int  # its cells, with the empty ones that pad it
    above: int  # how many rows lie above the data
    titles: list[str]


Finder = Callable[[Rows], Header]


def locate(name: str) -> Path:
    """The file of this name: in the working directory, or else in one of the `OTHER_FOLDERS`."""
    path = Path(name).expanduser()
    candidates = [path, *(folder / path for folder in OTHER_FOLDERS)]
    return next(filter(os.path.exists, candidates), path)


def read_table(sheet: Sheet, names: Sequence[str], *, needed: bool) -> None:
    """Fill in the `header` and the `body` of the file's sheet, with rows numbered from 1."""
    path = locate(sheet.name)
    try:
        _check_size(sheet, path.stat().st_size)
        content = path.read_bytes()
    except OSError as error:
        raise ValueError(f"{sheet.name}: cannot be read ({error.strerror})") from None
    find = functools.partial(_find_header, names=names, needed=needed)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        _join(sheet, _workbook(content, sheet, find))
        return
    text = _decode(content, sheet)
    grid, header = _delimited(text, sheet, find)
    if header.found or not needed:
        _refuse_spills(sheet, grid.iloc[header.above :, len(header.titles) :], header)
    sheet.header, sheet.body = header.titles, _body(grid, header)
    padding = {"\t", '"', " \n", f" {sheet.delimiter}"} - {sheet.delimiter}  # where space may hide
    if not text.isascii() or text.endswith(" ") or any(pad in text for pad in padding):
        sheet.body = stripped(sheet.body)


def _body(grid: pd.DataFrame, header: Header) -> pd.DataFrame:
    body = grid.set_axis(grid.index + 1).iloc[header.above :]
    return body.reindex(columns=range(len(header.titles)))


def _join(sheet: Sheet, pages: dict[str, tuple[pd.DataFrame, Header]]) -> None:
    """Several sheets become one table. They must have the same columns, in any order."""
    sheet.header, parts = next(iter(pages.values()))[1].titles, []
    wanted = list(map(vocabulary.key, sheet.header))
    for k, (tab, (grid, header)) in enumerate(pages.items()):
        body, own = _body(grid, header), list(map(vocabulary.key, header.titles))
        if sorted(own) != sorted(wanted):
            raise ValueError(f"{sheet.name}: sheet {tab!r} has {header.titles}, not {sheet.header}")
        if own != wanted:
            body = body[list(map(own.index, wanted))].set_axis(body.columns, axis=1)
        if len(pages) > 1:
            body[len(wanted)] = np.where(body.ne("").any(axis=1), tab, "")
        parts.append(body.set_axis(body.index + k * SHEET_ROWS))
    sheet.body = stripped(pd.concat(parts))
    if len(pages) > 1:
        sheet.header, sheet.tabs = [*sheet.header, "sheet"], list(pages)


def stripped(table: pd.DataFrame) -> pd.DataFrame:
    """The table in NumPy's types, whatever pandas would store it in, with no space around text."""

    def plain(column: pd.Series) -> pd.Series:
        if column.dtype.kind in "OSUT":
            cells = [
                c.strip() if isinstance(c, str) else c if isinstance(c, Hashable) else str(c)
                for c in column.tolist()
            ]
            return pd.Series(cells, column.index, object)
        if isinstance(column.dtype, pd.ArrowDtype):
            return pd.Series(
                column.astype(object).where(column.notna(), None).tolist(), column.index
            )
        return column

    return pd.DataFrame({k: plain(column) for k, column in table.items()})


def _find_header(rows: Rows, names: Sequence[str], needed: bool) -> Header:
    """The row with the most of the `names`; failing that, the last row above any data."""
    texts = [
        [cell for cell in row if re.search(r"[^\W\dTZ]", cell) or cell in names] for row in rows
    ]
    found = {k: sum(bool(matches(row, name)) for name in names) for k, row in enumerate(texts)}
    if any(found.values()):  # a title may hold a name too, but has fewer cells
        place = max(found, key=lambda k: (found[k], sum(map(bool, rows[k]))))
        return Header(found[place], len(rows[place]), place + 1, _trimmed(rows[place]))
    above = next((k for k, row in enumerate(rows) if any(_DATA.match(c.strip()) for c in row)), 0)
    titled = [row for row in rows[:above] if any(row)]
    if needed and rows:  # for the error that follows
        titled = [max(rows, key=lambda row: sum(bool(c and not _DATA.match(c)) for c in row))]
    row = titled[-1] if titled else [""]
    return Header(0, len(row), above, _trimmed(row))


def _trimmed(row: list[str]) -> list[str]:
    titles = [cell.strip() for cell in row] or [""]
    return titles[: 1 + max((k for k, title in enumerate(titles) if title), default=0)]


def _check_size(sheet: Sheet, size: int) -> None:
    if size > LARGEST_FILE:
        raise ValueError(
            f"{sheet.name}: {size / 1e9:.3g} GB is over the limit of 1 GB; pass a DataFrame"
        )


def _unpacked_size(content: bytes) -> int:
    """A workbook's bytes in memory. A stray cell far out counts for the whole area before it."""
    if not content.startswith(b"PK"):
        return len(content)
    archive = zipfile.ZipFile(io.BytesIO(content))
    size = sum(part.file_size for part in archive.infolist())
    for name in archive.namelist():
        if corner := re.search(
            rb'<dimension ref="\w+:([A-Z]+)(\d+)"', archive.open(name).read(4000)
        ):
            columns = functools.reduce(lambda total, letter: 26 * total + letter - 64, corner[1], 0)
            size = max(size, 32 * columns * int(corner[2]))
    return size


def _workbook(content: bytes, sheet: Sheet, find: Finder) -> dict[str, tuple[pd.DataFrame, Header]]:
    try:
        if (size := _unpacked_size(content)) <= LARGEST_FILE:
            as_it_is = {"header": None, "dtype": object, "na_filter": False}
            pages = pd.read_excel(io.BytesIO(content), None, engine="calamine", **as_it_is)
    except Exception as error:  # a damaged or locked workbook fails in many ways
        raise ValueError(f"{sheet.name}: not a readable workbook ({error})") from None
    _check_size(sheet, size)
    headers = {
        tab: find([list(map(str, row)) for row in page.iloc[:HEAD].to_numpy()])
        for tab, page in pages.items()
        if not page.empty
    }
    most = max((header.found for header in headers.values()), default=0)
    tabs = [tab for tab, header in headers.items() if header.found == most]
    if sheet.dialect.sheet is not None:
        by_key = {vocabulary.key(tab): tab for tab in headers}
        tabs = [
            by_key.get(vocabulary.key(tab), "") for tab in vocabulary.listed(sheet.dialect.sheet)
        ]
    if not (tabs and all(tabs)) or (len(tabs) > 1 and sheet.dialect.sheet is None):
        choices = "; ".join(f"{t!r} has {vocabulary.quoted(h.titles)}" for t, h in headers.items())
        raise ValueError(
            f"{sheet.name}: pass sheet= to choose one, or a list: {choices or 'all are empty'}"
        )
    if len(headers) > len(tabs):
        sheet.hint = f"; that is sheet {tabs[0]!r}, and sheet= chooses among {list(headers)}"
    return {tab: (pages[tab], headers[tab]) for tab in tabs}


def _decode(content: bytes, sheet: Sheet) -> str:
    marked = (name for mark, name in _MARKS.items() if content.startswith(mark))
    encoding = sheet.dialect.encoding or next(marked, None)
    if encoding is None and content[:2000].count(0) > len(content[:2000]) / 4:
        odd, even = content[1:2000:2].count(0), content[:2000:2].count(0)
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        row = content[: error.start].count(b"\n") + 1
        if encoding or re.search(_NOT_WESTERN, content):
            raise ValueError(
                f"{sheet.name}, row {row}: not {encoding or 'UTF-8'} text; pass encoding="
            ) from None
        sheet.notes.append(
            f"row {row} is not UTF-8, so read as cp1252 (pass encoding= for another)"
        )
        text = content.decode("cp1252")
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise ValueError(f"{sheet.name}: not a text file or a workbook")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")  # far faster than the pattern
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _delimited(text: str, sheet: Sheet, find: Finder) -> tuple[pd.DataFrame, Header]:
    """The right delimiter is the one whose header has the most names, and then the most cells."""
    if not text.strip():
        raise ValueError(f"{sheet.name}: the file is empty")
    if re.match(r'\s*(\[\s*)?\{\s*"', text):
        raise ValueError(f"{sheet.name}: this is JSON; pass the DataFrame from pandas.read_json")
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    marks = sheet.dialect.delimiter or (declared[1] if declared else _NO_DELIMITER + _DELIMITERS)
    start = text[: 10**6]
    try:
        heads = {mark: _head(start, mark) for mark in marks if mark in start or mark == marks[0]}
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
        cause = str(error).split("C error: ")[-1].strip()
        raise ValueError(f"{sheet.name}: {cause}; check the quotes, or pass delimiter=") from None
    header = headers[sheet.delimiter]
    if len(header.titles) == 1 and re.search(r"[ ,;:|\t]", header.titles[0]):
        sheet.hint = "; if that is several columns, pass delimiter="
    return grid, header


def _head(text: str, delimiter: str) -> Rows:
    rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return list(islice(rows, HEAD))


def _refuse_spills(sheet: Sheet, beyond: pd.DataFrame, header: Header) -> None:
    """Cells past the header mean that a row has slipped, unless a spreadsheet padded the header."""
    for place, column in beyond.items():
        cells = column[column.to_numpy() != ""].dropna().str.strip()
        slipped = cells != ""
        if place >= header.width and slipped.any():
            raise ValueError(
                f"{sheet.name}, row {slipped.idxmax() + 1}: more cells than the header has names; "
                "quote numbers that hold the delimiter, name the column, or pass delimiter="
            )
