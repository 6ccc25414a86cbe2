"""Where we differ from the paper: each function computes the evidence for one finding."""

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
    """Show that (2) has a zero denominator, and that its form for two parts diverges."""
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
    caption = (
        "Equation (2) as printed, for the paper's example: the median and quartiles of 21 runs of "
        "each length."
    )
    caption += run.note(two.policy, **TWO_PARTS)
    data = {"epochs": lengths, **style.quartiles_of(singles), "exact": exact}
    run.figure("divergence", figure, caption, data, title="Equation (2) as printed")
    if not (run.can_judge(two.steps, **TWO_PARTS) and run.can_judge(five.steps, **FIVE_PARTS)):
        return

    undefined = five.steps[0].undefined or 0.0
    run.finding(
        "error",
        "Equation (2), the rate of cases 2 to 4",
        printed="this rate has the same form as in case 1, over the interval from "
        r"$\theta_2 - \nu_+$ to $\eta$. Section 3 uses that form for two parts",
        right="these exchanges of events occur at the upper end of the window. So the density must "
        r"be evaluated at $\eta$, and normalised over the whole window from $\xi$. For cases 3 and "
        "4, the authors correctly say in words that the window must also be truncated where the "
        r"failing part becomes old, but their formulas do not truncate it. We test at $\eta$ "
        "whether that part is old, which needs no truncation",
        evidence=f"the printed denominator is zero at {undefined:.0%} of epochs with five "
        f"exponential parts. In the paper's example the median estimate of {_BY_SCALE} grows "
        f"from {medians[0]:.2f} at $n$ = 100 to {medians[-1]:.2f} at $n$ = 100,000; the exact "
        f"value is {exact:.4f}",
        holds=undefined > 0,
        shown=medians[-1] > max(medians[0], 2 * exact),
    )


def boundary(run: Run, two: Ladder) -> None:
    """Show that the derivative of the starred lifetime must be evaluated at the window's end."""
    if not run.can_judge(two.steps, **TWO_PARTS):
        return
    _, before, after, _ = two.slopes(1)
    exact = two.exact(1)
    run.finding(
        "error",
        "Equation (2), the speed of the window's end",
        printed=r"$d\delta/d\theta_1$ is defined with $dY_*/d\theta_1$ of the sampled lifetime, as "
        "in the propagation rules. Section 3 does the same: its example keeps four sums in "
        r"$d\delta/d\theta_1$, which would be a constant if it were evaluated at the end of the "
        "window",
        right="the estimator does not condition on that lifetime, so its derivative must be "
        "evaluated at the end of the window. With this correction and that of the window, the "
        "paper's estimator is correct for its example",
        evidence=f"with the window corrected, the estimate of {_BY_SCALE} is {before} from the "
        f"sampled lifetime, and {after} from the end of the window. The exact value is {exact:.4f}",
        holds=agree(after, exact),
        shown=not agree(before, exact),
    )


def cohort(run: Run, five: Ladder) -> None:
    """Test equation (3) with and without the cohort correction, at thresholds from 0 upwards."""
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
        "Equation (3) for five parts with exponential lifetimes of mean 1."
        + run.note(five.policy, **FIVE_PARTS),
        style.stacked("series", data),
        title="The cohort correction",
    )
    if not run.can_judge(five.steps, **FIVE_PARTS):
        return

    printed, _, _, repaired = five.slopes(2)
    exact = five.exact(2)
    run.finding(
        "error",
        "Equations (2) and (3), N > 2",
        printed=r"PP and DNP differ in one part; this includes the special case $\theta_2 = 0$",
        right="parts that were installed together pass the threshold together, so the two paths "
        "differ in all the parts of that age",
        evidence=f"for five parts with exponential lifetimes, the estimate of {_BY_THRESHOLD} is "
        f"{printed} as printed and {repaired} as corrected, and the exact value is {exact:.4f}. At "
        rf"$\theta_2 = 0$, these three values are {at_zero[1]}, {at_zero[0]} and {true[0]:g}",
        holds=agree(repaired, exact),
        shown=not agree(printed, exact),
    )


