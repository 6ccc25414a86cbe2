"""Where we differ from the paper: each function gathers the evidence for one point."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fluidlib import replacement
from fluidlib.checks import Floats
from fluidlib.companion import style
from fluidlib.companion.comparison import Value, agree
from fluidlib.companion.notebook import Run
from fluidlib.estimates import Estimate
from fluidlib.replacement import Policy
from fluidpapers.fu_hu_shi.experiments import FIVE_PARTS, TWO_PARTS, Ladder

_BY_SCALE = r"$dJ/d\theta_1$"
_BY_THRESHOLD = r"$dJ/d\theta_2$"


def window_rate(run: Run, two: Ladder, five: Ladder) -> None:
    """The zero denominator of (2), and the divergence of its form for two parts."""
    lengths = [10**2, 10**3, 10**4, 10**5]
    exact = two.exact(1)
    runs = [
        replacement.paper_estimate(
            two.policy, repairs=(), epochs=n, replications=21, seed=run.seed("growth", n)
        )
        for n in lengths
    ]
    figure, axes = style.canvas(height=2.8)
    singles = [found.cost_gradient[0].values for found in runs]
    medians = style.quartiles(axes, lengths, singles, "as printed in section 3", 1)
    style.exact(axes, lengths, [exact] * len(lengths))
    axes.set(xscale="log", xlabel="epochs $n$ in a run", ylim=(0, None))
    axes.set(ylabel=r"$\partial J / \partial \theta_1$")
    axes.legend(loc="upper left")
    caption = "The paper's example: the median and quartiles of 21 runs of each length."
    caption += run.note(two.policy, **TWO_PARTS)
    data = {"epochs": lengths, **style.quartiles_of(singles), "exact": exact}
    run.figure("divergence", figure, caption, data, title="Equation (2) as printed")
    if not (run.can_judge(two.steps, **TWO_PARTS) and run.can_judge(five.steps, **FIVE_PARTS)):
        return

    undefined = five.steps[0].undefined or 0.0
    run.finding(
        "error",
        "Equation (2), the rate of cases 2 to 4",
        printed=r"it has the form of case 1's rate, from $\theta_2 - \nu_+$ up to $\eta$, and "
        "section 3 uses that form for two parts",
        right=r"these exchanges happen at the window's upper end, so the density belongs at "
        r"$\eta$, over the whole window from $\xi$. For cases 3 and 4 the authors rightly say, in "
        "words, that the window must also be cut where the failing part becomes old, but their "
        r"formulas do not cut it. We judge at $\eta$ whether that part is old, which needs no cut",
        evidence=f"the printed denominator is zero at {undefined:.0%} of epochs with five "
        f"exponential parts. In the paper's example the median estimate of {_BY_SCALE} grows "
        f"from {medians[0]:.2f} at $n$ = 100 to {medians[-1]:.2f} at $n$ = 100,000; the exact "
        f"value is {exact:.4f}",
        holds=undefined > 0,
        shown=medians[-1] > max(medians[0], 2 * exact),
    )


def boundary(run: Run, two: Ladder) -> None:
    if not run.can_judge(two.steps, **TWO_PARTS):
        return
    _, before, after, _ = two.slopes(1)
    exact = two.exact(1)
    run.finding(
        "error",
        "Equation (2), the speed of the window's end",
        printed=r"$d\delta/d\theta_1$ is defined with $dY_*/d\theta_1$ of the life that was drawn, "
        r"as in the rules of propagation. Section 3 also treats it so: its example keeps four "
        r"sums in $d\delta/d\theta_1$, which at the window's end would be a plain constant",
        right="that life is not held fixed, and must be taken at the end of the window. With "
        "this and the window repaired, the paper's estimator is right for its example",
        evidence=f"with the window repaired, {_BY_SCALE} is {before} from the life drawn and "
        f"{after} from the end of the window; the exact value is {exact:.4f}",
        holds=agree(after, exact),
        shown=not agree(before, exact),
    )


def cohort(run: Run, five: Ladder) -> None:
    """At the ladder's threshold, and at others from 0 upwards."""
    thresholds = np.linspace(0, 1.5, 6)
    curve = np.linspace(0, 1.5, 60)
    figure, axes = style.canvas(height=3)
    solved = [replacement.exact(replace(five.policy, threshold=age)) for age in curve]
    true = [result.cost_gradient[1] for result in solved]
    style.exact(axes, curve, true)
    data: dict[str, Any] = {"exact": {"threshold": curve, "dJ/dθ2": true}}
    at_zero = []
    for series, (label, repairs) in enumerate(
        {"whole cohort": ["cohort"], "as printed": []}.items()
    ):
        slopes = [
            replacement.paper_estimate(
                replace(five.policy, threshold=age),
                repairs=repairs,
                epochs=500,
                seed=run.seed("cohort", age),
            ).cost_gradient[1]
            for age in thresholds
        ]
        style.points(axes, thresholds, slopes, label, series)
        at_zero.append(slopes[0])
        data[label] = {"threshold": thresholds, "dJ/dθ2": slopes}
    axes.set(xlabel=r"threshold $\theta_2$", ylabel=r"$\partial J / \partial \theta_2$")
    axes.legend(loc="lower right")
    run.figure(
        "threshold",
        figure,
        "Equation (3) for five parts with exponential lives of mean 1."
        + run.note(five.policy, **FIVE_PARTS),
        style.stacked("series", data),
        title="The cohort",
    )
    if not run.can_judge(five.steps, **FIVE_PARTS):
        return

    printed, _, _, repaired = five.slopes(2)
    exact = five.exact(2)
    run.finding(
        "error",
        "Equations (2) and (3), N > 2",
        printed=r"PP and DNP differ in one part; this includes the special case $\theta_2 = 0$",
        right="parts that were replaced together pass the threshold together, so the paths "
        "differ in all of that age",
        evidence=f"for five exponential parts {_BY_THRESHOLD} is {printed} as printed, {repaired} "
        rf"repaired and exactly {exact:.4f}. At $\theta_2 = 0$ it is {at_zero[1]}, {at_zero[0]} "
        f"and {true[0]:g}",
        holds=agree(repaired, exact),
        shown=not agree(printed, exact),
    )


