"""Writing tables as LaTeX that needs no extra package."""

import re
import unicodedata
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import pandas as pd

from fluidlib import checks
from fluidlib.estimates.estimate import Estimate, plus_minus

_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"  # the letters that have a LaTeX command
_LATEX = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",  # at the start of a row, a bracket or star would be an option of the line break
    "*": "{*}",
    "\n": " ",
    "±": r"$\pm$",
    "−": "$-$",
    "×": r"$\times$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "∞": r"$\infty$",
    "→": r"$\to$",
    **{mark: f"${mark}$" for mark in "<>|"},
}


def to_latex(table: pd.DataFrame, *, columns: Sequence[str] | None = None, digits: int = 3) -> str:
    r"""Write a table from `compare` or `tidy` as LaTeX, with ± for each confidence interval.

    Parameters
    ----------
    table : pandas.DataFrame
        The table. A column ``x`` and its ``x_half_width`` become one column. The index is written
        first, and text is escaped. A cell may also hold an `Estimate`.
    columns : sequence of str, optional
        The columns to write. By default, all. Their half-widths need not be named.
    digits : int, default 3
        Significant digits of a number that has no half-width.

    Returns
    -------
    str
        A ``tabular`` environment, which needs no LaTeX package.

    Raises
    ------
    ValueError
        If one of the `columns` does not exist, or two columns of the table have the same name.

    Examples
    --------
    >>> from fluidlib.estimates import Estimate, tidy, to_latex
    >>> print(to_latex(tidy({"wait": Estimate.of([1.0, 1.2, 1.1, 1.5])})))
    \begin{tabular}{ll}
    \hline
     & value \\
    \hline
    wait & $1.20 \pm 0.34$ \\
    \hline
    \end{tabular}
    <BLANKLINE>
    """
    checks.instance("table", table, pd.DataFrame)
    digits = checks.count("digits", digits)
    cells = {str(name): column.tolist() for name, column in table.items()}
    if len(cells) < table.shape[1]:
        raise ValueError("the columns of table must have different names")
    if columns is None:
        merged = {f"{name}_half_width" for name in cells}
        columns = [name for name in cells if name not in merged]
    names = checks.each("columns", columns, lambda _, name: checks.choice("column", name, cells))

    rows = [[escape(str(name or "")) for name in (*table.index.names, *names)]]
    for i, labels in enumerate(table.index.to_frame().itertuples(index=False)):
        row = [escape(str(label)) for label in labels]
        for name in names:
            half_widths = cells.get(f"{name}_half_width")
            row.append(_format_cell(cells[name][i], half_widths and half_widths[i], digits))
        rows.append(row)
    return tabular(rows)


def _format_cell(value: Any, half_width: Any, digits: int) -> str:
    if isinstance(value, Estimate) and not value.ndim:
        value, half_width = value.mean, value.half_width
    if pd.isna(value) is True:
        return ""
    if isinstance(value, bool) or not isinstance(value, Real):
        return escape(str(value))
    if isinstance(half_width, float) and half_width > 0:
        text = plus_minus(float(value), half_width)
    else:
        text = str(value) if isinstance(value, Integral) else f"{value:z.{digits}g}"
    text = re.sub(r"e([-+]?\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", text)
    return "$" + text.replace("±", r"\pm").replace("inf", r"\infty") + "$"


def tabular(rows: list[list[str]]) -> str:
    """Arrange cells that are already LaTeX in a table. The first row is the header."""
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    begin = rf"\begin{{tabular}}{{{'l' * len(rows[0])}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def escape(text: str) -> str:
    """Return the LaTeX that prints `text`."""
    return "".join(map(_escape_character, text))


def _escape_character(character: str) -> str:
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if character in _GREEK:
        return f"$\\{name[-1].title() if character.isupper() else name[-1].lower()}$"
    if "SUPERSCRIPT" in name:
        return f"$^{{{unicodedata.normalize('NFKC', character).replace('−', '-')}}}$"
    return _LATEX.get(character, character)
