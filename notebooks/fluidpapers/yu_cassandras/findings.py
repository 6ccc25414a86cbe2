"""Where we differ from the paper: each function computes the evidence for one finding."""

from operator import itemgetter
from typing import NamedTuple

import numpy as np

from fluidlib import hedging
from fluidlib.checks import Floats
from fluidlib.companion import style
from fluidlib.companion.comparison import Value, agree, allowance
from fluidlib.companion.notebook import Run
from fluidlib.companion.subject import made_with
from fluidlib.companion.tables import Spelled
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
    point_as_printed,
    poor_estimates_expected,
    printed_point,
    shown,
    solved,
    spelled_loss,
)

# Rules of thumb, by which the findings judge their evidence
_SMALL_LOSS = 1e-3  # of the optimal J: the printed optima lose no more
_NEGLIGIBLE_LOSS = 1e-6  # of the optimal J: for a point that involves no sampling
_NEGLIGIBLE_MOVE = 0.01  # of a hedging point: the paper prints two decimals


def first_event(run: Run, scenarios: Scenarios, horizon: float) -> None:
    """Estimate dQ/dz1 with equation (9) as printed and as corrected, on the same paths."""
    rows = []
    excess = {}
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
        run.claim(
            f"dQ/dz1 by the corrected equation (9): {name}", corrected, exact, estimator="fluid IPA"
        )
    columns = ["workcenter", "z0", "z1", "as printed", "corrected", "exact", "bias (%)"]
    caption = (
        "Estimates of dQ/dz1 from equation (9) as printed and as corrected, on the same sample "
        "paths. In all rows but the last, the hedging points are optimal."
    )
    run.table("equation_9", rows, caption + run.note(scenarios), columns, title="Equation (9)")
    if not run.can_judge(scenarios):
        return
    run.finding(
        "error",
        "Equation (9)",
        printed="in the manuscript that we read, the level is assumed to come from below at the "
        "first threshold event of a buffering period (section 3.1), so the derivative of that "
        "event's time has the divisor $B_1$",
        right="the level can also come from above, so the divisor must be $G_1$. The paper's own "
        "results are hardly affected",
        evidence=f"the bias of $dQ/dz_1$ at the optimum is {excess['Scenario 1']:.2g}% in Scenario "
        f"1 and {excess['Scenario 2']:+.1f}% in Scenario 2. In a workcenter of ours, whose level "
        f"can stay at a hedging point, the bias is {excess['sticking']:+.1f}% at the optimum and "
        f"{excess[name]:+.1f}% at {shown(point)}",
        holds=agree(corrected, exact) and not excess["Scenario 1"],
        shown=not agree(printed, exact),
    )


def printed_steps(run: Run, center: Workcenter, stuck: Optimum, walks: Walks | None = None) -> None:
    """Compare `stuck`, a run of (14) in Scenario 1 with the printed step size, with larger steps.

    `walks` is unused: only notebooks of earlier releases pass it.
    """
    (center,) = made_with(stuck, center)
    start = stuck.history.loc[0, ["z0", "z1"]].to_numpy(float)
    count = len(stuck.history)
    moved = abs(stuck.thresholds - start).max()
    run.say(
        f"With the printed step size, {count} iterations of (14) from {shown(start)} end at "
        f"{shown(stuck.thresholds, 4)}."
    )
    far_corner = center.overflow_level * np.array([0.1, 0.9])
    trials = [(2e4, start), (2e5, start), (1e6, start), (5e6, start), (2e5, far_corner)]
    length = run.size(200_000, 20_000)
    rows = [
        _tune_with_scaled_steps(run, center, factor, origin, length) for factor, origin in trials
    ]
    caption = (
        "The final point after 40 iterations of (14) in Scenario 1, and its loss in J. Each run "
        f"has the length {length:,}, and the printed step size is multiplied by a factor. "
        "Elsewhere we use the factor 5,000,000."
    )
    caption += run.note(center, of=itemgetter(1))
    columns = ["factor", "start z0", "start z1", "z0", "z1", "loses", "iterates on a limit"]
    run.table("steps", rows, caption, columns, title="Larger step sizes")
    if not run.can_judge(stuck, of=itemgetter(1), **WALKS["DES, literal"]):
        return

    _, short, middle, ours, other_start = rows
    slight = _SMALL_LOSS * float(solved(center, "discrete").objective)
    summed_steps = (1 / (50 * np.arange(1, 10**6 + 1) ** 0.99)).sum()
    steepest = abs(hedging.exact(center, thresholds=start, model="discrete").gradient).max()
    worst = max(float(row.loss) for row in (short, middle, ours))
    run.finding(
        "inference",
        "The step of iteration (14)",
        printed="in the manuscript, the step size is $1/(50 n^{0.99})$, and $H_n$ estimates the "
        "gradient of $J$",
        right="such small steps hardly move the hedging points, so we infer that the authors used "
        "much larger ones. We cannot tell by what factor. We choose the factor $T$, as if $H_n$ "
        "had not been divided by $T$. The eight coordinates of our SFM and DES points on the "
        "scorecard depend on this choice",
        evidence=f"in Scenario 1, {count} iterations with the literal estimator move the hedging "
        f"points by {moved:.1e}, and a million iterations with the same gradient would move them "
        f"by {summed_steps * steepest:.1e}. With the factors 200,000, 1,000,000 and $T$ = "
        f"5,000,000, the final $J$ is at most {worst:.1e} below its maximum",
        holds=moved < _NEGLIGIBLE_MOVE and summed_steps * steepest < _NEGLIGIBLE_MOVE,
        shown=worst < slight,
    )
    run.finding(
        "omission",
        "Iterations (13) and (14)",
        printed=r"in the manuscript, the hedging points lie in a compact set $Z$, with "
        r"$0 < z_0 \le z_1 < B$",
        right=r"the limits of $Z$ are not stated, and we use $1 \le z_0 \le z_1 \le B - 1$. The "
        "starting point and the number of iterations can probably be read from Figures 5 and 6, "
        "which we have not seen. These choices affect the path of the iteration, but hardly its "
        "final point",
        evidence=f"in Scenario 1, {ours.on_a_limit} iterates lie on a limit with our factor $T$, "
        f"and {short.on_a_limit} with the factor 200,000. With that smaller factor, the iteration "
        f"ends at {shown([short.z0, short.z1])} if it starts from {shown(start)}, and at "
        f"{shown([other_start.z0, other_start.z1])} if it starts from {shown(far_corner)}",
        shown=max(float(row.loss) for row in (short, ours, other_start)) < slight,
    )


