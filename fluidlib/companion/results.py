"""The results of a run so far. Each record becomes a row of the CSV file for its kind."""

from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from fluidlib.companion import tables
from fluidlib.companion.scorecard import NOT_COMPUTED, Card, Power


class Content(NamedTuple):
    kind: str
    file: str
    title: str
    caption: str
    section: str
    paper_says: str = ""  # what the paper's text says that its own figure shows


class Claim(NamedTuple):
    claim: str
    ours: float
    half_width: float | None
    against: float
    holds: bool
    section: str
    against_half_width: float | None
    relation: str
    resolution: float | None


class Finding(NamedTuple):
    kind: str
    where: str
    printed: str
    right: str
    evidence: str
    confirmed: bool
    section: str
    refuted: bool


class Remark(NamedTuple):
    where: str
    remark: str
    evidence: str
    confirmed: bool
    section: str
    refuted: bool


class Records:
    """The results, stored by name so that a cell that runs again replaces its earlier ones."""

    def __init__(self, notebook: str) -> None:
        self.card = Card(notebook)
        self.tables: dict[str, pd.DataFrame] = {}
        self.figures: dict[str, Figure] = {}
        self.files: dict[str, bytes] = {}  # pictures, and the text of tables
        self.contents: dict[str, Content] = {}
        self.claims: dict[str, Claim] = {}
        self.findings: dict[str, Finding] = {}
        self.remarks: dict[str, Remark] = {}
        self.power: dict[str, Power] = {}
        self.headlines: dict[str, tuple[str, Any, float | None]] = {}
        self.answers: dict[str, str] = {}  # each text, and whether it is an answer or a warning

    def all_tables(self) -> dict[str, pd.DataFrame]:
        """Return every table and record, by the name of its file."""
        power = _frame([*self.card.power(), *self.power.values()], Power._fields)
        sharpest = power.sort_values("bias", kind="stable").drop_duplicates("estimator")
        answers = sorted(((kind, text) for text, kind in self.answers.items()), key=lambda a: a[0])
        card = self.card.table()
        return self.tables | {
            "contents": _frame(self.contents.values(), Content._fields),
            "claims": _frame(self.claims.values(), Claim._fields),
            "findings": _frame(self.findings.values(), Finding._fields),
            "remarks": _frame(self.remarks.values(), Remark._fields),
            "scorecard": card[card["note"] != NOT_COMPUTED],
            "pooled": self.card.pooled(),
            "power": sharpest.assign(bias=[float(f"{bias:.2g}") for bias in sharpest["bias"]]),
            "headline": _frame(self.headlines.values(), ("quantity", "ours", "exact")),
            "answer": _frame(answers, ("kind", "text")),
        }

    def all_files(self) -> dict[str, bytes]:
        """Return the contents of every file that the run writes, by name."""
        written = dict(self.files)
        for stem, table in self.all_tables().items():
            digits = 9 if stem.startswith("figure") else 15  # 9 are ample for a plot
            written[f"{stem}.csv"] = tables.as_csv(tables.numeric(table), digits).encode()
        return written


def _frame(rows: Any, columns: tuple[str, ...]) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=list(columns))
