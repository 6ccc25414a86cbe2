"""The notebook's figures. The paper has none, so all of them are ours."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fluidlib import gg1
from fluidlib.companion import style
from fluidlib.companion.notebook import Run
from fluidlib.estimates import Estimate
from fluidlib.gg1 import Queue
from fluidlib.laws import Exponential, Gamma, Weibull
from fluidpapers.zhang_chan.experiments import MM1, Exact, many_paths, one_path


def figure_duals(run: Run, queue: Queue) -> None:
    gaps, services = one_path(run, queue, 40, "picture")
    solved = gg1.solve(gaps, services, method="lp")
    slower = gg1.solve(gaps, 1.1 * services)
    numbers = np.arange(1, 41)
    duals = solved.duals.round()
    figure, (above, below) = style.canvas(2, height=3.6, sharex=True)
    above.bar(numbers, slower.waits, color=style.SKY, label="service times 10% longer")
    above.bar(numbers, solved.waits, color=style.BLUE, label="nominal")
    figure.legend(loc="outside upper right", ncols=2, reverse=True)
    below.bar(numbers, duals, color=style.ORANGE)
    borders = np.append(numbers[duals == 0], 41) - 0.5
    for axes in (above, below):
        for start, end in zip(borders[::2], borders[1::2], strict=False):
            axes.axvspan(start, end, color=style.SHADE, linewidth=0, zorder=0)
    above.set(ylabel="wait $W_i$", ylim=(0, None))
    below.set(ylabel="dual value $V_i$", xlabel="customer $i$", xlim=(0.5, 40.5), ylim=(0, None))
    below.yaxis.get_major_locator().set_params(integer=True)
    caption = (
        "The waits of one sample path, nominal and perturbed, and the dual values of the nominal "
        f"path. Alternate busy periods are shaded.{run.note(queue)}"
    )
    data = {"customer": numbers, "wait": solved.waits, "dual value": duals}
    data["wait with services 10% longer"] = slower.waits
    run.figure("duals", figure, caption, data, title="Waits and dual values")


def figure_regions(run: Run) -> None:
    excesses = np.random.default_rng(run.seed("regions")).uniform(-1, 1, (600, 2))
    duals = np.array([gg1.solve([0, 1, 1], [1 + x, 1 + y, 1]).duals[1:] for x, y in excesses], int)
    meanings = {
        (0, 0): "nobody waits",
        (0, 1): "only customer 3 waits",
        (1, 0): "only customer 2 waits",
        (2, 1): "both wait",
    }
    figure, axes = style.canvas(height=3.6)
    for series, (region, meaning) in enumerate(meanings.items()):
        x, y = excesses[(duals == region).all(axis=1)].T
        label = f"$V_2 = {region[0]}$, $V_3 = {region[1]}$: {meaning}"
        style.dots(axes, x, y, label, series, markersize=3)
    borders = [0, 0, np.nan, -1, 0, 1], [-1, 1, np.nan, 0, 0, -1]
    style.exact(axes, *borders, "arrival and departure coincide")
    axes.set(xlabel="$s_1 - a_2$", ylabel="$s_2 - a_3$", aspect="equal")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), markerscale=2)
    caption = (
        "The four critical regions for three customers. Each dot is one sample path, solved "
        "separately."
    )
    data = dict(zip(["s1 - a2", "s2 - a3", "V2", "V3"], [*excesses.T, *duals.T], strict=True))
    run.figure("regions", figure, caption, data, title="Critical regions")


def figure_convergence(run: Run, queue: Queue, exact: Exact, length: int) -> None:
    sizes = np.geomspace(5, max(length // 20, 50), 6).round().astype(int)
    estimates = []
    for size in sizes:
        count = int(np.clip(length // size, 20, 300))
        paths = many_paths(run, queue, count, size, f"Z of {size}")
        slopes = [gg1.solve(*path, theta=queue.service.mean).gradient for path in paths]
        estimates.append(Estimate.of(slopes))
    figure, axes = style.canvas(height=2.8)
    style.points(axes, sizes, estimates, "mean of $Z$, with 95% confidence interval")
    data: dict[str, Any] = {"customers": sizes, "Z": estimates}
    if exact:
        data["exact in the long run"] = exact.gradient
        style.exact(axes, sizes[[0, -1]], [exact.gradient] * 2, "exact, in the long run")
    axes.set(xscale="log", xlabel="customers $n$", ylabel=r"derivative with respect to $\theta$")
    axes.legend(loc="lower right")
    run.figure(
        "convergence",
        figure,
        "LP-IPA on paths of increasing length, each starting with an empty "
        f"queue.{run.note(queue)}",
        data,
        title="Convergence",
    )


def figure_finite_steps(run: Run, length: int) -> None:
    law = Weibull(1.5, 0.7)
    steps = np.geomspace(1e-5, 0.3, 16)
    path = one_path(run, Queue(Exponential(1), law), 200, "finite")
    finite = [gg1.finite_perturbation(*path, law=law, parameter="shape", step=h) for h in steps]
    errors = np.array([abs(one.difference - one.gradient) for one in finite])
    bounds = np.array([one.bound for one in finite])
    same = np.array([one.same_basis for one in finite])
    worst = (errors / bounds)[same].max(initial=0)
    run.claim(
        "The error divided by the paper's bound, at steps that keep the basis",
        worst,
        1,
        relation="≤",
    )

    sizes = np.array([20, 200, 2000, 20_000])
    largest_steps = []
    for size in sizes:
        solutions = [gg1.solve(*path) for path in many_paths(run, MM1, 41, size, f"room of {size}")]
        largest_steps.append([one.basis_range[1] - one.theta for one in solutions])

    figure, (left, right) = style.canvas(1, 2)
    style.exact(left, steps, bounds, "the paper's bound")
    style.dots(left, steps[same], errors[same], "same basis", 0)
    style.dots(left, steps[~same], errors[~same], "basis changed", 1)
    left.set(
        title="Weibull service, 200 customers", xscale="log", xlabel="step in the shape parameter"
    )
    left.set(yscale="log", ylabel="|difference quotient − $Z$|")
    medians = style.quartiles(right, sizes, largest_steps, "median and quartiles of 41 paths")
    guide = medians[-1] * sizes[-1] / sizes
    style.exact(right, sizes, guide, "proportional to $1/n$")
    right.set(title="M/M/1 at load 0.5", xscale="log", xlabel="customers $n$")
    right.set(yscale="log", ylabel="largest step that keeps the basis")
    left.legend(loc="upper left")
    right.legend(loc="lower left")
    caption = (
        "Left: the error of a finite difference on one path. Right: the largest step that does "
        "not change the basis."
    )
    panels = {
        "error of a step": {"step": steps, "error": errors, "bound": bounds, "same basis": same},
        "largest step": {
            "customers": sizes,
            **style.quartiles_of(largest_steps),
            "1/n line": guide,
        },
    }
    run.figure(
        "finite_steps",
        figure,
        caption,
        style.stacked("panel", panels),
        title="The error of a finite difference",
    )

    long = one_path(run, MM1, max(length // 5, 10**5), "scale")
    step = gg1.finite_perturbation(*long, law=MM1.service, step=0.01)
    error = step.difference - step.gradient
    run.remark(
        "Section 3, the size of the step",
        "The error bound assumes a step that does not change the basis, as the paper says. On a "
        "long enough path, any fixed step changes the basis, and this adds an error that the "
        "bound does not cover",
        evidence=f"the median of the largest step that keeps the basis is {medians[1]:.0e} for "
        f"200 customers and {medians[-1]:.0e} for 20,000. On a long path, a step of 0.01 in the "
        "mean service time has the remainder 0, but its difference quotient differs from LP-IPA "
        f"by {error:.2f}",
        holds=medians[-1] < medians[1] / 10 and not step.same_basis and abs(error) > 1e-6,
    )


def path_and_truth(run: Run, load: float, service_cv: float, customers: int) -> Figure:
    """Plot the exact mean wait, and one path's mean wait with its tangent, against theta."""
    gap = Exponential(1)
    unit = Gamma(service_cv**-2, service_cv**2)
    gaps, services = one_path(run, Queue(gap, unit.scaled(load)), customers, "explore")
    reach = min(0.6 * (1 - load), 0.8 * load)
    thetas = load + np.linspace(-reach, reach, 61)
    truths = [gg1.exact(Queue(gap, unit.scaled(theta))) for theta in thetas]
    waits = [gg1.solve(gaps, services * theta / load).wait for theta in thetas]
    here = gg1.solve(gaps, services, theta=load)

    figure, axes = style.canvas(height=3)
    slope = truths[len(thetas) // 2].gradient
    long_run = [one.wait for one in truths]
    style.exact(axes, thetas, long_run, f"exact, long run: slope {slope:.3g}")
    style.curve(axes, thetas, waits, f"one path of {customers:,} customers")
    tangent = here.wait + here.gradient * (thetas - load)
    style.curve(axes, thetas, tangent, f"its tangent: $Z$ = {here.gradient:.3g}", 1)
    style.dots(axes, load, here.wait, series=1, marker="o")
    axes.set(xlabel=r"mean service time $\theta$", ylabel="mean wait", ylim=(0, None))
    axes.legend(loc="upper left")
    figure.data = {
        "theta": thetas,
        "long-run wait": long_run,
        "path's wait": waits,
        "tangent": tangent,
    }
    return figure
