"""The notebook's tables. Each function also records its numbers on the scorecard, or as checks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fluidlib import transfer_line
from fluidlib.companion.comparison import agree
from fluidlib.companion.notebook import Run, if_solvable
from fluidlib.companion.subject import made_with
from fluidlib.companion.tables import Spelled
from fluidlib.laws import Exponential
from fluidlib.transfer_line import Line, Machine
from fluidlib.transfer_line.simulate import WithGradients
from fluidpapers.fu_xie.experiments import (
    COLUMNS,
    LINES,
    Rows,
    columns,
    example_2_of,
    limits,
    papers_example_2,
    short_case,
    time_unit,
)

_PAPERS_STEP = (None, 0.05)  # the paper's step for SD, which is also the default for its lines
_QUICK_HORIZON = 10**4  # at quick scale, a run of this length replaces the longer ones
_SHIFT_TOLERANCE = 1e-3  # in units of the perturbation: a wrong prediction is off by 1 or more


def theorem_2(run: Run, line: Line) -> None:
    """Check the perturbations of Theorem 2 against a second path with a slightly larger buffer."""
    line = short_case(run, line)
    if not line.buffers[0]:
        line = papers_example_2(run, "Without a buffer there are no events BF and BE")
    unit = time_unit(line)
    shifted = ["time", "level_1", "left_1", "left_2"]
    delta = 1e-7 * unit
    seed = run.seed("Theorem 2")
    nominal, nudged = (
        transfer_line.sample_path(line.with_buffers([c]), horizon=300 * unit, seed=seed)
        for c in (line.buffers[0], line.buffers[0] + delta)
    )
    predicted = transfer_line.sensitivities(nominal)[shifted]
    errors = ((nudged[shifted] - nominal[shifted]) / delta - predicted)[:-1]
    right = int((errors.abs() < _SHIFT_TOLERANCE).all(axis=1).sum())
    run.claim("Theorem 2 predicts all four perturbations at every event", right, len(errors))
    run.say(f"Theorem 2 predicts all four perturbations at {right} of {len(errors)} events.")


def table_finite_horizon(run: Run, found: Mapping[float, transfer_line.FiniteHorizon]) -> None:
    found = {made_with(one, horizon=t)[1]: one for t, one in found.items()}
    for t, one in found.items():
        if one.difference.mean:  # the difference is 0 if no run was long enough to fill the buffer
            text = f"Equation (1) agrees with the finite difference at t = {t:g}"
            run.claim(text, one.spa, one.difference, estimator="equation (1)")
    rows = [(t, one.ipa, one.spa, one.difference) for t, one in found.items()]
    caption = (
        "The derivative of the expected throughput over the horizon t, with respect to the "
        "capacity, in Example 2."
    )
    caption += run.note(found, of=example_2_of)
    run.table(
        "finite_horizon",
        rows,
        caption,
        ["t", "first term", "equation (1)", "difference"],
        title="Short horizons",
    )


def _simulated_line(rows: Rows, given: Line) -> Line:
    """The line that was simulated."""
    if not rows:
        raise ValueError("a table needs the results of at least one horizon")
    _, first = next(iter(rows.values()))
    return made_with(first, given)[0]


def _score_rows(
    run: Run, item: str, line: Line, rows: Rows, names: Sequence[str] = COLUMNS
) -> list[dict[str, object]]:
    """Return one line's rows (ours, printed and exact), and enter them on the scorecard."""
    c = line.buffers[0]
    exact = limits(line)
    table: list[dict[str, object]] = []
    for key, (length, found) in rows.items():
        _, horizon = made_with(found, horizon=length)
        stands_in = run.parameters["scale"] == "quick" and horizon == _QUICK_HORIZON < key
        t = f"{key if stands_in else horizon:.12g}"
        ours = {name: one for name, one in columns(found).items() if name in names}
        row = {"c": c, "t": Spelled(f"{horizon:,.8g}"), "source": "ours", **ours}
        if row["t"] not in [earlier["t"] for earlier in table]:  # one quick run fills several rows
            table.append(row)
        card = run.subject(found, line, of=LINES[item], step=_PAPERS_STEP).card
        if not card.text(item, f"IPA, c={c:g}, t={t}"):
            continue
        printed = {}
        for name, one in ours.items():
            quantity = f"{name}, c={c:g}, t={t}"
            notes = []
            if name != "L_t" and not agree(exact[name], exact["SPA0"]):
                notes.append("the exact value is this estimator's own limit")
            if stands_in:
                notes.append(f"our run stopped at t={horizon:g}")
            note = "; ".join(notes)
            path = (c, horizon)
            card.add(item, quantity, one, exact[name], estimator=name, path=path, note=note)
            printed[name] = card.text(item, quantity)
        table.append({"c": c, "t": Spelled(f"{int(t):,}"), "source": "printed", **printed})
    if exact:
        row = {"c": c, "t": Spelled("∞"), "source": "exact"}
        table.append(row | {name: exact[name] for name in ours})
    return table


def _model_note(run: Run, item: str, *parts: Rows) -> str:
    results = [found for rows in parts for _, found in rows.values()]
    return run.note(results, of=LINES[item], step=_PAPERS_STEP)


def _caption_with_notes(run: Run, text: str, rows: Rows) -> str:
    longest, found = rows[max(rows)]
    if run.parameters["scale"] == "quick":
        text += f" At quick scale our runs stop at t = {longest:,.8g}."
    if found.spa0 is None:
        text += " SPA0 is omitted where its regeneration point occurs too rarely."
    return text


