"""The notebook's tables. Each function also records its numbers on the scorecard, or as checks."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fluidlib import overflow
from fluidlib.companion.comparison import Gap, Value, allowance, from_log, pooled
from fluidlib.companion.notebook import Run
from fluidlib.companion.subject import made_with
from fluidlib.companion.tables import Spelled
from fluidlib.estimates import Estimate
from fluidlib.overflow import FlowLine, FluidQueue
from fluidpapers.kroese_nicola.experiments import (
    TABLE_2,
    TABLE_3,
    Errors,
    Results,
    exact_probability,
    true_variation,
    weak_intervals_expected,
)


class _NoneSeen(Spelled):
    def numbers(self) -> dict[str, float]:
        return {"": 0.0, " high": float(self.split()[-1])}


def _estimate_or_upper_bound(share: Estimate[float]) -> Estimate[float] | Spelled:
    """The estimate or, if no overflow was observed, the 95% upper confidence bound 3 / cycles."""
    return share if share.mean else _NoneSeen(f"none seen; below {3 / share.replications:.2g}")


def plain_queue(run: Run, queue: FluidQueue) -> None:
    """Apply section 3 to on-off sources, and check alpha by Anick, Mitra and Sondhi's formula."""
    sources = len(queue.drifts) - 1
    drain = -queue.drifts[0]
    all_on = queue.generator[0][1]
    all_off = queue.generator[-1][-2]
    closed_form = all_on / drain - all_off / (sources - drain)
    run.claim(
        "Ordinary fluid queue: alpha equals its closed form",
        overflow.decay_rate(queue),
        closed_form,
    )
    rows = []
    for k in (2, 10, 30):
        with weak_intervals_expected():
            plain, tilted = (
                overflow.estimate(
                    queue, level=k, method=method, cycles=10**5, seed=run.seed("plain", k)
                ).probability
                for method in ("standard", "conjugate")
            )
        solved = overflow.exact(queue, level=k).probability
        rows.append((k, _estimate_or_upper_bound(plain), tilted, solved))
        run.claim(
            f"Ordinary fluid queue: importance sampling gives the exact p({k})",
            tilted,
            solved,
            estimator="plain queue",
        )
    caption = "The probability that the buffer reaches the level k in a cycle, from 100,000 cycles."
    run.table(
        "fluid_queue",
        rows,
        caption,
        ["k", "standard", "importance sampling", "exact"],
        title="An ordinary fluid queue",
    )


def table_1(run: Run, flow: FlowLine) -> None:
    """Tabulate the constants of section 5, and then those of Table 1."""
    tilt = overflow.conjugate(flow)
    eigenvalues, modes = overflow.mode_expansion(flow)
    constants = {"alpha": tilt.decay_rate, "kappa": math.exp(tilt.log_weights(0)[1])}
    is_papers, note, card = run.subject(flow)
    run.withdraw("Section 5", "Table 1")
    if is_papers:
        real, oscillating = eigenvalues[:2]
        constants |= {"gamma": real.real, "zeta": oscillating.real, "xi": oscillating.imag}
        modes.columns = ["a", "b", "c"]
    rows: list[tuple[str, ...]] = []
    for name, value in constants.items():
        card.add("Section 5", name, value, value)
        rows.append((name, Spelled(f"{value:.11f}"), card.text("Section 5", name)))
    caption = f"The constants of section 5.{note}"
    run.table("constants", rows, caption, ["constant", "ours", "printed"], title="The constants")

    rows = []
    for state, row in modes.iterrows():
        rows.append((state, "ours", *(Spelled(f"{value:.11f}") for value in row)))
        if is_papers:
            printed = (card.text("Table 1", f"{name}_{state}") for name in modes)
            rows.append((state, "printed", *printed))
        for name, value in row.items():
            card.add("Table 1", f"{name}_{state}", value, value)
    run.table(1, rows, f"The constants of w.{note}", ["state", "source", *modes])


