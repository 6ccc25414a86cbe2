"""A table in its two forms: as numbers for a CSV file, and as the text that a reader sees.

A cell is text, a number, an `Estimate`, a bootstrap's `Range`, or a `Spelled` number. Only `text`
formats a cell. HTML, LaTeX and JSON put their markup around what it gives.
"""

import html
import json
import math
import re
from typing import Any

import pandas as pd

from fluidlib.estimates import Estimate, latex

NO_FORMULAS = "tex2jax_ignore mathjax_ignore"  # Jupyter typesets no formulas in these classes
# Rules of thumb for the layout of a table
_PHONE_WIDTH = 50  # characters that fit across a phone
_PHONE_COLUMNS = 4  # columns that fit across a phone
_LONGEST_UNWRAPPED = 26  # characters; a longer cell is treated as prose, and wraps
_COLOURED = ("reproduced", "consistent", "differs", "unexplained", "fails", "contradiction")


class Spelled(str):
    """A number as the text that a table shows, such as 1,000 or 0.372 ± 0.004."""

    def numbers(self) -> dict[str, float]:
        """Return the value and any half-width, by column suffix. A percentage is relative."""
        mean, _, spread = self.replace(",", "").replace("∞", "inf").partition(" ± ")
        if not spread:
            return {"": float(mean)}
        unit = abs(float(mean)) / 100 if spread.endswith("%") else 1
        return {"": float(mean), " half_width": unit * float(spread.rstrip("%"))}


def _parts(cell: Any) -> dict[str, Any]:
    if isinstance(cell, Spelled):
        return cell.numbers()
    if isinstance(cell, Estimate):
        return {"": cell.mean, " half_width": cell.half_width}
    if hasattr(cell, "low"):
        return {"": cell.value, " low": cell.low, " high": cell.high}
    return {"": None if isinstance(cell, str) and not cell else cell}


def numeric(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with one number in each cell, giving an interval its own columns."""
    columns = {}
    for name, column in table.items():
        if column.dtype.kind in "biuf" or column.empty:
            columns[name] = column.to_numpy()
        else:
            parts = pd.DataFrame([_parts(cell) for cell in column])
            columns |= {f"{name}{ending}": part.to_numpy() for ending, part in parts.items()}
    return pd.DataFrame(columns)


def as_csv(table: pd.DataFrame, digits: int = 15) -> str:
    """Format a `numeric` table as CSV. Text that a spreadsheet would run is made `inert`."""
    safe = table.map(inert).rename(columns=inert)
    return safe.to_csv(index=False, float_format=f"%.{digits}g", lineterminator="\n")


def inert(cell: Any) -> Any:
    """Put an apostrophe before a `cell` that a spreadsheet would treat as a formula."""
    risky = isinstance(cell, str) and re.match(r"[=+\-@\t\r]", cell)
    return f"'{cell}" if risky and not re.fullmatch(r"[-+][\d.]+(e[-+]?\d+)?", cell) else cell


def text(cell: Any) -> str:
    """Format a cell as a reader sees it."""
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    return f"{cell:z.6g}" if isinstance(cell, float) else str(cell)


def _texts(table: pd.DataFrame) -> list[list[str]]:
    return [[text(cell) for cell in row] for row in table.astype(object).to_numpy()]


def as_json(table: pd.DataFrame) -> str:
    """Format the text of every cell as JSON, which a run stores for the report."""
    shown = {"columns": list(map(str, table.columns)), "data": _texts(table)}
    return json.dumps(shown, ensure_ascii=False) + "\n"


def as_html(table: pd.DataFrame) -> str:
    """Format a table as HTML. Each cell names its column, for the layout on a phone."""
    names = [html.escape(str(name)) for name in table.columns]
    rows = _texts(table)
    body = ""
    for row in rows:
        cells = (
            f'<td data-label="{name}"{_class_attribute(cell)}>{html.escape(cell)}</td>'
            for name, cell in zip(names, row, strict=True)
        )
        body += f"<tr>{''.join(cells)}</tr>\n"
    widest = max((len("  ".join(row)) for row in rows), default=0)
    wide = " wide" if widest > _PHONE_WIDTH or len(names) > _PHONE_COLUMNS else ""
    head = "".join(f"<th>{name}</th>" for name in names)
    return (
        f'<table class="results{wide} {NO_FORMULAS}"><thead><tr>{head}</tr></thead>\n'
        f"<tbody>{body}</tbody></table>"
    )


def _class_attribute(cell: str) -> str:
    if cell in _COLOURED:
        return f' class="{cell}"'
    return ' class="words"' if len(cell) > _LONGEST_UNWRAPPED else ""


def as_latex(table: pd.DataFrame, caption: str) -> str:
    """Format a table as a `tabular` that needs no package, with its caption as a comment."""
    rows = [map(str, table.columns), *_texts(table)]
    comment = latex.escape(" ".join(caption.split()))
    return f"% {comment}\n" + latex.tabular([list(map(latex.escape, row)) for row in rows])
