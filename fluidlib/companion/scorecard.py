"""The scorecard, which compares each printed number with ours and with the exact value."""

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
    """A row of power.csv: the relative `bias` of an `estimator` beyond which a `test` fails."""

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
    """The scorecard of one notebook. An inactive card, for a reader's model, records nothing."""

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
        """Return a printed number, with the uncertainty that its half-width and digits imply."""
        text, half_width, replications, rounded = self._printed.loc[(item, quantity)]
        if not half_width:
            return Value(float(text), slack=0.0 if rounded == "no" else _half_of_last_digit(text))
        width = self.printed_half_width(item, quantity)
        freedom = float(replications) - 1
        error = (width.mean + width.slack) / stdtrit(freedom, 0.975)
        return Value(float(text), error, freedom, _half_of_last_digit(text))

    def printed_half_width(self, item: str, quantity: str) -> Value:
        """Return a printed half-width, in the units of its number."""
        text, half_width, *_ = self._printed.loc[(item, quantity)]
        unit = float(text) / 100 if half_width.endswith("%") else 1
        digits = half_width.rstrip("%")
        return Value(unit * float(digits), slack=unit * _half_of_last_digit(digits))

    def text(self, item: str, quantity: str) -> str:
        """Return a number exactly as the paper prints it, or an empty string if there is none."""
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
        """Compare our value with a printed number and with the exact value, and record the verdict.

        Parameters
        ----------
        item : str
            The part of the paper, such as "Table 1", as named in data/published.
        quantity : str
            The name of the printed number within that item.
        ours : float or Estimate
            Our value.
        exact : float, optional
            The exact value, if it is known.
        estimator : str, optional
            The estimator that gave `ours`. It groups the rows for pooled tests and for `power`.
        path : hashable, optional
            A label that is equal for rows from the same sample paths, ours or the paper's.
        within : tuple of float, optional
            For a noisy number that is printed without a confidence interval, such as an optimum:
            the computed range of values that the paper's experiment cannot distinguish. The printed
            number and ours must both lie in this range, and `exact` is only displayed.
        cause : str, optional
            A reason for a difference, which the notebook has demonstrated. It explains a difference
            from the paper, but never a difference from the exact value.
        note : str, optional
            Further text for the row.
        matches_paper, matches_exact : bool, optional
            Outcomes by criteria of your own, which replace the rule. With `matches_paper` the
            resolution is unknown, so the verdict is at best "consistent".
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
        """Remove an item's rows, and optionally its `pooled` tests, before its table is made again.

        Rows whose quantity begins with `keep` come from another cell, and are kept.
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
        """Record a pooled test of several `rows`: a statistic of ours `against` its expected value.

        Rows that are compared by the standard rule need no call. `pooled` tests those by table and
        by column.
        """
        if self.active:
            judged = _pooled_test(item, test, ours, against, rows, cause, note)
            self._pools[item, test] = judged, estimator

    def half_widths(self, item: str, estimator: str = "", *, cause: str = "") -> Value:
        """Compare the printed half-widths of a column, or of a whole table, with ours.

        Return the weighted geometric mean of the ratios of ours to the printed ones. We assume that
        the replications are normal, so that the logarithm of a half-width has the variance 1 / (2
        (n - 1)). Rows that share sample paths count as one.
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
        """Return a row for every printed number. One that was never compared is unexplained."""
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
        """Return the pooled tests, each of which compares many rows at once."""
        return pd.DataFrame([test for test, _ in self._pooled()], columns=list(Pooled._fields))

    def power(self) -> Iterator[Power]:
        """Yield the smallest bias that each comparison of an estimator could detect."""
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
    """Select the rows of a scorecard, or the pooled tests, that do not agree."""
    return rows[rows["verdict"].isin(["differs", "unexplained"])]


def uninformative(card: pd.DataFrame) -> pd.DataFrame:
    """Select the rows that would be consistent even if our value were wrong by 100%."""
    resolved = pd.to_numeric(card.reindex(columns=COLUMNS)["resolution"], errors="coerce")
    return card[(card["verdict"] == "consistent") & (resolved >= 1)]


def tally(card: pd.DataFrame) -> dict[str, int]:
    """Count the rows with each verdict."""
    return {verdict: int((card["verdict"] == verdict).sum()) for verdict in VERDICTS}
