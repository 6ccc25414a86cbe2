"""Where we differ from the paper: each function gathers the evidence for one point."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import stdtrit

from fluidlib import transfer_line
from fluidlib.companion.comparison import Gap, Value, agree, pooled
from fluidlib.companion.notebook import Run
from fluidlib.companion.subject import flatten
from fluidlib.companion.tables import Spelled
from fluidlib.estimates import Estimate
from fluidlib.transfer_line import Line
from fluidpapers.fu_xie.experiments import (
    COLUMNS,
    LINES,
    check_model,
    columns,
    regeneration,
    with_pieces,
)

_N = 20  # the paper's replications
_SHORT_HORIZON = 1000  # the horizon at which we measure the scatter of one replication
_T_QUANTILE = stdtrit(_N - 1, 0.975)
_SHRINKAGE = math.sqrt(2 / (_N - 1)) * math.gamma(_N / 2) / math.gamma((_N - 1) / 2)  # E[s] / sigma
# The half-width from the normal quantile and the divisor n, divided by Student's half-width
_NORMAL_WITH_N = 1.96 / _T_QUANTILE * math.sqrt((_N - 1) / _N)


def slips_before_3(run: Run) -> None:
    """The pieces of Figure 6, put into a long run whose throughput is otherwise 0.4."""
    t = 1e9
    rate = 0.4
    pieces = []
    for path in with_pieces():
        start = next(event for event in path if event.name == "R2")
        end = regeneration(path)
        pieces.append((end.time - start.time, end.made - start.made))
    (time_1, made_1), (time_2, made_2) = pieces
    true = t * ((rate * t + made_2) / (t + time_2) - (rate * t + made_1) / (t + time_1))
    plus, minus = (rate * (time_1 + sign * time_2) + made_2 - made_1 for sign in (1, -1))
    run.finding(
        "misprint",
        "The line before (3)",
        printed="the lengths of pieces I and II are added",
        right="they are subtracted, as in (3) itself, so no result changes",
        evidence=f"for the pieces of Figure 6 and $L$ = {rate}, the line before it gives $t$ times "
        f"the gap in throughput as {true:.2f}; the difference gives {minus:.2f}, and the printed "
        f"sum {plus:.2f}",
        holds=abs(true - minus) < 1e-4 < abs(true - plus),
    )
    if not run.as_printed:
        return
    _, line = check_model(run.parameters)
    found = transfer_line.compare_estimators(line, horizon=10**4, seed=run.seed("labels"))
    exact = transfer_line.exact(line).gradient[0]
    assert found.spa0 is not None
    swapped = found.ipa - (found.spa0 - found.ipa)  # exchanging the pieces negates SPA's term
    run.finding(
        "misprint",
        "Section 4.1, the list of pieces",
        printed="the symbols for piece I carry the label PP, and those for piece II the label DNP",
        right="piece I is DNP's and piece II is PP's, as in the text around the list and in (3)",
        evidence=f"in Example 2, SPA0 gives {swapped} with the list's labels and {found.spa0} with "
        f"those of (3); the exact value is {exact:.5f}",
        holds=agree(found.spa0, exact),
        shown=not agree(swapped, exact),
    )


def _printed_over_expected(
    run: Run, item: str, c: float, name: str, many: Estimate[float]
) -> list[Gap]:
    """A column's printed half-widths for one line, over those that `many` short runs predict.

    A half-width falls like 1 / sqrt(t). One from n normal values is off by 1 / sqrt(2 (n - 1)) by
    chance, and rounding adds to that. The answer is one weighted mean, or none if none is printed.
    """
    scatter = many.std_error * math.sqrt(many.replications * _SHORT_HORIZON)
    ratios, weights = [], []
    for t in (10**3, 10**4, 10**5, 10**6):
        if run.card.text(item, quantity := f"{name}, c={c:g}, t={t}"):
            printed = run.card.printed_half_width(item, quantity)
            expected = _T_QUANTILE * _SHRINKAGE * scatter / math.sqrt(_N * t)
            ratios.append(printed.mean / expected)
            weights.append(1 / (1 / (2 * (_N - 1)) + (printed.slack / expected) ** 2 / 3))
    if not ratios:
        return []
    error = math.sqrt(1 / sum(weights) + 1 / (2 * (many.replications - 1)))
    ratio = Value(float(np.average(ratios, weights=weights)), error)
    return [Gap(ratio, (item, c), np.square(np.asarray(many.values) - many.mean))]


def half_widths(run: Run, lines: Mapping[str, list[Line]] | None = None) -> None:
    """Score every printed half-width, from runs of the paper's own lines.

    Released notebooks pass those as `lines`.
    """
    if not run.as_printed:
        return
    lines = {item: list(flatten(of(check_model(run.parameters)))) for item, of in LINES.items()}
    gaps: dict[str, list[Gap]] = {name: [] for name in COLUMNS}
    for item, group in lines.items():
        for line in group:
            many = transfer_line.compare_estimators(
                line,
                horizon=_SHORT_HORIZON,
                replications=run.size(384, 64),
                seed=run.seed("scatter", item, *line.buffers),
            )
            for name, one in columns(many).items():
                gaps[name] += _printed_over_expected(run, item, line.buffers[0], name, one)
    ratios = {name: pooled(column) for name, column in gaps.items()}
    overall = pooled([gap for column in gaps.values() for gap in column])

    fits = agree(overall, _NORMAL_WITH_N)
    cause = "they fit intervals with the normal quantile and a divisor of n" if fits else ""
    printed = run.card.table().query("published_half_width != ''")["quantity"]
    table = []
    for name, ratio in {**ratios, "all columns": overall}.items():
        count = int(printed.str.startswith(name).sum()) if name in ratios else len(printed)
        test = f"half-widths of {name}, printed / ours"
        run.card.pool("Tables 1 and 2", test, ratio, 1, rows=count, cause=cause)
        table.append((name, count, _format_ratio(ratio)))
    caption = "The printed half-widths over those that we expect, with the closing remark's two."
    run.table(
        "half_widths",
        table,
        caption,
        ["column", "half-widths", "printed / expected"],
        title="The half-widths",
    )

    run.finding(
        "inference",
        "The half-widths",
        printed="they are those of 95% intervals from 20 replications; no formula is given",
        right="they are about a tenth narrower than Student's. The normal quantile "
        "with a divisor of $n$ would account for that average, and no conclusion changes",
        evidence=f"they average {_format_ratio(overall)} of ours, where that formula gives "
        f"{_NORMAL_WITH_N:.2f}",
        holds=fits,
        shown=overall.mean + 2 * overall.std_error < 1,
    )
    (line,) = lines["Table 2"]
    _infer_spa0_sampling(run, line, ratios["SPA0"], overall)
    _infer_difference_step(run, line, ratios["SD"], overall)


def _infer_spa0_sampling(run: Run, line: Line, ratio: Value, usual: Value) -> None:
    independent, shared = (
        transfer_line.estimate(
            line,
            method=method,
            horizon=4 * _SHORT_HORIZON,
            replications=48,
            seed=run.seed("pieces"),
        ).gradient[0]
        for method in ("spa0", "paired")
    )
    otherwise = ratio.mean * independent.std_error / shared.std_error
    run.finding(
        "omission",
        "SPA0",
        printed="the experiments do not name their regeneration point, or say whether pieces I and "
        "II share random numbers",
        right="independent pieces fit the printed half-widths, and shared random numbers do not. "
        "Ending the pieces at the end of a starvation is our choice, and we tried no other point",
        evidence=f"the printed half-widths are {_format_ratio(ratio)} of ours with independent "
        f"pieces, like those of the other columns, and {otherwise:.1f} times those of our side "
        "paths on shared random numbers",
        holds=agree(ratio, usual),
        shown=otherwise > 2 * usual.mean,
    )


def _infer_difference_step(run: Run, line: Line, ratio: Value, usual: Value) -> None:
    wide, narrow = (
        transfer_line.compare_estimators(
            line,
            horizon=_SHORT_HORIZON,
            replications=192,
            step=step,
            spa0=False,
            seed=run.seed("step"),
        ).difference
        for step in (0.05, 0.025)
    )
    otherwise = ratio.mean * wide.std_error / narrow.std_error
    run.finding(
        "inference",
        "SD",
        printed=r"the symmetric difference has $\Delta c = 0.05$",
        right=r"$c \pm 0.05$ fits the printed half-widths better than $c \pm 0.025$",
        evidence=f"the printed half-widths are {ratio.mean:.2f} of ours with the first reading and "
        f"{otherwise:.2f} with the second, where all columns average {usual.mean:.2f}",
        holds=agree(ratio, usual),
        shown=abs(ratio.mean - usual.mean) < abs(otherwise - usual.mean),
    )


def _format_ratio(ratio: Value) -> Spelled:
    return Spelled(f"{ratio.mean:.2f} ± {ratio.half_width:.2f}")
