"""Where we differ from the paper. Each function computes the evidence for one finding."""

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
_SHORT_HORIZON = 1000  # the horizon at which we estimate the variance of one replication
_T_QUANTILE = stdtrit(_N - 1, 0.975)
_SHRINKAGE = math.sqrt(2 / (_N - 1)) * math.gamma(_N / 2) / math.gamma((_N - 1) / 2)  # E[s] / sigma
# The half-width from the normal quantile and the divisor n, divided by Student's half-width
_NORMAL_WITH_N = 1.96 / _T_QUANTILE * math.sqrt((_N - 1) / _N)


def slips_before_3(run: Run) -> None:
    """Record the two misprints before equation (3).

    To test the sign, we insert the pieces of Figure 6 into a long run whose throughput is 0.4.
    """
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
        right="the lengths must be subtracted, as they are in (3) itself, so no result changes",
        evidence=f"for the pieces of Figure 6 and $L$ = {rate}, the paper's preceding line gives "
        f"{true:.2f} for $t$ times the difference in throughput. Subtracting the lengths gives "
        f"{minus:.2f}, and adding them, as printed, gives {plus:.2f}",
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
        right="piece I belongs to DNP and piece II to PP, as in the text around the list and in "
        "(3)",
        evidence=f"in Example 2, SPA0 gives {swapped} with the labels of the list, and "
        f"{found.spa0} with the labels of (3). The exact value is {exact:.5f}",
        holds=agree(found.spa0, exact),
        shown=not agree(swapped, exact),
    )


def _printed_over_expected(
    run: Run, item: str, c: float, name: str, many: Estimate[float]
) -> list[Gap]:
    """The ratio of a column's printed half-widths to those that `many` short runs predict.

    A half-width decreases like 1 / sqrt(t). When estimated from n normal values, it has the
    relative standard error 1 / sqrt(2 (n - 1)), and rounding adds to this error. The returned list
    holds one weighted mean for the line, or is empty if the paper prints no half-width for it.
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
    """Compare every printed half-width with simulations of the paper's own lines.

    `lines` is ignored. It exists because released notebooks pass it.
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
    cause = (
        "they fit confidence intervals with the normal quantile and the divisor n" if fits else ""
    )
    printed = run.card.table().query("published_half_width != ''")["quantity"]
    table = []
    for name, ratio in {**ratios, "all columns": overall}.items():
        count = int(printed.str.startswith(name).sum()) if name in ratios else len(printed)
        test = f"half-widths of {name}, printed / ours"
        run.card.pool("Tables 1 and 2", test, ratio, 1, rows=count, cause=cause)
        table.append((name, count, _format_ratio(ratio)))
    caption = (
        "The ratio of the printed half-widths to the expected ones. The two half-widths in the "
        "paper's closing remark are included."
    )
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
        printed="the half-widths are those of 95% confidence intervals from 20 replications. No "
        "formula is given",
        right="they are about 10% smaller than the half-widths from Student's $t$ distribution. "
        "The normal quantile, with the divisor $n$ in the variance, would explain the average "
        "difference. No conclusion changes",
        evidence=f"on average they are {_format_ratio(overall)} times ours, and that formula "
        f"would give the ratio {_NORMAL_WITH_N:.2f}",
        holds=fits,
        shown=overall.mean + 2 * overall.std_error < 1,
    )
    (line,) = lines["Table 2"]
    _infer_spa0_sampling(run, line, ratios["SPA0"], overall)
    _infer_difference_step(run, line, ratios["SD"], overall)


def _infer_spa0_sampling(run: Run, line: Line, ratio: Value, usual: Value) -> None:
    """Infer from SPA0's half-widths whether its two pieces used common random numbers."""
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
        printed="the experiments do not specify the regeneration point, or whether pieces I and "
        "II use common random numbers",
        right="independent pieces fit the printed half-widths, and common random numbers do not. "
        "We chose the end of a starvation as the regeneration point, and tried no other point",
        evidence=f"the printed half-widths are {_format_ratio(ratio)} times ours with independent "
        f"pieces, a ratio like that of the other columns. They are {otherwise:.1f} times those of "
        "our side paths with common random numbers",
        holds=agree(ratio, usual),
        shown=otherwise > 2 * usual.mean,
    )


def _infer_difference_step(run: Run, line: Line, ratio: Value, usual: Value) -> None:
    """Infer from SD's half-widths whether 0.05 is the whole step or half of it."""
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
        right=r"the capacities $c \pm 0.05$ fit the printed half-widths better than $c \pm 0.025$",
        evidence=f"the printed half-widths are {ratio.mean:.2f} times ours with the first "
        f"interpretation, and {otherwise:.2f} times ours with the second. The average ratio of "
        f"all columns is {usual.mean:.2f}",
        holds=agree(ratio, usual),
        shown=abs(ratio.mean - usual.mean) < abs(otherwise - usual.mean),
    )


def _format_ratio(ratio: Value) -> Spelled:
    return Spelled(f"{ratio.mean:.2f} ± {ratio.half_width:.2f}")
