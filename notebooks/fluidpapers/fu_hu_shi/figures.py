"""The notebook's figures: the paper's, under their original numbers, and our own."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fluidlib import replacement
from fluidlib.companion import style
from fluidlib.companion.notebook import Run
from fluidlib.laws import Weibull
from fluidlib.replacement import Optimum, Policy
from fluidpapers.fu_hu_shi.experiments import METHODS, ONE_PART, TWO_PARTS, simulate

# The least time between two epochs of a drawn path, so that a reader can tell them apart
_LEAST_GAP_SHARED = 0.08
_LEAST_GAP_PERTURBED = 0.1


def _attempts(policy: Policy, most: int = 2000) -> Iterator[int]:
    """Yield labels for the seeds of a search for a path. Raise an error if the search fails."""
    yield from range(most)
    raise ValueError(f"no path of {policy} suits this figure: use the notebook's example")


def _example_epoch(run: Run, policy: Policy) -> pd.DataFrame:
    """Find an epoch of four parts: the part that fails, and one part in each situation.

    The part in the second situation is the plus part.
    """
    four = replace(policy, components=4)
    for attempt in _attempts(four, most=20):
        path = replacement.sample_path(four, epochs=3000, seed=run.seed("picture", attempt))
        tests = [
            path["event"] == "failure",
            path["event"] == "early",
            path["life"] > four.threshold,
        ]
        path = path.assign(
            situation=np.select(tests, [0, 1, 2], 3), tau=path["time"] - path["start"]
        )
        path = path[path.groupby("epoch")["situation"].transform("nunique") == 4]
        plus = path[(path["situation"] == 2) & (four.threshold - path["age"] == path["eta"])]
        star = path[(path["situation"] == 0) & path["epoch"].isin(plus["epoch"])]
        if len(star):
            break
    # Among these epochs, take the one whose marks are furthest apart.
    room = np.minimum(np.diff(star[["xi", "tau", "eta"]], prepend=0).min(axis=1), star["age"])
    return path[path["epoch"] == star["epoch"].iloc[room.argmax()]].sort_values("situation")


def _draw_lives(
    axes: Axes, epoch: pd.DataFrame, threshold: float, names: Sequence[str]
) -> pd.DataFrame:
    """Draw each lifetime from installation to failure, and mark where it reaches the threshold.

    Return the figure's data, with times measured from the previous epoch.
    """
    births = -epoch["age"]
    places = -epoch["situation"]
    old = epoch["life"] > threshold
    axes.hlines(places, births, births + epoch["life"], color=style.BLUE, linewidth=2)
    style.dots(axes, births, places, "is installed", 0, marker="|", markersize=9)
    style.dots(axes, births[old] + threshold, places[old], r"reaches age $\theta_2$", 1, marker="D")
    style.dots(axes, births + epoch["life"], places, "would fail", 5, marker="x", markersize=8)
    style.mark(axes, "$t_i$", x=0)
    style.mark(axes, "$t_{i+1}$", x=epoch["tau"].iloc[0])
    axes.set(xlabel="time since epoch $i$", yticks=places, yticklabels=names)
    axes.legend(loc="lower right")
    return pd.DataFrame(
        {
            "part": [name.replace("\n", " ") for name in names],
            "put in": births + 0.0,  # which turns -0.0 into 0.0
            "reaches the threshold": (births + threshold).where(old),
            "would fail": births + epoch["life"],
        }
    )


def situations(run: Run, example: Policy) -> None:
    """Draw Figure 1: the three situations of a part that does not fail."""
    names = [
        "*: fails",
        "1: old enough,\nand replaced early",
        "2: too young;\nwill reach the threshold",
        "3: too young;\nwill fail before it",
    ]
    figure, axes = style.canvas(height=3)
    data = _draw_lives(axes, _example_epoch(run, example), example.threshold, names)
    axes.set(ylim=(-4.1, 0.5))
    caption = (
        "The three situations of a part other than *, in a simulated epoch of four parts with the "
        "example's lifetime distribution and threshold."
    )
    caption += run.note(example, **TWO_PARTS)
    says = "the three situations of a part other than *"
    run.figure(1, figure, caption, data, from_text=True, paper_says=says)


def window(run: Run, example: Policy) -> None:
    """Draw Figure 2: the window to which conditioning confines the next failure."""
    epoch = _example_epoch(run, example)
    age, xi, tau, eta = epoch[["age", "xi", "tau", "eta"]].iloc[0]
    figure, axes = style.canvas(height=3.8)
    data = _draw_lives(axes, epoch, example.threshold, ["part *", "part −", "part +", "another"])
    axes.axvspan(xi, eta, color=style.SHADE, zorder=-1)
    style.span(axes, r"$Y_*$", -age, tau, 1.2)
    style.span(axes, r"$\nu_*$", -age, 0, 0.5)
    style.span(axes, r"$\tau$", 0, tau, 0.5)
    style.span(axes, r"$\xi$", 0, xi, -3.8)
    style.span(axes, r"$\eta$", 0, eta, -4.5)
    axes.set(ylim=(-4.9, 2))
    caption = (
        "The quantities used in conditioning, for the same epoch. If part * fails anywhere in the "
        "grey window, the same parts are replaced."
    )
    caption += run.note(example, **TWO_PARTS)
    data = data.assign(xi=xi, tau=tau, eta=eta)
    says = "the quantities used in conditioning"
    run.figure(2, figure, caption, data, from_text=True, paper_says=says)


def shared_path(run: Run, example: Policy) -> None:
    """Draw Figure 3: one sample path that serves as both PP and DNP."""
    threshold = example.threshold
    own = 3
    for attempt in _attempts(example):  # until the first joint replacement is at the third epoch
        seed = run.seed("PP", attempt)
        path = replacement.sample_path(example, epochs=9, ages=[0, threshold], seed=seed)
        together = (path["event"] != "kept").groupby(path["epoch"]).all()
        times = path.groupby("epoch")["time"].first()
        if together.idxmax() == own and np.diff(times, prepend=0).min() > _LEAST_GAP_SHARED:
            break
    figure, axes = style.canvas()
    ages = _ages(path)
    for series, (number, rows) in enumerate(ages.groupby("part")):
        style.curve(axes, rows["time"], rows["age"], f"part {number}", series)
    style.span(axes, r"PP, from ages $(0, \theta_2)$: $\hat n + n$ epochs", 0, times.max(), 1.22)
    style.span(axes, r"$\hat n$ epochs", 0, times[own], 1.05)
    style.span(axes, "DNP, from ages (0, 0): $n$ epochs", times[own], times.max(), 1.05)
    style.mark(axes, "both new", x=times[own])
    style.mark(axes, r"$\theta_2$", y=threshold)
    axes.set(xlabel="time", ylabel="age", ylim=(0, 1.4), yticks=np.linspace(0, 1, 6))
    figure.legend(loc="outside lower right", ncols=2)
    caption = "One simulated path of the example, used to construct both PP and DNP."
    caption += run.note(example, **TWO_PARTS)
    run.figure(
        3,
        figure,
        caption,
        ages,
        from_text=True,
        paper_says="one path, from which both PP and DNP are built",
    )


def perturbed(run: Run, example: Policy) -> None:
    """Draw a short path on which longer lifetimes change the replacements at the third epoch."""
    longer = replace(example, lifetime=example.lifetime.scaled(1.08))
    for attempt in _attempts(example):
        seed = run.seed("perturbed", attempt)
        paths = [replacement.sample_path(one, epochs=4, seed=seed) for one in (example, longer)]
        changed = paths[0]["epoch"][paths[0]["event"] != paths[1]["event"]]
        gaps = paths[0]["time"] - paths[0]["start"]
        if changed.min() == 3 and gaps.min() > _LEAST_GAP_PERTURBED:
            break
    figure, panels = style.canvas(2, sharex=True, sharey=True)
    ages = {"nominal": _ages(paths[0]), "lives 8% longer": _ages(paths[1])}
    for series, (label, path) in enumerate(ages.items()):
        for axes, (number, rows) in zip(panels, path.groupby("part"), strict=True):
            style.curve(axes, rows["time"], rows["age"], label, series)
            axes.set(ylabel=f"age of part {number}")
    for axes in panels:
        style.mark(axes, r"$\theta_2$", y=example.threshold)
    panels[1].set(xlabel="time")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    caption = (
        "Longer lifetimes delay every epoch slightly. At the third epoch, the delay takes one part "
        "past the threshold. That part is replaced, and the two paths diverge."
    )
    caption += run.note(example, **TWO_PARTS)
    data = style.stacked("path", ages)
    run.figure("perturbed", figure, caption, data, title="Nominal and perturbed paths")


def _ages(path: pd.DataFrame) -> pd.DataFrame:
    """Tabulate each part's age just after one epoch, and just before and after the next."""
    reached = path["age"] + path["time"] - path["start"]
    times = np.column_stack([path["start"], path["time"], path["time"]])
    ages = np.column_stack([path["age"], reached, reached * (path["event"] == "kept")])
    parts = path["component"].to_numpy().repeat(3)
    return pd.DataFrame({"part": parts, "time": times.ravel(), "age": ages.ravel()})


