"""Where we differ from the paper: each function gathers the evidence for one point."""

import math
from dataclasses import replace

import numpy as np

from fluidlib import replacement
from fluidlib.companion import style
from fluidlib.companion.comparison import agree
from fluidlib.companion.notebook import Run
from fluidlib.estimates import Estimate
from fluidlib.replacement import Policy
from fluidpapers.fu_hu_shi.experiments import FIVE_PARTS, TWO_PARTS, Ladder


def window_rate(run: Run, two: Ladder, five: Ladder) -> None:
    """The zero denominator of (2), and the divergence of its form for two parts."""
    lengths, exact = [10**2, 10**3, 10**4, 10**5], two.exact(1)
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
    run.figure("divergence", figure, caption, title="Equation (2) as printed")
    if not (run.can_judge(two.steps, **TWO_PARTS) and run.can_judge(five.steps, **FIVE_PARTS)):
        return

    undefined = five.steps[0].undefined or 0.0
    run.finding(
        "error",
        "Equation (2), the rate of cases 2 to 4",
        printed=r"it has the form of case 1's rate, from $\theta_2 - \nu_+$ up to $\eta$, and "
        "section 3 uses that form for two parts",
        right=r"these exchanges happen at the window's upper end, so the density belongs at "
        r"$\eta$, over the whole window from $\xi$. In cases 3 and 4, whether the failing part is "
        r"old must then be judged at $\eta$ too. If that is held fixed instead, as in the paper, "
        r"the window must be cut at $\theta_2 - \nu_*$",
        evidence=f"the printed denominator is zero at {undefined:.0%} of epochs with five "
        f"exponential parts. In the paper's example the median estimate of dJ/dθ1 grows "
        f"from {medians[0]:.2f} at n = 100 to {medians[-1]:.2f} at n = 100,000; the exact value is "
        f"{exact:.4f}",
        shown=undefined > 0 and medians[-1] > max(medians[0], 2 * exact),
    )


def boundary(run: Run, two: Ladder) -> None:
    if not run.can_judge(two.steps, **TWO_PARTS):
        return
    (_, before, after, _), exact = two.slopes(1), two.exact(1)
    run.finding(
        "error",
        "Equation (2), the speed of the window's end",
        printed=r"$d\delta/d\theta_1$ is defined with $dY/d\theta_1$ of the life that generates "
        "the epoch, which we read as the life drawn",
        right="that life is not held fixed, and must be taken at the end of the window. With "
        "this and the window repaired, the paper's estimator is right for its example",
        evidence=f"with the window repaired, dJ/dθ1 is {before} from the life drawn and {after} "
        f"from the end of the window; the exact value is {exact:.4f}",
        shown=agree(after, exact) and not agree(before, exact),
    )


def cohort(run: Run, five: Ladder) -> None:
    """At the ladder's threshold, and at others from 0 upwards."""
    thresholds, curve = np.linspace(0, 1.5, 6), np.linspace(0, 1.5, 60)
    figure, axes = style.canvas(height=3)
    solved = [replacement.exact(replace(five.policy, threshold=age)) for age in curve]
    style.exact(axes, curve, [result.cost_gradient[1] for result in solved])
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
    axes.set(xlabel=r"threshold $\theta_2$", ylabel=r"$\partial J / \partial \theta_2$")
    axes.legend(loc="lower right")
    run.figure(
        "threshold",
        figure,
        "Equation (3) for five parts with exponential lives of mean 1."
        + run.note(five.policy, **FIVE_PARTS),
        title="The cohort",
    )
    if not run.can_judge(five.steps, **FIVE_PARTS):
        return

    (printed, _, _, repaired), exact = five.slopes(2), five.exact(2)
    run.finding(
        "error",
        "Equations (2) and (3), N > 2",
        printed="PP and DNP differ in one part; this includes the special case θ2 = 0",
        right="parts that were replaced together pass the threshold together, so the paths "
        "differ in all of that age",
        evidence=f"for five exponential parts dJ/dθ2 is {printed} as printed, {repaired} "
        f"repaired and exactly {exact:.4f}. At θ2 = 0 it is {at_zero[1]}, {at_zero[0]} and "
        f"{solved[0].cost_gradient[1]:g}",
        shown=agree(repaired, exact) and not agree(printed, exact),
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
        "which changes it by $c_I - J$. These cases vanish if θ1 is a scale, as in the paper's "
        "example",
        evidence=f"for two parts, with θ1 added to lives uniform on (0, 1), dJ/dθ1 at "
        f"θ1 = 0.1 is {printed} with the other repairs alone, {repaired} with this one too, and "
        f"exactly {exact:.4f}. On the same paths the two differ by {printed - repaired}",
        shown=agree(repaired, exact) and not agree(printed - repaired, 0),
    )


def misprints(run: Run, two: Ladder) -> None:
    """Where the paper says a thing in two ways, we ran the way that is right."""
    if not run.can_judge(two.steps, **TWO_PARTS):
        return
    found, exact = two.slopes(1)[-1], two.exact(1)
    works = f"gives dJ/dθ1 = {found} after the repairs, and the exact value is {exact:.4f}"
    run.finding(
        "misprint",
        "Section 2, the conditions under the four rates",
        printed=r"they ask for $d\delta/d\theta_1 < 0$ in case 1, and the opposite in the others",
        right="the probabilities before them, and equation (2), have the opposite signs, which "
        "are right. The slip may be only in our copy",
        evidence=f"equation (2), with its own signs, {works}",
        shown=agree(found, exact),
    )
    run.finding(
        "misprint",
        "Section 2, the paths of case 2",
        printed="the part $+$ has the age θ2 on both PP2 and DNP2",
        right="on PP2 it has the age 0, as section 3 says. The slip may be only in our copy",
        evidence=f"section 3's version {works}",
        shown=agree(found, exact),
    )


def heavy_weights(run: Run, example: Policy) -> None:
    """Hill's estimate of the tail index of the rates in (3), for two uniform parts."""
    if not run.can_judge(example, **TWO_PARTS):
        return
    path = replacement.sample_path(example, epochs=50_000, seed=run.seed("weights"))
    star = path[path["event"] == "failure"].set_index("epoch")
    star = star.loc[path.loc[path["event"] == "early", "epoch"]]
    law, age = example.lifetime, star["age"]
    rates = law.density(age + star["xi"]) / (law.cdf(age + star["eta"]) - law.cdf(age + star["xi"]))
    largest = np.sort(rates)[-1000:]
    index = 1 / np.log(largest / largest[0]).mean()
    run.remark(
        "The variance of equation (3)",
        "A narrow window gives a huge rate, and the variance of a term is infinite, if only just. "
        "The paper makes no claim about variance",
        evidence=f"in its example the chance of a rate above x falls like x to the power "
        f"−{index:.2f}, and a finite variance needs a power below −2",
        shown=abs(index - 2) < 5 * 2 / math.sqrt(len(largest)),
    )