def table_2(run: Run, flow: FlowLine, level: float, samples: Results) -> Errors:
    """Tabulate the relative errors. `samples` has several estimates for each beta.

    A printed relative error comes from one sample, and its distribution is skewed. So we compare
    its logarithm with the logarithms of ours, allowing for their spread.
    """
    if min(map(len, samples.values()), default=0) < 2:
        raise ValueError("Table 2 needs at least one beta, and two or more samples for each")
    run.withdraw("Table 2", pooled=True)
    rows, betas, typical, true, printed, gaps = [], [], [], [], [], []
    for key, group in samples.items():
        flow, level, beta = made_with(group[0], flow, level=level, beta=key)
        cycles = group[0].probability.replications
        per_cent = 100 / math.sqrt(cycles)  # from the coefficient of variation of one cycle
        is_weighed = group[0].method != "standard"
        truth = per_cent * true_variation(flow, level, beta) if is_weighed else math.nan
        log = Estimate.of(np.log([per_cent * (sample.variation or math.nan) for sample in group]))
        centre = math.exp(log.mean)
        ours = Estimate(centre, centre * log.std_error, log.replications)
        card = run.subject(group, **TABLE_2).card
        quantity = row_name(beta or key)
        rows.append((beta or key, ours, card.text("Table 2", quantity), round(truth, 2)))
        betas.append(beta or key)
        typical.append(ours)
        true.append(truth)
        printed.append(math.nan)
        if card.text("Table 2", quantity):
            theirs = card.printed("Table 2", quantity)
            spread = log.std_error * math.sqrt(log.replications + 1)
            slack = theirs.slack / theirs.mean
            gap = Value(math.log(centre / theirs.mean), spread, log.replications - 1, slack)
            within = theirs.mean / math.exp(allowance(gap)), theirs.mean * math.exp(allowance(gap))
            note = f"at k = {level:g}, which is our choice; a sample statistic, which tends to lie "
            note += "below the exact value"
            card.add("Table 2", quantity, ours, truth, within=within, note=note)
            printed[-1] = theirs.mean
            gaps.append(Gap(gap, path=beta))

    if not math.isnan(true[-1]):
        text = "At the largest beta, the sampled relative error is at most the true one"
        run.claim(text, typical[-1], true[-1], relation="≤")
    subject = run.subject(samples, **TABLE_2)
    if gaps:
        ratio = from_log(pooled(gaps))
        subject.card.pool("Table 2", "all rows, ours / printed", ratio, 1, rows=len(gaps))
    caption = (
        f"The relative error, in per cent, of an estimate of p({level:g}) from {cycles:,} cycles. "
        f"Ours is the geometric mean of {typical[0].replications} samples.{subject.note}"
    )
    if level != TABLE_2["level"]:
        caption += f" We assume that the printed errors are for k = {TABLE_2['level']}."
    run.table(2, rows, caption, ["beta", "ours", "printed", "true"])
    return Errors(level, np.array(betas), typical, np.array(true), np.array(printed), subject.note)


def row_name(beta: float) -> str:
    return f"RE (%), beta={beta:g}"


def table_3(
    run: Run, standard: Results, tilted: Results, exact: Mapping[float, float] | None = None
) -> None:
    """Tabulate one row for each level. `exact` is used only for results that name no model."""
    run.withdraw("Table 3")
    rows: dict[float, dict[str, Any]] = {}
    sizes = {}
    for name, results in {"IS": tilted, "SS": standard}.items():
        for key, result in results.items():
            flow, k = made_with(result, level=key)
            truth = exact_probability(flow, k) if flow else (exact or {}).get(k)
            ours = result.probability
            quantity = f"{name}, k={k:g}"
            card = run.subject(result, **TABLE_3[name]).card
            printed = card.text("Table 3", quantity)
            row = rows.setdefault(k, {"k": float(k)})
            row |= {
                name: _estimate_or_upper_bound(ours),
                f"{name} printed": printed,
                "exact": truth,
            }
            sizes[name] = f"{ours.replications:,}"
            if printed and name == "IS":
                card.add("Table 3", quantity, ours, truth, estimator=name)
            elif printed and truth:
                # A few overflows give a poor variance estimate, so use the true binomial variance.
                n = ours.replications
                binomial = Estimate(ours.mean, math.sqrt(truth * (1 - truth) / n), n)
                note = "binomial half-width"
                card.add("Table 3", quantity, binomial, truth, estimator=name, note=note)
    for k, row in reversed(rows.items()):
        if isinstance(row.get("IS"), Estimate):
            run.headline(f"p({k:g})", row["IS"], row["exact"])

    caption = (
        f"Overflow probabilities, from {sizes.get('SS', 'no')} cycles for SS and "
        f"{sizes.get('IS', 'none')} for IS."
    )
    if any(row.get("SS printed") or row.get("IS printed") for row in rows.values()):
        caption += " The printed half-widths are percentages of the estimate."
    notes = [run.note(standard, **TABLE_3["SS"]), run.note(tilted, **TABLE_3["IS"])]
    if notes[0] == notes[1]:
        caption += notes[1]
    else:
        caption += "".join(
            f" {name}:{note}" for name, note in zip(TABLE_3, notes, strict=True) if note
        )
    if not rows.keys() <= {1, 2, 3, 4}:
        caption += " The paper prints values only for k = 1, 2, 3 and 4."
    if any(row["exact"] is None for row in rows.values()):
        caption += " The exact value is left out where the solver gives none."
    columns = ["k", "SS", "SS printed", "IS", "IS printed", "exact"]
    run.table(3, list(rows.values()), caption, columns)


def table_design(run: Run, designs: Mapping[str, FlowLine], needed: Mapping[str, float]) -> None:
    rows = []
    for name, flow in designs.items():
        cycles = run.size(10**5, 20_000)
        seed = run.seed(name)
        found = overflow.estimate(flow, level=needed[name], cycles=cycles, seed=seed).probability
        rows.append((name, overflow.decay_rate(flow), round(needed[name], 3), found))
        run.claim(f"The smallest buffer meets its target: {name}", found, 1e-9)
    caption = "The smallest buffer 2 that overflows in only one cycle in a billion."
    caption += run.note(list(designs.values())[:1])  # the others are our own examples
    run.table(
        "design",
        rows,
        caption,
        ["line", "alpha", "buffer needed", "simulated there"],
        title="Sizing the buffer",
    )
