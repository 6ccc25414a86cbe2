"""Where we differ from the paper: each function gathers the evidence for one point."""

from operator import itemgetter

import numpy as np

from fluidlib import hedging
from fluidlib.checks import Floats
from fluidlib.companion import style
from fluidlib.companion.comparison import Value, agree, allowance
from fluidlib.companion.notebook import Run
from fluidlib.companion.subject import made_with
from fluidlib.hedging import Optimum, Workcenter
from fluidlib.hedging.model import Thresholds
from fluidlib.hedging.simulate import Simulated
from fluidpapers.yu_cassandras.experiments import (
    PIECES,
    STICKING,
    WALKS,
    Peak,
    Scenarios,
    Search,
    Walks,
    named,
    poor_estimates_expected,
    printed_point,
    shown,
    solved,
)


def first_event(run: Run, scenarios: Scenarios, horizon: float) -> None:
    """dQ/dz1 by (9) as printed and as corrected, on the same paths."""
    rows, excess = [], {}
    cases = {name: (c, solved(c, "fluid").thresholds) for name, c in named(scenarios).items()}
    cases["sticking, off its optimum"] = STICKING, np.array([20, 80])
    for name, (center, point) in cases.items():
        with poor_estimates_expected():
            printed, corrected = (
                hedging.estimate(
                    center,
                    thresholds=point,
                    method=method,
                    horizon=horizon / 4,
                    seed=run.seed("first event", name),
                ).throughput_gradient[1]
                for method in ("printed", "ipa")
            )
        exact = hedging.exact(center, thresholds=point).throughput_gradient[1]
        excess[name] = 100 * (printed - corrected).mean / (exact or 1)
        rows.append((name, *point.round(1), printed, corrected, exact, round(excess[name], 1)))
        run.claim(f"Corrected dQ/dz1: {name}", corrected, exact, estimator="fluid IPA")
    columns = ["workcenter", "z0", "z1", "as printed", "corrected", "exact", "bias (%)"]
    caption = (
        "dQ/dz1 by both forms of (9), on the same paths. All but the last are at their optima."
    )
    run.table("equation_9", rows, caption + run.note(scenarios), columns, title="Equation (9)")
    if not run.can_judge(scenarios):
        return
    run.finding(
        "error",
        "Equation (9)",
        printed="in the manuscript that we read, the first event of a buffering period is taken to "
        "come from below (section 3.1), so the derivative of its time is divided by $B_1$",
        right="it can come from above, and the divisor is $G_1$. The paper's own results are "
        "hardly touched",
        evidence=f"the bias of dQ/dz1 at the optimum is nil in Scenario 1 and "
        f"{excess['Scenario 2']:+.1f}% in Scenario 2; in a workcenter of ours that sticks it is "
        f"{excess['sticking']:+.1f}% at the optimum, and {excess[name]:+.1f}% at {shown(point)}",
        shown=agree(corrected, exact) and not agree(printed, exact) and not excess["Scenario 1"],
    )