def work(run: Run, example: Policy) -> None:
    """Plot variance times simulated epochs, a cost that does not depend on the run length."""
    counts = [2, 3, 5, 8]
    seeds = run.size(15, 3)

    def epochs_needed(method: str, count: int, seed: int) -> float:
        policy = replace(example, components=count, lifetime=Weibull(2, 1))
        found = simulate(run, policy, method, 500, 20, seed)
        slope = found.cost_gradient[1]
        return (found.events or 0) * (slope.half_width / slope.mean / 0.01) ** 2

    figure, axes = style.canvas()
    data = {}
    for series, (method, label) in enumerate(METHODS.items()):
        needed = [[epochs_needed(method, count, seed) for seed in range(seeds)] for count in counts]
        medians = style.quartiles(axes, counts, needed, label, series)
        style.curve(axes, counts, medians, series=series)
        data[label] = {"parts": counts, **style.quartiles_of(needed)}
    axes.set(xlabel="parts $N$", xticks=counts, yscale="log")
    axes.set(ylabel=r"epochs for $\partial J / \partial \theta_2$ to ±1%")
    axes.legend()
    caption = (
        f"The number of epochs that each estimator needs: the median and quartiles over {seeds} "
        "seeds. The lifetimes are Weibull with shape 2 and scale 1, and the threshold is 0.4. The "
        "count includes the epochs of side paths, which take longer to simulate than ordinary "
        "epochs."
    )
    caption += run.note(example, **TWO_PARTS)
    title = "Computational cost of the estimators"
    run.figure("work", figure, caption, style.stacked("estimator", data), title=title)


