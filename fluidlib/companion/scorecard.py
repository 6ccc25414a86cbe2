"""Each printed number beside ours and the exact one, with a computed verdict and its resolution."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from fluidlib.companion import catalog
from fluidlib.companion.comparison import (
    FALSE_ALARM,
    Gap,
    Value,
    agree,
    difference,
    from_log,
    passing,
    pooled,
    resolution,
)
from fluidlib.companion.tables import Spelled

__all__ = ["COLUMNS", "FALSE_ALARM", "VERDICTS", "Card", "Value", "agree", "tally"]

COLUMNS = [
    *("notebook", "item", "quantity", "published", "published_half_width"),
    *("ours", "half_width", "exact", "verdict", "note", "resolution"),
]
VERDICTS = ("reproduced", "consistent", "differs", "unexplained")
NOT_COMPUTED = "not computed"
SHARP = 0.1  # the coarsest resolution at which a number counts as reproduced
_FINEST = 1e-9  # a finer resolution would show only one processor's rounding errors


class Pooled(NamedTuple):
    """A row of pooled.csv: one test of many printed numbers at once."""

    item: str
    test: str
    rows: int
    ours: float
    half_width: float | None
    against: float
    verdict: str
    resolution: float
    note: str


class Power(NamedTuple):
    """A row of power.csv: a relative `bias` of the `estimator` beyond which a `test` turns red."""

    estimator: str
    bias: float
    test: str


@dataclass(frozen=True)
class _Row:
    ours: Any
    exact: float | None
    verdict: str
    note: str
    resolution: float
    estimator: str
    path: Hashable
    by_the_rule: bool


def _verdict(agrees: bool, resolved: float, cause: str) -> str:
    if agrees:
        return "reproduced" if resolved <= SHARP else "consistent"
    return "differs" if cause else "unexplained"


def _half_of_last_digit(printed: str) -> float:
    return 0.5 * 10.0 ** int(Decimal(printed).as_tuple().exponent)


class Card:
    """The rows of one notebook. An inactive card, for a reader's own model, keeps none."""

    def __init__(self, notebook: str, *, active: bool = True) -> None:
        self.notebook = notebook
        self.active = active
        self._rows: dict[tuple[str, str], _Row] = {}
        self._pools: dict[tuple[str, str], tuple[Pooled, str]] = {}
        self._printed = pd.read_csv(
            catalog.PUBLISHED / f"{notebook}.csv",
            dtype=str,
            na_filter=False,
            index_col=["item", "quantity"],
        )

    def printed(self, item: str, quantity: str) -> Value:
        """A published number, with the error that its half-width and its digits imply."""
        text, half_width, replications, rounded = self._printed.loc[(item, quantity)]
        if not half_width:
            return Value(float(text), slack=0.0 if rounded == "no" else _half_of_last_digit(text))
        width = self.printed_half_width(item, quantity)
        freedom = float(replications) - 1
        error = (width.mean + width.slack) / stdtrit(freedom, 0.975)
        return Value(float(text), error, freedom, _half_of_last_digit(text))

    def printed_half_width(self, item: str, quantity: str) -> Value:
        """A published half-width, in the units of its number."""
        text, half_width, *_ = self._printed.loc[(item, quantity)]
        unit = float(text) / 100 if half_width.endswith("%") else 1
        digits = half_width.rstrip("%")
        return Value(unit * float(digits), slack=unit * _half_of_last_digit(digits))

    def text(self, item: str, quantity: str) -> str:
        """A published number as it is printed, or "" if there is none."""
        if not self.active or (item, quantity) not in self._printed.index:
            return ""
        text, half_width, *_ = self._printed.loc[(item, quantity)]
        return Spelled(f"{text} ± {half_width}" if half_width else text)

    def add(
        self,
        item: str,
        quantity: str,
        ours: Any,
        exact: float | None = None,
        *,
        estimator: str = "",
        path: Hashable = None,
        within: tuple[float, float] | None = None,
        cause: str = "",
        note: str = "",
        matches_paper: bool | None = None,
        matches_exact: bool | None = None,
    ) -> None:
        """Compare `ours` with a printed number and with the `exact` one.

        Parameters
        ----------
        estimator
            Whose estimate this is: the column of a table, for pooled tests and for `power`.
        path
            The same for rows that come from the same simulated paths, ours or the paper's.
        within
            For a noisy number that is printed without an interval, such as an optimum: the
            computed range that the paper's experiment cannot tell apart. The printed number and
            ours must both lie in it, and `exact` is only shown.
        cause
            One that the notebook has demonstrated. It excuses a gap to the paper, and never one
            to the exact value.
        matches_paper, matches_exact
            A reader's own criteria, in place of the rule. Their resolution is unknown, so such a
            row is at best `consistent`.
        """
        if not self.active:
            return
        printed = self.printed(item, quantity)
        low, high = limits = within or passing(ours, printed)
        with_paper = low <= Value.of(ours).mean <= high and low <= printed.mean <= high
        with_exact = exact is None or within is not None or agree(ours, exact)
        resolved = resolution(ours, limits)
        if matches_paper is not None:
            with_paper = matches_paper
            resolved = math.nan
        if matches_exact is not None:
            with_exact = matches_exact
        verdict = _verdict(with_paper, resolved, cause)
        reason = "" if with_paper else cause or "disagrees with the paper"
        if not with_exact:
            verdict = "unexplained"
            reason = "disagrees with the exact value"
        self._rows[item, quantity] = _Row(
            ours,
            exact,
            verdict,
            "; ".join(filter(None, [reason, note])),
            resolved,
            estimator,
            quantity if path is None else path,
            by_the_rule=within is None and matches_paper is None and verdict != "differs",
        )

    def withdraw(self, item: str, *, pooled: bool = False, keep: str = "") -> None:
        """Forget an item's rows, and perhaps its `pooled` tests, before its table is made again.

        Rows whose quantity begins with `keep` come from another cell, and stay.
        """
        for quantity, _ in self._rows_of(item):
            if not (keep and quantity.startswith(keep)):
                del self._rows[item, quantity]
        if pooled:
            self._pools = {key: test for key, test in self._pools.items() if key[0] != item}

    def as_one(self, item: str, quantities: Sequence[str]) -> None:
        """Give these rows, the coordinates of one point, the least favourable of their verdicts."""
        if not self.active:
            return
        rows = {(item, quantity): self._rows[item, quantity] for quantity in quantities}
        worst = max(rows.values(), key=lambda row: VERDICTS.index(row.verdict))
        for key, row in rows.items():
            self._rows[key] = replace(row, verdict=worst.verdict, note=worst.note)

    def pool(
        self,
        item: str,
        test: str,
        ours: Any,
        against: Any,
        *,
        rows: int,
        estimator: str = "",
        cause: str = "",
        note: str = "",
    ) -> None:
        """Record a test of so many `rows` at once: a statistic of ours `against` its due value.

        Rows that the plain rule judges need no call: `pooled` tests them by table and by column.
        """
        if self.active:
            judged = _pooled_test(item, test, ours, against, rows, cause, note)
            self._pools[item, test] = judged, estimator

    def half_widths(self, item: str, estimator: str = "", *, cause: str = "") -> Value:
        """Score the printed half-widths of a column, or of a whole table, against ours.

        Returns the geometric mean of ours over theirs. Replications are taken to be normal, so
        that the logarithm of a half-width has the variance 1 / (2 (n - 1)); rows that share
        paths count as one.
        """
        gaps = []
        for quantity, row in self._rows_of(item, estimator):
            ours, printed = Value.of(row.ours), self.printed(item, quantity)
            if ours.half_width and printed.std_error:
                theirs = self.printed_half_width(item, quantity)
                one = Value(math.log(ours.half_width), (2 * ours.freedom) ** -0.5)
                two = Value(math.log(theirs.mean), (2 * printed.freedom) ** -0.5)
                rounded = two._replace(slack=theirs.slack / theirs.mean)
                gaps.append(Gap(difference(one, rounded), row.path))
        found = from_log(pooled(gaps))
        test = f"half-widths of {estimator or 'all columns'}, ours / printed"
        self.pool(item, test, found, 1, rows=len(gaps), cause=cause)
        return found

    def table(self) -> pd.DataFrame:
        """A row for every printed number; one that was never compared is unexplained."""
        never = _Row(math.nan, None, "unexplained", NOT_COMPUTED, math.nan, "", None, False)
        rows = []
        for (item, quantity), (text, spread, *_) in self._printed.iterrows() if self.active else ():
            row = self._rows.get((item, quantity), never)
            if spread.endswith("%"):
                spread = f"{self.printed_half_width(item, quantity).mean:.3g}"
            ours = Value.of(row.ours)
            numbers = text, spread, ours.mean, ours.half_width, row.exact
            judgement = row.verdict, row.note, _rounded(row.resolution)
            rows.append([self.notebook, item, quantity, *numbers, *judgement])
        table = pd.DataFrame(rows, columns=COLUMNS)
        return table.astype(dict.fromkeys(["ours", "half_width", "exact", "resolution"], float))

    def pooled(self) -> pd.DataFrame:
        """The tests of many rows at once."""
        return pd.DataFrame([test for test, _ in self._pooled()], columns=list(Pooled._fields))

    def power(self) -> Iterator[Power]:
        """What each comparison of an estimator could detect."""
        for (item, quantity), row in self._rows.items():
            if row.estimator and row.by_the_rule:
                yield Power(row.estimator, row.resolution, f"{item}: {quantity}, against the paper")
                if row.exact is not None:
                    bias = resolution(row.ours, passing(row.ours, row.exact))
                    yield Power(row.estimator, bias, f"{item}: {quantity}, against the exact value")
        for test, estimator in self._pooled():
            if estimator:
                yield Power(estimator, test.resolution, f"{test.item}: {test.test}")

    def _rows_of(self, item: str, estimator: str = "") -> list[tuple[str, _Row]]:
        return [
            (quantity, row)
            for (home, quantity), row in self._rows.items()
            if home == item and estimator in ("", row.estimator)
        ]

    def _pooled(self) -> Iterator[tuple[Pooled, str]]:
        columns = [(item, row.estimator) for (item, _), row in self._rows.items() if row.estimator]
        tables = [(item, "") for item, _ in self._rows]
        for item, estimator in dict.fromkeys(tables + columns):
            rows = {q: row for q, row in self._rows_of(item, estimator) if row.by_the_rule}
            simulated = {q: row for q, row in rows.items() if Value.of(row.ours).std_error}
            rows = simulated or rows
            references = {
                "printed": {q: self.printed(item, q) for q in rows},
                "exact": {q: Value.of(row.exact) for q, row in simulated.items() if row.exact},
            }
            for name, values in references.items():
                gaps = [_relative_gap(rows[q], value) for q, value in values.items()]
                if len(gaps) > 1:
                    common = pooled(gaps)
                    test = f"{estimator or 'all rows'}, ours / {name}"
                    ratio = common._replace(mean=1 + common.mean)
                    yield _pooled_test(item, test, ratio, 1, len(gaps)), estimator
        yield from self._pools.values()