def swap(run: Run, printed: Estimate[float], repaired: Estimate[float], exact: float) -> None:
    """Compare estimates without and with the swap correction, both from the same paths."""
    run.claim("The corrected equation (2), for a shift of all lifetimes", repaired, exact)
    run.finding(
        "error",
        "Equation (2), the effect in cases 3 and 4",
        printed="when two failures exchange their order, the cost changes by $c_R$, and the paths "
        "are otherwise identical",
        right="the part that is kept fails a moment later. So one epoch is gained or lost, which "
        r"changes the cost by $c_I - J$. These cases contribute nothing if $\theta_1$ is a scale "
        "parameter, as in the paper's example",
        evidence=r"take two parts, and add $\theta_1 = 0.1$ to lifetimes that are uniform on "
        f"(0, 1). The estimate of {_BY_SCALE} is {printed} with only the other corrections, and "
        f"{repaired} with this one too. The exact value is {exact:.4f}. On the same paths, the two "
        f"estimates differ by {printed - repaired}",
        holds=agree(repaired, exact),
        shown=not agree(printed - repaired, 0),
    )


def _failing_and_other_part(
    policy: Policy, count: int, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate two parts. Return the rows of the failing part and of the other part, by epoch."""
    path = replacement.sample_path(policy, epochs=count, seed=seed).set_index("epoch")
    return path[path["event"] == "failure"], path[path["event"] != "failure"]


def _density(policy: Policy, star: pd.DataFrame, end: str) -> Floats:
    """Return the conditional density of the failure time at this `end` of each window."""
    law = policy.lifetime
    age = star["age"]
    return law.density(age + star[end]) / (law.cdf(age + star["eta"]) - law.cdf(age + star["xi"]))


def misprints(run: Run, two: Ladder) -> None:
    """Run both versions of the two statements on which the paper is inconsistent."""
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
    # Delta is the time at which the other part was installed, measured from the failure.
    before, after = (rows["start"] - rows["age"] - rows["time"] for rows in (other, moved))
    speeds = (after - before) / step
    has_minus = other["event"] == "early"
    rates = (_density(policy, star, "xi") * speeds)[has_minus & (speeds < 0)]
    left = replacement.paper_estimate(policy, side="left", epochs=10**4, seed=seed).cost_gradient[0]
    run.finding(
        "misprint",
        "Section 2, the conditions under the four rates",
        printed=r"they require $d\delta/d\theta_1 < 0$ in case 1, and the opposite sign in the "
        "other cases",
        right="each probability rate would then be negative. The probabilities that precede the "
        "rates, and equation (2), have the opposite signs, which are correct. The misprint may be "
        "only in our copy",
        evidence=f"on a path of the example, the printed condition of case 1 holds at {len(rates)} "
        f"of the {has_minus.sum()} epochs that have a part $-$, and the mean of the printed rate "
        f"at those epochs is {rates.mean():.2f}. No result changes, because these signs turn the "
        f"corrected equation (2) into the left-hand estimator. That estimator gives {left}, and "
        f"the exact value is {exact:.4f}",
        holds=rates.mean() < 0 and agree(left, exact),
    )


def _paths_of_case_2(run: Run, policy: Policy, repaired: Estimate[float], exact: float) -> None:
    """As printed, PP2 and DNP2 are the same path, so the effect in case 2 is only c_R."""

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
        right="on PP2 that part has the age 0, as section 3 states and uses. The misprint may be "
        "only in our copy",
        evidence=f"with our corrections, the estimate of {_BY_SCALE} for the example is {printed} "
        f"with the paths of section 2, and {repaired} with those of section 3. The exact value is "
        f"{exact:.4f}",
        holds=agree(repaired, exact),
        shown=not agree(printed, exact),
    )


def heavy_weights(run: Run, example: Policy) -> None:
    """Compute Hill's estimate of the tail index of the rates in (3), for the paper's example."""
    if not run.can_judge(example, **TWO_PARTS):
        return
    star, other = _failing_and_other_part(example, 50_000, run.seed("weights"))
    largest = np.sort(_density(example, star[other["event"] == "early"], "xi"))[-1000:]
    index = 1 / np.log(largest / largest[0]).mean()
    hill = Value(index, index / math.sqrt(len(largest)))
    run.remark(
        "The variance of equation (3)",
        "A narrow window gives a very large rate. The rates have a tail index of about 2, the "
        "value at which the variance becomes infinite. The paper makes no claim about variance",
        evidence="in the paper's example, Hill's estimate of the tail index from the 1,000 largest "
        f"rates is {index:.2f} ± {hill.half_width:.2f}",
        holds=agree(hill, 2),
    )