def table_1(run: Run, results: Mapping[Line, Rows]) -> None:
    if not results:
        raise ValueError("Table 1 needs the results of at least one line")
    run.withdraw("Table 1")
    table: list[dict[str, Any]] = []
    for key, rows in results.items():
        line = _simulated_line(rows, key)
        c = line.buffers[0]
        solved = if_solvable(transfer_line.exact, line)
        if solved:
            card = run.subject(line, of=LINES["Table 1"]).card
            card.add("Table 1", f"L, c={c:g}", solved.throughput, solved.throughput)
            card.add("Table 1", f"dL/dc, c={c:g}", solved.gradient[0], solved.gradient[0])
        if not table:
            _, longest = rows[max(rows)]
            quantity = f"dL/dc of Example 1 at c = {c:g}"
            run.headline(quantity, longest.spa2, solved and solved.gradient[0])
        table += _score_rows(run, "Table 1", line, rows)
    caption = _caption_with_notes(run, "Example 1: throughput, and five estimates of dL/dc.", rows)
    run.table(1, table, caption + _model_note(run, "Table 1", *results.values()))


def table_2(run: Run, line: Line, rows: Rows) -> None:
    run.withdraw("Table 2")
    line = _simulated_line(rows, line)
    table = _score_rows(run, "Table 2", line, rows)
    caption = _caption_with_notes(run, "Example 2: throughput, and five estimates of dL/dc.", rows)
    run.table(2, table, caption + _model_note(run, "Table 2", rows))
    if run.subject(line, of=example_2_of).is_papers:
        solved = transfer_line.exact(line)
        quantities = [f"{name}, c=1, t=1000000" for name in ("L_t", "SPA1")]
        throughput, slope = (run.card.printed("Table 2", quantity) for quantity in quantities)
        texts = [run.card.text("Table 2", quantity) for quantity in quantities]
        run.remark(
            "Example 2",
            "The paper has no analytical solution for this example, and neither do we. But our "
            "solver gives a numerical solution",
            evidence=f"$L$ = {solved.throughput:.7f} and $dL/dc$ = {solved.gradient[0]:.7f}. The "
            f"paper's longest runs give {' and '.join(texts)}",
            holds=agree(solved.throughput, throughput) and agree(solved.gradient[0], slope),
        )


def table_closing_remark(run: Run, line: Line, rows: Rows) -> None:
    run.withdraw("Section 5")
    table = _score_rows(run, "Section 5", _simulated_line(rows, line), rows, names=("IPA", "SPA1"))
    caption = (
        f"Example 2 with machine 1's mean up time halved.{_model_note(run, 'Section 5', rows)}"
    )
    run.table("closing_remark", table, caption, title="The closing remark")


def ipa_share(run: Run, example_2: Line) -> None:
    """Tabulate the ratio of IPA's limit to the true gradient, from the solver and our formula."""
    rows, gaps = [], []
    for means in [(1, 1, 1, 1), (9, 1, 9, 1), (1, 4, 1, 4), (2, 0.3, 0.7, 1.9)]:
        up1, repair1, up2, repair2 = map(Exponential, means)
        line = Line([Machine(up1, repair1), Machine(up2, repair2)], [0])
        rates = 1 / np.array(means)
        shares = [_ipa_fraction(line.with_buffers([c])) for c in (0.5, 5)]
        formula = rates[1::2].sum() / rates.sum()
        rows.append((*means, *shares, formula))
        gaps += [abs(share - formula) for share in shares]
    headings = ["E[X1]", "E[Y1]", "E[X2]", "E[Y2]", "at c = 0.5", "at c = 5", "formula"]
    run.table(
        "ipa_share",
        rows,
        "The fraction of dL/dc that IPA captures, for lines with exponential laws.",
        headings,
        title="The bias of IPA",
    )
    if run.can_judge(example_2, of=example_2_of):
        run.remark(
            "IPA's half",
            "For the lines with exponential laws that we solved, IPA captures the fraction "
            r"$(\mu_1 + \mu_2) / (\lambda_1 + \lambda_2 + \mu_1 + \mu_2)$ of the gradient. The "
            "paper is right that one half is not a general rule",
            evidence="the table agrees with the formula to nine digits. Example 2, whose laws are "
            f"not all exponential, gives {_ipa_fraction(example_2):.6f}",
            holds=max(gaps) < 1e-9,
        )


def _ipa_fraction(line: Line) -> float:
    return float(
        transfer_line.estimator_limits(line)["ipa"] / transfer_line.exact(line).gradient[0]
    )


def table_work(run: Run, line: Line, results: Mapping[str, WithGradients]) -> None:
    """Tabulate the cost of each method in `results`. The first is Example 2's main result."""
    main = next(iter(results.values()))
    subject = run.subject(results, of=example_2_of)
    solved = if_solvable(transfer_line.exact, *made_with(main, line))
    slope = solved.gradient[0] if solved else None
    run.headline("dL/dc of Example 2", main.gradient[0], slope)
    run.headline("L of Example 2", main.throughput, solved.throughput if solved else None)
    rows = []
    for method, found in results.items():
        ours = found.gradient[0]
        if subject.is_papers:
            name = method.upper() if method.upper() in COLUMNS else method
            run.claim(
                f"Example 2: {method} agrees with the exact gradient", ours, slope, estimator=name
            )
        millions = None
        if not ours.covers(0):
            needed = (found.events or 0) * (100 * ours.half_width / ours.mean) ** 2
            millions = float(f"{needed / 1e6:.2g}")
        rows.append((method, ours, slope, millions))
    headings = ["method", "dL/dc", "exact", "millions of events for ±1%"]
    run.table(
        "work",
        rows,
        "The gradient of Example 2, estimated by each of the library's unbiased "
        f"methods.{subject.note}",
        headings,
        title="The cost of each method",
    )