def _relative_gap(row: _Row, against: Value) -> Gap:
    gap = difference(row.ours, against)
    unit = row.exact or against.mean
    relative = Value(gap.mean / unit, gap.std_error / abs(unit), gap.freedom, gap.slack / abs(unit))
    values = getattr(row.ours, "values", None)
    return Gap(relative, row.path, None if values is None else np.sign(unit) * values)


def _pooled_test(
    item: str, test: str, ours: Any, against: Any, rows: int, cause: str = "", note: str = ""
) -> Pooled:
    agrees = agree(ours, against)
    resolved = resolution(ours, passing(ours, against))
    return Pooled(
        item,
        test,
        rows,
        Value.of(ours).mean,
        difference(ours, against).half_width,
        Value.of(against).mean,
        _verdict(agrees, resolved, cause),
        _rounded(resolved),
        "; ".join(filter(None, ["" if agrees else cause, note])),
    )


def _rounded(resolved: float) -> float:
    """Round a resolution to three significant digits."""
    return float(f"{max(resolved, _FINEST):.3g}")


def disagreeing(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of a scorecard, or the pooled tests, that do not agree."""
    return rows[rows["verdict"].isin(["differs", "unexplained"])]


def uninformative(card: pd.DataFrame) -> pd.DataFrame:
    """The rows that are consistent, but would be so even if ours were wrong by 100%."""
    resolved = pd.to_numeric(card.reindex(columns=COLUMNS)["resolution"], errors="coerce")
    return card[(card["verdict"] == "consistent") & (resolved >= 1)]


def tally(card: pd.DataFrame) -> dict[str, int]:
    """How many rows have each verdict."""
    return {verdict: int((card["verdict"] == verdict).sum()) for verdict in VERDICTS}
