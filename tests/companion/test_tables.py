"""A table as numbers, as CSV and as LaTeX."""

import io
import re

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fluidlib.companion import tables
from fluidlib.companion.tables import Spelled
from fluidlib.estimates import Estimate

ROWS = [
    (Spelled("1,000"), Spelled("0.3722 ± 0.0045"), Estimate(1.739e-7, 4e-10, 10**6), "a & b_1"),
    (Spelled("∞"), Spelled("2e-3 ± 5%"), None, "50% of $x"),
]
TABLE = pd.DataFrame(ROWS, columns=["t", "printed", "ours", "name"], dtype=object)


def test_a_csv_reads_as_numbers_with_half_widths_apart():
    read = pd.read_csv(io.StringIO(tables.as_csv(tables.numeric(TABLE))))
    assert list(read.select_dtypes(exclude="number")) == ["name"]
    assert read["t"].tolist() == [1000, float("inf")]
    assert read["printed half_width"].tolist() == [0.0045, 1e-4]
    assert read.loc[0, "ours half_width"] == pytest.approx(1.96 * 4e-10, rel=1e-3)


def test_latex_keeps_small_numbers_and_their_intervals():
    latex = tables.as_latex(TABLE, "Two\nlines")
    assert latex.startswith("% Two lines\n") and r"(1.7390 $\pm$ 0.0078)e-7" in latex
    assert r"a \& b\_1 \\" in latex and r"50\% of \$x" in latex


@given(st.text(r"&%$#_{}\~^[*<>|a " + "\n", min_size=1))
def test_any_text_stays_in_its_latex_cell(text):
    row = tables.as_latex(pd.DataFrame({"name": [text]}), "").splitlines()[5]
    left = re.sub(r"\\text\w+\{\}|\\[&%$#_{}]|\{[\[*]\}|\$[<>|]\$", "", row.removesuffix(r" \\"))
    assert set(left) <= {"a", " "}


@pytest.mark.parametrize("text", ["=1+1", "@cmd", "+A1", "-A1"])
def test_a_users_text_is_no_formula_in_a_csv(text):
    table = pd.DataFrame({"machine": [text], "printed": ["-3.8"], "gain": [-1.5]})
    assert tables.as_csv(table).splitlines()[1] == f"'{text},-3.8,-1.5"


def test_greek_letters_and_powers_are_spelled_for_latex():
    row = tables.as_latex(pd.DataFrame({"name": ["Δλ²"]}), "").splitlines()[5]
    assert row == r"$\Delta$$\lambda$$^{2}$ \\"