class _Trial(NamedTuple):
    """A row of the table of larger step sizes."""

    factor: Spelled
    start_z0: float
    start_z1: float
    z0: float
    z1: float
    loss: Spelled
    on_a_limit: int


def _tune_with_scaled_steps(
    run: Run, center: Workcenter, factor: float, start: Floats, length: int
) -> _Trial:
    """Run iteration (14) with the printed step size multiplied by `factor`."""
    with poor_estimates_expected():
        walk = hedging.optimize(
            center,
            start=start,
            steps=factor / 50,
            iterations=40,
            horizon=length,
            seed=run.seed("steps"),
            **WALKS["DES, literal"],
        )
    is_on_a_limit = np.isin(walk.history[["z0", "z1"]], (1, center.overflow_level - 1)).any(axis=1)
    loss = spelled_loss(Peak(center, "discrete").loss(walk.thresholds))
    z0, z1 = walk.thresholds.round(2)
    return _Trial(Spelled(f"{factor:,.0f}"), start[0], start[1], z0, z1, loss, is_on_a_limit.sum())


def chance_crossings(
    run: Run, center: Workcenter, literal: Simulated, walks: Walks, point: Thresholds = (20, 40)
) -> None:
    """Show that the `literal` estimate at `point` in Scenario 2 is far from the exact gradient."""
    if not run.can_judge(
        center, literal, walks.get((2, "DES, ours")), of=itemgetter(2), model="discrete"
    ):
        return
    _, point, length = made_with(literal, thresholds=point, horizon=None)
    exact = hedging.exact(center, thresholds=point, model="discrete").gradient
    typical = np.median(abs(np.asarray(literal.gradient.values)[:, 1]))
    run.finding(
        "omission",
        "The estimator on a discrete path",
        printed="in the manuscript, the fluid formulas are evaluated when the discrete level "
        "crosses a threshold, with the flow rates at that instant",
        right="the manuscript does not say how to treat crossings that are due to random "
        "fluctuation. In Scenario 1, counting all of them works. Scenario 2 needs an extra rule, "
        "and we supply our own",
        evidence=f"at {shown(point)} in Scenario 2, the literal estimate of $dJ/dz_1$ from a run "
        f"of length {length:,.0f} has a median absolute value of {typical:.3g}, while the exact "
        f"value is {exact[1]:.1e}. The mean of {literal.gradient.replications} such runs is "
        f"{literal.gradient[1]}. With our rule and our step size, iteration (14) ends at "
        f"{shown(walks[2, 'DES, ours'].thresholds)}. In the paper it ends at "
        f"{point_as_printed(run, 2, 'DES')}",
        shown=typical > 100 * abs(exact[1]),
    )


def no_rescue(run: Run, found: Floats, exact: Floats) -> None:
    """Check the answer to Exercise 2, which holds only for the paper's Scenario 2."""
    if run.as_printed:
        text = "Exercise 2: with the paper's events alone, dR/dz0 is at least ten times too large"
        run.claim(text, found[0], 10 * exact[0], relation="≥")