def printed_steps(run: Run, center: Workcenter, stuck: Optimum, walks: Walks) -> None:
    """`stuck` is iteration (14) in Scenario 1 with the step as printed."""
    start = stuck.history.loc[0, ["z0", "z1"]].to_numpy(float)
    count, moved = len(stuck.history), abs(stuck.thresholds - start).max()
    million = (1 / (50 * np.arange(1, 10**6 + 1) ** 0.99)).sum()
    run.say(
        f"With the printed step, {count} iterations of (14) from {shown(start)} end at "
        f"{shown(stuck.thresholds, 4)}."
    )
    evidence = center, stuck, walks.get((1, "DES, literal"))
    if not run.can_judge(evidence, of=itemgetter(1), **WALKS["DES, literal"]):
        return
    steepest = abs(hedging.exact(center, thresholds=start, model="discrete").gradient).max()
    run.finding(
        "inference",
        "The step of iteration (14)",
        printed="in the manuscript, the step is $1/(50 n^{0.99})$, and $H_n$ estimates the "
        "gradient of $J_T$",
        right="such steps hardly move the hedging points, so we infer that $H_n$ was the gradient "
        "of $T J_T$, without the division by $T$",
        evidence=f"in Scenario 1, {count} literal iterations move {moved:.1e}, and a million at "
        f"that gradient would move {million * steepest:.1e}. With $T J_T$ they end at "
        f"{shown(walks[1, 'DES, literal'].thresholds)}, and the paper's at "
        f"{shown(printed_point(run, 1, 'DES'))}",
        shown=moved < 0.01 and million * steepest < 0.01,
    )
    visited = walks[1, "DES, literal"].history[["z0", "z1"]].to_numpy()
    at_limits = np.isin(visited, (1, center.overflow_level - 1)).any(axis=1).sum()
    run.finding(
        "omission",
        "Iterations (13) and (14)",
        printed=r"in the manuscript, the hedging points lie in a compact set $Z$, with "
        r"$0 < z_0 \le z_1 < B$",
        right=r"the limits of $Z$ are not stated, and we keep $1 \le z_0 \le z_1 \le B - 1$. The "
        "start and the number of iterations probably show in Figures 5 and 6, which we have not "
        f"seen; we start at {shown(start)}, and take {len(visited)} or more",
        evidence=f"the limits matter, since {at_limits} of our iterates in Scenario 1 lie on them",
        shown=at_limits > 0,
    )


def chance_crossings(
    run: Run, center: Workcenter, literal: Simulated, walks: Walks, point: Thresholds = (20, 40)
) -> None:
    """`literal` is that estimator in Scenario 2, at the `point`."""
    evidence = center, literal, walks.get((2, "DES, literal")), walks.get((2, "DES, ours"))
    if not run.can_judge(evidence, of=itemgetter(2), model="discrete"):
        return
    _, point = made_with(literal, thresholds=point)
    exact = hedging.exact(center, thresholds=point, model="discrete").gradient
    typical = np.median(abs(np.asarray(literal.gradient.values)[:, 1]))
    run.finding(
        "omission",
        "The estimator on a discrete path",
        printed="in the manuscript, the fluid formulas are evaluated when the discrete level "
        "crosses a threshold, with the flow rates at that instant",
        right="it is not said what to do with crossings that are due to chance. Counting them all "
        "works in Scenario 1. In Scenario 2 some further rule is needed, and we supply our own",
        evidence=f"at {shown(point)} in Scenario 2 a literal estimate of dJ/dz1 is typically "
        f"{typical:.3g} in size, for the exact {exact[1]:.1e}. Iteration (14) is at "
        f"{shown(walks[2, 'DES, literal'].thresholds)} when we give it up. It ends at "
        f"{shown(walks[2, 'DES, ours'].thresholds)} with our rule, and at "
        f"{shown(printed_point(run, 2, 'DES'))} in the paper",
        shown=typical > 100 * abs(exact[1]),
    )


def no_rescue(run: Run, found: Floats, exact: Floats) -> None:
    """The check of exercise 2, whose answer is about the paper's Scenario 2."""
    if run.as_printed:
        text = "Exercise 2: dR/dz0 from the paper's events alone is ten times too large, or more"
        run.claim(text, found[0], 10 * exact[0], relation="≥")


