"""The notebook's figures. Numbered figures follow the paper, and the others are ours."""

import numpy as np
from matplotlib.figure import Figure

from fluidlib import overflow
from fluidlib.companion import style
from fluidlib.companion.notebook import Run
from fluidlib.overflow import FlowLine
from fluidpapers.kroese_nicola.experiments import (
    Errors,
    exact_probability,
    true_variation,
    weak_intervals_expected,
)
from fluidpapers.kroese_nicola.findings import growth_of_the_error

_MIN_LOG_PROBABILITY = -600  # a float underflows near exp(-708), and this leaves a margin


def figure_1(run: Run, flow: FlowLine) -> None:
    remarks = [f"speed {speed:g}\nnever fails" for speed in flow.speeds]
    for m, (failure, repair) in enumerate(zip(flow.failure_rates, flow.repair_rates, strict=True)):
        if failure:
            remarks[m] = (
                f"speed {flow.speeds[m]:g}\nfailure rate {failure:g}\nrepair rate {repair:g}"
            )
    stages = [
        ("machine", "$M_1$", remarks[0]),
        ("buffer", "$x$", f"capacity {flow.capacity:g}"),
        ("machine", "$M_2$", remarks[1]),
        ("buffer", "$y$", "overflows at $k$"),
        ("machine", "$M_3$", remarks[2]),
    ]
    figure, axes = style.canvas(height=1.8)
    style.flow_diagram(axes, stages)
    run.figure(
        1,
        figure,
        f"A flow line with three machines and two buffers.{run.note(flow)}",
        from_text=True,
        paper_says="a flow line of three machines and two buffers",
    )


def figure_2(run: Run) -> None:
    stages = [
        ("machine", "$X(t)$", "Markov chain\nwith generator $Q$"),
        ("text", "net rate\n$r_{X(t)}$", "positive or negative"),
        ("buffer", "content", "never below 0"),
    ]
    figure, axes = style.canvas(height=1.7)
    style.flow_diagram(axes, stages)
    caption = "A fluid queue: a buffer, and the Markov chain that determines its net input rate."
    run.figure(
        2,
        figure,
        caption,
        from_text=True,
        paper_says="a buffer, and the Markov chain that regulates it",
    )


def figure_3(run: Run, flow: FlowLine) -> None:
    x = np.linspace(0, flow.capacity, 101)
    phases = flow.phases
    rates = overflow.conjugate(flow).rates(x)
    names = ["".join(str(int(up)) for up in state) for state in phases.up]
    figure, panels = style.canvas(1, phases.up.shape[1], height=3.6, squeeze=False)
    data = {"level of buffer 1": x}
    for machine, axes in enumerate(panels[0]):
        for state, target in enumerate(phases.neighbour[:, machine]):
            kind = "failure" if phases.up[state, machine] else "repair"
            label = f"{names[state]} → {names[target]}, {kind}"
            style.curve(axes, x, rates[:, state, machine], label, state % 6)
            data[f"rate from {names[state]} to {names[target]}"] = rates[:, state, machine]
        style.mark(axes, "true\nfailure", y=phases.rates[-1, machine])
        style.mark(axes, "true\nrepair", y=phases.rates[0, machine])
        number = np.flatnonzero(flow.failure_rates)[machine] + 1
        axes.set(title=f"Machine {number}", xlabel="level $x$ of buffer 1")
        axes.set(ylabel="conjugate rate", ylim=(0, None))
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
    run.figure(
        3,
        figure,
        f"The conjugate rates as functions of the level of buffer 1.{run.note(flow)}",
        data,
        paper_says="the conjugate rates of (3) against the content x of buffer 1",
    )


def figure_cycles(run: Run, flow: FlowLine, level: float) -> None:
    figure, panels = style.canvas(1, 2, height=2.8, sharey=True)
    titles = {"standard": "True line", "conjugate": "Conjugate line"}
    data = {}
    for axes, (method, title) in zip(panels, titles.items(), strict=True):
        paths = {}
        for number in range(12):
            seed = run.seed("path", number)
            path = overflow.sample_path(flow, level=level, method=method, seed=seed)
            style.curve(axes, path["time"], path["level_2"], linewidth=1)
            paths[number + 1] = path[["time", "level_2"]]
        data[title] = style.stacked("cycle", paths)
        axes.set(title=title, xlabel="time")
    panels[0].set(ylabel="level of buffer 2")
    style.mark(panels[1], "$k$", y=level)
    run.figure(
        "cycles",
        figure,
        f"Twelve simulated cycles of each line.{run.note(flow)}",
        style.stacked("line", data),
        title="True and conjugate cycles",
    )


def figure_beta(run: Run, errors: Errors) -> None:
    figure, axes = style.canvas()
    style.exact(axes, errors.betas, errors.true, "true")
    style.points(axes, errors.betas, errors.sampled, "geometric mean of our samples")
    if np.isfinite(errors.printed).any():
        style.dots(axes, errors.betas, errors.printed, "printed: one sample", 1, zorder=3)
    axes.set(yscale="log", xlabel=r"uniformization rate $\beta$", ylabel="relative error (%)")
    style.plain_log_ticks(axes)
    axes.legend()
    run.figure(
        "beta",
        figure,
        "The relative errors of Table 2. The true error is not drawn where it is "
        f"infinite.{errors.note}",
        {
            "beta": errors.betas,
            "true error (%)": errors.true,
            "sampled error (%)": errors.sampled,
            "printed error (%)": errors.printed,
        },
        title="The choice of β",
    )
    if len(errors.betas) == np.isfinite(errors.printed).sum() == 10:  # the whole printed table
        by_table = errors.betas * errors.printed**2
        by_solver = errors.betas * errors.true**2
        at_80 = list(errors.betas).index(80)
        run.remark(
            "Section 7, the choice of β",
            "β = 80 is a good choice, although the noisy entries of Table 2 alone would favour β "
            f"= {errors.betas[by_table.argmin()]:g}",
            evidence="at β = 80, the true value of β × (relative error)² is within "
            f"{by_solver[at_80] / by_solver.min() - 1:.1%} of its minimum over the table's range",
            holds=by_table.argmin() != at_80 and by_solver[at_80] < 1.05 * by_solver.min(),
        )