def swap(run: Run, printed: Estimate[float], repaired: Estimate[float], exact: float) -> None:
    """Both estimates come from the same paths."""
    run.claim("Repaired (2) for a shift of all lives", repaired, exact)
    run.finding(
        "error",
        "Equation (2), the effect in cases 3 and 4",
        printed="when two failures change places, the cost changes by $c_R$ and the paths are "
        "otherwise identical",
        right="the part that is spared fails a moment later, so one epoch is gained or lost, "
        r"which changes it by $c_I - J$. These cases vanish if $\theta_1$ is a scale, as in the "
        "paper's example",
        evidence=rf"for two parts, with $\theta_1 = 0.1$ added to lives uniform on (0, 1), "
        f"{_BY_SCALE} is {printed} with the other repairs alone, {repaired} with this one too, and "
        f"exactly {exact:.4f}. On the same paths the two differ by {printed - repaired}",
        holds=agree(repaired, exact),
        shown=not agree(printed - repaired, 0),
    )


def _failing_and_other_part(
    policy: Policy, count: int, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A path of two parts. For each epoch, the row of the part that fails and that of the other."""
    path = replacement.sample_path(policy, epochs=count, seed=seed).set_index("epoch")
    return path[path["event"] == "failure"], path[path["event"] != "failure"]


def _density(policy: Policy, star: pd.DataFrame, end: str) -> Floats:
    """For each epoch, the density of the time of failure at this `end` of the window."""
    law = policy.lifetime
    age = star["age"]
    return law.density(age + star[end]) / (law.cdf(age + star["eta"]) - law.cdf(age + star["xi"]))


def misprints(run: Run, two: Ladder) -> None:
    """Where the paper says a thing in two ways, we run both."""
    if run.can_judge(two.steps, **TWO_PARTS):
        _signs_of_the_rates(run, two.policy, two.exact(1))
        _paths_of_case_2(run, two.policy, two.slopes(1)[-1], two.exact(1))


def _signs_of_the_rates(run: Run, policy: Policy, exact: float) -> None:
    step = 1e-9
    seed = run.seed("signs")
    longer = replace(policy, lifetime=policy.lifetime.scaled(1 + step))
    (star, other), (_, moved) = (
        _failing_and_other_part(one, 1000, seed) for one in (policy, longer)
    )
    # Delta is the other part's date of birth, counted from the failure.
    before, after = (rows["start"] - rows["age"] - rows["time"] for rows in (other, moved))
    speeds = (after - before) / step
    has_minus = other["event"] == "early"
    rates = (_density(policy, star, "xi") * speeds)[has_minus & (speeds < 0)]
    left = replacement.paper_estimate(policy, side="left", epochs=10**4, seed=seed).cost_gradient[0]
    run.finding(
        "misprint",
        "Section 2, the conditions under the four rates",
        printed=r"they ask for $d\delta/d\theta_1 < 0$ in case 1, and the opposite in the others",
        right="each rate of a probability would then be negative. The probabilities before them, "
        "and equation (2), have the opposite signs, which are right. The slip may be only in our "
        "copy",
        evidence=f"on a path of the example, the printed condition of case 1 holds at {len(rates)} "
        f"of the {has_minus.sum()} epochs with a part $-$, and the printed rate there averages "
        f"{rates.mean():.2f}. No result changes, since these signs turn the repaired (2) into the "
        f"left-hand estimator: that gives {left}, for the exact {exact:.4f}",
        holds=rates.mean() < 0 and agree(left, exact),
    )


def _paths_of_case_2(run: Run, policy: Policy, repaired: Estimate[float], exact: float) -> None:
    """As printed, PP2 and DNP2 are one path, so the effect of case 2 is the price of one part."""

    def as_printed(seed: int) -> float:
        star, other = _failing_and_other_part(policy, 5000, seed)
        is_case_2 = (other["event"] == "kept") & (other["life"] > policy.threshold)
        speed = policy.threshold / policy.theta1
        return np.mean(_density(policy, star, "eta") * is_case_2) * speed * policy.replacement_cost

    printed = Estimate.of([as_printed(run.seed("PP2", n)) for n in range(20)])
    run.finding(
        "misprint",
        "Section 2, the paths of case 2",
        printed=r"the part $+$ has the age $\theta_2$ on both PP2 and DNP2",
        right="on PP2 it has the age 0, as section 3 says and uses. The slip may be only in our "
        "copy",
        evidence=f"with our repairs, {_BY_SCALE} of the example is {printed} by section 2's paths "
        f"and {repaired} by those of section 3; the exact value is {exact:.4f}",
        holds=agree(repaired, exact),
        shown=not agree(printed, exact),
    )


def heavy_weights(run: Run, example: Policy) -> None:
    """Hill's estimate of the tail index of the rates in (3), for two uniform parts."""
    if not run.can_judge(example, **TWO_PARTS):
        return
    star, other = _failing_and_other_part(example, 50_000, run.seed("weights"))
    largest = np.sort(_density(example, star[other["event"] == "early"], "xi"))[-1000:]
    index = 1 / np.log(largest / largest[0]).mean()
    hill = Value(index, index / math.sqrt(len(largest)))
    run.remark(
        "The variance of equation (3)",
        "A narrow window gives a huge rate. The tail index of the rates is about 2, which is where "
        "a variance becomes infinite. The paper makes no claim about variance",
        evidence="in its example, Hill's estimate of the tail index from the 1,000 largest rates "
        f"is {index:.2f} ± {hill.half_width:.2f}",
        holds=agree(hill, 2),
    )