def looser_numbers(run: Run, peak: Peak, theirs: Floats, search: Search, horizon: float) -> str:
    """The cause of a printed optimum's loss, if runs that share only a seed cannot detect it."""
    with poor_estimates_expected():
        best, other = (
            hedging.estimate(
                peak.center,
                thresholds=point,
                model="discrete",
                horizon=horizon / PIECES,
                replications=PIECES,
                seed=run.seed("one seed"),
            ).objective
            for point in (peak.best.thresholds, search.points[0])
        )
    loose, loss = allowance(Value.of(best - other)), peak.loss(theirs)
    if loss > loose:
        return ""
    run.remark(
        "The exhaustive optimum of Scenario 2",
        "The printed point is near the top but not on it, as the paper allows when it calls such "
        "points hard to tell apart. How well one seed tells them apart depends on the simulator",
        evidence=f"{shown(theirs)} loses {loss:.1e}, or {loss / float(peak.best.objective):.2%} of "
        f"J, against {shown(peak.best.thresholds)}. A run detects {search.resolution:.1e} if the "
        f"seed fixes every arrival and service, and {loose:.1e} if it fixes only the outages and "
        "regimes",
        shown=search.resolution < loss < loose,
    )
    return "the printed exhaustive point loses less than runs that share only outages can detect"


def theoretical_point(run: Run, center: Workcenter) -> None:
    if not run.can_judge(center, of=itemgetter(1)):
        return
    peak, theirs = Peak(center, "fluid"), printed_point(run, 1, "theoretical")
    slope, loss = hedging.exact(center, thresholds=theirs).gradient, peak.loss(theirs)
    slight = loss < 1e-6 * float(peak.best.objective)
    run.remark(
        "The theoretical optimum",
        f"We solve the fluid model to {shown(peak.best.thresholds)}, where the paper has "
        f"{shown(theirs)}. It uses the equations of its reference [4], which we have not seen, so "
        "we cannot say where the small gap arises",
        evidence=f"our gradient at the printed point is ({slope[0]:.1e}, {slope[1]:.1e}), and J "
        f"is {loss:.1e} below its maximum",
        shown=slight,
    )
    cause = f"the printed theoretical point is beside the exact one, and loses only {loss:.1e} in J"
    for r, z in enumerate(peak.best.thresholds):
        run.card.add("Scenario 1", f"theoretical z{r}", z, z, cause=cause if slight else "")
    run.card.as_one("Scenario 1", ["theoretical z0", "theoretical z1"])


def skew(run: Run, center: Workcenter, horizon: float) -> None:
    """Single runs of IPA and of its smoothed form, at the fluid's optimum."""
    point, runs = solved(center, "fluid").thresholds, 50
    exact = hedging.exact(center, thresholds=point)
    figure, axes = style.canvas(height=2.7)
    positive = {}
    for series, method in enumerate(("ipa", "smoothed")):
        with poor_estimates_expected():
            found = hedging.estimate(
                center,
                thresholds=point,
                method=method,
                horizon=horizon,
                replications=runs,
                seed=run.seed("skew"),
            )
        singles = 1000 * np.sort(np.asarray(found.gradient.values)[:, 1])
        shares = 100 * np.arange(1, runs + 1) / runs
        style.curve(axes, singles, shares, method, series, drawstyle="steps-post")
        positive[method] = int((singles > 0).sum())
    text = "The smoothed estimator has the mean dR/dz0 in Scenario 2"
    run.claim(text, found.overflow_gradient[0], exact.overflow_gradient[0], estimator="smoothed")
    style.mark(axes, "exact", x=round(1000 * exact.gradient[1], 5))
    axes.set(xlabel=r"estimate of $\partial J / \partial z_1$, in thousandths")
    axes.set(ylabel="runs at or below (%)")
    axes.legend()
    run.figure(
        "skew",
        figure,
        f"{runs} single runs at the fluid optimum of Scenario 2."
        + run.note(center, of=itemgetter(2)),
        title="A skewed estimator",
    )
    if not run.can_judge(center, of=itemgetter(2)):
        return
    run.remark(
        "The fluid estimator in Scenario 2",
        "With (9) corrected it is unbiased, as the paper argues, but strongly skewed even over "
        "these long runs",
        evidence=f"where the gradient is 0, {positive['ipa']} of {runs} estimates of dJ/dz1 are "
        f"positive, and {positive['smoothed']} of the smoothed ones",
        shown=positive["ipa"] > 0.6 * runs,
    )