def figure_tail(run: Run, flow: FlowLine) -> None:
    beta = run.parameters["beta"]
    near = np.array(run.parameters["levels"])
    far = np.union1d(near, near.max() * np.array([2.5, 5, 12.5]))
    alpha = overflow.decay_rate(flow)
    far = far[alpha * far > _MIN_LOG_PROBABILITY]
    far = np.array([k for k in far if exact_probability(flow, k) is not None])
    if not len(far):
        run.say("The solver gives no probability at these levels, so the tail is not drawn.")
        return
    scales = np.exp(-alpha * far)
    solved = scales * np.array([exact_probability(flow, k) for k in far])
    cycles = run.size(20_000, 2000)
    found = [overflow.estimate(flow, level=k, cycles=cycles, seed=run.seed("far", k)) for k in far]
    prefactors = [result.probability * scale for result, scale in zip(found, scales, strict=True)]
    at_beta, at_large_beta = (
        np.array([true_variation(flow, k, rate) for k in far]) for rate in (beta, 100 * beta)
    )

    figure, (left, middle, right) = style.canvas(1, 3)
    style.exact(left, far, solved)
    style.points(left, far, prefactors, "simulated")
    left.set(title="Prefactor", ylabel=r"$p(k)\,e^{-\alpha k}$", ylim=(0, 1.4 * solved.max()))
    left.legend(loc="lower right")
    for axes, shown in ((middle, far <= near.max()), (right, far > 0)):
        for series, (rate, true) in enumerate([(beta, at_beta), (100 * beta, at_large_beta)]):
            label = rf"$\beta = {rate:g}$"
            style.curve(axes, far[shown], true[shown], label, series, marker=style.MARKERS[series])
    middle.set(title="Levels of Table 3", ylabel="coefficient of variation", ylim=(0, None))
    middle.legend(loc="lower right")
    right.set(title="Much higher levels", yscale="log")
    for axes in (left, middle, right):
        axes.set(xlabel="level $k$")
    is_papers, note, card = run.subject(flow)
    caption = (
        "Left: the prefactor of the exponential decay, simulated with the closed-form likelihood "
        "ratio. Middle and right: the true coefficient of variation of one cycle of the paper's "
        f"estimator.{note}"
    )
    data = {"k": far, "exact factor": solved, "simulated factor": prefactors}
    data[f"variation at beta = {beta:g}"] = at_beta
    data[f"variation at beta = {100 * beta:g}"] = at_large_beta
    run.figure("tail", figure, caption, data, title="The tail probability and the relative error")

    run.withdraw("Section 7")
    if far[-1] == 50:  # the paper's prefactor is a limit for large k, and has converged by 50
        card.add("Section 7", "prefactor", prefactors[-1], solved[-1], note="at k = 50")
    text = f"The closed-form likelihood ratio gives the exact p(k) e^(−αk) at k = {far[-1]:g}"
    run.claim(text, prefactors[-1], solved[-1], estimator="weighed once")
    if run.as_printed and is_papers:
        growth_of_the_error(run, far, at_beta, at_large_beta)


def figure_work(run: Run, flow: FlowLine) -> None:
    level = run.parameters["levels"][-1]
    beta = run.parameters["beta"]
    sizes = [run.size(n, n // 10) for n in (10**4, 3 * 10**4, 10**5)]
    with weak_intervals_expected():
        runs = {
            name: [
                overflow.estimate(flow, level=level, beta=rate, cycles=n, seed=run.seed(name, n))
                for n in sizes
            ]
            for name, rate in {"weighed once": None, "uniformization": beta}.items()
        }
    figure, axes = style.canvas()
    data = style.error_against_work(axes, runs, lambda one: one.probability, f"$p({level:g})$")
    run.figure(
        "work",
        figure,
        "Error against work at the highest level of Table 3, for the closed-form likelihood ratio "
        f"(weighed once) and for the paper's uniformization.{run.note(flow)}",
        data,
        title="Error against work",
    )

    level = run.parameters["levels"][0]
    cycles = run.size(10**6, 20_000)
    found = overflow.estimate(flow, level=level, cycles=cycles, seed=run.seed("once", level))
    solved = exact_probability(flow, level)
    text = f"The closed-form likelihood ratio gives the exact p({level:g})"
    run.claim(text, found.probability, solved, estimator="weighed once")


def compare_tails(flow: FlowLine, changed: FlowLine) -> Figure:
    """Plot the exact overflow probability against the level, for two lines."""
    levels = np.array([2, 6, 15]) / -overflow.decay_rate(flow)
    figure, axes = style.canvas(height=2.8)
    figure.data = {"k": levels}
    for series, (name, line) in enumerate(
        {"this notebook's line": flow, "changed": changed}.items()
    ):
        p = [overflow.exact(line, level=k, tolerance=1e-2).probability for k in levels]
        figure.data[f"p(k), {name}"] = p
        label = rf"{name}: $C_1 = {line.capacity:g}$, $\lambda_1 = {line.failure_rates[0]:g}$, "
        label += rf"so $\alpha = {overflow.decay_rate(line):.3g}$"
        style.curve(axes, levels, p, label, series, marker=style.MARKERS[series])
    axes.set(xlabel="level $k$", ylabel="$p(k)$", yscale="log")
    axes.legend()
    return figure