def shared_seed_tolerance(run: Run, peak: Peak, search: Search, horizon: float) -> float:
    """Return the smallest loss in J that two runs detect if they share only outages and regimes.

    This is the interpretation of "same random seed" that favours the paper. Our own search also
    shares every arrival and service, and so detects smaller losses.
    """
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
    return allowance(Value.of(best - other))


def exhaustive_point(run: Run, peak: Peak, search: Search, loose: float) -> None:
    """Compare the printed optimum of Scenario 2 with our search and the tolerance `loose`."""
    theirs = printed_point(run, 2, "exhaustive")
    loss = peak.loss(theirs)
    nearest = search.nearest(theirs)
    run.remark(
        "The exhaustive optimum of Scenario 2",
        "The printed point is near the exact optimum, but not equal to it. The paper allows for "
        "this: it says that such points are hard to distinguish. Only our own way of using common "
        "random numbers detects the difference, so we count the point as consistent",
        evidence=f"at {point_as_printed(run, 2, 'exhaustive')}, $J$ is {loss:.1e}, or "
        f"{loss / float(peak.best.objective):.2%}, lower than at {shown(peak.best.thresholds)}. "
        "Our search uses the same arrivals and services at every point, and estimates a loss of "
        f"{search.gaps[nearest]} at {shown(search.points[nearest])}. Runs that share only the "
        f"outages and regimes cannot detect a loss below {loose:.1e}",
        shown=not agree(search.gaps[nearest], 0) and loss < loose,
    )


def theoretical_point(run: Run, center: Workcenter) -> None:
    """Compare the paper's theoretical optimum of Scenario 1 with our exact fluid optimum."""
    if not run.can_judge(center, of=itemgetter(1)):
        return
    peak = Peak(center, "fluid")
    theirs = printed_point(run, 1, "theoretical")
    slope = hedging.exact(center, thresholds=theirs).gradient
    loss = peak.loss(theirs)
    slight = loss < _NEGLIGIBLE_LOSS * float(peak.best.objective)
    run.remark(
        "The theoretical optimum",
        f"Our exact optimum of the fluid model is {shown(peak.best.thresholds)}, and the paper's "
        f"is {point_as_printed(run, 1, 'theoretical')}. The paper uses the equations of its "
        "reference [4], which we have not seen, so we cannot explain the small difference",
        evidence=f"our gradient at the printed point is ({slope[0]:.1e}, {slope[1]:.1e}), and "
        f"$J$ is {loss:.1e} below its maximum",
        holds=slight,
    )
    cause = "the printed pair of optimal thresholds is close to the exact one, and lowers the "
    cause += f"objective by only {loss:.1e}"
    for r, z in enumerate(peak.best.thresholds):
        run.card.add("Scenario 1", f"theoretical z{r}", z, z, cause=cause if slight else "")
    run.card.as_one("Scenario 1", ["theoretical z0", "theoretical z1"])


def skew(run: Run, center: Workcenter, horizon: float) -> None:
    """Plot the distributions of IPA and of its smoothed form, at the optimum of the fluid model."""
    point = solved(center, "fluid").thresholds
    runs = 50
    exact = hedging.exact(center, thresholds=point)
    figure, axes = style.canvas(height=2.7)
    positive = {}
    data = {}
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
        singles = np.sort(np.asarray(found.gradient.values)[:, 1])
        shares = 100 * np.arange(1, runs + 1) / runs
        style.curve(axes, 1000 * singles, shares, method, series, drawstyle="steps-post")
        data[method] = {"estimate of dJ/dz1": singles, "runs at or below (%)": shares}
        positive[method] = int((singles > 0).sum())
    text = "The smoothed estimate of dR/dz0 agrees with the exact value in Scenario 2"
    run.claim(text, found.overflow_gradient[0], exact.overflow_gradient[0], estimator="smoothed")
    style.mark(axes, "exact", x=round(1000 * exact.gradient[1], 5))
    axes.set(xlabel=r"estimate of $\partial J / \partial z_1$, in thousandths")
    axes.set(ylabel="runs at or below (%)")
    axes.legend()
    run.figure(
        "skew",
        figure,
        f"The empirical distribution of {runs} single-run estimates, at the fluid optimum of "
        "Scenario 2." + run.note(center, of=itemgetter(2)),
        style.stacked("method", data),
        title="A skewed estimator",
    )
    if not run.can_judge(center, of=itemgetter(2)):
        return
    run.remark(
        "The fluid estimator in Scenario 2",
        "The paper argues that the estimator is unbiased. Its distribution is nevertheless "
        "strongly skewed, even for runs of this length",
        evidence=f"at the optimum, where the gradient is 0, {positive['ipa']} of {runs} IPA "
        f"estimates of $dJ/dz_1$ are positive, compared with {positive['smoothed']} of the "
        "smoothed estimates",
        shown=positive["ipa"] > 2 / 3 * runs,
    )