def age_cap(run: Run, part: Policy, best: Mapping[float, Optimum]) -> None:
    """Plot the cost rate of one `part` against its age cap, for each failure cost in `best`."""
    figure, axes = style.canvas()
    caps = part.lifetime.mean * np.linspace(0.1, 2, 60)
    data = {}
    for series, (cost, optimum) in enumerate(best.items()):
        policies = (replace(part, age_cap=cap, failure_cost=cost) for cap in caps)
        rates = [replacement.exact(policy).cost_rate for policy in policies]
        cap = optimum.age_cap or np.inf
        data[cost] = {"age cap": caps, "cost rate": rates, "best cap": cap}
        answer = "no cap is best" if np.isinf(cap) else f"best cap {cap:.0f}"
        style.curve(axes, caps, rates, f"$c_F = {cost:g}$: {answer}", series)
        if np.isfinite(cap):
            style.dots(axes, cap, float(optimum.cost_rate), series=series)
    axes.set(xlabel="age cap", ylabel="cost rate $C$", ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=3)
    caption = (
        "The exact cost rate of one part with a Weibull(2.5, 1000) lifetime. A planned replacement "
        "costs 1."
    )
    caption += run.note(part, **ONE_PART)
    run.figure(
        "age_cap", figure, caption, style.stacked("failure cost", data), title="The optimal age cap"
    )


def best_threshold(policy: Policy, best: Optimum) -> Figure:
    """Plot the cost rate at the thresholds that the exact optimizer evaluated."""
    figure, axes = style.canvas()
    tried = best.history.sort_values("threshold")
    finite = tried[np.isfinite(tried["threshold"])]
    style.curve(axes, finite["threshold"], finite["cost_rate"])
    style.mark(axes, "never early", y=tried["cost_rate"].iloc[-1])
    if np.isfinite(best.threshold):
        style.dots(axes, best.threshold, float(best.cost_rate), series=1, markersize=7)
    title = (
        f"best at {best.threshold:.2f}" if np.isfinite(best.threshold) else "never replace early"
    )
    law = policy.lifetime
    axes.set(title=f"{law}, $c_I = {policy.intervention_cost:g}$; {title}")
    axes.set(xlabel=r"threshold $\theta_2$", ylabel="cost rate $C$")
    figure.data = {"threshold": tried["threshold"], "cost rate": tried["cost_rate"]}
    return figure
